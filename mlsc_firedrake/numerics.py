"""Arrays, and the one guard against dividing by zero."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
TINY = 1e-300  # positive, and smaller than any figure that means something


def ratio(top: Any, bottom: Any) -> Any:
    """For a ``bottom`` that is not negative: 0 / 0 is 0, and anything else over 0 is huge."""
    with np.errstate(over="ignore"):
        return np.clip(top / (bottom + TINY), -1 / TINY, 1 / TINY)


def in_squares(parts: Array) -> Array:
    """Shares that sum to the root of the sum of squares, along the first axis."""
    return ratio(parts**2, np.linalg.norm(parts, axis=0))

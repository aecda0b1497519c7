"""Arrays, their sums over ranks, and the one guard against dividing by zero."""

from __future__ import annotations

from collections.abc import Iterable
from functools import reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
TINY = 1e-300  # positive, and smaller than any figure that means something


@np.errstate(over="ignore")
def ratio(top: Any, bottom: Any) -> Any:
    """For a ``bottom`` that is not negative: 0 / 0 is 0, and anything else over 0 is huge."""
    return np.minimum(np.maximum(top / (bottom + TINY), -1 / TINY), 1 / TINY)


def over_ranks(comm: Any, values: Any) -> Any:
    """Their sum. MPI would pickle them even on one, which takes longer than a small solve."""
    return values if comm.size == 1 else comm.allreduce(values)


def largest(comm: Any, values: Array) -> float:
    """Over all ranks, any of which may have no values."""
    own = float(values.max()) if values.size else -np.inf
    return own if comm.size == 1 else max(comm.allgather(own))


def in_squares(parts: Array) -> Array:
    """Shares that sum to the root of the sum of squares, along the first axis."""
    return ratio(parts**2, np.linalg.norm(parts, axis=0))


def unique_rows(rows: Array) -> tuple[Array, Array]:
    """As ``np.unique`` of rows with its inverse, but several times faster."""
    base = int(rows.max()) + 1 if rows.dtype.kind == "i" and rows.size and rows.min() >= 0 else 2**63
    is_small = base ** rows.shape[1] < 2**63  # then each row makes one number
    keys = (rows @ base ** np.arange(rows.shape[1]))[:, None] if is_small else rows
    order = np.argsort(keys[:, 0]) if is_small else np.lexsort(keys.T)
    is_new = np.append(True, np.any(np.diff(keys.take(order, axis=0), axis=0) != 0, axis=1))[: len(rows)]
    which = np.empty(len(rows), dtype=int)
    which[order] = np.cumsum(is_new) - 1
    return rows.take(order[is_new], axis=0), which


def total(arrays: Iterable[Array]) -> Array:
    """Of at least one array."""
    return reduce(np.add, arrays)

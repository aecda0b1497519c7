"""The estimator of degree 1, which has no lower degree to compare with."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

from .estimate import Estimate, Part
from .estimator import finite

VARIES = 3.0  # relative to its size, the error may vary with y this many times more than the value does


class BorrowedEstimator:
    """Borrows the error at one y from a ``better`` value there, with its ``error_estimate``, and lets it vary as the value does.

    That serves a coarsest level only: finer levels measure the error itself, at the centre and at random points.
    """

    def __init__(
        self, values: Callable[[], Array], cells: int, value: Array, better: Array, error_estimate: Array
    ) -> None:
        self.values, self.cells, self.value = values, cells, value
        self.signed_error, self.error = better - value, np.abs(better - value) + error_estimate

    def __call__(self) -> Estimate:
        value = finite(self.values(), "the goal")
        change = VARIES * ratio(value - self.value, np.maximum(np.abs(self.value), self.error))
        parts, cells = {Part.APPROXIMATION: self.error * (1 + np.abs(change))}, self.cells
        signed_error = self.signed_error + self.error * change
        return Estimate(value, signed_error, parts, np.zeros((1, cells)), np.ones((len(value), 1)), np.zeros(cells))

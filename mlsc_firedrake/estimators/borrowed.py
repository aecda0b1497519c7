"""The estimator of degree 1, which has no lower degree to compare with."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.forms.validation import finite

from .estimate import Estimate, Part

MAX_VARIATION = 3.0  # relative to its size, the error may vary with y this many times more than the value does


class BorrowedEstimator:
    """Takes the error of a ``value`` at one y from a ``better`` value there, and lets it vary as the value does.

    That serves a coarsest level only: finer levels measure the error itself, at the centre and at random points.
    """

    def __init__(self, value: Array, better: Estimate, error_of_better: Array, cells: int) -> None:
        self.sensitivity = better.sensitivity
        self.cells = cells
        self.value = value
        self.signed_error = better.value - value
        self.error = np.abs(self.signed_error) + error_of_better

    def __call__(self, value: Array) -> Estimate:
        scale = np.maximum(np.abs(self.value), self.error)
        change = MAX_VARIATION * ratio(finite(value, "the goal") - self.value, scale)
        signed_error = self.signed_error + self.error * change
        parts = {Part.APPROXIMATION: self.error * (1 + np.abs(change))}
        indicators = np.zeros((self.sensitivity.shape[1], self.cells))
        return Estimate(value, signed_error, parts, indicators, self.sensitivity, indicators[0])

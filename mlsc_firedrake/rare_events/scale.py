"""The scale on which a model learns the goal: as it is, in its logarithm, or in its inverse hyperbolic sine."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

WIDE_RANGE = 100.0  # values that come to so many times their median span decades
LOGARITHM_GAIN = 0.8  # the logarithm is taken if it leaves this share of a linear fit's misfit
MAX_EXPONENT = 300.0


class Scale(NamedTuple):
    """Maps the goal to a margin that is 0 at the ``origin``, and grows towards the ``side`` of failure."""

    side: int
    origin: float
    unit: float = 1.0  # of the goal, for a unit of the margin near the origin
    is_logarithmic: bool = False
    is_arcsinh: bool = False

    @classmethod
    def suiting(cls, scores: Array, values: Array, side: int, threshold: float) -> Scale:
        """Learn a goal over decades in its logarithm, or if it changes sign, in its inverse hyperbolic sine.

        The first of the values is that at the centre.
        """
        distances = np.abs(values - threshold)
        if _suits_logarithm(scores, values, threshold):
            return cls(side, threshold, abs(threshold), is_logarithmic=True)
        if distances.max() > WIDE_RANGE * distances[0] > 0:
            return cls(side, threshold, distances[0], is_arcsinh=True)
        return cls(side, threshold)

    def of(self, values: Any) -> Any:
        """Return the margins of these values."""
        if self.is_logarithmic:
            return self.side * np.sign(self.origin) * np.log(np.maximum(values / self.origin, np.finfo(float).eps))
        margins = self.side * (values - self.origin) / self.unit
        return np.arcsinh(margins) if self.is_arcsinh else margins

    def value(self, margins: Any) -> Any:
        """Undo ``of``."""
        if self.is_logarithmic:
            return self.origin * np.exp(np.minimum(self.side * np.sign(self.origin) * margins, MAX_EXPONENT))
        if self.is_arcsinh:
            margins = np.sinh(np.clip(margins, -MAX_EXPONENT, MAX_EXPONENT))
        return self.origin + self.side * self.unit * margins

    def unit_at(self, value: float) -> float:
        """Return the change of the goal there for a unit of the margin."""
        if self.is_logarithmic:
            return abs(value)
        return float(np.hypot(self.unit, value - self.origin)) if self.is_arcsinh else self.unit


def _suits_logarithm(scores: Array, values: Array, threshold: float) -> bool:
    """Tell whether the values have the threshold's sign, and span decades or are more linear in the logarithm."""
    if not np.all(values * threshold > 0):
        return False
    sizes = np.abs(values)
    if sizes.max() > WIDE_RANGE * np.median(sizes):
        return True
    basis = np.column_stack([np.ones(len(scores)), scores])

    def misfit(data: Array) -> float:
        residuals = data - basis @ np.linalg.lstsq(basis, data)[0]
        return ratio(residuals.std(), data.std())

    return misfit(np.log(sizes)) < LOGARITHM_GAIN * misfit(values)

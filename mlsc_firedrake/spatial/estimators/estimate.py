"""What every estimator returns."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ...sample import Array


@dataclass
class Estimate:
    """What one solve yields. Arrays have an entry, or a row, per goal."""

    value: Any
    drift: Any  # the signed estimate of exact - value
    error: Array
    indicators: Array  # not negative; shape (goals, owned cells)
    roughness: Array  # for each cell, from 0 if the solution is smooth there to 1 if it is singular
    algebraic: Array  # the part of the error that comes from the solver, round-off and the first mesh's curving
    irregular: Array | float = 0.0  # and the part from quadrature and geometry, which is no overestimate

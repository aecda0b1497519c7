"""The error model: a sample's error is a sum of named parts, each with its estimator and its remedy."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import Enum
from typing import Any

import numpy as np

from mlsc_firedrake.core.goal_space import GoalSpace, space_of
from mlsc_firedrake.core.numerics import Array


class Part(Enum):
    """The remedy for all but the last is to refine the cells, or the time steps, where the part is large."""

    APPROXIMATION = "the space cannot hold the solution"
    BOUNDARY = "the space cannot hold the Dirichlet values"
    DATA = "quadrature, or this mesh's Functions, miss some of the data"
    GEOMETRY = "the cells miss some of a curved boundary"
    STABILISATION = "the forms hold terms that shrink with the cells"
    SUPPORT = "a reaction takes in some of a neighbouring support's"
    PEAK = "a maximum may be higher than the cells show, at its peak or elsewhere"
    SINGULARITY = "a rough cell may hide a far higher maximum, or an infinite one"
    TIME = "the steps cannot follow the solution"
    ALGEBRA = "the solver stopped, or round-off set in, or the first mesh's curving is in doubt"


OF_RIVALS = (Part.PEAK, Part.SINGULARITY)


@dataclass
class Estimate:
    """What one solve yields. Arrays have an entry for each of the goal's integrals, or of the figures made of them."""

    value: Any  # an array, or a PiecewiseField
    signed_error: Any  # the estimate of exact - value, of the same type
    parts: dict[Part, Array]
    indicators: Array  # not negative; a row for each group of the goal's integrals, and a column for each owned cell
    sensitivity: Array  # shape (figures, groups): how much of each group's error goes into each figure
    roughness: Array  # for each cell, from 0 if the solution is smooth there to 1 if it is singular
    # The errors of maxima are no sums over cells, and so are not in the indicators. This has each cell's own for each
    # group, as foreseen after no bisection, after one, and so on. It is empty if the goal has no maximum.
    outlook: Array = field(default_factory=lambda: np.zeros((0, 0, 0)))

    @property
    def space(self) -> GoalSpace:
        return space_of(self.value)

    @property
    def error(self) -> Array:
        return self.of(*self.parts)

    def of(self, *parts: Part) -> Array:
        """Sum these parts of the error."""
        return sum((self.parts[part] for part in parts if part in self.parts), np.zeros(len(self.sensitivity)))

    def in_space(self) -> Estimate:
        """Leave out the error in time."""
        return self.without(Part.TIME)

    def without(self, *parts: Part) -> Estimate:
        return replace(self, parts={name: part for name, part in self.parts.items() if name not in parts})

    def size(self) -> Array:
        return self.space.norm(self.value)

    def distance(self, other: Estimate) -> Array:
        return self.space.distance(self.value, other.value)

"""What all estimators share: from the error of each dual's functional, or an error function, to an ``Estimate``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.elements import Parts
from mlsc_firedrake.core.numerics import Array, over_ranks, ratio, total
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.meshes.transfer import Transfer
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.direct import EXACT

from .estimate import Estimate, Part

ROUND_OFF, FIELD_ROUND_OFF = 4e-16, 1e-14  # relative to the value
LEFT = 100  # of a corrected solver error there remains its size times the accuracy, times this for safety


def finite(values: Array, name: str) -> Array:
    if not np.isfinite(values).all():
        raise SampleError(f"{name} is NaN or infinite; look for a root, logarithm or division in the forms")
    return values


class Weighed(NamedTuple):
    """The error of one functional."""

    signed_error: float
    parts: dict[Part, float]
    indicators: Array
    roughness: Array
    unsolved: float = 0.0  # what an exact solve would add


class ErrorFunction(NamedTuple):
    """Of the whole solution, by cell in the space of ``Estimator.high``. Only the first part has a known sign."""

    u: Parts
    parts: dict[Part, Parts]
    roughness: Array


class Estimator(ABC):
    """For the solution that ``discretisation`` holds at present."""

    def __init__(self, quantity: Quantity, discretisation: Discretisation) -> None:
        self.quantity, self.discretisation, self.comm = quantity, discretisation, discretisation.comm
        self.high = discretisation  # the discretisation in whose space errors are measured

    @abstractmethod
    def prepare(self) -> None:
        """Do what is the same for every functional."""

    @abstractmethod
    def weigh(self, weights: Array) -> Weighed:
        """For this weighted sum of the goal's integrals."""

    @abstractmethod
    def error_function(self) -> ErrorFunction: ...

    def total(self, values: Array) -> float:
        return over_ranks(self.comm, float(values.sum()))

    def __call__(self) -> Estimate:
        self.prepare()
        estimate = self._of_field() if self.quantity.field else self._of_goals()
        finite(estimate.error, "the error estimate")
        return estimate

    def _of_goals(self) -> Estimate:
        integrals = finite(self.discretisation.operators.values(), "the goal")
        return self.joined(integrals, [list(map(self.weigh, duals)) for duals in self.quantity.goals.duals])

    def joined(self, integrals: Array, groups: list[list[Weighed]]) -> Estimate:
        """From the errors of each group's duals."""
        goals = self.quantity.goals
        names = dict.fromkeys(name for group in groups for dual in group for name in dual.parts)
        parts = {
            name: np.array([max(dual.parts.get(name, 0.0) for dual in group) for group in groups]) for name in names
        }
        curving = self.discretisation.mesh.curving
        noise = (ROUND_OFF + (curving.uncertainty if curving else 0)) * np.max(
            goals.membership.T * np.abs(integrals), axis=1
        )
        unsolved = np.array([max((dual.unsolved for dual in group), key=abs) for group in groups])
        if (
            accuracy := self.discretisation.solver.accuracy
        ) > EXACT:  # the rest is the product of the errors of u and z
            integrals, unsolved = integrals + goals.membership @ unsolved, LEFT * accuracy * unsolved
        parts[Part.ALGEBRA] = np.abs(unsolved) + noise
        mix, signed_error = goals.membership, goals.membership @ np.array([group[0].signed_error for group in groups])
        indicators = np.array([total(dual.indicators for dual in group) / len(group) for group in groups])
        roughness = np.max([dual.roughness for group in groups for dual in group], axis=0)
        return Estimate(
            integrals, signed_error, {name: mix @ part for name, part in parts.items()}, indicators, mix, roughness
        )

    @cached_property
    def _transfer(self) -> Transfer:
        return Transfer(self.discretisation.mesh, self.high.space)

    def _of_field(self) -> Estimate:
        """In H1, where the parts add up in squares."""
        found = self.error_function()
        value, errors = self._transfer.field(found.u), [self._transfer.field(part) for part in found.parts.values()]
        squares = np.array([error.cell_norms() ** 2 for error in errors])
        shares = ratio(squares.sum(axis=1, keepdims=True), np.sqrt(squares.sum()))
        parts = {
            Part.ALGEBRA: np.array([FIELD_ROUND_OFF * value.norm()]),
            **dict(zip(found.parts, shares, strict=True)),
        }
        return Estimate(value, errors[0], parts, squares.sum(axis=0)[None], np.ones((1, 1)), found.roughness)

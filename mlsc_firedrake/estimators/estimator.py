"""What all estimators share: from the error of each dual's functional, or an error function, to an ``Estimate``."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.elements import Parts
from mlsc_firedrake.core.numerics import Array, over_ranks, ratio, total
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.validation import finite
from mlsc_firedrake.meshes.transfer import Transfer
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.direct import EXACT

from .estimate import Estimate, Part

GOAL_ROUND_OFF = 4e-16  # relative to the value
FIELD_ROUND_OFF = 1e-14
CORRECTION_MARGIN = 100  # of a corrected solver error there remains its size times the solver's accuracy, times this


class FunctionalError(NamedTuple):
    """The error of one functional. The arrays have an entry for each owned cell, and the numbers are for all ranks."""

    signed_error: float  # the estimate of exact - value
    parts: dict[Part, float]  # their sum estimates the size of the error
    indicators: Array  # not negative
    roughness: Array  # from 0 if the solution is smooth in the cell to 1 if it is singular
    unsolved: float = 0.0  # what an exact linear solve would add
    outlook: Array = np.zeros((0, 0))  # of the goal's maxima, as in ``Estimate``


class ErrorFunction(NamedTuple):
    """The error of the whole solution, by cell in the space of ``Estimator.high``. The first part has a known sign."""

    u: Parts
    parts: dict[Part, Parts]
    roughness: Array


class Estimator(ABC):
    """Estimates the error of the solution that ``discretisation`` holds. It is made once for each mesh.

    A subclass defines ``functional_error``, and leaves u as it found it.
    """

    # It compares the solution with its own interpolant one degree lower, and has parts for quadrature and geometry.
    uses_decay = False
    # It follows the paper to the letter: the first mesh stays as it is, and the reliability constant is taken for 1.
    is_published = False

    def __init__(self, quantity: Quantity, discretisation: Discretisation) -> None:
        self.quantity = quantity
        self.discretisation = discretisation
        self.operators = discretisation.operators
        self.comm = discretisation.comm
        self.high = discretisation  # the one in whose space an error function lies

    def prepare(self) -> None:  # noqa: B027
        """Do what is the same for every functional of a sample."""

    @abstractmethod
    def functional_error(self, weights: Array) -> FunctionalError:
        """Estimate the error of J = sum of weights[i] J_i. ``discretisation.solve_dual(weights)`` gives its dual."""

    def error_function(self) -> ErrorFunction:
        """Estimate the error of the whole solution, for ``solve_field``."""
        raise InputError(f"{type(self).__name__} estimates goals alone; take another estimator for a field")

    def total(self, values: Array) -> float:
        """Sum over all cells of all ranks."""
        return over_ranks(self.comm, float(values.sum()))

    def __call__(self) -> Estimate:
        self.prepare()
        if self.quantity.is_field:
            estimate = self._of_field()
        else:
            integrals = finite(self.operators.goals(), "the goal")
            groups = [list(map(self.functional_error, duals)) for duals in self.quantity.goals.duals]
            estimate = self.joined(integrals, groups)
        finite(estimate.error, "the error estimate")
        return estimate

    def joined(self, integrals: Array, groups: list[list[FunctionalError]]) -> Estimate:
        """Make the estimate from the errors of each group's functionals, of which the largest counts."""
        membership = self.quantity.goals.membership
        errors = [error for group in groups for error in group]
        parts = {}
        for name in dict.fromkeys(name for error in errors for name in error.parts):
            parts[name] = membership @ [max(error.parts.get(name, 0.0) for error in group) for group in groups]
        sizes = np.max(membership.T * np.abs(integrals), axis=1)
        noise = (GOAL_ROUND_OFF + self.shape_uncertainty) * sizes
        unsolved = np.array([max((error.unsolved for error in group), key=abs) for group in groups])
        accuracy = self.discretisation.jacobian.linear_solver.accuracy
        if accuracy > EXACT:  # after the correction there remains the product of the errors of u and z
            integrals = integrals + membership @ unsolved
            unsolved *= CORRECTION_MARGIN * accuracy
        parts[Part.ALGEBRA] = membership @ (np.abs(unsolved) + noise)
        signed_error = membership @ [group[0].signed_error for group in groups]
        indicators = np.array([total(error.indicators for error in group) / len(group) for group in groups])
        roughness = np.max([error.roughness for error in errors], axis=0)
        estimate = Estimate(integrals, signed_error, parts, indicators, membership, roughness)
        if all(len(error.outlook) for error in errors):
            estimate.outlook = np.array([np.max([error.outlook for error in group], axis=0) for group in groups])
        return estimate

    @property
    def shape_uncertainty(self) -> float:
        """How well the first mesh tells its curved boundary, relative to its size."""
        curving = self.discretisation.mesh.curving
        return curving.uncertainty if curving else 0.0

    @cached_property
    def _transfer(self) -> Transfer:
        return Transfer(self.discretisation.mesh, self.high.space)

    def _of_field(self) -> Estimate:
        """Measure the error in H1, where its parts add up in squares."""
        u, error_parts, roughness = self.error_function()
        value = self._transfer.field(u)
        errors = list(map(self._transfer.field, error_parts.values()))
        squares = np.array([error.cell_norms() for error in errors]) ** 2
        shares = ratio(squares.sum(axis=1, keepdims=True), np.sqrt(squares.sum()))
        parts = {Part.ALGEBRA: np.array([FIELD_ROUND_OFF * value.norm()])}
        parts.update(zip(error_parts, shares, strict=True))
        indicators = squares.sum(axis=0, keepdims=True)
        return Estimate(value, errors[0], parts, indicators, np.ones((1, 1)), roughness)

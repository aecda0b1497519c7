"""Where elements lock, more cells hardly help and a higher degree does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlsc_firedrake.analysis.start import has_degree
from mlsc_firedrake.estimators.degrees import DegreeEstimator
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.solvers.discretisation import Discretisation

from .mesh_solver import AdaptiveSolver, AdaptiveStep

SUSPECT = 0.3  # of the goal: a smaller estimate is not worth a second look
LOCKED = 10.0  # the interpolant's estimate over that from the solution one degree lower


def told_of_locking(mesh_solver: AdaptiveSolver, stage: AdaptiveStep) -> tuple[AdaptiveSolver, AdaptiveStep]:
    """The same, or if they lock, a station and its first stage that know it."""
    traits, quantity, estimate = stage.traits, stage.quantity, stage.estimate
    is_plain = (
        type(mesh_solver) is AdaptiveSolver
        and traits.equation.linear
        and traits.equation.definite
        and not traits.equation.locks
    )
    if not is_plain or quantity.field or quantity.estimator != "decay":
        return mesh_solver, stage
    if estimate.of(Part.APPROXIMATION).max() <= SUSPECT * estimate.size().max():
        return mesh_solver, stage
    if not has_degree(traits.builder.problem, stage.mesh, stage.degree - 1):
        return mesh_solver, stage
    (trial := DegreeEstimator(quantity, mesh_solver.discretisation))()
    if not LOCKED < trial.inflation < np.inf:
        return mesh_solver, stage
    traits = replace(traits, equation=replace(traits.equation, locks=True))
    told = AdaptiveSolver(Discretisation(traits, stage.mesh, stage.degree), quantity)
    return told, told.solve(stage.y)


def is_locked(mesh_solver: AdaptiveSolver) -> bool:
    """Was its last sample?"""
    return isinstance(estimator := mesh_solver.estimator, DegreeEstimator) and not estimator.is_settled

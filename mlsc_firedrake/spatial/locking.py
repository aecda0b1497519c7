"""Where elements lock, more cells hardly help and a higher degree does."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.analysis.start import has_degree
from mlsc_firedrake.estimators.decay import DecayEstimator
from mlsc_firedrake.estimators.degrees import DegreeEstimator
from mlsc_firedrake.estimators.estimate import Part

from .mesh_solver import AdaptiveSolver, AdaptiveStep

SUSPICIOUS_ERROR = 0.3  # relative to the goal: a smaller estimate is not worth a second look
LOCKED_INFLATION = 10.0  # the interpolant's estimate over that from the solution one degree lower


def begins_to_lock(solver: AdaptiveSolver, step: AdaptiveStep) -> bool:
    """Tell whether the step that the solver has just made shows locking, of which its traits know nothing yet."""
    equation = step.traits.equation
    quantity = step.quantity
    if equation.locks or not (solver.can_lock and equation.is_linear and equation.is_definite):
        return False
    if quantity.is_field or quantity.estimator is not DecayEstimator:
        return False
    if step.estimate.of(Part.APPROXIMATION).max() <= SUSPICIOUS_ERROR * step.estimate.size().max():
        return False
    if not has_degree(step.traits.builder.problem, step.mesh.mesh, step.degree - 1):
        return False
    trial = DegreeEstimator(quantity, solver.discretisation)
    trial()
    return LOCKED_INFLATION < trial.inflation < np.inf


def is_locked(solver: AdaptiveSolver) -> bool:
    """Tell whether the solver's last sample was still locked."""
    return solver.traits.equation.locks and not solver.estimator.is_settled

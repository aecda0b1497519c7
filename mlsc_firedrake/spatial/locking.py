"""Where elements lock, more cells hardly help and a higher degree does."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlsc_firedrake.analysis.start import has_degree
from mlsc_firedrake.estimators.degrees import DegreeEstimator
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.solvers.discretisation import Discretisation

from .mesh_solver import Stage, Station

SUSPECT = 0.3  # of the goal: a smaller estimate is not worth a second look
LOCKED = 10.0  # the interpolant's estimate over that from the solution one degree lower


def told_of_locking(station: Station, stage: Stage) -> tuple[Station, Stage]:
    """The same, or if they lock, a station and its first stage that know it."""
    scheme, quantity, estimate = stage.scheme, stage.quantity, stage.estimate
    is_plain = (
        type(station) is Station and scheme.equation.linear and scheme.equation.definite and not scheme.equation.locks
    )
    if not is_plain or quantity.field or quantity.estimator != "decay":
        return station, stage
    if estimate.of(Part.APPROXIMATION).max() <= SUSPECT * estimate.size().max():
        return station, stage
    if not has_degree(scheme.writer.problem, stage.mesh, stage.degree - 1):
        return station, stage
    (trial := DegreeEstimator(quantity, station.problem))()
    if not LOCKED < trial.inflation < np.inf:
        return station, stage
    scheme = replace(scheme, equation=replace(scheme.equation, locks=True))
    told = Station(Discretisation(scheme, stage.mesh, stage.degree), quantity)
    return told, told.solve(stage.y)


def is_locked(station: Station) -> bool:
    """Was its last sample?"""
    return isinstance(estimator := station.estimator, DegreeEstimator) and not estimator.is_settled

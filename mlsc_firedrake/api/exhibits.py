"""Solutions for pictures, on the meshes of the run that is pictured."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import firedrake as fd
import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.forms.known import KnownFunction
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.peaks.peak import Peaks, Place
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Limits, Settings
from mlsc_firedrake.spatial.mesh_solver import AdaptiveStep
from mlsc_firedrake.spatial.sampler import AdaptiveSampler

from .kinds import adaptive_sampler, plain_sampler

MAX_DOFS = 40_000  # finer meshes could not be told apart in a picture
_latest: weakref.WeakKeyDictionary[Result, list[AdaptiveStep]] = weakref.WeakKeyDictionary()


class Exhibit(NamedTuple):
    """What there is to draw at one point of the input space.

    Attributes:
        functions: The solution, or the modes.
        peaks: For each maximum in the goal, its expression, its place and its height.
        sensors: The places at which the goal takes a value.
    """

    functions: list[fd.Function]
    peaks: list[tuple[fd.Function, Place, float]]
    sensors: list[Place]

    @classmethod
    def of(cls, functions: list[fd.Function], sensors: list[KnownFunction], peaks: Peaks) -> Exhibit:
        places = list(map(Place.of, sensors))
        return cls(functions, [(peak.function(), peak.place, peak.height) for peak in peaks.found()], places)


def remember(result: Result, sampler: AdaptiveSampler) -> None:
    """Keep the meshes of the latest run alone, without their matrices, and no longer than its result lives."""
    forget()
    if sampler.loop.comm.size == 1:
        _latest[result] = sampler.of_integrals.shared_meshes.used() or sampler.shared_meshes.used()


def forget() -> None:
    _latest.clear()


def exhibits(
    result: Result, problem: Problem, settings: Settings, points: Sequence[Array]
) -> tuple[list[Exhibit], fd.Function | None]:
    """Return what there is to draw at each point, and how often the finest shared mesh halved its cells."""
    with _silence():
        if result.provenance.get("road") == "plain":
            return [_plainly(problem, settings, y) for y in points], None
        steps = _latest.get(result)
        if not steps or steps[0].traits.builder.problem is not problem:
            steps = [_shared_mesh(result, problem, settings)]
        cheap = [step for step in steps if not step.is_expensive]
        step = cheap[-1] if cheap else steps[0]
        return [_on_mesh_of(step, y) for y in points], steps[-1].mesh.halvings()


def _on_mesh_of(step: AdaptiveStep, y: Array) -> Exhibit:
    solver = step.solver(y).start_from(step)
    functions = solver.exhibit(y)
    return Exhibit.of(functions, solver.operators.sensors, solver.operators.peaks)


def _shared_mesh(result: Result, problem: Problem, settings: Settings) -> AdaptiveStep:
    """Make the coarsest level's mesh again, for a result that was loaded or had no mesh on a single rank."""
    parameters = checked_parameters(problem)
    settings = Settings(spatial=replace(settings.spatial, keep_meshes=True), limits=Limits(max_dofs=MAX_DOFS))
    sampler = adaptive_sampler(problem, parameters, settings, fd.COMM_SELF, may_coarsen=True)
    sampler.layout(parameters.typical())
    tolerance = np.nan_to_num(result._layout.rows(result.levels[0].spatial_tolerance), nan=np.inf)
    return sampler.shared_meshes.for_accuracy(Accuracy(tuple(tolerance)), lambda: None)


def _plainly(problem: Problem, settings: Settings, y: Array) -> Exhibit:
    """Solve with a sampler of its own, whose mesh stays where this y has moved it."""
    sampler = plain_sampler(problem, checked_parameters(problem), settings, fd.COMM_SELF)
    can_refine = len(sampler.sizes(MAX_DOFS // 4)) > 1
    _, u = sampler.solve(y, int(can_refine))
    solver = sampler.solver_of(int(can_refine))
    return Exhibit.of([u], solver.forms.sensors(), solver.assembler.peaks)


@contextmanager
def _silence() -> Iterator[None]:
    """Log nothing, since the run has already said what there is to say of the problem."""
    was_disabled = log.disabled
    log.disabled = True
    try:
        yield
    finally:
        log.disabled = was_disabled

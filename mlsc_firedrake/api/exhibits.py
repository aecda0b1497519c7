"""Solutions for pictures, on the meshes of the run that is pictured."""

from __future__ import annotations

import weakref
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

import firedrake as fd
import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings

from .kinds import adaptive_sampler, plain_sampler, writer_of

if TYPE_CHECKING:
    from mlsc_firedrake.spatial.mesh_solver import AdaptiveStep
    from mlsc_firedrake.spatial.sampler import SpatialSampler

MOST_DOFS = 40_000  # finer meshes could not be told apart in a picture
_latest: weakref.WeakKeyDictionary[Result, list[AdaptiveStep]] = weakref.WeakKeyDictionary()


def remember(result: Result, sampler: SpatialSampler) -> None:
    """The meshes of the latest run alone, without their matrices, and no longer than its result lives."""
    _latest.clear()
    if sampler.loop.comm.size == 1 and (stages := sampler.shared_meshes.used()):
        _latest[result] = stages


def forget() -> None:
    _latest.clear()


def exhibits(
    result: Result, problem: Problem, settings: Settings, points: Sequence[Array]
) -> tuple[list[list[fd.Function]], fd.Function | None]:
    """At each point the solution, or the modes; and how often the finest shared mesh halved its cells, if it did."""
    with _silence():
        if result.provenance.get("road") == "plain":
            return [_plainly(problem, settings, y) for y in points], None
        stages = _latest.get(result, [])
        if not stages or stages[0].traits.builder.problem is not problem:
            stages = [_shared_mesh(result, problem, settings)]
        stage = next((own for own in reversed(stages) if not own.is_expensive), stages[0])
        return [_on(stage, y) for y in points], stages[-1].mesh.halvings()


def _on(stage: AdaptiveStep, y: Array) -> list[fd.Function]:
    from mlsc_firedrake.spatial.mesh_solver import AdaptiveSolver

    return AdaptiveSolver.like(stage, y, stage.mesh).start_from(stage).exhibit(y)


def _shared_mesh(result: Result, problem: Problem, settings: Settings) -> AdaptiveStep:
    """For a result that was loaded, or whose run had no mesh on a single rank."""
    from mlsc_firedrake.analysis.problem_analysis import analyse

    spatial = replace(settings.spatial, keep_meshes=True)
    analysis = analyse(
        problem, checked_parameters(problem), spatial, fd.COMM_SELF, kind=writer_of(problem), may_coarsen=True
    )
    sampler = adaptive_sampler(analysis, MOST_DOFS)
    sampler.layout()
    tolerance = np.nan_to_num(result._layout.rows(result.levels[0].spatial_tolerance), nan=np.inf)
    return sampler.shared_meshes(Accuracy(tuple(tolerance)), lambda: None)


def _plainly(problem: Problem, settings: Settings, y: Array) -> list[fd.Function]:
    """Each needs a sampler of its own, whose mesh stays where this y has moved it."""
    sampler = plain_sampler(problem, checked_parameters(problem), settings.spatial, fd.COMM_SELF)
    return [sampler.solve(y, min(len(sampler.sizes(MOST_DOFS // 4)) - 1, 1))[1]]


@contextmanager
def _silence() -> Iterator[None]:
    """The run has already said what there is to say of the problem."""
    log.disabled, before = True, log.disabled
    try:
        yield
    finally:
        log.disabled = before

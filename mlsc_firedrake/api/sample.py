"""``solve_sample``: one solve to a tolerance."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import on_any_rank
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.errors import TIME_LIMIT, StopReason, StopRun
from mlsc_firedrake.multilevel.hierarchy import Hierarchy
from mlsc_firedrake.multilevel.target import Tolerance, check_request, make_target
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result.figures import SampleResult, Step
from mlsc_firedrake.settings import Settings, adjusted

from .job import Job
from .kinds import adaptive_sampler, plain_sampler
from .problem_runs import job_for, resolutions, try_plainly
from .process import process_settings
from .solver_choice import with_best_solver


class Solved(NamedTuple):
    history: list[Step]
    solution: fd.Function
    limit: str  # that it met, if any
    notes: list[str]


def solve_sample(
    problem: Problem,
    y: ArrayLike,
    *,
    tolerance: Tolerance,
    method: str | Settings = "auto",
    comm: Comm | None = None,
    max_seconds: float | None = None,
    max_dofs: int | None = None,
    degree: int | None = None,
) -> SampleResult:
    """Solve at one set of parameters, refining from the first mesh until the goal meets the tolerance.

    Args:
        problem: As for ``solve``, like all arguments that are not listed here.
        y: The values of the parameters.
        tolerance: The absolute error of the goal: a number, or a dict by goal.
        comm: The ranks that solve together; by default, all.

    Example:
        >>> from mlsc_firedrake.problems.radiating_fin import RadiatingFin
        >>> sample = solve_sample(RadiatingFin(), [0.5, 1, 1], tolerance=1e-3)
        >>> sample.converged, round(sample.value["tip temperature"], 1)
        (True, 0.4)
    """
    check_request(tolerance, None, "mean")
    settings = adjusted(method, problem, max_seconds=max_seconds, max_dofs=max_dofs, degree=degree)
    comm = fd.COMM_WORLD if comm is None else comm
    job = job_for(problem, lambda layout: make_target(layout, tolerance, None, "mean"), settings, None, comm, comm.size)
    point = Point("", job.parameters.checked(y), job.parameters.centre.x)

    def result_of(solve: Callable[[Job, Problem, Point], Solved], notes: list[str]) -> SampleResult:
        solved = job.pool.everywhere(partial(solve, job, problem, point))
        if comm.rank == 0:
            for note in job.notes + notes + solved.notes:
                log.warning(note)
        last = solved.history[-1]
        return SampleResult(
            value=last.value,
            error_estimate=last.error_estimate,
            dofs=last.dofs,
            solution=solved.solution,
            history=solved.history,
            converged=not solved.limit,
            stop_reason=solved.limit or StopReason.CONVERGED.value,
        )

    adaptive = partial(result_of, _solve_adaptively)
    plain = partial(result_of, _solve_plainly)
    with process_settings(job.pool.group.comm):
        return with_best_solver(
            problem, settings.spatial, adaptive, plain, lambda _: try_plainly(job, problem, point.y)
        )


def _solve_adaptively(job: Job, problem: Problem, point: Point) -> Solved:
    pool = job.pool
    settings = replace(job.settings, spatial=replace(job.settings.spatial, keep_meshes=False))
    sampler = adaptive_sampler(problem, job.parameters, settings, pool.group.comm)
    layout = sampler.layout(point.y)
    accuracy = Accuracy(tuple(job.make_target(layout).absolute))
    run = sampler.run(point, accuracy, pool.group.agree, pool.halt.time_limit)
    history = [Step(s.dofs, layout.figure(s.figures.value), layout.figure(s.error_estimate)) for s in run.steps]
    return Solved(history, run.solver.operators.u, run.limit, sampler.analysis.notes)


def _solve_plainly(job: Job, problem: Problem, point: Point) -> Solved:
    """Refine uniformly. The point is its own pilot point."""
    comm = job.pool.group.comm
    sampler = plain_sampler(problem, job.parameters, job.settings, comm)
    levels = resolutions(sampler, job.settings.limits.max_dofs)
    by_level: list[Sample] = []
    solutions = []

    def solve(requests: Sequence[Request]) -> list[Sample]:
        while len(by_level) <= max(request.level for request in requests):
            if by_level and on_any_rank(comm, time.monotonic() > job.pool.halt.time_limit):
                raise StopRun(TIME_LIMIT)
            level = len(by_level)
            call = Request(point, Accuracy((), resolution=levels.names[level]), level)
            by_level.append(sampler(call, lambda: None))
            _, u = sampler.solve(point.y, level)  # the sampler still holds it
            solutions.append(u)
        return [by_level[request.level] for request in requests]

    layout = sampler.layout(point.y)
    tolerance = job.make_target(layout).absolute
    request = Request(point, Accuracy(tuple(tolerance)), 0)
    hierarchy = Hierarchy(solve, levels, [point])
    hierarchy([request])
    history = []
    for level, error in enumerate(hierarchy.errors()):
        sample = hierarchy.sample(request, level, [by_level[level]], error)
        history.append(Step(sample.dofs, layout.figure(sample.value), layout.figure(sample.error_estimate)))
    limit = hierarchy.limit if np.any(sample.error_estimate > tolerance) else ""
    return Solved(history, solutions[-1], hierarchy.shortfall() or limit, sampler.notes)

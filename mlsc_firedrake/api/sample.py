"""``solve_sample``: one solve to a tolerance."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import firedrake as fd
from mpi4py.MPI import Comm
from numpy.typing import ArrayLike

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.errors import TIME_LIMIT, StopReason, StopRun
from mlsc_firedrake.multilevel.hierarchy import Hierarchy
from mlsc_firedrake.multilevel.target import Tolerance, check_request, make_target
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result.figures import SampleResult, Step
from mlsc_firedrake.settings import Settings, adjusted

from .kinds import adaptive_sampler, plain_sampler, writer_of
from .order import Order
from .pde import make_order, process_settings, try_plainly
from .plain import resolutions
from .solver_choice import with_best_solver

Solved = tuple[list[Step], fd.Function, str, list[str]]  # the history, the solution, the limit that it met, and notes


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
    """One solve at the parameters ``y``, from the first mesh, with all ranks of ``comm`` as a team."""
    check_request(tolerance, None, "mean")
    settings = adjusted(method, problem, max_seconds=max_seconds, max_dofs=max_dofs, degree=degree)
    comm = fd.COMM_WORLD if comm is None else comm
    order = make_order(
        problem, lambda layout: make_target(layout, tolerance, None, "mean"), settings, None, comm, comm.size
    )
    point = Point("", order.parameters.checked(y), order.parameters.centre.x)

    def on(road: Callable[[Order, Point], Solved]) -> Callable[[list[str]], SampleResult]:
        def work(notes: list[str]) -> SampleResult:
            history, solution, limit, own = order.pool.everywhere(partial(road, order, point))
            for note in order.notes + notes + own if not comm.rank else ():
                log.warning(note)
            value, error, dofs = history[-1].value, history[-1].error_estimate, history[-1].dofs
            return SampleResult(
                value=value,
                error_estimate=error,
                dofs=dofs,
                solution=solution,
                history=history,
                converged=not limit,
                stop_reason=limit or StopReason.CONVERGED.value,
            )

        return work

    with process_settings(order.pool.team.comm):
        return with_best_solver(
            problem, settings.spatial.road, on(_adaptive), on(_plain), lambda _: try_plainly(order, point.y)
        )


def _adaptive(order: Order, point: Point) -> Solved:
    from mlsc_firedrake.analysis.problem_analysis import analyse

    settings, pool = order.settings, order.pool
    spatial = replace(settings.spatial, keep_meshes=False)
    analysis = analyse(order.problem, order.parameters, spatial, pool.team.comm, kind=writer_of(order.problem))
    sampler = adaptive_sampler(analysis, settings.limits.max_dofs)
    layout = sampler.layout(point.y)
    passes = sampler.run(point, Accuracy(tuple(order.target(layout).absolute)), pool.team.agree, pool.halt.time_limit)
    history = [Step(s.dofs, *map(layout.figure, (s.figures.value, s.error_estimate))) for s in passes.stages]
    return history, passes.mesh_solver.discretisation.u, passes.limit, analysis.notes


def _plain(order: Order, point: Point) -> Solved:
    """The point is its own anchor."""
    comm, solved = order.pool.team.comm, dict[int, tuple[Sample, fd.Function]]()
    sampler = plain_sampler(order.problem, order.parameters, order.settings.spatial, comm)

    def solve(requests: Sequence[Request]) -> list[Sample]:
        for level in sorted({request.level for request in requests} - set(solved)):
            if solved and comm.allreduce(int(time.monotonic() > order.pool.halt.time_limit)):
                raise StopRun(TIME_LIMIT)
            value, u = sampler.solve(point.y, level)
            solved[level] = Sample(value, 0 * value, 0 * value, u.function_space().dim()), u
        return [solved[request.level][0] for request in requests]

    layout = sampler.layout(point.y)
    hierarchy = Hierarchy(solve, resolutions(sampler, order.settings.limits.max_dofs), [point])
    request = Request(point, Accuracy(tuple(order.target(layout).absolute)), 0)
    hierarchy([request])
    errors = hierarchy.errors()
    samples = [hierarchy.sample(request, level, [raw], errors[level]) for level, (raw, _) in solved.items()]
    history = [Step(sample.dofs, *map(layout.figure, (sample.value, sample.error_estimate))) for sample in samples]
    is_short = any(samples[-1].error_estimate > request.accuracy.tolerance)
    return history, solved[len(solved) - 1][1], hierarchy.shortfall() or hierarchy.limit * is_short, sampler.notes

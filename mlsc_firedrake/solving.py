"""The entry points that need Firedrake: ``solve``, ``solve_field`` and ``solve_sample``."""

from __future__ import annotations

import gc
import itertools
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
from numpy.typing import ArrayLike

from .execution.farm import Farm, team_communicator
from .execution.store import Store, locked
from .execution.threads import one_thread
from .fields import CommonMesh, FieldResult
from .multilevel.controller import REACHED
from .multilevel.target import Tolerance, check_request, make_target
from .problem import Problem
from .result import Result, SampleResult, Step, by_goal
from .run import Job, parameter_names, raise_if_interrupted, run
from .sample import Accuracy, Point
from .settings import Settings, preset
from .spatial.fingerprint import fingerprint
from .spatial.forms import checked_parameters, checked_point
from .spatial.model import Model
from .spatial.sampler import SpatialSampler

Directory = str | PathLike[str] | None
_calls = itertools.count()


def solve(
    problem: Problem,
    *,
    tolerance: Tolerance = None,
    relative_tolerance: Tolerance = None,
    control: str = "mean",
    method: str | Settings = "auto",
    store: Directory = None,
    comm: Any = None,
    ranks_per_sample: int = 1,
) -> Result:
    """The expected value of the problem's goal, to a tolerance.

    ``tolerance`` is absolute and ``relative_tolerance`` relative to the answer; with both, the looser
    counts. Either may be a dict by goal. They bound the error of the mean, or with ``control="l2"`` the
    root-mean-square error of the surrogate. ``method`` is a preset's name or a ``Settings``.

    ``store`` is a directory that keeps every finished sample and the result; the same call resumes
    from it. The call is collective over ``comm`` (default: all ranks), which splits into teams of
    ``ranks_per_sample``.
    """
    return _solve(problem, (tolerance, relative_tolerance, control), method, store, comm, ranks_per_sample, False)


def solve_field(
    problem: Problem,
    *,
    tolerance: float | None = None,
    relative_tolerance: float | None = None,
    method: str | Settings = "auto",
    store: Directory = None,
    comm: Any = None,
) -> Result:
    """The whole solution, to a tolerance in L2(Gamma; H1). The arguments are those of ``solve``.

    The result's ``mean`` and ``variance`` are Firedrake Functions on the nominal domain, as is
    ``surrogate(y)``. Under MPI, every rank has its own whole copy.
    """
    return _solve(problem, (tolerance, relative_tolerance, "l2"), method, store, comm, 1, True)


def _solve(
    problem: Problem,
    request: tuple[Tolerance, Tolerance, str],
    method: str | Settings,
    store: Directory,
    comm: Any,
    ranks_per_sample: int,
    field: bool,
) -> Result:
    started = time.monotonic()
    check_request(*request)
    parameters, settings = checked_parameters(problem), preset(method, problem)
    comm = fd.COMM_WORLD if comm is None else comm
    farm = Farm(comm, team_communicator(comm, ranks_per_sample))
    names = parameter_names(problem.parameter_names, len(parameters))
    with _process_settings(farm.team.comm), farm.open(), ExitStack() as stack:
        if store is not None:
            farm.lead(lambda: stack.enter_context(locked(Path(store))))
        model = farm.everywhere(lambda: Model(problem, parameters, settings.spatial, farm.team.comm, field))
        farm.sampler = SpatialSampler(model, settings.limits.max_dofs)
        job = Job(
            name=type(problem).__name__,
            parameters=parameters,
            parameter_names=names,
            goals=model.names,
            target=make_target(model.names, *request),
            settings=settings,
            started=started,
        )

        def lead() -> tuple[Result, Any]:
            samples = None
            if store is not None:
                serial = (
                    model
                    if ranks_per_sample == 1
                    else Model(problem, parameters, settings.spatial, fd.COMM_SELF, field)
                )
                samples = Store(Path(store), fingerprint(serial))
            return run(job, farm, samples, common.prepare if field else None), common.cells

        common = CommonMesh(model)
        result, common.cells = farm.lead(lead)
        if field and result.levels:
            result = FieldResult.of(result, common)
        if store is not None and result.levels:
            farm.lead(lambda: result.save(store))
    raise_if_interrupted(result, resumable=store is not None)
    return result


def solve_sample(
    problem: Problem, y: ArrayLike, *, tolerance: Tolerance, method: str | Settings = "auto", comm: Any = None
) -> SampleResult:
    """One adaptive solve at the parameters ``y``, from the first mesh, with all ranks of ``comm`` as a team."""
    check_request(tolerance, None, "mean")
    parameters, settings = checked_parameters(problem), preset(method, problem)
    point = checked_point(y, parameters)
    comm = fd.COMM_WORLD if comm is None else comm
    farm = Farm(comm, team_communicator(comm, comm.size))
    deadline = time.monotonic() + settings.limits.max_seconds

    def work() -> SampleResult:
        model = Model(problem, parameters, replace(settings.spatial, keep_meshes=False), farm.team.comm, False)
        accuracy = Accuracy(tuple(make_target(model.names, tolerance, None, "mean").absolute))
        sampler = SpatialSampler(model, settings.limits.max_dofs)
        passes = sampler.run(Point("", point), accuracy, farm.team.agree, deadline)
        history = [
            Step(s.dofs, by_goal(model.names, s.estimate.value), by_goal(model.names, s.bound)) for s in passes.stages
        ]
        return SampleResult(
            value=history[-1].value,
            error_estimate=history[-1].error_estimate,
            dofs=history[-1].dofs,
            solution=passes.station.problem.u,
            history=history,
            converged=not passes.limit,
            stop_reason=passes.limit or REACHED,
        )

    with _process_settings(farm.team.comm):
        return farm.everywhere(work)


@contextmanager
def _process_settings(comm: Any) -> Iterator[None]:
    """One thread; room for UFL to recurse through long expansions;
    and garbage collections that skip the million objects made by the imports."""
    depth, freeze = sys.getrecursionlimit(), not gc.get_freeze_count()
    sys.setrecursionlimit(max(depth, 20_000))
    if next(_calls):  # or the last call's meshes, factors and communicators would be frozen too
        gc.collect()
        fd.PETSc.garbage_cleanup(comm)
    if freeze:
        gc.freeze()
    try:
        with one_thread():
            yield
    finally:
        sys.setrecursionlimit(depth)
        if freeze:
            gc.unfreeze()

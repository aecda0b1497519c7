"""What every entry point ends in: the controller on rank 0, samples from the farm, the store in between."""

from __future__ import annotations

import platform
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from importlib import metadata
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mlsc_firedrake.controller.controller import control
from mlsc_firedrake.core.disk import locked
from mlsc_firedrake.core.layout import Figure
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.opened_files import watching_files
from mlsc_firedrake.core.samples import Point, Sample, goal_values
from mlsc_firedrake.distributions.joint import independent_inputs
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import Interrupted, Signalled, StopReason, StopRun, StoreError
from mlsc_firedrake.execution.pool import Pool
from mlsc_firedrake.execution.sample_cache import SampleCache
from mlsc_firedrake.execution.store import Store
from mlsc_firedrake.multilevel.hierarchy import PILOT_POINTS, Hierarchy, Resolutions
from mlsc_firedrake.multilevel.strategy import Outcome, Strategy, Task, variance_error
from mlsc_firedrake.multilevel.target import Target
from mlsc_firedrake.result import Result
from mlsc_firedrake.result.figures import Level
from mlsc_firedrake.result.folder import RESULT_FILES, check_names_are_free
from mlsc_firedrake.result.samples import SampleTable
from mlsc_firedrake.settings import Budget, Settings
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.version import __version__

from .interim import Interim
from .progress import Progress

Directory = str | PathLike[str] | None
Rows = Callable[[list[Sample]], Callable[[list[Sample]], Array]]  # given all samples, the way to make vectors of them


@dataclass(frozen=True)
class Job:
    """Everything that a run needs besides its samples. ``facts`` go into the result's provenance."""

    name: str
    parameters: Parameters
    target: Target
    settings: Settings
    started: float  # on the monotonic clock
    notes: list[str] = field(default_factory=list)
    exact: bool = False  # this and the next two are as in a Task
    bare: bool = False
    is_code: bool = True
    resolutions: Resolutions | None = None  # of a solver that has no error estimate of its own
    facts: dict[str, Any] = field(default_factory=dict)


def keeping(pool: Pool, store: Directory, work: Callable[[], Result]) -> Result:
    """Do the work on all ranks, with the store locked and signals deferred, and save its result there."""
    with pool.open(), ExitStack() as stack:
        if store is not None:
            pool.lead(lambda: check_names_are_free(Path(store), RESULT_FILES))
            pool.lead(lambda: stack.enter_context(locked(Path(store))))
            stack.enter_context(watching_files())
        result = work()
        try:
            if store is not None and result.levels:
                pool.lead(lambda: result.save(store))
            if result._store_failure:
                raise StoreError(result._store_failure)
        except StoreError as error:
            error.result = result
            raise
    if result._stop is StopReason.SIGNAL:  # a script must not carry on as if it had its answer
        how = "run the same command again to resume" if store else "give --output DIR (store=) to make runs resumable"
        raise Interrupted(f"{result.stop_reason}; {how}", result)
    return result


def run(job: Job, pool: Pool, store: Store | None, rows: Rows | None = None) -> Result:
    """``rows`` is for a field."""
    job = replace(job, notes=[*(store.notes if store else ()), *job.notes, *job.parameters.notes()])
    _tell(job.notes)
    progress, interim = Progress(job.started), Interim(store.directory) if store else None
    cache = SampleCache(pool, job.settings.limits, store, progress.count)
    levels, budget = job.resolutions, job.settings.budget
    hierarchy = Hierarchy(cache, levels, pilot_points(job.parameters, budget)) if levels else None
    traits = job.exact, job.bare, job.is_code, not (job.exact or hierarchy)
    task = Task(job.parameters, hierarchy or cache, pool.halt.checkpoint, job.target, job.settings.limits, *traits)
    task = replace(task, meanwhile=pool.offer)

    def so_far(strategy: Strategy) -> Result | None:
        outcome = strategy.outcome()
        return (
            _result(job, cache, hierarchy, replace(outcome, surrogate=None), StopReason.UNFINISHED) if outcome else None
        )

    def watch(strategy: Strategy) -> None:
        progress.answer(strategy.outcome)
        if interim and cache.solves and not rows:
            interim(partial(so_far, strategy))

    with progress:
        outcome, stop = control(task, budget, watch)
    if not stop and hierarchy and hierarchy.shortfall():
        stop = StopRun(hierarchy.shortfall())
    if stop and isinstance(pool.halt.reason, Signalled):  # a hierarchy takes any stop for the end of its levels
        stop = pool.halt.reason
    _tell(outcome.notes)
    result = _result(job, cache, hierarchy, outcome, stop.reason if stop else StopReason.CONVERGED, rows)
    return replace(result, stop_reason=str(stop)) if stop else result


def _result(
    job: Job,
    cache: SampleCache,
    hierarchy: Hierarchy | None,
    outcome: Outcome,
    reason: StopReason,
    rows: Rows | None = None,
) -> Result:
    pool, store, layout = cache.pool, cache.store, job.target.layout
    expansion, depths = _surrogate(job.parameters, outcome, rows)
    variance = expansion.variance() if outcome.interpolant and expansion and not rows else outcome.variance
    if outcome.variance_error is None and variance is not None and (l2_error := outcome.surrogate_error) is not None:
        outcome.variance_error = variance_error(variance, l2_error)

    def figure(values: Array | None) -> Figure:
        return layout.figure(np.full(layout.size, np.nan) if values is None else values)

    provenance = {
        "problem": job.name,
        "fingerprint": store and store.path.stem,
        "settings": {**asdict(job.settings), "strategy": type(job.settings.budget).__name__},
        "constants": outcome.constants,
        "ranks": pool.size,
        "ranks_per_sample": pool.team.size,
        "versions": _versions(),
        **(
            {"solver_levels": [hierarchy.chosen[a] for a in outcome.accuracies if a in hierarchy.chosen]}
            if hierarchy
            else {}
        ),
        **({"groups": job.parameters.joint.groups()} if job.parameters.keys else {}),
        **({} if outcome.failure is None else {"failure": _failure(job.parameters, outcome.failure)}),
        **job.facts,
    }
    return Result(
        mean=figure(np.sum([level.contribution for level in outcome.levels], axis=0) if outcome.levels else None),
        error_estimate=figure(outcome.spatial_error + outcome.stochastic_error),
        tolerance=figure(outcome.tolerance),
        converged=reason is StopReason.CONVERGED,
        stop_reason=reason.value,
        levels=[
            Level(figure(spatial), figure(stochastic), points, figure(contribution), int(dofs), rule)
            for spatial, stochastic, points, contribution, dofs, rule in outcome.levels
        ],
        solves=cache.solves,
        seconds=time.monotonic() - job.started,
        variance=figure(variance),
        variance_error=figure(outcome.variance_error),
        spatial_error=figure(outcome.spatial_error),
        stochastic_error=figure(outcome.stochastic_error),
        surrogate_error=figure(outcome.surrogate_error),
        control=job.target.control,
        goals=list(layout.names) if layout.names else None,
        parameter_names=job.parameters.names,
        parameter_levels=[int(depths[owned].max(initial=0)) for owned in job.parameters.joint.owners],
        history=[
            {"points": n, "mean": figure(mean), "error_estimate": figure(error)} for n, mean, error in outcome.history
        ],
        provenance=provenance,
        notes=[*job.notes, *outcome.notes, *filter(None, [cache.store_failure])],
        _stop=reason,
        _store_failure=cache.store_failure,
        _expansion=expansion,
        _values=outcome.draws,
        _samples=SampleTable.of_run((hierarchy or cache).used, outcome.accuracies, bool(rows)),
    )


def _failure(parameters: Parameters, scores: Array) -> dict[str, Any]:
    """Its y; how unusual each parameter is there, as a normal score; and each independent input's share in that."""
    joint, squares = parameters.joint, ratio(scores**2, scores @ scores)
    inputs = independent_inputs(parameters.names, joint.owners, joint.groups())
    return {
        "y": parameters.at_scores([""], scores[None])[0].y.tolist(),
        "scores": [float(max(scores[owned], key=abs, default=0)) for owned in joint.owners],
        "shares": {name: float(squares[owned].sum()) for name, owned in inputs.items()},
    }


def pilot_points(parameters: Parameters, budget: Budget) -> list[Point]:
    """The check solves these on the finest level in any case."""
    return [parameters.centre, *parameters.random(getattr(budget, "seed", 0), 0, 0, PILOT_POINTS - 1)]


def _tell(notes: list[str]) -> None:
    for note in notes:
        log.warning(note)


def _surrogate(parameters: Parameters, outcome: Outcome, rows: Rows | None) -> tuple[Expansion | None, Array]:
    """And the deepest level of nodes that each coordinate reached."""
    depths = np.zeros(parameters.dimension, dtype=int)
    if outcome.surrogate:
        expansion, outcome.surrogate_error = outcome.surrogate()
        expansion.owners = None if parameters.joint.independent else parameters.joint.owners
        return expansion, depths
    if not outcome.interpolant:
        return None, depths
    telescope, used = outcome.interpolant
    for n, level in (pair for indices in used for index in indices for pair in index):
        depths[n] = max(depths[n], level)
    return telescope.expansion(used, rows(telescope.samples(used)) if rows else goal_values), depths


def with_inverse(result: Result, parameters: Parameters) -> Result:
    """Let the surrogate of dependent parameters take the user's y. No function can be sent to other ranks or saved."""
    if (expansion := result._expansion) and not (joint := parameters.joint).independent:
        expansion.parameters, expansion.coordinates = (
            joint.parameters,
            joint.coordinates if joint.is_invertible() else None,
        )
    return result


def _versions() -> dict[str, str]:
    names = filter(sys.modules.get, ["numpy", "scipy", "chaospy", "firedrake", "petsc4py", "mpi4py"])
    own = {"mlsc-firedrake": __version__, "python": platform.python_version()}
    return own | {name: getattr(sys.modules[name], "__version__", "") or metadata.version(name) for name in names}

"""What every entry point ends in: the controller on rank 0, samples from the pool, and the store in between."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from mlsc_firedrake.controller.controller import control
from mlsc_firedrake.controller.interim import Interim
from mlsc_firedrake.controller.progress import Progress
from mlsc_firedrake.core.disk import locked
from mlsc_firedrake.core.fingerprints import Fingerprint
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.opened_files import watching_files
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.errors import Interrupted, StopReason, StopRun, StoreError
from mlsc_firedrake.execution.sample_cache import SampleCache
from mlsc_firedrake.execution.store import Store
from mlsc_firedrake.multilevel.hierarchy import PILOT_POINTS, Hierarchy
from mlsc_firedrake.multilevel.strategy import Strategy, Task
from mlsc_firedrake.rare_events.endings import PILOT_CANDIDATES, GoalsOrReserves, WithEndings, far_from_ends
from mlsc_firedrake.result import Result
from mlsc_firedrake.result.folder import RESULT_FILES, check_names_are_free

from .job import Job
from .results import Rows, make_result, with_inverse
from .resuming import open_store


def with_store(job: Job, work: Callable[[], Result]) -> Result:
    """Do the work on all ranks, with the store locked and signals deferred, and save its result there."""
    pool = job.pool
    store = job.store
    with pool.open(), ExitStack() as stack:
        if store:
            pool.lead(partial(check_names_are_free, store, RESULT_FILES))
            pool.lead(lambda: stack.enter_context(locked(store)))
            stack.enter_context(watching_files())
        result = work()
        try:
            if store and result.levels:
                pool.lead(partial(result.save, store))
            if result._store_failure:
                raise StoreError(result._store_failure)
        except StoreError as error:
            error.result = result
            raise
    if result._stop is StopReason.SIGNAL:  # a script must not carry on as if it had its answer
        how = "run the same command again to resume" if store else "give --output DIR (store=) to make runs resumable"
        raise Interrupted(f"{result.stop_reason}; {how}", result)
    return result


def run(
    job: Job,
    fingerprint: Callable[[], Fingerprint],
    *,
    on_open: Callable[[Path], None] | None = None,
    rows: Rows | None = None,
) -> Result:
    """Run a job whose pool has its sampler, and return the result on every rank.

    Only rank 0 asks for the ``fingerprint``, and only for a store. All ranks then give ``on_open`` the sample file.
    """
    store = None
    if job.reserves:
        job.pool.use(GoalsOrReserves(job.pool.sampler, job.pool.everywhere(job.reserves)))

    def open_samples() -> Path | None:
        nonlocal store
        store = open_store(job, fingerprint())
        return store.path if store else None

    sample_file = job.store and job.pool.lead(open_samples)
    if sample_file and on_open:
        on_open(sample_file)
    result = job.pool.lead(lambda: _control(job, store, rows))
    return with_inverse(result, job.parameters)


def _control(job: Job, store: Store | None, rows: Rows | None) -> Result:
    pool = job.pool
    parameters = job.parameters
    settings = job.settings
    job = replace(job, notes=[*(store.notes if store else ()), *job.notes, *parameters.notes()])
    _tell(job.notes)
    progress = Progress()
    interim = Interim(store.directory) if store and not rows else None
    cache = SampleCache(pool, settings.limits, store, progress.count)
    reserves = SampleCache(pool, settings.limits, store) if job.reserves else None
    hierarchy = Hierarchy(cache, job.resolutions, _pilot_points(job, reserves)) if job.resolutions else None
    task = Task(
        parameters,
        hierarchy or cache,
        pool.halt.checkpoint,
        job.target,
        settings.limits,
        exact=job.exact,
        bare=job.bare,
        has_maxima=job.has_maxima,
        is_code=job.is_code,
        is_function=job.is_function,
        derived=job.derived.derived if job.derived else None,
        integrals=job.integrals,
        unchecked=getattr(settings.budget, "unchecked", None),
        is_audited=not (job.exact or hierarchy),
        meanwhile=pool.offer,
    )
    if reserves:
        task = replace(task, evaluate=WithEndings(task, reserves))

    def result_so_far(strategy: Strategy) -> Result | None:
        outcome = strategy.outcome()
        if outcome is None:
            return None
        return make_result(job, cache, hierarchy, replace(outcome, surrogate=None), StopReason.UNFINISHED)

    def watch(strategy: Strategy) -> None:
        progress.answer(strategy.outcome)
        if interim and cache.solves:
            interim(partial(result_so_far, strategy))

    with progress:
        outcome, stop = control(task, settings.budget, watch)
    if not stop and hierarchy and not hierarchy.shows_rate():
        stop = StopRun(hierarchy.shortfall())
    if hierarchy:
        outcome = replace(outcome, notes=[*outcome.notes, hierarchy.note()])
    _tell(outcome.notes)
    result = make_result(job, cache, hierarchy, outcome, stop.reason if stop else StopReason.CONVERGED, rows)
    if reserves:
        result = replace(result, solves=result.solves + reserves.solves)
    return replace(result, stop_reason=str(stop)) if stop else result


def _pilot_points(job: Job, reserves: SampleCache | None) -> list[Point]:
    """Return the points at which a solver's levels are compared. The check solves them on the finest in any case."""
    draw = partial(job.parameters.random, getattr(job.settings.budget, "seed", 0), 0, 0)
    points = draw(PILOT_POINTS - 1)
    if reserves:
        with suppress(StopRun):  # the run will meet it again
            points = far_from_ends(reserves, draw(PILOT_CANDIDATES), len(points))
    return [job.parameters.centre, *points]


def _tell(notes: list[str]) -> None:
    for note in notes:
        log.warning(note)

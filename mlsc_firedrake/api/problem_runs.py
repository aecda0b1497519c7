"""A run of a ``Problem``, by the adaptive solver or by the plain one."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from mpi4py.MPI import COMM_SELF, COMM_WORLD, Comm

from mlsc_firedrake.core.fingerprints import Fingerprint
from mlsc_firedrake.core.goal_space import NUMBERS, GoalSpace
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import StopReason
from mlsc_firedrake.forms.known import truncations
from mlsc_firedrake.forms.members import near_misses
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.multilevel.hierarchy import Resolutions
from mlsc_firedrake.multilevel.target import Target
from mlsc_firedrake.plain.sampler import PlainSampler
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings
from mlsc_firedrake.spatial.sampler import AdaptiveSampler

from .exhibits import remember
from .job import Directory, Job, make_job
from .kinds import adaptive_sampler, plain_sampler
from .running import run

WARY = "an independent check disagreed with the first samples, so all were solved again with fewer short cuts"
PLAIN_SOLVE_WORK = 2000  # Python's overhead on a solve, in dofs
PLAIN_SET_UP_WORK = 20_000  # the same on building the forms and their solver anew

AnySampler = TypeVar("AnySampler", AdaptiveSampler, PlainSampler)
# Is given the adaptive sampler and the run, which it calls, so that a field can add its own steps.
Finisher = Callable[[AdaptiveSampler, Callable[..., Result]], Result]


def job_for(
    problem: Problem,
    make_target: Callable[[Layout], Target],
    settings: Settings,
    store: Directory,
    comm: Comm | None,
    ranks_per_sample: int,
) -> Job:
    make_parameters = partial(checked_parameters, problem)
    comm = COMM_WORLD if comm is None else comm
    job = make_job(type(problem).__name__, make_parameters, make_target, settings, store, comm, ranks_per_sample)
    return replace(job, notes=near_misses(problem))


def solve_adaptively(
    job: Job,
    problem: Problem,
    notes: list[str],
    goal_space: GoalSpace = NUMBERS,
    finish: Finisher | None = None,
    of: Callable[..., Any] | None = None,
) -> Result:
    """Run with the adaptive solver. If the audit finds a mismatch, run once more without short cuts."""

    def attempt(notes: list[str], *, wary: bool) -> Result:
        may_coarsen = not (wary or goal_space.is_field)
        options = {"goal_space": goal_space, "of": of, "wary": wary, "may_coarsen": may_coarsen}
        sampler, fingerprint = _install(job, problem, adaptive_sampler, **options)
        analysis = sampler.analysis
        if not wary:
            notes = notes + analysis.notes
        facts = analysis.facts | analysis.traits.builder.facts | {"road": "adaptive"}
        described = _described(job, sampler, notes, facts)
        described = replace(described, bare=not sampler.goals.is_derived, has_maxima=analysis.has_maxima)

        def keep_meshes(sample_file: Path) -> None:
            writes = job.pool.rank == job.pool.size - 1  # the first rank may do nothing but dispatch
            sampler.keep_meshes_in(sample_file.parent.with_name("meshes"), sample_file.stem, writes=writes)

        run_job = partial(run, described, fingerprint, on_open=keep_meshes)
        result = finish(sampler, run_job) if finish else run_job()
        remember(result, sampler)
        return result

    first = attempt(notes, wary=False)
    if first._stop is not StopReason.MISMATCH:
        return first
    log.info(first.stop_reason)
    second = attempt([WARY], wary=True)
    second.notes[:0] = first.notes
    return second


def solve_plainly(job: Job, problem: Problem, notes: list[str]) -> Result:
    sampler, fingerprint = _install(job, problem, plain_sampler)
    on_truncations, facts = truncations(sampler.forms.known_functions())
    facts |= sampler.builder.facts | {"degree": sampler.degree, "road": "plain"}
    job = _described(job, sampler, [*notes, *sampler.notes, *on_truncations], facts)
    levels = job.pool.everywhere(partial(resolutions, sampler, job.settings.limits.max_dofs))
    has_maxima = bool(sampler.forms.peak_masses())
    return run(replace(job, bare=True, has_maxima=has_maxima, resolutions=levels), fingerprint)


def try_plainly(job: Job, problem: Problem, y: Array | None) -> None:
    """Solve one sample on the plain solver's coarsest mesh, at a typical y if none is given."""

    def solve() -> None:
        sampler = plain_sampler(problem, job.parameters, job.settings, job.pool.group.comm)
        sampler.solve(job.parameters.typical() if y is None else y, 0)

    job.pool.everywhere(solve)


def resolutions(sampler: PlainSampler, max_dofs: int | None) -> Resolutions:
    """Describe the plain solver's levels."""
    sizes = sampler.sizes(max_dofs)
    names = list(map(str, range(len(sizes))))
    set_up = PLAIN_SET_UP_WORK * sampler.rebuilds
    costs = [(dofs + PLAIN_SOLVE_WORK) * sampler.first.time_steps(level) + set_up for level, dofs in enumerate(sizes)]
    next_size = sizes[-1] * 2**sampler.dimension
    beyond = f"max_dofs = {max_dofs:,}; raise that" if max_dofs else "the memory holds; use a coarser first mesh"
    limit = f"the next level needs about {next_size:,} dofs, more than {beyond}, or loosen the tolerance"
    derived = sampler.goals if sampler.goals.is_derived else None
    return Resolutions(names, costs, limit, derived, is_black_box=False)


def _install(
    job: Job, problem: Problem, make: Callable[..., AnySampler], **options: Any
) -> tuple[AnySampler, Callable[[], Fingerprint]]:
    """Give each group of ranks its sampler. Also return the way to a fingerprint, which is taken on one rank."""
    pool = job.pool
    on = partial(make, problem, job.parameters, job.settings, **options)
    serial = None
    if job.store and pool.group.size > 1:  # it comes first, since mesh() may leave its data in the problem
        serial = pool.everywhere(lambda: on(COMM_SELF).fingerprint(), together=False)
    sampler = pool.everywhere(partial(on, pool.group.comm))
    pool.use(sampler)
    return sampler, lambda: serial or sampler.fingerprint()


def _described(job: Job, sampler: AdaptiveSampler | PlainSampler, notes: list[str], facts: dict[str, Any]) -> Job:
    layout = job.pool.everywhere(partial(sampler.layout, job.parameters.typical()))
    goals = sampler.goals
    job = replace(job, layout=layout, notes=job.notes + notes, facts=facts, is_code=goals.is_derived)
    if goals.has_users_function:
        return replace(job, derived=goals, integrals=goals.of_integrals.layout.size)
    return job

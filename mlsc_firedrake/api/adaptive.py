"""A run on the adaptive road."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from mlsc_firedrake.analysis.fingerprint import fingerprint
from mlsc_firedrake.analysis.problem_analysis import ProblemAnalysis, analyse
from mlsc_firedrake.core.log import log
from mlsc_firedrake.errors import StopReason
from mlsc_firedrake.execution.pool import Pool
from mlsc_firedrake.execution.store import Store
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.result import Result

from .exhibits import remember
from .job import Job, run, with_inverse
from .kinds import adaptive_sampler, writer_of
from .order import Order

WARY = "an independent check disagreed with the first samples, so all were solved again with fewer short cuts"


class Goals:
    """How a run's samples become its result. A field has its own way."""

    field = False

    def __init__(self, analysis: ProblemAnalysis) -> None:
        self.analysis = analysis

    def lead(self, job: Job, pool: Pool, store: Store | None) -> Any:
        """On rank 0."""
        return run(job, pool, store)

    def finish(self, shared: Any) -> Result:
        """On every rank, with what ``lead`` returned."""
        return with_inverse(shared, self.analysis.traits.builder.parameters)


def solve_adaptively(order: Order, notes: list[str], kind: type[Goals] = Goals) -> Result:
    """If the audit finds a mismatch, the run is repeated once with a wary model."""
    result = _attempt(order, notes, kind, wary=False)
    if result._stop is StopReason.MISMATCH:
        log.info(result.stop_reason)
        first, result = result, _attempt(order, [WARY], kind, wary=True)
        result.notes[:0] = first.notes
    return result


def _attempt(order: Order, notes: list[str], kind: type[Goals], wary: bool) -> Result:
    pool, settings, builder = order.pool, order.settings, FormBuilder if kind.field else writer_of(order.problem)
    may_coarsen = not (kind.field or wary)
    analysis, store = order.analysed(
        lambda team: analyse(
            order.problem, order.parameters, settings.spatial, team, kind.field, wary, builder, may_coarsen
        ),
        fingerprint,
    )
    pool.use(sampler := adaptive_sampler(analysis, settings.limits.max_dofs))
    goals, is_derived = kind(analysis), analysis.quantity.goals.is_derived
    job = order.job(pool.everywhere(sampler.layout), notes + analysis.notes * (not wary), "adaptive", analysis.facts)
    job = replace(job, bare=not is_derived, is_code=is_derived)
    opened: Store | None = None

    def open_store() -> Path | None:
        nonlocal opened
        opened = store(job)
        return opened.path if opened else None

    sample_file = pool.lead(open_store)
    if sample_file:  # the last rank writes, since the first may do nothing but dispatch
        sampler.keep_meshes_in(sample_file.parent.with_name("meshes"), sample_file.stem, pool.rank == pool.size - 1)
    result = goals.finish(pool.lead(lambda: goals.lead(job, pool, opened)))
    remember(result, sampler)
    return result

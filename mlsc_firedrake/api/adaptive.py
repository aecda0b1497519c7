"""A run on the adaptive road."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

from mlsc_firedrake.analysis.fingerprint import fingerprint
from mlsc_firedrake.analysis.problem_analysis import Model, study
from mlsc_firedrake.controller.audit import MISMATCH
from mlsc_firedrake.core.log import log
from mlsc_firedrake.execution.pool import Farm
from mlsc_firedrake.execution.store import Store
from mlsc_firedrake.forms.builder import Writer
from mlsc_firedrake.result import Result

from .exhibits import remember
from .job import Job, run, with_inverse
from .kinds import adaptive_sampler, writer_of
from .order import Order

WARY = "an independent check disagreed with the first samples, so all were solved again with fewer short cuts"


class Goals:
    """How a run's samples become its result. A field has its own way."""

    field = False

    def __init__(self, model: Model) -> None:
        self.model = model

    def lead(self, job: Job, farm: Farm, store: Store | None) -> Any:
        """On rank 0."""
        return run(job, farm, store)

    def finish(self, shared: Any) -> Result:
        """On every rank, with what ``lead`` returned."""
        return with_inverse(shared, self.model.scheme.writer.parameters)


def solve_adaptively(order: Order, notes: list[str], kind: type[Goals] = Goals) -> Result:
    """If the audit finds a mismatch, the run is repeated once with a wary model."""
    result = _attempt(order, notes, kind, wary=False)
    if result.stop_reason.startswith(MISMATCH):
        log.info(result.stop_reason)
        first, result = result, _attempt(order, [WARY], kind, wary=True)
        result.notes[:0] = first.notes
    return result


def _attempt(order: Order, notes: list[str], kind: type[Goals], wary: bool) -> Result:
    farm, settings, writer = order.farm, order.settings, Writer if kind.field else writer_of(order.problem)
    lightens = not (kind.field or wary)
    model, store = order.studied(
        lambda team: study(order.problem, order.parameters, settings.spatial, team, kind.field, wary, writer, lightens),
        fingerprint,
    )
    farm.use(sampler := adaptive_sampler(model, settings.limits.max_dofs))
    goals, is_derived = kind(model), model.quantity.goals.is_derived
    job = order.job(farm.everywhere(sampler.layout), notes + model.notes * (not wary), "adaptive", model.facts)
    job = replace(job, bare=not is_derived, is_code=is_derived)
    opened: Store | None = None

    def open_store() -> Path | None:
        nonlocal opened
        opened = store(job)
        return opened.path if opened else None

    sample_file = farm.lead(open_store)
    if sample_file:  # the last rank writes, since the first may do nothing but dispatch
        sampler.keep_meshes_in(sample_file.parent.with_name("meshes"), sample_file.stem, farm.rank == farm.size - 1)
    result = goals.finish(farm.lead(lambda: goals.lead(job, farm, opened)))
    remember(result, sampler)
    return result

"""One run from start to result: the controller on rank 0, samples from the farm, the store in between."""

from __future__ import annotations

import platform
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass
from importlib import metadata
from typing import Any

import numpy as np

from . import __version__
from .errors import InputError, Interrupted
from .execution.book import SampleBook
from .execution.farm import Farm
from .execution.store import Store
from .multilevel.controller import REACHED, control
from .multilevel.strategy import Outcome, Task
from .multilevel.target import Target
from .result import Level, Result, by_goal
from .sample import Sample, goal_values, magnitude
from .settings import Settings
from .stochastic.parameters import Parameters


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything that a run needs besides its samples."""

    name: str
    parameters: Parameters
    parameter_names: list[str]
    goals: list[str] | None
    target: Target
    settings: Settings
    started: float  # on the monotonic clock
    exact: bool = False


def parameter_names(given: Sequence[str] | None, count: int) -> list[str]:
    if given is None:
        return [f"y[{n}]" for n in range(count)]
    if isinstance(given, str) or len(given) != count or len(set(map(str, given))) != count:
        raise InputError(f"parameter_names must list {count} different names, one for each parameter")
    return [str(name) for name in given]


def run(job: Job, farm: Farm, store: Store | None, rows: Callable[[list[Sample]], Any] | None = None) -> Result:
    """For a field, ``rows`` is given all samples and returns the function that makes vectors of them."""
    book = SampleBook(farm, job.settings.limits, store, job.started)
    outcome, reason = control(
        Task(job.parameters, book, job.target, job.settings.limits, job.exact), job.settings.budget
    )
    expansion, depths = None, [0] * len(job.parameters)
    if outcome.interpolant:
        telescope, used = outcome.interpolant
        expansion = telescope.expansion(used, rows(telescope.samples(used)) if rows else goal_values)
        for n, level in (pair for indices in used for index in indices for pair in index):
            depths[n] = max(depths[n], level)

    def figure(values: Any) -> Any:
        return by_goal(job.goals, np.full(len(outcome.tolerance), np.nan) if values is None else values)

    provenance = {
        "problem": job.name,
        "fingerprint": store and store.path.stem,
        "settings": {**asdict(job.settings), "strategy": type(job.settings.budget).__name__},
        "constants": outcome.constants,
        "ranks": farm.size,
        "ranks_per_sample": farm.team.size,
        "versions": _versions(job.exact),
    }
    return Result(
        mean=figure(np.sum([level.contribution for level in outcome.levels], axis=0) if outcome.levels else None),
        error_estimate=figure(outcome.spatial_error + outcome.stochastic_error),
        tolerance=figure(outcome.tolerance),
        converged=reason == REACHED,
        stop_reason=reason,
        levels=_levels(outcome, figure),
        solves=book.solves,
        seconds=time.monotonic() - job.started,
        variance=figure(expansion.variance() if expansion and not rows else outcome.variance),
        spatial_error=figure(outcome.spatial_error),
        stochastic_error=figure(outcome.stochastic_error),
        surrogate_error=figure(outcome.surrogate_error),
        control=job.target.control,
        goals=job.goals,
        parameter_names=job.parameter_names,
        parameter_levels=depths,
        history=[
            {"points": n, "mean": figure(mean), "error_estimate": figure(error)} for n, mean, error in outcome.history
        ],
        provenance=provenance,
        _expansion=expansion,
        _samples=_sample_rows(book, outcome, bool(rows)),
        _batches=book.batches,
    )


def _levels(outcome: Outcome, figure: Callable[[Any], Any]) -> list[Level]:
    return [
        Level(figure(spatial), figure(stochastic), points, figure(contribution), int(dofs))
        for spatial, stochastic, points, contribution, dofs in outcome.levels
    ]


def _sample_rows(book: SampleBook, outcome: Outcome, is_field: bool) -> list[dict[str, Any]]:
    """A row for each distinct sample. Those of a pilot level that was not kept have no level."""
    levels = {tuple(level.spatial_tolerance): k for k, level in enumerate(outcome.levels)}
    if outcome.interpolant:  # a level may have been solved more accurately than its tolerance says
        levels = {accuracy.tolerance: k for k, accuracy in enumerate(outcome.interpolant[0].accuracies)}
    rows: dict[tuple[int, int | None], dict[str, Any]] = {}
    for request, sample in reversed(book.used.values()):
        level = levels.get(request.accuracy.tolerance)
        if level is None and any((id(sample), k) in rows for k in range(len(levels))):
            continue
        rows[id(sample), level] = {
            "point": request.point.label,
            "level": level,
            "y": request.point.y.tolist(),
            "value": (magnitude(sample) if is_field else sample.value).tolist(),
            "error_estimate": sample.bound.tolist(),
            "dofs": int(sample.dofs),
            "own_mesh": sample.own_mesh,
            "seconds": sample.seconds,
        }
    return list(rows.values())[::-1]


def _versions(without_firedrake: bool) -> dict[str, str]:
    names = ["numpy", "scipy", "chaospy"] + ([] if without_firedrake else ["firedrake", "petsc4py", "mpi4py"])
    return {"mlsc-firedrake": __version__, "python": platform.python_version()} | {
        n: metadata.version(n) for n in names
    }


def raise_if_interrupted(result: Result, resumable: bool) -> None:
    """A script must not carry on past Ctrl-C as if it had its answer."""
    if result.stop_reason.startswith("interrupted"):
        how = (
            "run the same command again to resume" if resumable else "give --output DIR (store=) to make runs resumable"
        )
        raise Interrupted(f"{result.stop_reason}; {how}", result)

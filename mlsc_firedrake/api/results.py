"""From a strategy's outcome to the ``Result`` that users get."""

from __future__ import annotations

import copy
import platform
import sys
import time
from collections.abc import Callable
from dataclasses import asdict, replace
from importlib import metadata
from itertools import chain
from typing import Any

import numpy as np

from mlsc_firedrake.core.layout import Figure
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Derived, Sample, goal_values
from mlsc_firedrake.core.used_samples import UsedSamples
from mlsc_firedrake.distributions.joint import independent_inputs
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import SampleError, StopReason
from mlsc_firedrake.execution.sample_cache import SampleCache
from mlsc_firedrake.multilevel.hierarchy import Hierarchy
from mlsc_firedrake.multilevel.strategy import Outcome, variance_error
from mlsc_firedrake.result import Result
from mlsc_firedrake.result.figures import Level
from mlsc_firedrake.result.samples import SampleTable
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.version import __version__

from .job import Job

Rows = Callable[[list[Sample]], Callable[[list[Sample]], Array]]  # given all samples of a field, makes vectors of them
LIBRARIES = ("numpy", "scipy", "chaospy", "firedrake", "petsc4py", "mpi4py")


def make_result(
    job: Job,
    cache: SampleCache,
    hierarchy: Hierarchy | None,
    outcome: Outcome,
    reason: StopReason,
    rows: Rows | None = None,
) -> Result:
    layout = job.target.layout
    parameters = job.parameters
    expansion, depths = _surrogate(parameters, outcome, rows)
    variance = outcome.variance
    if outcome.interpolant and expansion and not rows:
        variance = expansion.variance()
    if outcome.variance_error is None and variance is not None and outcome.surrogate_error is not None:
        outcome.variance_error = variance_error(variance, outcome.surrogate_error)

    def figure(values: Array | None) -> Figure:
        return layout.figure(np.full(layout.size, np.nan) if values is None else values)

    mean = np.sum([level.contribution for level in outcome.levels], axis=0) if outcome.levels else None
    levels = [
        Level(figure(spatial), figure(stochastic), points, figure(contribution), int(dofs), rule)
        for spatial, stochastic, points, contribution, dofs, rule in outcome.levels
    ]
    history = [
        {"points": points, "mean": figure(value), "error_estimate": figure(error)}
        for points, value, error in outcome.history
    ]
    notes = job.notes + outcome.notes
    if cache.store_failure:
        notes.append(cache.store_failure)
    return Result(
        mean=figure(mean),
        error_estimate=figure(outcome.spatial_error + outcome.stochastic_error),
        tolerance=figure(outcome.tolerance),
        converged=reason is StopReason.CONVERGED,
        stop_reason=reason.value,
        levels=levels,
        solves=cache.solves,
        seconds=time.monotonic() - job.started,
        variance=figure(variance),
        variance_error=figure(outcome.variance_error),
        spatial_error=figure(outcome.spatial_error),
        stochastic_error=figure(outcome.stochastic_error),
        surrogate_error=figure(outcome.surrogate_error),
        control=job.target.control,
        goals=list(layout.names) if layout.names else None,
        parameter_names=parameters.names,
        parameter_levels=[int(depths[coordinates].max(initial=0)) for coordinates in parameters.joint.coordinates_of],
        history=history,
        provenance=_provenance(job, cache, hierarchy, outcome),
        notes=notes,
        _quantiles=None if outcome.quantiles is None else figure(outcome.quantiles),
        _stop=reason,
        _store_failure=cache.store_failure,
        _expansion=expansion,
        _values=outcome.draws,
        _samples=SampleTable.of_run(_with_goals((hierarchy or cache).used, job), outcome.accuracies, bool(rows)),
    )


def _with_goals(used: UsedSamples, job: Job) -> UsedSamples:
    """Return the samples with the user's goals in place of any bare integrals."""
    derived = job.derived
    if not (derived and any(accuracy.of_integrals for accuracy in used.samples)):
        return used
    goals = copy.copy(used)
    goals.samples = dict(used.samples)
    for accuracy, by_label in used.samples.items():
        if accuracy.of_integrals:
            pairs = zip(by_label.values(), chain(*used.y(accuracy)), strict=True)
            samples = [_derived_sample(derived, sample, y) for sample, y in pairs]
            goals.samples[accuracy] = dict(zip(by_label, samples, strict=True))
    return goals


def _derived_sample(derived: Derived, sample: Sample, y: Array) -> Sample:
    if sample.has_failed:
        return sample
    try:
        value = derived.derived(sample.value, y)
        slopes = derived.slopes(sample.value, sample.error_estimate, y)
    except SampleError as error:
        return Sample.failure(error)
    return replace(sample, value=value, error_estimate=abs(slopes[:, : len(sample.value)]) @ sample.error_estimate)


def _provenance(job: Job, cache: SampleCache, hierarchy: Hierarchy | None, outcome: Outcome) -> dict[str, Any]:
    versions = {"mlsc-firedrake": __version__, "python": platform.python_version()}
    for name in filter(sys.modules.get, LIBRARIES):
        versions[name] = getattr(sys.modules[name], "__version__", "") or metadata.version(name)
    provenance: dict[str, Any] = {
        "problem": job.name,
        "fingerprint": cache.store and cache.store.path.stem,
        "settings": asdict(job.settings) | {"strategy": type(job.settings.budget).__name__},
        "constants": outcome.constants,
        "ranks": job.pool.size,
        "ranks_per_sample": job.pool.group.size,
        "versions": versions,
    }
    if job.target.probabilities is not None:
        provenance["probabilities"] = job.target.probabilities.tolist()
    if hierarchy:
        provenance["solver_levels"] = [hierarchy.chosen[a] for a in outcome.accuracies if a in hierarchy.chosen]
    if job.parameters.keys:
        provenance["groups"] = job.parameters.joint.groups()
    if outcome.failure is not None:
        provenance["failure"] = _failure(job.parameters, outcome.failure)
    return provenance | job.facts


def _failure(parameters: Parameters, scores: Array) -> dict[str, Any]:
    """Describe the likeliest failure: its y, each parameter's normal score there, and each input's share in those."""
    joint = parameters.joint
    squares = ratio(scores**2, scores @ scores)
    inputs = independent_inputs(parameters.names, joint.coordinates_of, joint.groups())
    (point,) = parameters.at_scores([""], scores[None])
    return {
        "y": point.y.tolist(),
        "scores": [float(max(scores[coordinates], key=abs, default=0)) for coordinates in joint.coordinates_of],
        "shares": {name: float(squares[coordinates].sum()) for name, coordinates in inputs.items()},
    }


def _surrogate(parameters: Parameters, outcome: Outcome, rows: Rows | None) -> tuple[Expansion | None, Array]:
    """Return the surrogate, and the deepest level of nodes that each coordinate came to."""
    depths = np.zeros(parameters.dimension, dtype=int)
    if outcome.surrogate:
        expansion, outcome.surrogate_error = outcome.surrogate()
        expansion.coordinates_of = None if parameters.joint.is_independent else parameters.joint.coordinates_of
        return expansion, depths
    if not outcome.interpolant:
        return None, depths
    telescope, index_sets = outcome.interpolant
    for coordinate, level in (pair for indices in index_sets for index in indices for pair in index):
        depths[coordinate] = max(depths[coordinate], level)
    values = rows(telescope.samples(index_sets)) if rows else goal_values
    return telescope.expansion(index_sets, values), depths


def with_inverse(result: Result, parameters: Parameters) -> Result:
    """Let the surrogate of dependent parameters take the user's y. No function can be sent to other ranks or saved."""
    expansion = result._expansion
    joint = parameters.joint
    if expansion and not joint.is_independent:
        expansion.parameters = joint.parameters
        expansion.coordinates = joint.coordinates if joint.is_invertible() else None
    return result

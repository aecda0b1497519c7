"""The goal against its threshold, at points given by their normal scores."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import TINY, Array
from mlsc_firedrake.core.samples import Accuracy, Request, Sample, first_limit
from mlsc_firedrake.errors import SampleError, StopRun
from mlsc_firedrake.multilevel.pilot import first_mesh
from mlsc_firedrake.multilevel.search import affordable, points_to_find, stratified_scores
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Task
from mlsc_firedrake.multilevel.tails import RISK, unseen_share, unsolvable_notes

from .populations import Population, design_point

DEVIATIONS = 3.0  # standard deviations in a sampling error, which is a confidence of 99.7%
MESH_SHARE = 0.25  # of the tolerance: what the spatial error may take
LEVEL_RATIO = 8.0  # between the tolerances of two levels
SLACK = 2.0  # of each level's shared mesh, since samples in a tail err more than the typical one
DECIDING_DISTANCE = 4.0  # a sample is to lie so many of its tolerances from the threshold


class Curve(NamedTuple):
    """The probability with its sampling error ``at`` any threshold nearby, and the error of the samples there."""

    at: Callable[[float], tuple[float, float]]
    mesh_error: float  # in the goal's units


class LimitState:
    """Keeps every point of a run for a probability, and its best answer.

    A *margin* is side * (goal - threshold), which is positive at a failure. A point is known by its *row* in ``scores``
    and ``samples``. Each sample is only as accurate as its distance from the threshold demands.
    """

    def __init__(self, task: Task, seed: int) -> None:
        assert task.target.threshold is not None
        self.task = task
        self.seed = seed
        self.side, self.threshold = task.target.threshold
        self.dimension = task.parameters.dimension
        self.scores = np.zeros((0, self.dimension))
        self.samples: list[Sample] = []
        self.finest_tolerance = math.inf  # that of the samples nearest to the threshold
        self.history: list[tuple[int, Array, Array]] = []
        self.probability = math.nan
        self.spatial_error = math.inf
        self.stochastic_error = math.inf
        self.unsolved: dict[int, SampleError] = {}  # by row, of the points far out; the safest sample stands in
        self.unsolvable = 0.0  # the share of the input space that those points stand for
        self.failures: Population | None = None  # weighted points that stand for the region of failure
        self.bulk: range | None = None  # the rows of the search for islands
        self._first_mesh = first_mesh(task)
        self._accuracies = {self._first_mesh}

    def values(self) -> Array:
        return np.array([sample.value[0] for sample in self.samples])

    def error_estimates(self) -> Array:
        return np.array([sample.error_estimate[0] for sample in self.samples])

    def margins(self) -> Array:
        return self.side * (self.values() - self.threshold)

    def fails(self) -> Array:
        """Tell for each point whether its goal lies beyond the threshold."""
        return self.margins() > 0

    def is_solved(self) -> Array:
        """Tell for each point whether its equation had a solution."""
        return ~np.isin(np.arange(len(self.samples)), list(self.unsolved))

    def stop_at_limit(self) -> None:
        """Raise ``StopRun`` if a limit has kept a sample from its tolerance."""
        limit = first_limit(self.samples)
        if limit:
            raise StopRun(limit)

    def add(self, scores: Array, distances: Array | None = None, *, may_fail: bool = False) -> range:
        """Solve at new points until each is decided, and return their rows.

        They start on the first mesh, or as accurately as their expected ``distances`` from the threshold demand. Points
        that ``may_fail`` can lie so far out that they have no solution.
        """
        start = len(self.samples)
        rows = range(start, start + len(scores))
        accuracies = [self._first_mesh] * len(rows) if distances is None else list(map(self._accuracy_at, distances))
        self.samples += self._solve(rows, scores, accuracies, may_fail=may_fail)
        self.scores = np.vstack([self.scores, scores])
        self.decide(rows, may_fail=may_fail)
        return rows

    def search_bulk(self) -> range:
        """Solve at the points that search the bulk for islands, unless that has been done, and return their rows."""
        if self.bulk is None:
            spent = sum(sample.work for sample in self.samples)
            cheapest = min(self.samples, key=lambda sample: sample.work)
            count = math.ceil(min(points_to_find(self.task), affordable(self.task, cheapest, spent)))
            self.bulk = self.add(stratified_scores(self.seed, self.dimension, count), may_fail=True)
            self.unsolvable = max(self.unsolvable, float(np.mean(~self.is_solved()[self.bulk])))
        return self.bulk

    def decide(self, rows: Sequence[int], *, may_fail: bool) -> None:
        """Solve again the samples that are too near the threshold for their error, down to the finest tolerance."""
        if self.finest_tolerance == math.inf and self.error_estimates().any():
            self.finest_tolerance = self.error_estimates().max() / LEVEL_RATIO
        last_tolerances = dict.fromkeys(rows, math.inf)
        while True:
            needs = {}
            for row in rows:
                sample = self.samples[row]
                accuracy = self._accuracy_at(abs(sample.value[0] - self.threshold))
                (tolerance,) = accuracy.tolerance
                if tolerance < min(sample.error_estimate[0], last_tolerances[row]):
                    needs[row] = accuracy
                    last_tolerances[row] = tolerance
            if not needs:
                return
            rows = list(needs)
            samples = self._solve(rows, self.scores[rows], list(needs.values()), may_fail=may_fail)
            for row, sample in zip(rows, samples, strict=True):
                self.samples[row] = sample

    def _solve(self, rows: Sequence[int], scores: Array, accuracies: list[Accuracy], *, may_fail: bool) -> list[Sample]:
        """Return the samples at these points. Where there is no solution, the safest sample so far stands in."""
        points = self.task.parameters.at_scores(map(_label, scores), scores)
        requests = [
            Request(point, accuracy, level=int(accuracy != self._first_mesh), may_fail=may_fail)
            for point, accuracy in zip(points, accuracies, strict=True)
        ]
        self._accuracies.update(accuracies)
        samples = self.task.evaluate(requests)
        if not any(sample.has_failed for sample in samples):
            return samples
        for row, point, sample in zip(rows, points, samples, strict=True):
            if sample.has_failed:
                self.unsolved[row] = SampleError(sample.limit, tuple(point.y.tolist()))
        safest = self.samples[self.margins().argmin()]
        stand_in = replace(safest, error_estimate=np.zeros(1), limit="")
        return [stand_in if sample.has_failed else sample for sample in samples]

    def _accuracy_at(self, distance: float) -> Accuracy:
        """Return the loosest level that decides a sample at this distance from the threshold.

        Tolerances are powers of two, so that the levels and their meshes recur as the finest tolerance moves.
        """
        if self.task.exact or self.finest_tolerance == math.inf:
            return self._first_mesh
        leeway = max(distance / DECIDING_DISTANCE / self.finest_tolerance, 1)
        levels_coarser = math.floor(math.log(leeway, LEVEL_RATIO))
        finest = 2.0 ** math.floor(math.log2(self.finest_tolerance + TINY))
        return Accuracy((finest * LEVEL_RATIO**levels_coarser,), SLACK)

    def tolerance(self, probability: float) -> float:
        """Return the error that a probability of this size may have."""
        (tolerance,) = self.task.target.at(np.array([probability]))
        return float(tolerance) + TINY

    def record(self, probability: float, spatial: float, stochastic: float, curve: Curve | None = None) -> None:
        """Make this the run's present answer, with these errors. The ``curve`` is for a threshold that moves."""
        self.probability = probability
        self.spatial_error = spatial
        self.stochastic_error = stochastic
        error = spatial + stochastic
        count = len(self.samples)
        self.history.append((count, np.array([probability]), np.array([error])))
        log.info(f"probability {probability:.3e} within {error:.1e}, after {count} samples")
        self.task.after_round()

    def is_within_tolerance(self) -> bool:
        """Tell whether the present answer meets the tolerance, even for the least probability that it allows."""
        error = self.spatial_error + self.stochastic_error
        return error <= self.tolerance(self.probability - error)

    def draws(self) -> Array | None:
        """Return the sorted values at the points that have searched the bulk, as a single row."""
        return np.sort(self.values()[self.bulk][self.is_solved()[self.bulk]])[None] if self.bulk else None

    def outcome(self, rule: str) -> Outcome | None:
        """Return the present answer as one level with this ``rule``, or None if there is none yet."""
        if not self.history:
            return None
        accuracies = sorted(self._accuracies, reverse=True)
        tolerance = np.array([self.tolerance(self.probability)])
        level = LevelOutcome(
            spatial_tolerance=np.array(accuracies[-1].tolerance),
            stochastic_tolerance=tolerance,
            points=len(self.samples),
            contribution=np.array([self.probability]),
            dofs=max(sample.dofs for sample in self.samples),
            rule=rule,
        )
        spatial_error = np.array([self.spatial_error])
        stochastic_error = np.array([self.stochastic_error])
        outcome = Outcome([level], tolerance, spatial_error, stochastic_error, accuracies, history=self.history)
        side = "above" if self.side > 0 else "below"
        outcome.constants = {"confidence": math.erf(DEVIATIONS / math.sqrt(2)), side: self.threshold}
        if self.bulk:
            outcome.constants["unchecked"] = unseen_share(len(self.bulk), RISK)
        last_unsolved = next(reversed(self.unsolved.values()), None)
        outcome.notes = unsolvable_notes(last_unsolved, self.unsolvable)
        outcome.goal_tolerance = np.array([self.finest_tolerance / MESH_SHARE])
        if self.failures and self.failures.weights.any():
            outcome.failure = design_point(self.failures)
        return outcome


def _label(scores: Array) -> str:
    """Name a point by its place alone, so that runs for other thresholds find its sample too."""
    whole_numbers = np.round(scores * 2**24).astype("<i8")
    return f"rare {hashlib.blake2b(whole_numbers.tobytes(), digest_size=8).hexdigest()}"


def error_of_sum(terms: Array) -> float:
    """Return the sampling error of a sum of N independent terms, which is ``DEVIATIONS`` s sqrt(N) for a spread s."""
    return DEVIATIONS * float(terms.std() * math.sqrt(len(terms)))

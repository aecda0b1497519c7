"""The goal against its threshold, at points given by their normal scores."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import TINY, Array
from mlsc_firedrake.core.samples import Accuracy, Request, Sample
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.multilevel.pilot import first_mesh
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Task
from mlsc_firedrake.multilevel.tails import unsolvable_notes

from .populations import Population, design_point

DEVIATIONS = 3.0
MESH_SHARE = 0.25  # of the tolerance
RUNG, SLACK = 8.0, 2.0  # between the levels' tolerances; samples in a tail err more than the typical one
DECIDED = 4.0  # times its tolerance, that a sample is to lie from the threshold


class LimitState:
    """Keeps every point of a run for a probability, and its best answer. A *margin* is positive at a failure."""

    def __init__(self, task: Task, seed: int) -> None:
        assert task.target.threshold is not None
        self.task, self.seed, (self.side, self.threshold) = task, seed, task.target.threshold
        self.scores, self.samples = np.zeros((0, task.parameters.dimension)), list[Sample]()
        self.finest = math.inf  # the tolerance of the samples nearest to the threshold
        self.history: list[tuple[int, Array, Array]] = []
        self.answer = (math.nan, math.inf, math.inf)  # the probability, and its errors from meshes and from sampling
        self.unsolved: dict[int, SampleError] = {}  # by row, of the points far out; the safest sample stands in
        self.unsolvable = 0.0  # the share of the space that they stand for
        self.failures: Population | None = None  # weighted points that stand for them
        self._accuracies = {first_mesh(task)}

    def values(self) -> Array:
        return np.array([sample.value[0] for sample in self.samples])

    def bounds(self) -> Array:
        return np.array([sample.error_estimate[0] for sample in self.samples])

    def margins(self) -> Array:
        return self.side * (self.values() - self.threshold)

    def is_solved(self) -> Array:
        return ~np.isin(np.arange(len(self.samples)), list(self.unsolved))

    def limit(self) -> str:
        return next((sample.limit for sample in self.samples if sample.limit), "")

    def add(self, scores: Array, distances: Array | None = None, may_fail: bool = False) -> range:
        """Solve on the first mesh, or as accurately as the expected ``distances`` from the threshold demand.

        Then each is solved again until it is decided. Points that ``may_fail`` can lie far out.
        """
        rows, first = range(len(self.samples), len(self.samples) + len(scores)), first_mesh(self.task)
        wanted = [first] * len(rows) if distances is None else list(map(self._accuracy, distances))
        self.samples += self._solve(rows, scores, wanted, may_fail)
        self.scores = np.vstack([self.scores, scores])
        self.decide(rows, may_fail)
        return rows

    def decide(self, rows: range, may_fail: bool) -> None:
        """Solve again those that are too near the threshold for their error, down to the ``finest`` tolerance."""
        tried = dict.fromkeys(rows, math.inf)
        if self.finest == math.inf:
            self.finest = float(self.bounds().max()) / RUNG or math.inf
        while True:
            needs = {n: self._accuracy(abs(self.samples[n].value[0] - self.threshold)) for n in tried}
            needs = {
                n: a for n, a in needs.items() if a.tolerance[0] < min(self.samples[n].error_estimate[0], tried[n])
            }
            if not (tried := {n: accuracy.tolerance[0] for n, accuracy in needs.items()}):
                return
            solved = self._solve(list(needs), self.scores[list(needs)], list(needs.values()), may_fail)
            for n, sample in zip(needs, solved, strict=True):
                self.samples[n] = sample

    def _solve(self, rows: Sequence[int], scores: Array, accuracies: list[Accuracy], may_fail: bool) -> list[Sample]:
        points = self.task.parameters.at_scores((f"rare {self.seed} {self.threshold!r} {n}" for n in rows), scores)
        first, pairs = first_mesh(self.task), zip(points, accuracies, strict=True)
        self._accuracies.update(accuracies)
        samples = self.task.evaluate([Request(point, a, int(a != first), may_fail=may_fail) for point, a in pairs])
        if not any(sample.has_failed for sample in samples):
            return samples
        for row, point, sample in zip(rows, points, samples, strict=True):
            if sample.has_failed:
                self.unsolved[row] = SampleError(sample.limit, tuple(point.y.tolist()))
        safest = replace(self.samples[int(np.argmin(self.margins()))], error_estimate=np.zeros(1), limit="")
        return [safest if sample.has_failed else sample for sample in samples]

    def _accuracy(self, distance: float) -> Accuracy:
        if self.task.exact or self.finest == math.inf:
            return first_mesh(self.task)
        rungs = math.floor(math.log(max(distance / DECIDED / self.finest, 1), RUNG))
        return Accuracy((2.0 ** math.floor(math.log2(self.finest + TINY)) * RUNG**rungs,), SLACK)

    def tolerance(self, probability: float) -> float:
        return float(self.task.target.at(np.array([probability]))[0]) + TINY

    def record(self, probability: float, spatial: float, stochastic: float) -> bool:
        """Is this answer within the tolerance?"""
        self.answer, error = (probability, spatial, stochastic), spatial + stochastic
        self.history.append((len(self.samples), np.array([probability]), np.array([error])))
        log.info(f"probability {probability:.3e} within {error:.1e}, after {len(self.samples)} samples")
        self.task.after_round()
        return error <= self.tolerance(probability - error)

    def outcome(self, rule: str) -> Outcome | None:
        if not self.history:
            return None
        (probability, spatial, stochastic), accuracies = np.array(self.answer)[:, None], sorted(self._accuracies)[::-1]
        tolerance, dofs = np.array([self.tolerance(probability[0])]), max(sample.dofs for sample in self.samples)
        level = LevelOutcome(np.array(accuracies[-1].tolerance), tolerance, len(self.samples), probability, dofs, rule)
        outcome = Outcome([level], tolerance, spatial, stochastic, accuracies, history=self.history)
        side = "above" if self.side > 0 else "below"
        outcome.constants = {"confidence": math.erf(DEVIATIONS / math.sqrt(2)), side: self.threshold}
        outcome.notes = unsolvable_notes(next(reversed(self.unsolved.values()), None), self.unsolvable)
        outcome.goal_tolerance = np.array([self.finest / MESH_SHARE])
        outcome.failure = design_point(self.failures) if self.failures and self.failures.weights.any() else None
        return outcome


def noise(terms: Array) -> float:
    """Of a sum of independent terms."""
    return DEVIATIONS * float(terms.std() * math.sqrt(len(terms)))

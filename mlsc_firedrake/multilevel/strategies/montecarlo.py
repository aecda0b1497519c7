"""Adaptive multilevel Monte Carlo, for goals that are rough in y."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.errors import InputError, StopRun
from mlsc_firedrake.multilevel.pilot import FINE_SLACK, ladder, pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Strategy, Task, progress
from mlsc_firedrake.numerics import Array
from mlsc_firedrake.settings import MonteCarlo
from mlsc_firedrake.vocabulary import Accuracy, Request, Sample

FIRST_COUNTS = (200, 16)  # on level 0 and on the others: fewer would give no trustworthy variance
BIAS_SHARE = 0.15  # small, because the cost of sampling grows as the inverse square of what is left


class MonteCarloStrategy(Strategy):
    """Samples each level's difference independently, M_k proportional to sqrt(V_k / cost_k) times (Giles, 2008)."""

    def __init__(self, task: Task, settings: MonteCarlo) -> None:
        if task.target.control != "mean":
            raise InputError("Monte Carlo builds no surrogate, so it serves goals' means alone; use method 'auto'")
        self.task, self.settings = task, settings
        self.accuracies: list[Accuracy] = []
        self.pairs: list[list[list[Sample]]] = []  # by level and draw: the fine sample, then the coarse one
        self.history: list[tuple[int, Array, Array]] = []

    def run(self) -> None:
        task, seed = self.task, self.settings.seed
        pilot = run_pilot(task, pilot_points(task, seed))
        guess = pilot.attainable(task.target.at(np.maximum(pilot.size, pilot.error)))
        self.accuracies = ladder(task, pilot, BIAS_SHARE * guess, self.settings.K, seed)
        self._draw([2])
        self._draw([FIRST_COUNTS[k > 0] for k in range(len(self.accuracies))])
        while True:
            bias, noise, mean = self._bias(), np.linalg.norm(self._noise(), axis=0), self._mean()
            counts = np.array([len(level) for level in self.pairs])
            self.history.append((int(counts.sum()), mean, bias + noise))
            progress.info(f"error estimate {np.max(bias + noise):.2e} with {' + '.join(map(str, counts))} samples")
            if np.all(bias + noise <= task.target.at(np.maximum(np.abs(mean) - bias - noise, 0))):
                return
            tolerance = task.target.at(np.abs(mean) / (1 + task.target.relative))
            if np.any(tolerance <= pilot.round_off):
                raise StopRun("the tolerance is below round-off; ask for a looser one")
            if np.any(bias > tolerance / 2):
                if limit := next((pair[0].limit for pair in self.pairs[-1] if pair[0].limit), ""):
                    raise StopRun(limit)
                self.accuracies.append(Accuracy(tuple(np.array(self.accuracies[-1].tolerance) / 4), FINE_SLACK))
                self._draw([*counts, FIRST_COUNTS[1]])
                continue
            costs = np.array([[np.mean([sum(s.work for s in pair) for pair in level])] for level in self.pairs])
            variances = self._noise() ** 2 * counts[:, None]
            optimal = np.sqrt(variances / costs) * np.sqrt(variances * costs).sum(axis=0) / (tolerance - bias) ** 2
            # Growing by steps lets better variances correct the plan, and leaves an answer at every limit.
            self._draw(np.clip(np.ceil(1.05 * optimal.max(axis=1)), counts + 1, 4 * counts).astype(int).tolist())

    def _draw(self, counts: list[int]) -> None:
        """Bring each level up to its count, in one batch."""
        have = [len(self.pairs[k]) if k < len(self.pairs) else 0 for k in range(len(counts))]
        groups = [
            (k, [Request(point, self.accuracies[j], j) for j in (k, k - 1) if j >= 0])
            for k, count in enumerate(counts)
            for point in self.task.parameters.random(self.settings.seed, k + 1, have[k], count)
        ]
        samples = iter(self.task.evaluate([request for _, group in groups for request in group]))
        self.pairs += [[] for _ in counts[len(self.pairs) :]]
        for k, group in groups:
            self.pairs[k].append([next(samples) for _ in group])

    def _differences(self, level: int, centre: Array | float = 0.0, power: int = 1) -> Array:
        values = (np.array([[sample.value for sample in pair] for pair in self.pairs[level]]) - centre) ** power
        return values[:, 0] - values[:, 1] if level else values[:, 0]

    def _mean(self, centre: Array | float = 0.0, power: int = 1) -> Array:
        return np.sum([self._differences(k, centre, power).mean(axis=0) for k in range(len(self.pairs))], axis=0)

    def _noise(self) -> Array:
        """The sampling error of each level."""
        errors = [self._differences(k).std(axis=0, ddof=1) / np.sqrt(len(level)) for k, level in enumerate(self.pairs)]
        return self.settings.deviations * np.array(errors)

    def _bias(self) -> Array:
        return np.mean([pair[0].bound for pair in self.pairs[-1]], axis=0)

    def outcome(self) -> Outcome | None:
        if not self.pairs:
            return None
        noise, mean = self._noise(), self._mean()
        levels = [
            LevelOutcome(
                np.array(self.accuracies[k].tolerance),
                noise[k],
                len(level),
                self._differences(k).mean(axis=0),
                max(pair[0].dofs for pair in level),
            )
            for k, level in enumerate(self.pairs)
        ]
        tolerance, variance = self.task.target.at(np.abs(mean)), np.maximum(self._mean(mean, 2), 0)
        stochastic = np.linalg.norm(noise, axis=0)
        return Outcome(
            levels, tolerance, self._bias(), stochastic, self.accuracies, variance=variance, history=self.history
        )

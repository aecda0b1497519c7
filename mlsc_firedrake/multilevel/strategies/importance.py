"""A small probability, by importance sampling on a model that is corrected with true solves.

The model gives each point a chance of failing. Their integral is cheap, and what it misses is the integral of
(fails - chance), which is sampled where the model is in doubt. Those same solves then improve the model, until a
round's interval is narrow enough. So the model's errors widen the interval, but do not bias the answer.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.pilot import first_mesh
from mlsc_firedrake.multilevel.strategy import LevelOutcome, Outcome, Strategy, Task, progress
from mlsc_firedrake.numerics import TINY, Array, ratio
from mlsc_firedrake.stochastic.rare.kriging import Kriging
from mlsc_firedrake.stochastic.rare.populations import Mixture, Population, by_subsets
from mlsc_firedrake.vocabulary import Accuracy, Request, Sample

DEVIATIONS = 3.0
SCOUT_RADIUS = 3.0  # in scores: of the first points
RELEVANT = 1e-3  # a region of this share of the probability lies no further out than the second scouts
CAUTION = 1.5  # the model's deviations are widened by this, times what its last predictions missed by
LEARNING, CHECKING = 20, (48, 320)  # solves in a round that only teaches the model, and in one that may be the last
SHARES = {"mesh": 0.25, "model": 0.35, "correction": 0.55}  # of the tolerance; the last two add up in squares
DRAWS = (20_000, 4_000_000)  # on the model
MOST_LEARNT = 500  # points that the model is fitted to
PATIENCE = 6  # rounds of looking for a first failure
UNSEEN = 1e-9  # the model is not believed below this
RUNG, SLACK = 8.0, 2.0  # between the levels' tolerances; samples in a tail err more than the typical one


@dataclass
class Forecast:
    """The model's margins at a population's points, with their deviations."""

    population: Population
    margins: Array
    deviations: Array

    @property
    def chances(self) -> Array:
        return ndtr(self.margins / self.deviations)

    @property
    def doubts(self) -> Array:
        return self.population.weights * np.sqrt(self.chances * ndtr(-self.margins / self.deviations))

    def probability(self, shift: float = 0.0) -> float:
        return float(self.population.weights @ ndtr((self.margins + shift) / self.deviations))


class ImportanceStrategy(Strategy):
    """A *margin* is positive where the goal passes the threshold. Far from it, the coarsest mesh decides."""

    def __init__(self, task: Task, seed: int) -> None:
        assert task.target.threshold is not None
        self.task, self.seed, (self.side, self.threshold) = task, seed, task.target.threshold
        self.random, self.dimension = np.random.default_rng([4, seed]), task.parameters.dimension
        self.scores, self.samples = np.zeros((0, self.dimension)), list[Sample]()
        self.accuracies, self.history = {first_mesh(task): 0}, list[tuple[int, Array, Array]]()
        self.model: Kriging | None = None
        self.caution, self.is_logarithmic, self.finest = 2 * CAUTION, False, math.inf
        self.answer = (math.nan, math.inf, math.inf)  # the probability, and its errors from meshes and from sampling

    def run(self) -> None:
        self._solve(np.zeros((1, self.dimension)))
        self._scout(reach := SCOUT_RADIUS)
        for rounds in itertools.count(1):
            forecast = self._learn()
            probability, doubt = forecast.probability(), DEVIATIONS * forecast.doubts.sum()
            tolerance, has_failed = self._tolerance(probability), bool(np.any(self._margins() > 0))
            self._record(probability, 0.0, doubt)
            if not has_failed and (rounds >= PATIENCE and probability < UNSEEN or rounds >= 4 * PATIENCE):
                self.answer = (0.0, 0.0, bound := max(probability + doubt, UNSEEN))
                raise StopRun(
                    f"no failure was found in {len(self.samples)} samples; "
                    f"by a model of them, its probability is below {bound:.1g}"
                )
            # A second region may not show in the values nearer the centre.
            if (
                needed := min(math.sqrt(-2 * math.log(RELEVANT * probability + TINY)), 2 * SCOUT_RADIUS + 1)
            ) > reach + 1:
                self._scout(reach := needed)
            elif not has_failed or (count := (doubt / (SHARES["correction"] * tolerance)) ** 2) > self._most_checks():
                self._teach(forecast, tolerance)
            elif self._check(forecast, math.ceil(min(max(count, CHECKING[0]), self._most_checks())), tolerance):
                return

    def _most_checks(self) -> float:
        """Teaching pays less and less."""
        return (
            max(CHECKING[0], len(self.samples) / 2)
            if len(self.samples) < MOST_LEARNT
            else max(CHECKING[1], 2 * len(self.samples))
        )

    def _tolerance(self, probability: float) -> float:
        return float(self.task.target.at(np.array([probability]))[0]) + TINY

    def _record(self, probability: float, spatial: float, stochastic: float) -> None:
        self.answer = probability, spatial, stochastic
        self.history.append((len(self.samples), np.array([probability]), np.array([spatial + stochastic])))
        progress.info(
            f"probability {probability:.3e} within {spatial + stochastic:.1e}, after {len(self.samples)} samples"
        )

    def _scout(self, radius: float) -> None:
        """Both ways along the axes of a few random frames."""
        count = max(2, math.ceil(8 / self.dimension)) if self.dimension > 1 else 1
        frames = [np.linalg.qr(self.random.standard_normal((self.dimension,) * 2))[0] for _ in range(count - 1)]
        directions = np.vstack([np.eye(self.dimension), *frames * (self.dimension <= 24)])
        self._solve(radius * np.vstack([directions, -directions]))

    def _learn(self) -> Forecast:
        values, bounds = self._values(), np.array([sample.bound[0] for sample in self.samples])
        self.is_logarithmic = _is_more_linear_in_logarithm(self.scores, values, self.threshold)
        margins = self._margins()
        # The first points show the whole; of the rest, the latest are the best placed.
        kept = np.unique(
            np.r_[: MOST_LEARNT // 4, max(0, len(margins) - 3 * MOST_LEARNT // 4) : len(margins)].clip(
                max=len(margins) - 1
            )
        )
        noise = bounds / (np.abs(values) if self.is_logarithmic else 1) / 2
        self.model = model = Kriging(self.scores[kept], margins[kept], noise[kept], self.model)

        def hope(scores: Array) -> Array:
            mean, deviation = model(scores)
            return mean + self.caution * deviation

        return self._forecast(by_subsets(hope, self.dimension, self.random))

    def _forecast(self, population: Population) -> Forecast:
        assert self.model is not None
        margins, deviations = self.model(population.scores)
        return Forecast(population, margins, self.caution * deviations)

    def _teach(self, forecast: Forecast, tolerance: float) -> None:
        """Solve where the doubt weighs most, or failing that, where failure is nearest."""
        nearness = ndtr(
            np.argsort(np.argsort(forecast.margins + forecast.deviations)) - len(forecast.margins) + 10 * LEARNING
        )
        odds = ratio(forecast.doubts, forecast.doubts.sum()) + 1e-6 * nearness
        count = max(LEARNING, len(self.samples) // 8)
        self._try(forecast, self.random.choice(len(odds), count, replace=False, p=odds / odds.sum()), tolerance)

    def _check(self, rough: Forecast, count: int, tolerance: float) -> bool:
        """A round whose points are drawn independently, so that its interval is a true one."""
        mixture = Mixture(rough.population, np.sqrt(rough.chances), self.random)
        forecast = self._forecast(mixture.draw(DRAWS[0]))
        if (excess := _noise(forecast.population.weights * forecast.chances) / (SHARES["model"] * tolerance)) > 1:
            if DRAWS[0] * excess**2 > 4 * DRAWS[1]:
                raise StopRun("the tolerance is too tight for importance sampling; ask for a looser one")
            forecast = self._forecast(mixture.draw(min(math.ceil(DRAWS[0] * excess**2), DRAWS[1])))
        weights, doubts, chances = forecast.population.weights, forecast.doubts, forecast.chances
        # A few solves go where the model is sure of a failure, in case it is wrong.
        odds = doubts + weights * chances * max(0.1 * doubts.sum(), 0.02 * tolerance) / forecast.probability()
        chosen, caution = self.random.choice(len(odds), count, p=odds / odds.sum()), self.caution
        misses = (
            weights[chosen]
            * ((self._try(forecast, chosen, tolerance) > 0) - chances[chosen])
            * odds.sum()
            / odds[chosen]
        )
        probability = float(np.clip(forecast.probability() + misses.mean(), 0, 1))
        correction = (
            DEVIATIONS
            * max(misses.std(ddof=1), doubts.sum() * max(1, self.caution / caution) / CAUTION)
            / math.sqrt(count)
        )
        bounds = np.array([sample.bound[0] for sample in self.samples[-count:]])
        is_near = bounds <= SLACK * self.finest  # a sample may miss by that much rather than leave a dear mesh
        blur = float(np.mean(bounds[is_near] if is_near.any() else bounds)) / self._unit()
        spatial = (forecast.probability(blur) - forecast.probability(-blur)) / 2
        self._record(probability, spatial, math.hypot(correction, _noise(weights * chances)))
        if spatial > 2 * SHARES["mesh"] * tolerance and (limit := next((s.limit for s in self.samples if s.limit), "")):
            raise StopRun(limit)
        return (
            sum(self.answer[1:]) <= self._tolerance(probability - sum(self.answer[1:]))
            and self.caution <= CAUTION * caution
        )

    def _try(self, forecast: Forecast, chosen: Array, tolerance: float) -> Array:
        """Solve at these of its points, see how well it foretold them, and return their margins."""
        step = max(float(np.median(forecast.deviations[chosen])), 0.02 * float(np.std(self._margins())))
        density = (forecast.probability(step) - forecast.probability(-step)) / (2 * step)
        unsure = 0.3 * float(np.median(forecast.deviations[chosen])) * (forecast.doubts.sum() > 10 * tolerance)
        self.finest = self._unit() * min(max(float(ratio(SHARES["mesh"] * tolerance, density)), unsure), step * 100)
        self._solve(forecast.population.scores[chosen], self._unit() * np.abs(forecast.margins[chosen]))
        margins = self._margins()[-len(chosen) :]
        blur = np.array([sample.bound[0] for sample in self.samples[-len(chosen) :]]) / self._unit()
        misses = np.maximum(np.abs(margins - forecast.margins[chosen]) - blur, 0) / forecast.deviations[chosen]
        self.caution = CAUTION * max(1.0, self.caution * float(np.sqrt(np.mean(misses**2))))
        return margins

    def _solve(self, scores: Array, distances: Array | None = None) -> None:
        """Each point as accurately as its distance from the threshold demands; scouts on the first mesh."""
        task, first = self.task, len(self.samples)
        points = task.parameters.at_scores(
            (f"rare {self.seed} {self.threshold!r} {i}" for i in range(first, first + len(scores))), scores
        )
        wanted = dict(
            enumerate([first_mesh(task)] * len(points) if distances is None else map(self._accuracy, distances))
        )
        found: dict[int, Sample] = {}
        while wanted:
            found |= zip(
                wanted,
                task.evaluate([Request(points[n], a, int(a != first_mesh(task))) for n, a in wanted.items()]),
                strict=True,
            )
            for accuracy in wanted.values():
                self.accuracies[accuracy] = self.accuracies.get(accuracy, 0) + 1
            needs = {
                n: self._accuracy(abs(found[n].value[0] - self.threshold)) for n in wanted if distances is not None
            }
            wanted = {n: a for n, a in needs.items() if a.tolerance[0] < min(found[n].bound[0], wanted[n].tolerance[0])}
        self.scores, self.samples = (
            np.vstack([self.scores, scores]),
            self.samples + [found[n] for n in range(len(points))],
        )

    def _accuracy(self, distance: float) -> Accuracy:
        if self.task.exact:
            return first_mesh(self.task)
        rungs = math.floor(math.log(max(distance / 4 / self.finest, 1), RUNG))
        return Accuracy((2.0 ** math.floor(math.log2(self.finest + TINY)) * RUNG**rungs,), SLACK)

    def _values(self) -> Array:
        return np.array([sample.value[0] for sample in self.samples])

    def _unit(self) -> float:
        """Of the goal, for a unit of margin near the threshold."""
        return abs(self.threshold) if self.is_logarithmic else 1.0

    def _margins(self) -> Array:
        values = self._values()
        if not self.is_logarithmic:
            return self.side * (values - self.threshold)
        return self.side * np.sign(self.threshold) * np.log(np.maximum(values / self.threshold, TINY))

    def outcome(self) -> Outcome | None:
        if not self.history:
            return None
        (probability, spatial, stochastic), accuracies = (
            np.array(self.answer)[:, None],
            sorted(self.accuracies, reverse=True),
        )
        tolerance, dofs = np.array([self._tolerance(probability[0])]), max(sample.dofs for sample in self.samples)
        level = LevelOutcome(
            np.array(accuracies[-1].tolerance), tolerance, len(self.samples), probability, dofs, "importance sampling"
        )
        outcome = Outcome([level], tolerance, spatial, stochastic, accuracies, history=self.history)
        outcome.constants = {
            "confidence": math.erf(DEVIATIONS / math.sqrt(2)),
            "above" if self.side > 0 else "below": self.threshold,
        }
        outcome.goal_tolerance = np.array([self.finest / SHARES["mesh"]])
        return outcome


def _noise(terms: Array) -> float:
    """Of a sum of independent terms."""
    return DEVIATIONS * float(terms.std() * math.sqrt(len(terms)))


def _is_more_linear_in_logarithm(scores: Array, values: Array, threshold: float) -> bool:
    if not np.all(values * threshold > 0):
        return False
    basis, both = np.column_stack([np.ones(len(scores)), scores]), np.column_stack([values, np.log(np.abs(values))])
    plain, logarithmic = ratio(np.std(both - basis @ np.linalg.lstsq(basis, both)[0], axis=0), np.std(both, axis=0))
    return bool(logarithmic < 0.8 * plain or np.abs(values).max() > 100 * np.median(np.abs(values)))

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
from scipy.special import ndtr, ndtri

from mlsc_firedrake.core.numerics import TINY, Array, ratio
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.shell import RAREST, Shell
from mlsc_firedrake.multilevel.strategy import Stalled
from mlsc_firedrake.multilevel.tails import MEDIAN, RISK

from .kriging import Kriging
from .limit_state import DEVIATIONS, MESH_SHARE, SLACK, LimitState, noise
from .populations import Population, around, by_subsets, drawn

SCOUT_RADIUS, FURTHEST = 3.0, 7.0  # in scores: of the first points, and of the second at most
LEAST_SCOUTS, FRAMED = 8, 24  # directions; in more dimensions than this, the axes are scouted once, and no more
RELEVANT = 1e-3  # a region of this share of the probability lies no further out than the second scouts
CAUTION = 1.5  # the model's deviations are widened by this, times what its last predictions missed by
LEARNING, GROWTH = 20, 1 / 8  # solves in a round that only teaches the model: at least, and as a share of all
NEAREST, FALLBACK = 200, 1e-6  # so many points that come nearest to failing have these odds, in case none is in doubt
CHECKING = (48, 1000)  # solves in a round that may be the last; for the most, sampling without a model does as well
SHARES = {"model": 0.35, "correction": 0.55}  # of the tolerance; they add up in squares
LEAST_DRAWS, MOST_NUMBERS = 20_000, 10**7  # on the model; and in all of them
MOST_LEARNT = 200  # points beyond the scouts, after which a model that still needs teaching has stalled
PATIENCE = 6  # rounds of looking for a first failure
OVERLOOKED = 0.5  # of the tolerance: the probability of a region that the last check may miss
UNSEEN = 1e-9  # the model is not believed below this
DECADES = 100.0  # values that reach so many times their median span decades
STRAIGHTER = 0.8  # the logarithm is taken if it leaves this share of a linear fit's misfit
SURE, LEAST_SURE = 0.1, 0.02  # of the doubt and of the tolerance: the odds of a solve where the model is sure
LEAST_STEP = 0.02  # of the margins' spread: for the difference quotient that gives their density
IN_DOUBT, BLUR = 10.0, 0.3  # while the doubt is so many tolerances, a mesh may err by this share of the deviation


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


class KrigedSampling:
    """Far from the threshold, the coarsest mesh decides. Raises ``Stalled`` if the model does not pay."""

    def __init__(self, state: LimitState) -> None:
        self.state, self.checkpoint, self.dimension = state, state.task.checkpoint, state.scores.shape[1]
        self.random = np.random.default_rng([4, state.seed])
        self.model: Kriging | None = None
        self.caution, self.learnt = 2 * CAUTION, 0
        self.is_logarithmic = self.is_squashed = False
        self.unit = 1.0  # of the goal, for a unit of the model's margin near the threshold

    def run(self) -> None:
        state = self.state
        state.add(np.zeros((1, self.dimension)))
        self._scout(reach := SCOUT_RADIUS)
        for rounds in itertools.count(1):
            forecast = self._learn()
            probability, doubt = forecast.probability(), DEVIATIONS * forecast.doubts.sum()
            tolerance, has_failed = state.tolerance(probability), bool(np.any(state.margins() > 0))
            state.record(probability, 0.0, doubt)
            count = (doubt / (SHARES["correction"] * tolerance)) ** 2 if has_failed else math.inf
            # A second region may not show in the values nearer the centre.
            needed = min(math.sqrt(-2 * math.log(RELEVANT * probability + TINY)), FURTHEST)
            if needed > reach + 1 and self.dimension <= FRAMED:
                self._scout(reach := needed)
            elif has_failed and not probability:
                raise Stalled("a model of the goal cannot hold its failures")
            elif not has_failed and rounds >= PATIENCE and probability < UNSEEN:
                self._give_up(max(probability + doubt, UNSEEN))
            elif self.learnt < MOST_LEARNT and count > max(CHECKING[0], len(state.samples) / 2):
                self._teach(forecast, tolerance)
            elif count <= CHECKING[1] and self._check(forecast, math.ceil(max(count, CHECKING[0])), tolerance):
                return self._confirm()
            elif self.learnt >= MOST_LEARNT:
                raise Stalled("a model of the goal learns slowly here")

    def _scout(self, radius: float) -> None:
        """Both ways along the axes of a few random frames."""
        count = max(2, math.ceil(LEAST_SCOUTS / self.dimension)) if 1 < self.dimension <= FRAMED else 1
        frames = [np.linalg.qr(self.random.standard_normal((self.dimension,) * 2))[0] for _ in range(count - 1)]
        directions = np.vstack([np.eye(self.dimension), *frames])
        rows = self.state.add(radius * np.vstack([directions, -directions]), may_fail=radius > SCOUT_RADIUS)
        if not self.state.is_solved()[rows].all():
            self.state.unsolvable = float(ndtr(-radius))

    def _confirm(self) -> None:
        """The interval holds for the regions that the model knows of. Points in the tails look for others.

        They reach every plane beyond which lies a share of the tolerance. A failure that the model did not
        allow for refutes it: a goal that only passes or fails, or takes the worst of several modes, gave it no hint.
        """
        assert self.model is not None
        state, shell = self.state, Shell(self.dimension)
        rarest = max(OVERLOOKED * state.tolerance(state.answer[0]), UNSEEN)
        stretch, pairs = max(ndtri(rarest) / ndtri(RAREST), 1), shell.pairs(RISK)
        margins, deviations = self.model(scores := stretch * shell.scores(state.seed, pairs))
        rows = state.add(scores, may_fail=True)
        if hits := np.sum(~state.is_solved()[rows].reshape(-1, 2).all(axis=1)):
            share = ndtr(stretch * ndtri(shell.probability(np.array(hits), pairs, MEDIAN))) if self.dimension > 1 else 0
            state.unsolvable = max(state.unsolvable, float(share))
        least = self._margins(-state.bounds())[rows]
        if np.any((least > 0) & (margins < 0) & (least > margins + DEVIATIONS * self.caution * deviations)):
            state.record(*state.answer[:2], math.inf)
            raise Stalled("a model of the goal missed some of its failures")

    def _give_up(self, error_estimate: float) -> None:
        state = self.state
        self._confirm()
        if np.any(state.margins() > 0):
            raise Stalled("a model of the goal found no failure")
        state.record(0.0, 0.0, error_estimate)
        raise StopRun(
            f"no failure was found in {len(state.samples)} samples; "
            f"by a model of them, its probability is below {error_estimate:.1g}"
        )

    def _learn(self) -> Forecast:
        state = self.state
        self._choose_scale()
        errors = (self._margins(state.bounds()) - self._margins()) / 2
        scores, margins, errors = (own[state.is_solved()] for own in (state.scores, self._margins(), errors))
        self.model = model = Kriging(scores, margins, errors, self.model, self.checkpoint)

        def hope(scores: Array) -> Array:
            mean, deviation = model(scores)
            return mean + self.caution * deviation

        return self._forecast(by_subsets(hope, self.dimension, self.random))

    def _choose_scale(self) -> None:
        """A goal over decades is learnt in its logarithm, or if it changes sign, in its inverse hyperbolic sine."""
        state, values, margins = self.state, self.state.values(), np.abs(self.state.margins())
        self.is_logarithmic = _is_more_linear_in_logarithm(state.scores, values, state.threshold)
        self.is_squashed = not self.is_logarithmic and margins.max() > DECADES * margins[0] > 0
        self.unit = abs(state.threshold) if self.is_logarithmic else margins[0] if self.is_squashed else 1.0

    def _margins(self, shift: Array | float = 0.0) -> Array:
        """On the model's scale."""
        state, margins = self.state, (self.state.margins() + shift) / self.unit
        if self.is_logarithmic:
            sign = state.side * np.sign(state.threshold)
            return sign * np.log(np.maximum(1 + sign * margins, np.finfo(float).eps))
        return np.arcsinh(margins) if self.is_squashed else margins

    def _forecast(self, population: Population) -> Forecast:
        assert self.model is not None
        margins, deviations = self.model(population.scores)
        return Forecast(population, margins, self.caution * deviations)

    def _teach(self, forecast: Forecast, tolerance: float) -> None:
        """Solve where the doubt weighs most, or failing that, where failure is nearest."""
        ranks = np.argsort(np.argsort(-forecast.margins - forecast.deviations))
        odds = ratio(forecast.doubts, forecast.doubts.sum()) + FALLBACK * ndtr(NEAREST - 1 - ranks)
        count = max(LEARNING, int(GROWTH * len(self.state.samples)))
        self._try(forecast, self.random.choice(len(odds), count, replace=False, p=odds / odds.sum()), tolerance)

    def _check(self, rough: Forecast, count: int, tolerance: float) -> bool:
        """A round whose points are drawn independently, so that its interval is a true one."""
        state, mixture = self.state, around(rough.population, np.sqrt(rough.chances), self.random)
        forecast = self._forecast(drawn(mixture, LEAST_DRAWS, self.random))
        if (excess := noise(forecast.population.weights * forecast.chances) / (SHARES["model"] * tolerance)) > 1:
            if (needed := math.ceil(LEAST_DRAWS * excess**2)) * self.dimension > MOST_NUMBERS:
                raise Stalled("the model's own integral converges slowly here")
            forecast = self._forecast(drawn(mixture, needed, self.random))
        weights, doubts, chances = forecast.population.weights, forecast.doubts, forecast.chances
        odds = doubts + weights * chances * max(SURE * doubts.sum(), LEAST_SURE * tolerance) / forecast.probability()
        chosen, caution = self.random.choice(len(odds), count, p=odds / odds.sum()), self.caution
        fails = self._try(forecast, chosen, tolerance) > 0
        misses = weights[chosen] * (fails - chances[chosen]) * odds.sum() / odds[chosen]
        probability = float(np.clip(forecast.probability() + misses.mean(), 0, 1))
        spread = max(misses.std(ddof=1), doubts.sum() * max(1, self.caution / caution) / CAUTION)
        bounds = state.bounds()[-count:]
        is_near = bounds <= SLACK * state.finest  # a sample may miss by that much rather than leave a dear mesh
        blur = float(np.mean(bounds[is_near] if is_near.any() else bounds)) / self.unit
        spatial = (forecast.probability(blur) - forecast.probability(-blur)) / 2
        stochastic = math.hypot(DEVIATIONS * spread / math.sqrt(count), noise(weights * chances))
        state.failures = Population(forecast.population.scores, weights * chances)
        fits = state.record(probability, spatial, stochastic)
        if spatial > 2 * MESH_SHARE * tolerance and (limit := state.limit()):
            raise StopRun(limit)
        return fits and self.caution <= CAUTION * caution

    def _try(self, forecast: Forecast, chosen: Array, tolerance: float) -> Array:
        """Solve at these of its points, see how well it foretold them, and return their margins."""
        state, deviation = self.state, float(np.median(forecast.deviations[chosen]))
        step = max(deviation, LEAST_STEP * float(np.std(self._margins())))
        density = (forecast.probability(step) - forecast.probability(-step)) / (2 * step)
        unsure = BLUR * deviation * (forecast.doubts.sum() > IN_DOUBT * tolerance)
        state.finest = self.unit * min(max(float(ratio(MESH_SHARE * tolerance, density)), unsure), step * DECADES)
        foretold = forecast.margins[chosen]
        rows = state.add(forecast.population.scores[chosen], self.unit * np.abs(foretold), may_fail=True)
        is_solved, blur = state.is_solved()[rows], state.bounds()[rows] / self.unit
        if not is_solved.all():  # they stand for all that the model puts as far beyond the threshold
            nearest = int(np.argmin(np.where(is_solved, np.inf, foretold)))
            state.unsolvable = max(state.unsolvable, share := forecast.probability(-foretold[nearest]))
            if share > tolerance:
                raise state.unsolved[rows[nearest]]
        margins = np.where(is_solved, self._margins()[rows], foretold)
        misses = np.maximum(np.abs(margins - foretold) - blur, 0) / forecast.deviations[chosen]
        self.caution = CAUTION * max(1.0, self.caution * float(np.sqrt(np.mean(misses**2))))
        self.learnt += len(rows)
        return margins


def _is_more_linear_in_logarithm(scores: Array, values: Array, threshold: float) -> bool:
    if not np.all(values * threshold > 0):
        return False
    basis, both = np.column_stack([np.ones(len(scores)), scores]), np.column_stack([values, np.log(np.abs(values))])
    plain, logarithmic = ratio(np.std(both - basis @ np.linalg.lstsq(basis, both)[0], axis=0), np.std(both, axis=0))
    return bool(logarithmic < STRAIGHTER * plain or np.abs(values).max() > DECADES * np.median(np.abs(values)))

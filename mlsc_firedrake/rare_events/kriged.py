"""A small probability, by importance sampling on a model of the goal that is corrected with true solves.

The model gives each point a chance p(x) of failing, and the probability is

    P = E[p] + E[[x fails] - p].

The first term costs no solve. The second is the *correction*, which is sampled where the model is in doubt. Those same
solves then improve the model, until a round's interval is narrow enough. So the model's errors widen the interval, but
do not bias the answer.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from mlsc_firedrake.core.numerics import TINY, Array, ratio
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.search import share_limit
from mlsc_firedrake.multilevel.shell import RAREST, Shell
from mlsc_firedrake.multilevel.strategy import Stalled
from mlsc_firedrake.multilevel.tails import MEDIAN, RISK

from .kriging import Kriging
from .limit_state import DEVIATIONS, MESH_SHARE, SLACK, Curve, LimitState, error_of_sum
from .populations import Population, subset_simulation
from .scale import Scale

# Scouts are points on a sphere, which look for failure in all directions. Radii are in normal scores.
FIRST_SCOUT_RADIUS = 3.0
MAX_SCOUT_RADIUS = 7.0
MIN_SCOUT_AXES = 8  # in few dimensions, random frames bring the axes up to this number
MAX_FRAME_DIMENSION = 24  # in more dimensions, the coordinate axes are scouted once, and no more
RELEVANT_SHARE = 1e-3  # a region of this share of the probability lies no further out than the last scouts
MAX_SEARCH_ROUNDS = 6  # of looking for a first failure
MIN_CREDIBLE_PROBABILITY = 1e-9  # the model is not believed below this
OVERLOOKED_SHARE = 0.5  # of the tolerance: the probability of a region that the last search of the tails may miss

# The model, and the rounds that only teach it.
MIN_CAUTION = 1.5  # the model's deviations are widened by this, times what its last predictions missed by
CHAIN_NOISE = 2.0  # over that of as many independent points
MIN_TEACHING_SOLVES = 20  # in a round
TEACHING_GROWTH = 1 / 8  # a round has at least this share of all solves so far
MAX_LEARNT_POINTS = 200  # beyond the scouts; a model that still needs teaching then has stalled
NEAREST_POINTS = 200  # so many points that come nearest to failing can be chosen, in case none is in doubt
NEAREST_ODDS = 1e-6  # the odds of each of those

# The rounds that may give the answer.
MIN_CORRECTING_SOLVES = 48  # in a round: fewer would give no trustworthy interval
MAX_CORRECTING_SOLVES = 1000  # for more, sampling without a model does as well
MODEL_SHARE = 0.35  # of the tolerance: the sampling error of E[p]
CORRECTION_SHARE = 0.55  # of the tolerance: that of the correction. The two add up in squares
MIN_MODEL_DRAWS = 20_000  # points for E[p]
MAX_MODEL_SCORES = 10**7  # those points times their dimension, which limits the memory
SURE_SHARE_OF_DOUBT = 0.1  # the odds of a solve where the model is sure of a failure, since it may be wrong
SURE_SHARE_OF_TOLERANCE = 0.02  # the least of those odds

# The accuracy of the samples.
MIN_DENSITY_STEP = 0.02  # of the margins' spread: the step of the difference quotient that gives their density
MAX_TOLERANCE_IN_STEPS = 100.0  # caps a sample's tolerance where that density vanishes
GREAT_DOUBT = 10.0  # tolerances; above it, accurate samples would be wasted on the model
ROUGH_SHARE = 0.3  # of the model's deviation: what a sample may err by while the doubt is that great


@dataclass
class Forecast:
    """The model's margins at a population's points, with their standard deviations."""

    population: Population
    margins: Array
    deviations: Array

    def chances(self, shift: float = 0.0) -> Array:
        """Return each point's chance of failing, p = Phi((margin + shift) / deviation)."""
        return ndtr((self.margins + shift) / self.deviations)

    def doubts(self, shift: float = 0.0) -> Array:
        """Return each point's weight times sqrt(p (1 - p)). Their sum is the deviation of a correction by one solve."""
        chances_of_safety = ndtr(-(self.margins + shift) / self.deviations)
        return self.population.weights * np.sqrt(self.chances(shift) * chances_of_safety)

    def probability(self, shift: float = 0.0) -> float:
        """Return E[p], with all margins moved by ``shift``."""
        return float(self.population.weights @ self.chances(shift))

    def with_doubt(self, shift: float = 0.0) -> tuple[float, float]:
        """Return E[p] with the error that it may have before any correction."""
        return self.probability(shift), DEVIATIONS * self.doubts(shift).sum()

    def with_rough_error(self, shift: float = 0.0) -> tuple[float, float]:
        """Add to that the noise of a population from Markov chains, for a run that is stopped early."""
        probability, doubt = self.with_doubt(shift)
        return probability, doubt + CHAIN_NOISE * error_of_sum(self.population.weights * self.chances(shift))

    def sensitivity(self, margin_error: float) -> float:
        """Return by how much E[p] moves either way, if all margins err by so much."""
        return (self.probability(margin_error) - self.probability(-margin_error)) / 2


class KrigedSampling:
    """Estimates the probability of a ``LimitState`` with a Gaussian process as the model of its margin.

    Far from the threshold, the coarsest mesh decides. The model may learn the margin on another scale, such as the
    logarithmic one, and margins here are on that scale unless they come from the state.
    """

    def __init__(self, state: LimitState) -> None:
        self.state = state
        self.dimension = state.dimension
        self.random = np.random.default_rng([4, state.seed])
        self.model: Kriging | None = None
        self.caution = 2 * MIN_CAUTION  # the factor on the model's deviations
        self.learnt_points = 0
        self.scale = Scale(state.side, state.threshold)

    def run(self) -> None:
        """Work until the tolerance is met. Raise ``Stalled`` if the model does not pay."""
        state = self.state
        state.add(np.zeros((1, self.dimension)))
        radius = FIRST_SCOUT_RADIUS
        self._scout(radius)
        for round_number in itertools.count(1):
            forecast = self._fit_model()
            probability, doubt = forecast.with_doubt()
            tolerance = state.tolerance(probability)
            has_failed = state.fails().any()
            state.record(probability, 0.0, forecast.with_rough_error()[1], self._curve(forecast.with_rough_error))
            solves_needed = (doubt / (CORRECTION_SHARE * tolerance)) ** 2 if has_failed else math.inf
            is_expensive = solves_needed > max(MIN_CORRECTING_SOLVES, len(state.samples) / 2)
            may_learn = self.learnt_points < MAX_LEARNT_POINTS
            # A second region may not show in the values nearer the centre.
            relevant_radius = math.sqrt(-2 * math.log(RELEVANT_SHARE * probability + TINY))
            relevant_radius = min(relevant_radius, MAX_SCOUT_RADIUS)
            if relevant_radius > radius + 1 and self.dimension <= MAX_FRAME_DIMENSION:
                radius = relevant_radius
                self._scout(radius)
            elif has_failed and not probability:
                raise Stalled("a model of the goal cannot hold its failures")
            elif not has_failed and round_number >= MAX_SEARCH_ROUNDS and probability < MIN_CREDIBLE_PROBABILITY:
                self._give_up(max(probability + doubt, MIN_CREDIBLE_PROBABILITY))
            elif may_learn and is_expensive:
                self._teach(forecast, tolerance)
            elif solves_needed <= MAX_CORRECTING_SOLVES and self._correct(forecast, solves_needed, tolerance):
                self._search_tails()
                self._search_bulk()
                return
            elif self.learnt_points >= MAX_LEARNT_POINTS:
                raise Stalled("a model of the goal learns slowly here")

    def _scout(self, radius: float) -> None:
        """Solve at this radius, both ways along the coordinate axes and along those of a few random frames."""
        dimension = self.dimension
        axes = np.eye(dimension)
        if 1 < dimension <= MAX_FRAME_DIMENSION:
            while len(axes) < max(2 * dimension, MIN_SCOUT_AXES):
                frame, _ = np.linalg.qr(self.random.standard_normal((dimension, dimension)))
                axes = np.vstack([axes, frame])
        rows = self.state.add(radius * np.vstack([axes, -axes]), may_fail=radius > FIRST_SCOUT_RADIUS)
        if not self.state.is_solved()[rows].all():
            self.state.unsolvable = float(ndtr(-radius))

    def _search_tails(self) -> None:
        """Look in the tails for other regions of failure, since the interval holds for those that the model knows of.

        The points cross every plane beyond which lies a share of the tolerance. A failure that the model did not allow
        for refutes it: a goal that only passes or fails, or takes the worst of several modes, gave it no hint.
        """
        state = self.state
        shell = Shell(self.dimension)
        pairs = shell.pairs(RISK)
        rarest = max(OVERLOOKED_SHARE * state.tolerance(state.probability), MIN_CREDIBLE_PROBABILITY)
        stretch = max(ndtri(rarest) / ndtri(RAREST), 1)
        scores = stretch * shell.scores(state.seed, pairs)
        predicted, deviations = self._predict(scores)
        rows = state.add(scores, may_fail=True)
        is_solved = state.is_solved()[rows].reshape(-1, 2).all(axis=1)
        if self.dimension > 1 and not is_solved.all():
            hits = np.array(np.count_nonzero(~is_solved))
            share_on_shell = shell.probability(hits, pairs, MEDIAN)
            share = float(ndtr(stretch * ndtri(share_on_shell)))
            state.unsolvable = max(state.unsolvable, share)
        least_margins = self._margins(-state.error_estimates())[rows]
        is_surprise = least_margins > predicted + DEVIATIONS * deviations
        if np.any(is_surprise & (least_margins > 0) & (predicted < 0)):
            state.record(state.probability, state.spatial_error, math.inf)
            raise Stalled("a model of the goal missed some of its failures")

    def _search_bulk(self) -> None:
        """Look in the bulk for islands, of failure or of safety, that the model is sure are not there.

        Their share of the input space counts in the error, and refutes the model if the tolerance has no room for it.
        """
        state = self.state
        rows = state.search_bulk()
        predicted, deviations = self._predict(state.scores[rows])
        # Each sample is moved by its error towards the side that the model expects.
        errors = state.error_estimates()
        margins = np.where(predicted < 0, self._margins(-errors)[rows], self._margins(errors)[rows])
        is_wrong = state.is_solved()[rows] & ((margins > 0) != (predicted > 0))
        hits = int(np.sum(is_wrong & (abs(margins - predicted) > DEVIATIONS * deviations)))
        if hits:
            share = float(share_limit(hits, len(rows), RISK))
            state.record(state.probability, state.spatial_error, state.stochastic_error + share)
            if not state.is_within_tolerance():
                raise Stalled("a model of the goal missed an island")

    def _give_up(self, error_estimate: float) -> None:
        """End a run that has found no failure, unless the tails or the bulk hold one."""
        state = self.state
        self._search_tails()
        state.search_bulk()
        if state.fails().any():
            raise Stalled("a model of the goal found no failure")
        state.record(0.0, 0.0, error_estimate)
        raise StopRun(
            f"no failure was found in {len(state.samples)} samples; "
            f"by a model of them, its probability is below {error_estimate:.1g}"
        )

    def _fit_model(self) -> Forecast:
        """Fit the model to all samples, and return its forecast at points that lead to where it may fail."""
        return self._forecast(self._fitted_population())

    def _fitted_population(self, tail: float = 0.0) -> Population:
        """Fit the model, and climb it up to the threshold, or else up to a ``tail`` of this probability."""
        state = self.state
        self.scale = Scale.suiting(state.scores, state.values(), state.side, state.threshold)
        margins = self._margins()
        noise = (self._margins(state.error_estimates()) - margins) / 2
        solved = state.is_solved()
        self.model = Kriging(state.scores[solved], margins[solved], noise[solved], self.model, state.task.checkpoint)

        def upper_margins(scores: Array) -> Array:
            predicted, deviations = self._predict(scores)
            return predicted + deviations

        return subset_simulation(upper_margins, self.dimension, self.random, tail)

    @property
    def unit(self) -> float:
        """The change of the goal for a unit of the model's margin, near the threshold."""
        return self.scale.unit_at(self.state.threshold)

    def _margins(self, shift: Array | float = 0.0) -> Array:
        """Return the samples' margins on the model's scale, after a ``shift`` in the goal's units."""
        state = self.state
        return self.scale.of(state.values() + state.side * shift) - self.scale.of(state.threshold)

    def _predict(self, scores: Array) -> tuple[Array, Array]:
        """Return the model's margins, and its deviations as widened by the present caution."""
        assert self.model is not None
        margins, deviations = self.model(scores)
        return margins - self.scale.of(self.state.threshold), self.caution * deviations

    def _curve(self, at_shift: Callable[[float], tuple[float, float]], mesh_error: float = 0.0) -> Curve:
        """Turn the probability and its error for any shift of the margins into those for any threshold."""
        scale = self.scale
        present = scale.of(self.state.threshold)
        return Curve(lambda threshold: at_shift(present - scale.of(threshold)), mesh_error)

    def _forecast(self, population: Population) -> Forecast:
        return Forecast(population, *self._predict(population.scores))

    def _teach(self, forecast: Forecast, tolerance: float) -> None:
        """Solve where the doubt weighs most, or failing that, where failure is nearest."""
        doubts = forecast.doubts()
        ranks = np.argsort(np.argsort(-forecast.margins - forecast.deviations))
        odds = ratio(doubts, doubts.sum()) + NEAREST_ODDS * ndtr(NEAREST_POINTS - 1 - ranks)
        count = max(MIN_TEACHING_SOLVES, int(TEACHING_GROWTH * len(self.state.samples)))
        chosen = self.random.choice(len(odds), count, replace=False, p=odds / odds.sum())
        self._solve(forecast, chosen, tolerance)

    def _independent_forecast(self, rough: Forecast, tolerance: float) -> Forecast:
        """Return the forecast at enough independent points for E[p] to meet its share of the tolerance."""
        mixture = rough.population.proposal(np.sqrt(rough.chances()), self.random)
        population = Population.drawn(mixture, MIN_MODEL_DRAWS, self.random)
        forecast = self._forecast(population)
        excess = error_of_sum(population.weights * forecast.chances()) / (MODEL_SHARE * tolerance)
        if excess > 1:
            count = math.ceil(MIN_MODEL_DRAWS * excess**2)
            if count * self.dimension > MAX_MODEL_SCORES:
                raise Stalled("the model's own integral converges slowly here")
            return self._forecast(Population.drawn(mixture, count, self.random))
        return forecast

    def _correct(self, rough: Forecast, solves_needed: float, tolerance: float) -> bool:
        """Record an answer with its correction, and tell whether it can be the last.

        The points are drawn independently, so that the interval is a true one.
        """
        state = self.state
        count = math.ceil(max(solves_needed, MIN_CORRECTING_SOLVES))
        forecast = self._independent_forecast(rough, tolerance)
        scores, weights = forecast.population
        doubts = forecast.doubts()
        masses = weights * forecast.chances()
        sure_odds = max(SURE_SHARE_OF_DOUBT * doubts.sum(), SURE_SHARE_OF_TOLERANCE * tolerance)
        odds = doubts + masses * sure_odds / forecast.probability()
        chosen = self.random.choice(len(odds), count, p=odds / odds.sum())

        earlier_caution = self.caution
        margins = self._solve(forecast, chosen, tolerance)
        growth = max(1, self.caution / earlier_caution)

        def corrected(shift: float) -> tuple[float, float]:
            chances = forecast.chances(shift)
            corrections = ((margins + shift > 0) - chances[chosen]) * weights[chosen] * odds.sum() / odds[chosen]
            probability = float(np.clip(weights @ chances + corrections.mean(), 0, 1))
            # A few corrections may agree by chance, so their spread is no less than the model expects.
            spread = max(corrections.std(ddof=1), forecast.doubts(shift).sum() * growth / MIN_CAUTION)
            return probability, math.hypot(DEVIATIONS * spread / math.sqrt(count), error_of_sum(weights * chances))

        probability, stochastic_error = corrected(0.0)
        margin_error = self._error_near_threshold(count)
        spatial_error = forecast.sensitivity(margin_error)
        state.failures = Population(scores, masses)
        state.record(probability, spatial_error, stochastic_error, self._curve(corrected, self.unit * margin_error))
        if spatial_error > 2 * MESH_SHARE * tolerance:
            state.stop_at_limit()
        return state.is_within_tolerance() and self.caution <= MIN_CAUTION * earlier_caution

    def _error_near_threshold(self, count: int) -> float:
        """Return the mean error of a margin among those of the last ``count`` samples that are of the finest level."""
        errors = self.state.error_estimates()[-count:]
        # A sample may miss its tolerance by that much, rather than leave an expensive mesh.
        is_finest = errors <= SLACK * self.state.finest_tolerance
        if is_finest.any():
            errors = errors[is_finest]
        return errors.mean() / self.unit

    def _margin_tolerance(self, forecast: Forecast, chosen: Array, tolerance: float) -> float:
        """Return the error of a margin that would move the probability by the meshes' share of its ``tolerance``."""
        deviation = np.median(forecast.deviations[chosen])
        step = max(deviation, MIN_DENSITY_STEP * self._margins().std())
        density = forecast.sensitivity(step) / step
        allowed = ratio(MESH_SHARE * tolerance, density)
        if forecast.doubts().sum() > GREAT_DOUBT * tolerance:
            allowed = max(allowed, ROUGH_SHARE * deviation)
        return min(allowed, MAX_TOLERANCE_IN_STEPS * step)

    def _solve(self, forecast: Forecast, chosen: Array, tolerance: float) -> Array:
        """Solve at the chosen points, set the caution by how well they were predicted, and return their margins."""
        state = self.state
        state.finest_tolerance = self.unit * self._margin_tolerance(forecast, chosen, tolerance)
        predicted = forecast.margins[chosen]
        rows = state.add(forecast.population.scores[chosen], self.unit * np.abs(predicted), may_fail=True)
        is_solved = state.is_solved()[rows]
        if not is_solved.all():  # they stand for all that the model puts as far beyond the threshold
            nearest = np.argmin(np.where(is_solved, np.inf, predicted))
            share = forecast.probability(-predicted[nearest])
            state.unsolvable = max(state.unsolvable, share)
            if share > tolerance:
                raise state.unsolved[rows[nearest]]
        margins = np.where(is_solved, self._margins()[rows], predicted)
        errors = state.error_estimates()[rows] / self.unit
        misses = np.maximum(np.abs(margins - predicted) - errors, 0)
        miss_in_deviations = math.sqrt(np.mean((misses / forecast.deviations[chosen]) ** 2))
        self.caution = MIN_CAUTION * max(1.0, self.caution * miss_in_deviations)
        self.learnt_points += len(rows)
        return margins

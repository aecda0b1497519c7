"""Quantiles of a sparse grid's interpolant S, which is made as accurate in L2 as they need.

If the goal differs from S by r where S is near its quantile, the quantile moves by about the mean of r there. In a tail
r may be far larger than its root mean square. So it is measured there too, by true samples on the finest level.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from mlsc_firedrake.collocation.balanced import BalancedStrategy
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Point, Request, Sample, goal_values
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.shell import RAREST
from mlsc_firedrake.multilevel.strategy import Outcome, Stalled, Strategy, Task
from mlsc_firedrake.multilevel.tails import RISK, Tails, TailTooHeavy
from mlsc_firedrake.settings import Balanced
from mlsc_firedrake.sparse_grids.draws import Drawer, Weighted
from mlsc_firedrake.sparse_grids.expansion import Expansion

from .smoothing import best_estimate, estimates

FIRST_SHARE = 0.5  # of the tolerance, that the first surrogate may err by
AIM = 0.6  # and that a later one is to leave in the tails
MAX_TIGHTENING = 30.0  # in one round
NOISE_SHARE = 0.15  # of the tolerance, that the surrogate's own quantile may be unsure by
SCRAMBLINGS = 8
FIRST_DRAWS = 2**12  # in each
MAX_DRAWS = 2**19
MAX_NUMBERS = 2**23  # in each, over all goals or all parameters
LOCAL_POINTS = 12  # true samples at the lowest quantile, and as many at the highest
LOCAL_MARGIN = 1.3
NEIGHBOURHOOD = 0.2  # of a tail's probability, on either side of the quantile, in which those lie
OVERLOOKED_SHARE = 0.1  # of a tail's probability: a region of that size is searched for
GRID_POINTS = 200  # that a grid may take for each quantile, which is about what a model of one tail takes
EASY_SPREAD = 25.0  # in tolerances; beyond that, such a model's points grow with the square
UNSURE = (
    "the quantile is too unsure for this tolerance; loosen it, or give an absolute one if the quantile is zero, "
    "or move the probability a little if the distribution has a gap there"
)


class Approximation(NamedTuple):
    """Surrogates of the finest level and of the coarsest, with the outcome of the run that has made them."""

    outcome: Outcome
    fine: Expansion
    coarse: Expansion
    tails: Tails
    # Coordinates and values on the coarsest level, in the bulk, if no check has held the surrogate to them.
    unchecked: tuple[Array, Array] | None = None


class Integrated(NamedTuple):
    """The surrogate's own answer, with a row for each goal and a column for each probability."""

    values: Array
    noise: Array
    draws: Weighted  # one of the scramblings


class SurrogateQuantiles(Strategy):
    """Raises ``Stalled`` if the goal is too rough, or has too many parameters, for a grid in L2."""

    def __init__(self, task: Task, settings: Balanced) -> None:
        assert task.target.probabilities is not None
        self.task = task
        self.target = task.target
        self.settings = settings
        self.probabilities = task.target.probabilities.ravel()
        self.rarest = float(np.minimum(self.probabilities, 1 - self.probabilities).min())
        self.history: list[tuple[int, Array, Array]] = []
        self.near_quantiles: list[tuple[Array, Array]] = []  # the coordinates and the values of true samples there
        self._answer: Outcome | None = None

    def run(self) -> None:
        target = self.target
        absolute = FIRST_SHARE * target.absolute
        relative = FIRST_SHARE * target.relative
        while True:
            self.approximation = self._approximate(absolute, relative)
            grids = self.approximation.outcome
            integrated = self._integrated(MAX_DRAWS)
            assert grids.surrogate_error is not None
            error = grids.surrogate_error
            if self._fits(integrated, error):
                error = np.maximum(error, self._local_error(integrated))
            if self._fits(integrated, error):
                error = np.maximum(error, self._overlooked(integrated))
            self._record(grids, integrated, error)
            if self._fits(integrated, error):
                return
            tolerance = self._tolerance(integrated, np.minimum(error, abs(integrated.values).max(axis=1) / 2))
            if np.any(integrated.noise.max(axis=1) > (1 - AIM) * tolerance):
                raise StopRun(UNSURE)
            achieved = np.clip(grids.surrogate_error, grids.tolerance / MAX_TIGHTENING, grids.tolerance)
            excess = ratio(error, AIM * tolerance)
            absolute = np.where(excess > 1, achieved / excess.clip(1, MAX_TIGHTENING), grids.tolerance)
            relative = 0 * relative

    def outcome(self) -> Outcome | None:
        return self._answer

    def _tolerance(self, integrated: Integrated, error: Array) -> Array:
        """Return it for the smallest answer within this error."""
        return self.target.allowed(np.maximum(abs(integrated.values).max(axis=1) - error, 0))

    def _fits(self, integrated: Integrated, error: Array) -> bool:
        error = error + integrated.noise.max(axis=1)
        return bool(np.all(error <= self._tolerance(integrated, error)))

    def _approximate(self, absolute: Array, relative: Array) -> Approximation:
        """Build a surrogate with this error in L2. The samples of earlier rounds are not solved again."""
        target = replace(self.target, absolute=absolute, relative=relative, control="l2", probabilities=None)
        self.grids = BalancedStrategy(replace(self.task, target=target), self.settings, self._refuse_growth)
        try:
            self.grids.run()
        except TailTooHeavy:
            raise Stalled("the goal's tail is too heavy for a surrogate in L2") from None
        except StopRun:
            grids = self.grids.outcome()
            if self._answer is None and grids and grids.surrogate_error is not None:
                growth = max(-ndtri(self.rarest), 1) ** 2  # of the error, from the bulk to the tail
                self.approximation = self._of_grids(grids)
                self._record(grids, self._integrated(FIRST_DRAWS), growth * grids.surrogate_error)
            raise
        grids = self.grids.outcome()
        assert grids is not None
        return self._of_grids(grids)

    def _of_grids(self, outcome: Outcome) -> Approximation:
        interpolant = self.grids.telescope.interpolant
        return Approximation(outcome, interpolant(), interpolant(1), self.grids.tails)

    def _refuse_growth(self, points: int) -> None:
        pilot = self.grids.pilot
        spread = np.max(ratio(pilot.spread, self.target.allowed(np.maximum(pilot.size, pilot.spread))))
        quantiles = self.target.entries * len(self.probabilities)
        allowed = GRID_POINTS * quantiles * max(spread / EASY_SPREAD, 1) ** 2
        if points > min(allowed, self.task.limits.max_points / 4):
            raise Stalled("a sparse grid converges slowly here")

    def _integrated(self, most: int) -> Integrated:
        """Draw from the surrogate until the scramblings agree well within the tolerance, or have so many points."""
        drawer = Drawer(self.approximation.fine, self.rarest)
        most = min(most, MAX_NUMBERS // max(self.target.entries, drawer.dimension // 4))
        count = min(FIRST_DRAWS, 2 ** (most.bit_length() - 1))
        while True:
            by_scrambling = []
            for scrambling in range(SCRAMBLINGS):
                if count > FIRST_DRAWS:
                    self.task.checkpoint()
                draws = drawer.draw(count, [11, self.settings.seed, scrambling])
                by_scrambling.append(estimates(draws, self.probabilities, self.target.control))
            values, noise = best_estimate(np.array(by_scrambling), RISK)
            allowed = NOISE_SHARE * self.target.allowed(abs(values).max(axis=1))
            if np.all(noise <= allowed[:, None]) or 2 * count > most:
                return Integrated(values, noise, draws)
            count *= 4 if 4 * count <= most else 2

    def _local_error(self, integrated: Integrated) -> Array:
        """Return for each goal the error that true samples show, where the surrogate is at its extreme quantiles."""
        errors = [np.zeros(self.target.entries)]
        for probability in np.unique([self.probabilities.min(), self.probabilities.max()]).tolist():
            scores = self._near(integrated.draws, probability)
            labels = (
                f"quantile {self.settings.seed} {len(self.history)} {probability} {n}" for n in range(len(scores))
            )
            finest = len(self.approximation.outcome.accuracies) - 1
            x, samples = self._solved(self.task.parameters.at_scores(labels, scores), finest)
            if samples:
                self.near_quantiles.append((x, goal_values(samples)))
                residuals = goal_values(samples) - self.approximation.fine(x.T).T
                misses = abs(residuals) + [sample.error_estimate for sample in samples]
                errors.append(LOCAL_MARGIN * np.sqrt(np.mean(misses**2, axis=0)))
        return np.max(errors, axis=0)

    def _near(self, draws: Weighted, probability: float) -> Array:
        """Choose scores around that quantile, or for a superquantile beyond it, for one goal after another."""
        width = NEIGHBOURHOOD * min(probability, 1 - probability)
        limits = draws.quantiles(np.array([probability - width, probability + width]))
        random = np.random.default_rng([12, self.settings.seed, len(self.history)])
        entries = np.linspace(0, self.target.entries - 1, LOCAL_POINTS).round().astype(int)
        rows = []
        for values, (low, high) in zip(draws.values[entries], limits[entries], strict=True):
            if self.target.control == "superquantile":
                high = np.inf
            distances = np.maximum(np.maximum(low - values, values - high), 0)
            odds = draws.weights * (distances == distances.min())
            rows.append(random.choice(len(odds), p=odds / odds.sum()))
        return draws.scores(np.unique(rows))

    def _overlooked(self, integrated: Integrated) -> Array:
        """Search a tail that is thinner than those of the grid's check, for values that the surrogate has no hint of.

        Return by how much the goal lies beyond an extreme quantile at a point where the surrogate is short of it.
        """
        stretch = ndtri(OVERLOOKED_SHARE * self.rarest) / ndtri(RAREST)
        unchecked = self.approximation.unchecked
        errors = self._surprise(integrated, *unchecked) if unchecked else np.zeros(self.target.entries)
        if stretch <= 1 and not unchecked:
            return errors
        shell = self.approximation.tails.shell
        scores = max(stretch, 1) * shell.scores(self.settings.seed, shell.pairs(RISK))
        labels = (f"far shell {self.settings.seed} {self.rarest} {n}" for n in range(len(scores)))
        x, samples = self._solved(self.task.parameters.at_scores(labels, scores, np.inf), 0)
        return np.maximum(errors, self._surprise(integrated, x, goal_values(samples))) if samples else errors

    def _surprise(self, integrated: Integrated, x: Array, values: Array) -> Array:
        """Return the same for these values of the coarsest level."""
        errors = np.zeros(self.target.entries)
        coarse = self.approximation.coarse(x.T).T
        extremes = np.array([self.probabilities.min(), self.probabilities.max()])
        for side, probability, quantile in zip((-1, 1), extremes, integrated.draws.quantiles(extremes).T, strict=True):
            if side * (probability - 0.5) > 0:
                beyond = side * (values - quantile)
                short = side * (quantile - coarse)
                errors = np.maximum(errors, np.minimum(beyond, short).max(axis=0))
        return errors

    def _solved(self, points: list[Point], level: int) -> tuple[Array, list[Sample]]:
        """Return the coordinates of the points that have a solution, and their samples."""
        accuracy = self.approximation.outcome.accuracies[level]
        samples = self.approximation.tails.attempt([Request(point, accuracy, level) for point in points])
        solved = [n for n, sample in enumerate(samples) if not sample.has_failed]
        return np.array([points[n].x for n in solved]), [samples[n] for n in solved]

    def _record(self, grids: Outcome, integrated: Integrated, error: Array) -> None:
        assert self.target.probabilities is not None
        shape = (self.target.entries, *self.target.probabilities.shape)
        ones = np.ones_like(integrated.values)
        in_space = np.nan_to_num(ratio(grids.spatial_error, grids.surrogate_error)).clip(0, 1)
        spatial = np.where(np.isfinite(error), error, 0) * in_space
        tolerance = self.target.allowed(abs(integrated.values).max(axis=1))
        points = sum(level.points for level in grids.levels)
        answer = replace(
            grids,
            quantiles=integrated.values.reshape(shape),
            tolerance=(tolerance[:, None] * ones).reshape(shape),
            spatial_error=(spatial[:, None] * ones).reshape(shape),
            stochastic_error=((error - spatial)[:, None] + integrated.noise).reshape(shape),
            history=self.history,
            notes=self.approximation.tails.notes(),
            goal_tolerance=tolerance,
        )
        self.history.append((points, integrated.values.reshape(shape), answer.spatial_error + answer.stochastic_error))
        self._answer = answer
        log.info(f"error estimate {np.max(error):.2e} of the {self.target.control}")
        self.task.after_round()

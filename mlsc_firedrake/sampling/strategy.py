"""Multilevel Monte Carlo and quasi-Monte Carlo, for goals that are rough in y or have many parameters that matter.

The mean is the telescoping sum E[Q_K] = E[Q_0] + sum_k E[Q_k - Q_(k-1)], and each term is an average over points of
its own (Giles, 2008). The error is the *bias*, which is the spatial error of the finest level, plus the root of the sum
of squares of the levels' sampling errors.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from itertools import chain, islice

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Sample, first_limit, goal_values
from mlsc_firedrake.errors import InputError, StopRun
from mlsc_firedrake.multilevel import search
from mlsc_firedrake.multilevel.pilot import SAMPLING, Pilot, choose_levels, pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import MAX_BIAS_SHARE, LevelOutcome, Outcome, Strategy, Task, variance_error
from mlsc_firedrake.multilevel.tails import COVERING_POINTS, RISK, Tails, TailTooHeavy, unseen_share
from mlsc_firedrake.settings import MonteCarlo, QuasiMonteCarlo
from mlsc_firedrake.sparse_grids.expansion import Expansion

from . import regression
from .level import SampledLevel
from .streams import SCRAMBLINGS, Independent, Sobol, Stream

STREAMS: dict[type, type[Stream]] = {MonteCarlo: Independent, QuasiMonteCarlo: Sobol}
BIAS_SHARE = 0.25  # of the tolerance: small, since sampling's cost grows fast as its share shrinks
FINEST_SLACK = 8.0  # only the average error of the finest level counts, so few of its samples need a mesh of their own
NEW_LEVEL_RATIO = 4.0  # a level that is added is so many times more accurate than the last
NEW_LEVEL_WORK = 4.0  # and its first points cost so many times as much each, with their share of its shared mesh
SMALL_BIAS_SHARE = 0.3  # of the tolerance: no level is added for less
MIN_GROWTH = 1.05  # of the neediest level's points in a round, so that every round makes headway
MAX_GROWTH = 4  # of a level's points in a round: better errors then correct the plan, and every limit finds an answer
MAX_EXCESS = 1e30  # of an error over its tolerance, which keeps its powers finite
BEST_DIMENSIONS = 8  # of Sobol's sequence: the coordinates are reordered if the weightiest is not among them
REORDERED_STREAMS = 100  # is added to the number of a reordered stream, since other points need other labels
SIZING_FACTOR = 3.4  # times the points that hit an island once, which then hit it more than a handful of times
MAX_DRAWS = 20_000  # values that a result keeps for its quantiles


class SamplingStrategy(Strategy):
    """Gives each level a stream of points, and adds points where they take away most error for their cost.

    Only the finest level's spatial error matters to the sum, so the samples of the others are bare.
    """

    def __init__(self, task: Task, settings: MonteCarlo | QuasiMonteCarlo) -> None:
        if task.target.control == "l2":
            raise InputError("sampling cannot hold a surrogate to a tolerance; use method 'auto'")
        self.task = task
        self.target = task.target
        self.settings = settings
        self.stream_type = STREAMS[type(settings)]
        self.is_quasi_random = isinstance(settings, QuasiMonteCarlo)
        self.controls_variance = task.target.control == "variance"
        self.order = np.arange(task.parameters.dimension)
        self.marginals = [rule.marginal for rule in task.parameters.rules]
        self.tails = Tails(task, settings.seed)
        self.levels: list[SampledLevel] = []
        self.history: list[tuple[int, Array, Array]] = []
        self.surrogate: Expansion | None = None  # of a sparse grid that has been paid for
        self.fitted_degree = regression.MAX_DEGREE  # of its own surrogate
        self.foreseen: Array | None = None  # the derived goals at dense points, by a surrogate of their integrals
        self.earlier_samples: list[Sample] = []  # at random points of a grid's check, which may have hit an island
        self.control_variates: Callable[[list[Accuracy]], Expansion | None] = lambda accuracies: None

    def run(self) -> None:
        points = pilot_points(self.task, self.settings.seed)
        pilot = run_pilot(self.task, points)
        self.start(pilot)
        self.finish(pilot)

    def start(self, pilot: Pilot, order: Array | None = None, finest: Array | None = None) -> None:
        """Draw the first points of the coarsest level. Without an ``order`` of the coordinates, they show one.

        ``finest`` is the spatial tolerance of a level whose mesh has been paid for.
        """
        if finest is None:
            finest = pilot.finest(self.target, BIAS_SHARE)
        self.accuracies = self._first_accuracies(pilot, finest)
        if order is not None:
            self.order = order
        self._extend([SCRAMBLINGS if self.is_quasi_random else 2])  # the fewest that give an answer with an error
        first_count = self.stream_type.least[0]
        self._extend([first_count])
        if order is None and self.is_quasi_random:
            coarsest = self.levels[0]
            polynomials = regression.Polynomials(self.marginals, np.array(coarsest.x))
            by_weight = polynomials.weightiest_first(coarsest.values[:, 0])
            if by_weight[0] >= BEST_DIMENSIONS:
                self.order = by_weight
                self.levels = []
                self._extend([first_count])

    def _first_accuracies(self, pilot: Pilot, tolerance: Array) -> list[Accuracy]:
        """Choose the levels down to this spatial tolerance, the coarsest first."""
        accuracies = choose_levels(self.task, pilot, tolerance, self.settings.K, SAMPLING)
        if self.task.exact:
            return accuracies
        *coarse, finest = accuracies
        if not coarse and self.settings.K != 0:
            coarse = [finest]
        coarse = [accuracy._replace(bare=self.task.bare) for accuracy in coarse]
        tolerance = np.array(finest.tolerance) * FINEST_SLACK / finest.slack
        return [*coarse, Accuracy(tuple(tolerance), FINEST_SLACK)]

    def finish(self, pilot: Pilot) -> None:
        """Add points and levels until the tolerance is met, or raise ``StopRun`` with the reason why it cannot be."""
        target = self.target
        self.start_levels()
        while True:
            size, bias, sampling_errors = self._controlled_figure()
            error = bias + np.linalg.norm(sampling_errors, axis=0)
            self._record(error)
            # A relative tolerance refers to the exact figure. The plan expects it near the estimate, but the test of
            # convergence takes the least that it can be.
            expected_size = np.maximum(size / (1 + target.relative), error)
            least_size = np.maximum(size - error, 0)
            tolerance = target.allowed(expected_size)
            if np.all(error <= target.allowed(least_size)):
                if self._search_for_islands():
                    continue
                if np.all(tolerance > 0):
                    return
                raise StopRun("the tolerance is relative to a mean of zero; give an absolute one")
            moment = 2 if self.controls_variance else 1
            if np.any(self.tails.cut_off(0, moment) > tolerance):
                raise TailTooHeavy
            round_off = 0 if self.controls_variance else pilot.round_off
            if np.any((error > tolerance) & (tolerance <= round_off)):
                raise StopRun("the tolerance is below round-off; ask for a looser one")
            if np.any(bias > MAX_BIAS_SHARE * tolerance) or self._level_pays(sampling_errors, tolerance, bias):
                self._add_level()
            else:
                self._follow(self._plan(sampling_errors, tolerance - bias))

    def _search_for_islands(self) -> bool:
        """Take the next step of the search, and tell whether one was left to take.

        The coarsest level gets the points that size an island. Derived goals are then tried on fitted integrals.
        """
        coarsest = self.levels[0]
        if len(coarsest) < self._sizing_points():
            self._extend([self._sizing_points(), *self._counts()[1:]])
            return True
        samples = coarsest.fine_samples[: len(coarsest.x)]
        if self.foreseen is not None or not (self.task.derived and search.has_integrals(samples)):
            return False
        x = np.delete(coarsest.x, coarsest.failed_rows, axis=0)
        fit = regression.fit(self.marginals, x, search.integrals_of(samples[: len(x)]))
        _, goals = search.derived_densely(self.task, self.settings.seed, fit, samples + self.tail_samples)
        self.foreseen = goals
        return True

    def _sizing_points(self) -> int:
        """Return the least points of the coarsest level: those that size an island, if they can be afforded."""
        coarsest = self.levels[0]
        spent = sum(level.work for level in self.levels)
        affordable = search.affordable(self.task, coarsest.fine_samples[0], spent)
        return int(min(SIZING_FACTOR * search.points_to_find(self.task), affordable))

    def _record(self, error: Array) -> None:
        """Add the present mean to the history, and log the ``error`` of what the tolerance refers to."""
        counts = self._counts()
        mean_error = self._bias() + np.linalg.norm(self._sampling_errors(), axis=0)
        self.history.append((sum(counts), self._mean(), mean_error))
        points = " + ".join(map(str, counts))
        log.info(f"error estimate {np.max(error):.2e} with {points} random points")
        self.task.after_round()

    def outlook(self) -> float:
        """Estimate the work that the coarsest level would take in all, while it is the only one."""
        (level,) = self.levels
        size, _, (sampling_error,) = self._controlled_figure()
        allowed = (1 - BIAS_SHARE) * self.target.allowed(np.maximum(size, sampling_error))
        scatter, hidden = self._excesses(allowed)
        growth_for_scatter = float(scatter.max()) ** (1 / level.stream.rate)
        growth_for_tails = min(
            float(hidden.max()), COVERING_POINTS / len(level)
        )  # a few points overrate what many would miss
        return level.work * max(1.0, growth_for_scatter, growth_for_tails, self._sizing_points() / len(level))

    def _excesses(self, allowed: Array) -> tuple[Array, Array]:
        """Return the two parts of the coarsest level's error, in units of what is ``allowed``.

        One is the scatter of its terms. The other is what its N points may have missed, which falls as 1 / N.
        """
        coarsest = self.levels[0]
        centre = self._mean() if self.controls_variance else None
        scatter = coarsest.stream.error(coarsest.terms(centre))
        hidden = self._hidden_error(centre)
        return _excess(scatter, allowed), _excess(hidden, allowed)

    def _plan(self, sampling_errors: Array, allowed: Array) -> Array:
        """Return the numbers of points that bring the sampling error down to what is ``allowed`` at the least cost.

        Level k has cost the work W_k, and errs by e_k times what is allowed. With g_k times the points it errs by
        e_k g_k^-r. The least sum of g_k W_k under sum_k e_k^2 g_k^-2r = 1 is at

            g_k = h_k (sum_j h_j W_j)^(1 / 2r),  where h_k = (e_k^2 / W_k)^(1 / (2r + 1)).

        For r = 1/2 this is the allocation of Giles (2008). Of several goals, the most demanding counts on each level.
        """
        rate = self.stream_type.rate
        work = np.array([[level.work] for level in self.levels])
        scatter, hidden = self._excesses(allowed)
        excesses = _excess(sampling_errors, allowed)
        excesses[0] = np.maximum(scatter, hidden**rate)
        growth = (excesses**2 / work) ** (1 / (2 * rate + 1))
        growth *= np.sum(growth * work, axis=0) ** (1 / (2 * rate))
        return growth.max(axis=1) * self._counts()

    def _follow(self, plan: Array) -> None:
        """Take one round towards the planned numbers of points, in which at least one level grows."""
        counts = np.array(self._counts())
        wanted = np.minimum(plan, MAX_GROWTH * counts)
        growth = wanted / counts
        # Streams that stop at powers of two overshoot, so a level that is barely short waits for the next round.
        stops = np.where(growth > math.sqrt(growth.max()), wanted, counts)
        neediest = np.argmax(growth)
        stops[neediest] = max(wanted[neediest], MIN_GROWTH * counts[neediest])
        self._extend(stops, plan)

    def _level_pays(self, sampling_errors: Array, tolerance: Array, bias: Array) -> bool:
        """Tell whether a finer level would cost less than the points that its smaller bias saves."""
        finest = self.levels[-1]
        if np.all(bias <= SMALL_BIAS_SHARE * tolerance) or first_limit(finest.fine_samples):
            return False
        counts = np.array(self._counts())
        work = np.array([level.work for level in self.levels]) / counts
        without, with_level = (
            work @ np.maximum(self._plan(sampling_errors, tolerance - left), counts)
            for left in (bias, bias / NEW_LEVEL_RATIO)
        )
        return without - with_level > NEW_LEVEL_WORK * self.stream_type.least[1] * work[-1]

    def _add_level(self) -> None:
        """Add a finer level, unless a limit already keeps the finest from its tolerance."""
        limit = first_limit(self.levels[-1].fine_samples)
        if limit:
            raise StopRun(limit)
        tolerance = np.array(self.accuracies[-1].tolerance) / NEW_LEVEL_RATIO
        self.accuracies.append(Accuracy(tuple(tolerance), FINEST_SLACK))
        self.start_levels()

    def start_levels(self) -> None:
        """Give its first points to each level that has none."""
        new_levels = len(self.accuracies) - len(self.levels)
        self._extend(self._counts() + [self.stream_type.least[1]] * new_levels)

    def _extend(self, counts: Sequence[float] | Array, plan: Array | None = None) -> None:
        """Bring each level up to its count in one batch. With a ``plan``, idle moments draw the next round's points."""
        levels = self.levels + [self._new_level(k) for k in range(len(self.levels), len(counts))]
        stops = [max(len(level), level.stream.round_up(count)) for level, count in zip(levels, counts, strict=True)]
        requests = list(map(SampledLevel.requests, levels, stops))
        tail_points, tail_samples = self.tails.solve(stops[0] // 2, math.inf, self.accuracies[0], 0)
        if plan is not None:  # the next round goes on with the plan, or else may double the points
            next_stops = np.clip(plan, 2 * np.array(stops), MAX_GROWTH * np.array(stops))
            next_stops = np.minimum(next_stops, self.task.limits.max_points)
            self.task.meanwhile(chain(*map(SampledLevel.draw_ahead, levels, next_stops)))
        batch = list(chain(*requests))
        samples = iter(self.tails.solve_ordinary(batch))
        for level, level_requests in zip(levels, requests, strict=True):
            level.add(list(islice(samples, len(level_requests))))
        # New levels join only now, so that a batch that is stopped leaves the last answer whole.
        self.in_tails = levels[0].tabulate_others(tail_points, tail_samples)
        self.tail_samples = tail_samples
        self.levels = levels

    def _new_level(self, k: int) -> SampledLevel:
        """Return level k, as yet without points."""
        accuracies = [self.accuracies[k]]
        if k > 0:
            accuracies.append(self.accuracies[k - 1])
        number = k + 1
        if np.any(np.diff(self.order) < 0):
            number += REORDERED_STREAMS
        settings = self.settings
        stream = self.stream_type(self.task.parameters, settings.seed, number, settings.deviations, self.order)
        return SampledLevel(k, accuracies, stream, self.control_variates(accuracies))

    def _counts(self) -> list[int]:
        return [len(level) for level in self.levels]

    def _mean(self, centre: Array | None = None) -> Array:
        """Return the mean of the goal, or of its squared distance from a ``centre``."""
        contributions = [level.terms(centre).mean(axis=0) for level in self.levels]
        return np.sum(contributions, axis=0)

    def _sampling_errors(self, centre: Array | None = None) -> Array:
        """Return the sampling errors of ``_mean``, with a row for each level."""
        errors = np.array([level.stream.error(level.terms(centre)) for level in self.levels])
        errors[0] = np.hypot(errors[0], self._hidden_error(centre))
        return errors

    def _hidden_error(self, centre: Array | None) -> Array:
        """Return what the coarsest level's points may have missed: a rare loss, an island, or a heavy tail's end."""
        coarsest = self.levels[0]
        sizes = coarsest.beyond_range(*self.in_tails, centre)
        by_pair = sizes.reshape(-1, 2, coarsest.goal_count).mean(axis=1)
        rare_loss = self.tails.hidden(by_pair, 0, len(coarsest) // 2)
        moment = 1 if centre is None else 2
        heavy_tail = self.tails.cut_off(1 / len(coarsest), moment)
        return np.max([rare_loss, heavy_tail, self._island_error(centre)], axis=0)

    def _island_error(self, centre: Array | None) -> Array:
        """Return what an island may add that the coarsest level has hit only a few times, or that others have shown."""
        coarsest = self.levels[0]
        terms = coarsest.terms(centre)
        error = search.fringe_share(len(terms)) * search.standing_out(abs(terms - np.median(terms, axis=0)))
        if self.earlier_samples:
            error += self._beyond_range(goal_values(self.earlier_samples), centre)
        if self.foreseen is not None:
            error += self._beyond_range(self.foreseen, centre)
        return error

    def _beyond_range(self, others: Array, centre: Array | None) -> Array:
        """Return an upper limit for the mean of what the goals at other random points add to the coarsest's range."""
        coarsest = self.levels[0]
        values = coarsest.values[:, 0]
        nearest = np.clip(others, values.min(axis=0), values.max(axis=0))
        beyond = others - nearest if centre is None else (others - centre) ** 2 - (nearest - centre) ** 2
        seen = np.zeros(coarsest.goal_count)
        return search.excess_limit(abs(np.nan_to_num(beyond)), seen, unseen_share(len(values), RISK))

    def _bias(self, power: int = 1) -> Array:
        """Return E[e^power]^(1 / power) for the finest level's error estimates e, or infinity before it has any."""
        if len(self.levels) < len(self.accuracies):
            return np.full(self.levels[0].goal_count, np.inf)
        powers = [sample.error_estimate**power for sample in self.levels[-1].fine_samples]
        return np.mean(powers, axis=0) ** (1 / power)

    def _variance(self) -> tuple[Array, Array, Array]:
        """Return the variance, its bias, and its sampling error on each level."""
        mean = self._mean()
        variance = np.maximum(self._mean(centre=mean), 0)
        bias = variance_error(variance, self._bias(power=2))
        return variance, bias, self._sampling_errors(centre=mean)

    def _controlled_figure(self) -> tuple[Array, Array, Array]:
        """Return the size of what the tolerance refers to, its bias, and its sampling error on each level."""
        if self.controls_variance:
            return self._variance()
        return np.abs(self._mean()), self._bias(), self._sampling_errors()

    def outcome(self) -> Outcome | None:
        if not self.levels:
            return None
        errors = self._sampling_errors()
        size, _, _ = self._controlled_figure()
        variance, variance_bias, variance_errors = self._variance()
        outcome = Outcome(
            levels=list(map(_level_outcome, self.levels, errors)),
            tolerance=self.target.allowed(size),
            spatial_error=self._bias(),
            stochastic_error=np.linalg.norm(errors, axis=0),
            accuracies=self.accuracies[: len(self.levels)],
            variance=variance,
            variance_error=variance_bias + np.linalg.norm(variance_errors, axis=0),
            history=self.history,
            notes=self.tails.notes(),
            constants=self.tails.statement(len(self.levels[0])),
        )
        confidence = math.erf(self.settings.deviations / math.sqrt(2))
        outcome.constants["confidence"] = min(confidence, 1 - RISK)
        if self.controls_variance:
            outcome.goal_tolerance = self.target.at(np.sqrt(variance))
        draws = self._draws(variance)
        outcome.draws = np.sort(draws.T, axis=1)
        if self.is_quasi_random:
            outcome.surrogate = partial(self._best_surrogate, draws)
        return outcome

    def _draws(self, variance: Array) -> Array:
        """Return the coarsest level's values, moved to the mean and the ``variance`` of the finest."""
        coarsest = self.levels[0]
        values = coarsest.values[:MAX_DRAWS, 0]
        if len(self.levels) == 1:
            return values
        centred = values - coarsest.terms().mean(axis=0)
        stretch = np.sqrt(ratio(variance, values.var(axis=0)))
        return self._mean() + centred * stretch.clip(0.5, 2)

    def _best_surrogate(self, draws: Array) -> tuple[Expansion, Array]:
        """Return the better of a fit to the ``draws`` and the sparse grid's surrogate, with its error in L2."""
        x = np.array(self.levels[0].x[: len(draws)])
        values = draws[: len(x)]

        def with_error(expansion: Expansion, degrees_of_freedom: int) -> tuple[Expansion, Array]:
            misfit = np.linalg.norm(expansion(x.T).T - values, axis=0)
            return expansion, misfit / math.sqrt(degrees_of_freedom) + self._bias(power=2)

        def relative_error(candidate: tuple[Expansion, Array]) -> float:
            return np.max(ratio(candidate[1], values.std(axis=0)))

        fit = regression.fit(self.marginals, x, values, self.fitted_degree)
        candidates = [with_error(fit, len(x) - len(fit.degrees))]
        if self.surrogate:
            candidates.append(with_error(self.surrogate, len(x)))
        return min(candidates, key=relative_error)


def _excess(error: Array, allowed: Array) -> Array:
    """Return an error in units of what is allowed."""
    return ratio(error, allowed).clip(max=MAX_EXCESS)


def _level_outcome(level: SampledLevel, sampling_error: Array) -> LevelOutcome:
    """Return a level's row in the table of levels."""
    return LevelOutcome(
        spatial_tolerance=np.array(level.accuracies[0].tolerance),
        stochastic_tolerance=sampling_error,
        points=len(level),
        contribution=level.terms().mean(axis=0),
        dofs=max(sample.dofs for sample in level.fine_samples),
        rule=level.rule(),
    )

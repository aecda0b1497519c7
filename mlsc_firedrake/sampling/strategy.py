"""Multilevel Monte Carlo and quasi-Monte Carlo, for goals that are rough in y or have many parameters that matter."""

from __future__ import annotations

import math
from collections.abc import Callable
from itertools import chain, islice

import numpy as np

from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.errors import InputError, StopRun
from mlsc_firedrake.multilevel.pilot import SAMPLING, Pilot, ladder, pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import MOST_BIAS, LevelOutcome, Outcome, Strategy, Task, variance_error
from mlsc_firedrake.multilevel.tails import COVERING, HEAVY, RISK, Tails
from mlsc_firedrake.settings import MonteCarlo, QuasiMonteCarlo
from mlsc_firedrake.sparse_grids.expansion import Expansion

from . import regression
from .level import SampledLevel
from .streams import Independent, Sobol, Stream

STREAMS: dict[type, type[Stream]] = {MonteCarlo: Independent, QuasiMonteCarlo: Sobol}
BIAS_SHARE = 0.25  # of the tolerance: small, since sampling's cost grows fast as its share shrinks
TOP_SLACK = 8.0  # only the average error of the finest level counts, so few of its samples need a mesh of their own
NEW_LEVEL = 4.0  # times more accurate than the last
MOST_GROWTH = 4  # in a round: better errors then correct the plan, and every limit finds an answer
MOST_EXCESS = 1e30  # keeps powers finite
BEST_DIMENSIONS = 8  # of Sobol's sequence
KEPT_DRAWS = 20_000


class SamplingStrategy(Strategy):
    """Each level has a stream of its own. Points go where they take away most error for their cost (Giles, 2008).

    Only the finest level's error matters to the sum, so the samples of the others are bare.
    """

    def __init__(self, task: Task, settings: MonteCarlo | QuasiMonteCarlo) -> None:
        if task.target.control == "l2":
            raise InputError("sampling cannot hold a surrogate to a tolerance; use method 'auto'")
        self.task, self.settings, self.order = task, settings, np.arange(task.parameters.dimension)
        self.marginals = [rule.marginal for rule in task.parameters.rules]
        self.tails = Tails(task, settings.seed)
        self.levels: list[SampledLevel] = []
        self.history: list[tuple[int, Array, Array]] = []
        self.surrogate: Expansion | None = None  # of a sparse grid that has been paid for
        self.control_variates: Callable[[list[Accuracy]], Expansion | None] = lambda accuracies: None

    def run(self) -> None:
        pilot = run_pilot(self.task, pilot_points(self.task, self.settings.seed))
        self.start(pilot)
        self.finish(pilot)

    def start(self, pilot: Pilot, order: Array | None = None) -> None:
        """Draw the first points of the coarsest level. Without an ``order`` of the coordinates, they show one."""
        task = self.task
        finest = pilot.finest(task.target, BIAS_SHARE)
        *coarse, top = ladder(task, pilot, finest, self.settings.K, SAMPLING)
        if not task.exact:
            coarse = coarse if coarse or self.settings.K == 0 else [top]
            coarse = [accuracy._replace(bare=task.bare) for accuracy in coarse]
            top = Accuracy(tuple(np.array(top.tolerance) * TOP_SLACK / top.slack), TOP_SLACK)
        self.accuracies, self.order = [*coarse, top], self.order if order is None else order
        self._draw([2 if isinstance(self.settings, MonteCarlo) else 16])
        self._draw([self.levels[0].stream.least[0]])
        if order is None and isinstance(self.settings, QuasiMonteCarlo):
            found = regression.weightiest_first(self.marginals, np.array(self.levels[0].x), self.levels[0].values[:, 0])
            if found[: BEST_DIMENSIONS // 2].max() >= BEST_DIMENSIONS and found[0] >= BEST_DIMENSIONS:
                self.order, self.levels = found, []
                self._draw([Sobol.least[0]])

    def finish(self, pilot: Pilot) -> None:
        self._draw([len(self.levels[0])] + [self.levels[0].stream.least[1]] * (len(self.accuracies) - 1))
        while True:
            answer, bias, noises = self._controlled()
            counts, error = [len(level) for level in self.levels], bias + np.linalg.norm(noises, axis=0)
            self.history.append((sum(counts), self._mean(), self._bias() + np.linalg.norm(self._noises(), axis=0)))
            log.info(f"error estimate {np.max(error):.2e} with {' + '.join(map(str, counts))} random points")
            self.task.after_round()
            tolerance = self.task.target.allowed(np.maximum(answer / (1 + self.task.target.relative), error))
            if np.all(error <= self.task.target.allowed(np.maximum(answer - error, 0))):
                if np.all(tolerance > 0):
                    return
                raise StopRun("the tolerance is relative to a mean of zero; give an absolute one")
            elif np.any(self.tails.cut_off(0, 1 + (self.task.target.control == "variance")) > tolerance):
                raise StopRun(HEAVY)
            elif np.any((error > tolerance) & (tolerance <= pilot.round_off * (self.task.target.control == "mean"))):
                raise StopRun("the tolerance is below round-off; ask for a looser one")
            elif np.any(bias > MOST_BIAS * tolerance):
                self._add_level()
            else:
                plan = self._plan(noises, tolerance - bias)
                self._draw(np.minimum(plan, MOST_GROWTH * np.array(counts)), plan)

    def outlook(self) -> float:
        """The work that the coarsest level would take in all."""
        (level,), (answer, _, noises) = self.levels, self._controlled()
        allowed = (1 - BIAS_SHARE) * self.task.target.allowed(np.maximum(answer, noises[0]))
        scatter, hidden = self._excesses(allowed)
        hidden = np.minimum(hidden, COVERING / len(level))  # a few points overrate what many would miss
        return level.work * max(1.0, float(scatter.max()) ** (1 / level.stream.rate), float(hidden.max()))

    def _excesses(self, allowed: Array) -> tuple[Array, Array]:
        """Of the coarsest level: its scatter, and what its points may have missed, which falls as one over them."""
        first, centre = self.levels[0], self._mean() if self.task.target.control == "variance" else None
        errors = first.stream.error(first.terms(centre)), self._hidden(centre)
        scatter, hidden = ratio(np.array(errors), allowed).clip(max=MOST_EXCESS)
        return scatter, hidden

    def _plan(self, noises: Array, allowed: Array) -> Array:
        """The counts of least cost."""
        counts, rate = np.array([len(level) for level in self.levels]), self.levels[0].stream.rate
        work, (scatter, hidden) = np.array([[level.work] for level in self.levels]), self._excesses(allowed)
        squares = np.vstack([np.maximum(scatter, hidden**rate), ratio(noises[1:], allowed).clip(max=MOST_EXCESS)]) ** 2
        growth = (squares / work) ** (1 / (2 * rate + 1))
        growth *= np.sum(growth * work, axis=0) ** (1 / (2 * rate))
        return counts * growth.max(axis=1)

    def _add_level(self) -> None:
        if limit := next((sample.limit for sample in self.levels[-1].fine if sample.limit), ""):
            raise StopRun(limit)
        self.accuracies.append(Accuracy(tuple(np.array(self.accuracies[-1].tolerance) / NEW_LEVEL), TOP_SLACK))
        self._draw([*map(len, self.levels), self.levels[0].stream.least[1]])

    def _draw(self, counts: list[int] | Array, plan: Array | None = None) -> None:
        """Bring each level up to its count, in one batch. With a ``plan`` of the final counts, at least one grows."""
        levels = self.levels + [self._level(k) for k in range(len(self.levels), len(counts))]
        # Streams that stop at powers of two overshoot, so a level that is barely short waits for the next round.
        needs = [count / max(len(level), 1) for level, count in zip(levels, counts, strict=False)]
        stops = [
            max(len(level), level.stream.rounded(count)) if plan is None or need > math.sqrt(max(needs)) else len(level)
            for level, count, need in zip(levels, counts, needs, strict=False)
        ]
        if plan is not None:
            neediest = int(np.argmax(needs))
            stops[neediest] = levels[neediest].stream.rounded(max(counts[neediest], 1.05 * len(levels[neediest])))
        requests = [level.requests(stop) for level, stop in zip(levels, stops, strict=False)]
        outer = self.tails.solve(stops[0] // 2, math.inf, self.accuracies[0], 0)
        if plan is not None:  # the next round goes on with the plan, or else may double the points
            ahead = np.minimum(np.clip(plan, *np.outer([2, MOST_GROWTH], stops)), self.task.limits.max_points)
            self.task.meanwhile(chain(*map(SampledLevel.draw_ahead, levels, ahead)))
        samples = iter(self.tails.solve_ordinary(list(chain(*requests))))
        for level, group in zip(levels, requests, strict=False):
            level.add(list(islice(samples, len(group))))
        self.levels, self.outer = levels, levels[0].elsewhere(*outer)

    def _level(self, k: int) -> SampledLevel:
        settings, accuracies = self.settings, self.accuracies[max(k - 1, 0) : k + 1][::-1]
        is_natural = np.all(np.diff(self.order) > 0)  # other orders get other labels
        stream = STREAMS[type(settings)](
            self.task.parameters, settings.seed, k + 1 + 100 * (not is_natural), settings.deviations, self.order
        )
        return SampledLevel(k, accuracies, stream, self.control_variates(accuracies))

    def _mean(self, centre: Array | None = None) -> Array:
        """Of the goal, or of its squared distance from a ``centre``."""
        return np.sum([level.terms(centre).mean(axis=0) for level in self.levels], axis=0)

    def _noises(self, centre: Array | None = None) -> Array:
        """The sampling error of each level."""
        noises = np.array([level.stream.error(level.terms(centre)) for level in self.levels])
        noises[0] = np.hypot(noises[0], self._hidden(centre))
        return noises

    def _hidden(self, centre: Array | None) -> Array:
        """What the coarsest level's points may have missed: a rare loss, or the end of a heavy tail."""
        first = self.levels[0]
        sizes = first.beyond(*self.outer, centre).reshape(-1, 2, first.values.shape[2]).mean(axis=1)
        heavy = self.tails.cut_off(1 / len(first), 1 if centre is None else 2)
        return np.maximum(self.tails.hidden(sizes, 0, len(first) // 2), heavy)

    def _bias(self, power: int = 1) -> Array:
        if len(self.levels) < len(self.accuracies):
            return np.full(len(self.accuracies[0].tolerance), np.inf)
        return np.mean([sample.error_estimate**power for sample in self.levels[-1].fine], axis=0) ** (1 / power)

    def _variance(self) -> tuple[Array, Array, Array]:
        """With its bias, and its noise by level."""
        variance, rms = np.maximum(self._mean(self._mean()), 0), self._bias(2)
        return variance, variance_error(variance, rms), self._noises(self._mean())

    def _controlled(self) -> tuple[Array, Array, Array]:
        """The size of what the tolerance refers to, its bias, and its noise by level."""
        is_variance = self.task.target.control == "variance"
        return self._variance() if is_variance else (np.abs(self._mean()), self._bias(), self._noises())

    def outcome(self) -> Outcome | None:
        if not self.levels:
            return None
        noises, mean, (variance, variance_bias, variance_noises) = self._noises(), self._mean(), self._variance()
        levels = [
            LevelOutcome(
                np.array(level.accuracies[0].tolerance),
                noise,
                len(level),
                level.terms().mean(axis=0),
                max(s.dofs for s in level.fine),
                level.rule(),
            )
            for level, noise in zip(self.levels, noises, strict=True)
        ]
        outcome = Outcome(
            levels,
            self.task.target.allowed(self._controlled()[0]),
            self._bias(),
            np.linalg.norm(noises, axis=0),
            self.accuracies[: len(levels)],
        )
        outcome.variance, outcome.variance_error = variance, variance_bias + np.linalg.norm(variance_noises, axis=0)
        outcome.history, outcome.notes = self.history, self.tails.notes()
        outcome.constants = self.tails.statement(len(self.levels[0]))
        outcome.constants["confidence"] = min(math.erf(self.settings.deviations / math.sqrt(2)), 1 - RISK)
        if self.task.target.control == "variance":
            outcome.goal_tolerance = self.task.target.at(np.sqrt(variance))
        x, values = self.levels[0].x[:], self.levels[0].values[:KEPT_DRAWS, 0]
        if len(self.levels) > 1:  # the coarsest level's values, moved to the mean and the variance of the finest
            values = mean + (values - self.levels[0].terms().mean(axis=0)) * np.sqrt(
                ratio(variance, values.var(axis=0))
            ).clip(0.5, 2)
        outcome.draws = np.sort(values.T, axis=1)
        if isinstance(self.settings, QuasiMonteCarlo):
            outcome.surrogate = lambda: self._surrogate(np.array(x), values[: len(x)])
        return outcome

    def _surrogate(self, x: Array, values: Array) -> tuple[Expansion, Array]:
        """The better of a fit and the sparse grid's, with its error."""
        found = []
        for expansion in filter(None, (regression.fit(self.marginals, x, values), self.surrogate)):
            free = len(x) - len(expansion.degrees) * (expansion is not self.surrogate)
            found.append(
                (expansion, np.linalg.norm(expansion(x.T).T - values, axis=0) / math.sqrt(free) + self._bias(2))
            )
        return min(found, key=lambda pair: float(np.max(ratio(pair[1], values.std(axis=0)))))

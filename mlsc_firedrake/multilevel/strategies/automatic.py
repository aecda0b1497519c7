"""The strategy of `auto`: sparse grids as long as they promise to be the cheaper way, and then quasi-Monte Carlo."""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.multilevel.strategy import Outcome, Stalled, Strategy, Task, progress
from mlsc_firedrake.numerics import Array, ratio
from mlsc_firedrake.settings import Balanced, QuasiMonteCarlo
from mlsc_firedrake.stochastic.sampling.streams import Sobol
from mlsc_firedrake.stochastic.sparse.expansion import Expansion
from mlsc_firedrake.stochastic.sparse.indices import order
from mlsc_firedrake.vocabulary import BARE_WORK, Accuracy, goal_values

from .balanced import BalancedStrategy
from .sampling import SamplingStrategy

WORTH_A_LOOK = 600  # points that a grid must be heading for, before any are spent on a trial of sampling
ADVANTAGE = 2.0  # that sampling must promise, since a grid also yields the better surrogate
# A grid's estimate stays flat until the couplings are explored, and may then collapse. So it first gets nearly as
# much work as sampling would take, up to so many points, and in any case a small share.
EVEN, PATIENCE, STAKE = 0.9, 2000, 0.03
SLOWEST = 0.2  # the rate at which a grid's error is taken to fall, at least
GUIDE_DEGREE = 4  # higher polynomials have their weight in tails that no sample reaches


class AutomaticStrategy(Strategy):
    def __init__(self, task: Task, settings: Balanced) -> None:
        self.task, self.settings = task, settings
        self.grids = BalancedStrategy(task, settings, self._before_growing)
        self.trial: SamplingStrategy | None = None
        self.chosen: Strategy = self.grids

    def run(self) -> None:
        try:
            self.grids.run()
        except Stalled as stall:
            if self.task.target.control == "l2":
                raise
            progress.info(f"{stall}; going on with quasi-Monte Carlo")
            self.chosen = sampling = self._sampling()
            sampling.history[:0] = self.grids.history
            sampling.finish(self.grids.pilot)

    def outcome(self) -> Outcome | None:
        if self.chosen is self.trial:
            self.trial.surrogate = self._interpolant(len(self.grids.telescope.terms))
        return self.chosen.outcome() or self.grids.outcome()

    def _before_growing(self, points: int, excess: float) -> None:
        """The grid is about to have so many points; its error is ``excess`` times the tolerance."""
        heading_for = max(points, self._extrapolated(points, excess))
        if self.task.target.control == "l2" or heading_for < WORTH_A_LOOK or points < WORTH_A_LOOK / 4:
            return
        first, last = (np.mean([s.work for term in terms.values() for s in term.samples]) for terms in self._ends())
        finest = Sobol.least[1] * last / first * (not self.task.exact)  # like all work here, in points of the grid

        def beats_grid(work: float) -> bool:
            return ADVANTAGE * work < heading_for and points > max(STAKE * work, min(EVEN * work, PATIENCE))

        if self.trial is None and not beats_grid(self._fewest_draws() * (BARE_WORK if self.task.bare else 1) + finest):
            return
        work = self._sampling().outlook() / first + finest
        if beats_grid(work) or points > self.task.limits.max_points / 2 > work:
            raise Stalled("sparse grids converge slowly here")

    def _ends(self) -> tuple[dict, dict]:
        used = [terms for terms in self.grids.telescope.terms if terms]
        return used[0], used[-1]

    def _extrapolated(self, points: int, excess: float) -> float:
        """From the error's fall since the grid had a quarter of these points, if they halve it as they should."""
        history = self.grids.history
        if not (earlier := [(n, before) for n, _, before in history if 4 * n <= points]):
            return 0.0
        fall = 2 * float(np.max(ratio(earlier[-1][1], history[-1][2])))
        rate = max(math.log(max(fall, 1.0)) / math.log(points / earlier[-1][0]), SLOWEST)
        return points * min(excess / 2, 1e12) ** (1 / rate)

    def _fewest_draws(self) -> float:
        """Sampling does not beat the rate 1/n by much, whatever the goal."""
        target, spread = self.task.target, self.grids.accountant.spread()
        return float(np.max(ratio(spread, target.at(self.grids.size()))))

    def _sampling(self) -> SamplingStrategy:
        if self.trial is None:
            trial = SamplingStrategy(self.task, QuasiMonteCarlo(seed=self.settings.seed))
            trial.guides = self._guide
            trial.start(self.grids.pilot, self._order())
            self.trial = trial
        return self.trial

    def _order(self) -> Array | None:
        """The coordinates by weight, if the grid has tried them all."""
        weights, terms = np.zeros(self.task.parameters.dimension), self.grids.telescope.terms[0]
        spread = self.grids.accountant.spread()
        for index in filter(None, terms):
            weights[[n for n, _ in index]] += np.max(ratio(terms[index].own.l2, spread)) ** 2
        return np.argsort(-np.round(np.log(weights + 1e-30)), kind="stable") if len(terms) > 1 else None

    def _interpolant(self, levels: int) -> Expansion:
        telescope = self.grids.telescope
        return telescope.expansion([terms for terms in telescope.terms[:levels] if terms], goal_values)

    def _guide(self, accuracies: list[Accuracy]) -> Expansion | None:
        """The low degrees of the grid's interpolant of a level, or of the difference of two."""
        known = [accuracy.tolerance for accuracy in self.grids.telescope.accuracies]
        places = [known.index(a.tolerance) if a.tolerance in known else len(known) - 1 for a in accuracies]
        if len(accuracies) > 1 and places[0] <= places[1]:
            return None
        fine = self._interpolant(places[0] + 1 if len(accuracies) > 1 else 1)
        coefficients = fine.coefficients - (self._interpolant(places[1] + 1).coefficients if len(accuracies) > 1 else 0)
        kept = [n for n, term in enumerate(fine.degrees) if order(term) <= GUIDE_DEGREE]
        return Expansion(fine.marginals, [fine.degrees[n] for n in kept], coefficients[kept])

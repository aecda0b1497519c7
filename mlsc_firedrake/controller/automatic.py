"""The strategy of `auto`: sparse grids as long as they promise to be the cheaper way, and then quasi-Monte Carlo.

It is the rule of renting skis: the grid may spend what sampling would cost, so a wrong guess at most doubles the work.
"""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.collocation.balanced import BULK, BalancedStrategy
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import BARE_WORK, Accuracy
from mlsc_firedrake.multilevel.strategy import Outcome, Stalled, Strategy, Task
from mlsc_firedrake.sampling.strategy import SamplingStrategy
from mlsc_firedrake.sampling.streams import SCRAMBLINGS, Sobol
from mlsc_firedrake.settings import Balanced, QuasiMonteCarlo
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.indices import order

ADVANTAGE = 2.0  # that sampling must promise, since a grid also yields the better surrogate
PATIENCE, STAKE = 2000, 0.03  # beyond so many points, and this share of sampling's work, a grid may be left early
CONTROL_VARIATE_DEGREE = 4  # higher polynomials have their weight in tails that no sample reaches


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
            log.info(f"{stall}; going on with quasi-Monte Carlo")
            self.chosen = sampling = self._sampling()
            sampling.history[:0], sampling.surrogate = self.grids.history, self.grids.telescope.interpolant()
            sampling.finish(self.grids.pilot)

    def outcome(self) -> Outcome | None:
        return self.chosen.outcome() or self.grids.outcome()

    def _before_growing(self, points: int) -> None:
        """The grid is about to have so many points on its coarsest level, which are the unit of all work here."""
        task, telescope = self.task, self.grids.telescope
        first, last = telescope.work(0), telescope.work(len(telescope.used()) - 1)
        finer = sum(telescope.points(own) * telescope.work(k) for k, own in enumerate(telescope.used()) if k)
        spent, finest = points + finer / first, Sobol.least[1] * last / first * (not task.exact)
        heading_for = spent * max((1 - BULK) * self.grids.excess, 1)  # if its error falls as one over its work

        def beats_grid(work: float) -> bool:
            is_time = spent > np.clip(PATIENCE, STAKE * work, work)
            return (is_time and ADVANTAGE * work < heading_for) or points > task.limits.max_points / 2 > work

        # Before a trial, each scrambling's error is taken to fall as one over its points.
        draws = SCRAMBLINGS * np.max(ratio(self.grids.accountant.spread(), task.target.at(self.grids.size())))
        guess = max(draws * (BARE_WORK if task.bare else 1), Sobol.least[0]) + finest
        is_worth_a_trial = task.target.control != "l2" and (self.trial or beats_grid(guess))
        if is_worth_a_trial and beats_grid(self._sampling().outlook() / first + finest):
            raise Stalled("sparse grids converge slowly here")

    def _sampling(self) -> SamplingStrategy:
        if self.trial is None:
            trial = SamplingStrategy(self.task, QuasiMonteCarlo(seed=self.settings.seed))
            trial.control_variates, trial.tails = self._control_variate, self.grids.tails
            trial.start(self.grids.pilot, self._order())
            self.trial = trial
        return self.trial

    def _order(self) -> Array | None:
        """The coordinates by weight, if the grid has tried them all."""
        weights, terms = np.zeros(self.task.parameters.dimension), self.grids.telescope.terms[0]
        spread = self.grids.accountant.spread()
        for index in filter(None, terms):
            weights[[n for n, _ in index]] += np.max(ratio(terms[index].own.l2, spread)) ** 2
        return np.argsort(-np.round(np.log(weights + np.finfo(float).eps)), kind="stable") if weights.any() else None

    def _control_variate(self, accuracies: list[Accuracy]) -> Expansion | None:
        """The low degrees of the grid's interpolant of a level, or of the difference of two."""
        known, interpolant = [a.tolerance for a in self.grids.telescope.accuracies], self.grids.telescope.interpolant
        places = [known.index(a.tolerance) if a.tolerance in known else len(known) - 1 for a in accuracies]
        if len(accuracies) > 1 and places[0] <= places[1]:
            return None
        fine = interpolant(places[0] + 1 if len(accuracies) > 1 else 1)
        coefficients = fine.coefficients - (interpolant(places[1] + 1).coefficients if len(accuracies) > 1 else 0)
        kept = [n for n, term in enumerate(fine.degrees) if order(term) <= CONTROL_VARIATE_DEGREE]
        return Expansion(fine.marginals, [fine.degrees[n] for n in kept], coefficients[kept])

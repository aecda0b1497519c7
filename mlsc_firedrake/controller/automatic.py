"""The strategy of ``auto``: sparse grids as long as they promise to be the cheaper way, and then quasi-Monte Carlo.

It follows the rule of renting skis: the grid may spend what sampling would cost, so a wrong guess at most doubles the
work. All work here is counted in samples of the coarsest level.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from mlsc_firedrake.collocation.balanced import DORFLER_SHARE, BalancedStrategy
from mlsc_firedrake.core.log import log
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import BARE_WORK, Accuracy
from mlsc_firedrake.multilevel.kinks import has_kinks
from mlsc_firedrake.multilevel.pilot import pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import Outcome, Stalled, Strategy, Task
from mlsc_firedrake.sampling.strategy import SamplingStrategy
from mlsc_firedrake.sampling.streams import SCRAMBLINGS, Sobol
from mlsc_firedrake.settings import Balanced, QuasiMonteCarlo
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.indices import ROOT, order

from .through_integrals import ThroughIntegrals, has_kink

MIN_ADVANTAGE = 2.0  # the factor of work that sampling must promise to save, since a grid yields the better surrogate
EARLY_EXIT_WORK = 2000  # a grid may be left before it has spent what sampling would, once it has spent this much
EARLY_EXIT_SHARE = 0.03  # and this share of sampling's work
KINKED_SHARE = 0.05  # of that work, after which a grid is left if the goal has proved to have kinks
CONTROL_VARIATE_DEGREE = 4  # higher polynomials have their weight in tails where no sample lies


class AutomaticStrategy(Strategy):
    """Runs the balanced sparse grids, and hands over to sampling if they stall or fall behind it."""

    def __init__(self, task: Task, settings: Balanced) -> None:
        self.task = task
        self.seed = settings.seed
        self.may_sample = task.target.control != "l2"  # sampling cannot hold a surrogate to a tolerance
        self.grids = BalancedStrategy(task, settings, self._compare_with_sampling)
        self.trial: SamplingStrategy | None = None
        self.chosen: Strategy = self.grids

    def run(self) -> None:
        grids = self.grids
        try:
            if not self._through_integrals():
                grids.run()
        except Stalled as stall:
            if not self.may_sample:
                raise Stalled(
                    f"{stall}; only a sparse grid controls the error in L2, so loosen the tolerance"
                ) from None
            log.info(f"{stall}; going on with quasi-Monte Carlo")
            sampling = self._sampling()
            self.chosen = sampling
            sampling.history[:0] = grids.history
            sampling.surrogate = grids.telescope.interpolant()
            sampling.earlier_samples = grids.checker.bulk_samples()
            sampling.finish(grids.pilot)

    def _through_integrals(self) -> bool:
        """Answer derived goals that have a kink from a surrogate of their integrals. Tell whether that was done."""
        task = self.task
        if not task.derived or task.target.control != "mean":
            return False
        self.grids.telescope.include_centre()
        pilot = run_pilot(task, pilot_points(task, self.seed))
        if not has_kink(task.derived, pilot, task.integrals):
            return False
        self.chosen = ThroughIntegrals(task, self.grids.settings, pilot)
        try:
            self.chosen.run()
        except Stalled as stall:
            log.info(f"{stall}; going on with the derived goals themselves")
            self.chosen = self.grids
        return self.chosen is not self.grids

    def outcome(self) -> Outcome | None:
        return self.chosen.outcome() or self.grids.outcome()

    def _compare_with_sampling(self, points: int) -> None:
        """Raise ``Stalled`` if sampling is the better way, now that the grid's coarsest level is to have these points.

        Sampling's work is first guessed for free. Only if that guess beats the grid is it measured by a trial.
        """
        if not self.may_sample:
            return
        telescope = self.grids.telescope
        unit = telescope.work(0)
        finest = telescope.finest
        finer_work = sum(telescope.points_on(k) * telescope.work(k) for k in range(1, finest + 1))
        spent = points + finer_work / unit
        # The grid's error is taken to fall as one over its work, once the present round has done its share.
        projected = spent * max((1 - DORFLER_SHARE) * self.grids.truncation_excess, 1)
        # Sampling needs a few points on the finest level, however many it takes on the coarsest.
        overhead = 0 if self.task.exact else Sobol.least[1] * telescope.work(finest) / unit

        def beats_grid(coarsest_work: float) -> bool:
            work = coarsest_work + overhead
            if points > self.task.limits.max_points / 2 > work:  # the grid would leave sampling no room
                return True
            if spent > KINKED_SHARE * work and ROOT in self.grids.indices.accepted and self._has_kinks:
                return True
            has_had_its_turn = spent > np.clip(EARLY_EXIT_WORK, EARLY_EXIT_SHARE * work, work)
            return has_had_its_turn and MIN_ADVANTAGE * work < projected

        deserves_trial = self.trial is not None or beats_grid(self._guess_sampling_work())
        if deserves_trial and beats_grid(self._sampling().outlook() / unit):
            raise Stalled("sparse grids converge slowly here")

    @cached_property
    def _has_kinks(self) -> bool:
        if not self.task.has_maxima:
            return False
        grids = self.grids
        return has_kinks(grids.tails, grids.telescope.accuracies[0], self.task.target.at(grids.size()))

    def _guess_sampling_work(self) -> float:
        """Guess sampling's work on the coarsest level, as if each scrambling's error fell as one over its points."""
        tolerance = self.task.target.at(self.grids.size())
        work = SCRAMBLINGS * np.max(ratio(self.grids.telescope.spread(), tolerance))
        if self.task.bare:
            work *= BARE_WORK
        return max(work, Sobol.least[0])

    def _sampling(self) -> SamplingStrategy:
        """Return the sampling strategy. The first call draws its first points, on the coarsest level."""
        if self.trial is None:
            trial = SamplingStrategy(self.task, QuasiMonteCarlo(seed=self.seed))
            trial.control_variates = self._control_variate
            trial.tails = self.grids.tails
            trial.start(self.grids.pilot, self._coordinates_by_weight(), self.grids.finest_tolerance)
            self.trial = trial
        return self.trial

    def _coordinates_by_weight(self) -> Array | None:
        """Return the coordinates by falling share of the variance, or None if the grid has not yet tried them."""
        telescope = self.grids.telescope
        spread = telescope.spread()
        weights = np.zeros(self.task.parameters.dimension)
        for index, term in telescope.terms[0].items():
            for coordinate, _ in index:
                weights[coordinate] += np.max(ratio(term.value.l2, spread)) ** 2
        if not weights.any():
            return None
        magnitudes = np.log(weights + np.finfo(float).eps).round()  # rounded, so that round-off breaks no ties
        return np.argsort(-magnitudes, kind="stable")

    def _control_variate(self, accuracies: list[Accuracy]) -> Expansion | None:
        """Return the low degrees of the grid's interpolant of what a sampled level draws, if the grid has one.

        That is the coarsest level if one accuracy is given, and otherwise the difference of a fine and a coarse one.
        """
        interpolant = self.grids.telescope.interpolant
        if len(accuracies) == 1:
            expansion = interpolant(1)
            coefficients = expansion.coefficients
        else:
            fine, coarse = map(self._levels_up_to, accuracies)
            if fine <= coarse:
                return None
            expansion = interpolant(fine)
            coefficients = expansion.coefficients - interpolant(coarse).coefficients
        rows = [row for row, degrees in enumerate(expansion.degrees) if order(degrees) <= CONTROL_VARIATE_DEGREE]
        low_degrees = [expansion.degrees[row] for row in rows]
        return Expansion(expansion.marginals, low_degrees, coefficients[rows])

    def _levels_up_to(self, accuracy: Accuracy) -> int:
        """Count the grid's levels up to the one with this tolerance. If none has it, count all."""
        tolerances = [level.tolerance for level in self.grids.telescope.accuracies]
        if accuracy.tolerance in tolerances:
            return tolerances.index(accuracy.tolerance) + 1
        return len(tolerances)

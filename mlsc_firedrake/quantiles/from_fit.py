"""Quantiles of a least-squares fit, for a maximum with kinks that are small beside the tolerance.

An interpolant adds up the kinks along all axes, and so misses such a goal by several times their size. A fit to
scattered points averages over them. It cannot be made more accurate, so it gets one try.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.multilevel.kinks import has_kinks
from mlsc_firedrake.multilevel.pilot import first_mesh, pilot_points, run_pilot
from mlsc_firedrake.multilevel.strategy import Stalled
from mlsc_firedrake.sampling import regression
from mlsc_firedrake.sampling.strategy import SamplingStrategy
from mlsc_firedrake.settings import QuasiMonteCarlo

from .from_surrogate import Approximation, SurrogateQuantiles

KINK_SHARE = 0.1  # of the tolerance, which stands for it in the search for kinks, since those of all axes add up
DEGREE = 2  # of the fit. Among higher terms a few stand out by chance, and those swing widely in the tails
MISFIT_SHARE = 0.3  # of the tolerance, that the fit may miss its own points by
SPATIAL_SHARE = 0.35  # and that the finest level may err by


class FittedQuantiles(SurrogateQuantiles):
    """Raises ``Stalled`` if the goal has no kinks, or if the fit is too rough."""

    def _approximate(self, absolute: Array, relative: Array) -> Approximation:
        if self.history:
            raise Stalled("a fit misses the goal near the quantile")
        task = replace(self.task, target=replace(self.target, control="mean", probabilities=None))
        sampling = SamplingStrategy(task, QuasiMonteCarlo(seed=self.settings.seed))
        pilot = run_pilot(task, pilot_points(task, self.settings.seed))
        tolerance = self.target.allowed(np.maximum(pilot.size, pilot.spread))
        if not has_kinks(sampling.tails, first_mesh(task), KINK_SHARE * tolerance):
            raise Stalled("the maximum is smooth in y")
        sampling.fitted_degree = DEGREE
        sampling.start(pilot, finest=SPATIAL_SHARE * tolerance)
        x = np.array(sampling.levels[0].x)
        values = sampling.levels[0].values[:, 0]
        coarse = regression.fit(sampling.marginals, x, values, DEGREE)
        if np.any(np.std(values - coarse(x.T).T, axis=0) > MISFIT_SHARE * tolerance):
            raise Stalled("a fit misses the maximum's kinks")
        sampling.start_levels()
        outcome = sampling.outcome()
        assert outcome is not None and outcome.surrogate is not None
        fine, outcome.surrogate_error = outcome.surrogate()
        return Approximation(outcome, fine, coarse, sampling.tails, (x, values))

"""Quantiles of a least-squares fit, for a maximum with kinks that are small beside the tolerance.

An interpolant adds up the kinks along all axes, and so misses such a goal by several times their size. A fit to
scattered points averages over them. If true samples show it to miss the quantile, it is moved to them once, and tried
at new ones.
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
from mlsc_firedrake.sparse_grids.expansion import Expansion

from .from_surrogate import Approximation, SurrogateQuantiles

KINK_SHARE = 0.1  # of the tolerance, which stands for it in the search for kinks, since those of all axes add up
DEGREE = 2  # of the fit. Among higher terms a few stand out by chance, and those swing widely in the tails
MISFIT_SHARE = 0.3  # of the tolerance, that the fit may miss its own points by
SPATIAL_SHARE = 0.25  # and that the finest level may err by


class FittedQuantiles(SurrogateQuantiles):
    """Raises ``Stalled`` if the goal has no kinks, or if the fit is too rough."""

    def _approximate(self, absolute: Array, relative: Array) -> Approximation:
        if not self.history:
            return self._fit()
        if len(self.history) == 1 and self.near_quantiles:
            return self.approximation._replace(fine=self._moved(self.approximation.fine))
        raise Stalled("a fit misses the goal near the quantile")

    def _moved(self, fit: Expansion) -> Expansion:
        """Stretch and shift the fit so that it follows the finest level's samples, in the bulk and in the tails."""
        x, values = map(np.vstack, zip(self._in_bulk, *self.near_quantiles, strict=True))
        coefficients = fit.coefficients.copy()
        for goal, fitted in enumerate(fit(x.T)):
            (stretch, shift), *_ = np.linalg.lstsq(np.vander(fitted, 2), values[:, goal])
            coefficients[:, goal] *= stretch
            coefficients[0, goal] += shift
        return Expansion(fit.marginals, fit.degrees, coefficients)

    def _fit(self) -> Approximation:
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
        finest = sampling.levels[-1]
        self._in_bulk = np.array(finest.x), finest.values[:, 0]
        outcome = sampling.outcome()
        assert outcome is not None and outcome.surrogate is not None
        fine, outcome.surrogate_error = outcome.surrogate()
        return Approximation(outcome, fine, coarse, sampling.tails, (x, values))

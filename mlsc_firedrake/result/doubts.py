"""Whether a quantile or an exceedance from random outcomes can be trusted, and if not, why."""

from __future__ import annotations

from enum import Enum

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

RAREST_TAIL = 1e-3  # no run checks its surrogate further out
MIN_OUTCOMES = 10  # fewer beyond a threshold do not tell its probability
MAX_TAIL_ERROR = 0.25  # relative to the tail's probability
MAX_QUANTILE_STEP = 0.25  # in standard deviations: a quantile that may be off by more is far off
SAME_VALUE = 1e-11  # outcomes that differ by less, relative to the largest, differ by round-off
NOISE_DEVIATIONS = 3  # standard errors by which a share of random outcomes may differ from its probability


class Doubt(Enum):
    """A reason why a figure may be far off, with the way out."""

    NO_ERROR_ESTIMATE = "the run has no error estimate"
    RARE = (
        f"it lies in a tail of less than {RAREST_TAIL:.1%}, which the run did not resolve; "
        "mlsc.solve_probability and mlsc.solve_quantile go there to a tolerance"
    )
    FEW_OUTCOMES = (
        f"fewer than {MIN_OUTCOMES} of the random outcomes lie beyond it; "
        "mlsc.solve_probability and mlsc.solve_quantile go there to a tolerance"
    )
    SURROGATE_ERROR = (
        'the surrogate is not accurate enough there; control="l2" holds the surrogate to the tolerance, '
        "mlsc.solve_probability one probability, and mlsc.solve_quantile a quantile"
    )
    SPATIAL_ERROR = "the samples' discretisation error is too large for it; ask for a tighter tolerance"
    BETWEEN_VALUES = (
        "the goal takes discrete values, and at this probability the quantile jumps from one to the next; "
        "ask for the exceedance of a threshold between them"
    )
    ON_A_VALUE = (
        "the goal often takes the very value of the threshold, so round-off decides whether it lies above; "
        "move the threshold a little up or down"
    )

    @property
    def is_lack_of_accuracy(self) -> bool:
        """Whether a run that went on could have removed it."""
        return self not in (Doubt.RARE, Doubt.BETWEEN_VALUES, Doubt.ON_A_VALUE)


class Outcomes:
    """The random outcomes of one entry of a goal.

    Args:
        values: The outcomes, sorted.
        error: Their typical error.
        error_cause: The doubt to give if that error is too large.
    """

    def __init__(self, values: Array, error: float, error_cause: Doubt) -> None:
        self.values = values
        self.error = error
        self.error_cause = error_cause
        self.round_off = SAME_VALUE * max(-values[0], values[-1])
        self.varies = values[-1] - values[0] > self.round_off
        self.least_share = max(RAREST_TAIL, MIN_OUTCOMES / len(values))

    def quantile(self, probability: Array) -> Array:
        return np.quantile(self.values, probability, method="hazen")

    def superquantile(self, probability: Array) -> Array:
        quantiles = np.asarray(self.quantile(probability))
        excess = [np.maximum(self.values - quantile, 0).mean() for quantile in quantiles.flat]
        return quantiles + ratio(np.reshape(excess, quantiles.shape), 1 - probability)

    def exceedance(self, threshold: Array) -> Array:
        count_below = np.searchsorted(self.values, threshold, side="right")
        return 1 - count_below / len(self.values)

    def doubt_of_quantile(self, probability: Array) -> Doubt | None:
        """Tell why one of these quantiles may be far off, if one may."""
        if not self.varies:
            return None
        noise = NOISE_DEVIATIONS * np.sqrt(probability * (1 - probability) / len(self.values))
        nearby = np.clip([probability - noise, probability, probability + noise], 0, 1)
        low, value, high = self.quantile(nearby)
        tail = np.minimum(probability, 1 - probability)
        if np.all(tail >= self.least_share):
            is_discrete = self._is_frequent(low) | self._is_frequent(high)
            jumps = high - low > MAX_QUANTILE_STEP * self.values.std()
            if np.any(is_discrete & jumps):
                return Doubt.BETWEEN_VALUES
        return self._doubt_of_tail(value, tail)

    def doubt_of_exceedance(self, threshold: Array) -> Doubt | None:
        """Tell why one of these exceedances may be far off, if one may."""
        if not self.varies:
            return None
        above = self.exceedance(threshold)
        tail = np.minimum(above, 1 - above)
        matters = self._share_near(threshold, self.round_off) > MAX_TAIL_ERROR * tail
        if np.any(self._is_frequent(threshold) & matters):
            return Doubt.ON_A_VALUE
        return self._doubt_of_tail(threshold, tail)

    def _doubt_of_tail(self, threshold: Array, tail: Array) -> Doubt | None:
        """Check that enough outcomes lie beyond the threshold, and that their error could not move many across it."""
        if np.any(tail < self.least_share):
            has_many_outcomes = self.least_share == RAREST_TAIL
            return Doubt.RARE if has_many_outcomes else Doubt.FEW_OUTCOMES
        growth = np.maximum(-np.log(tail) / 2, 1)  # the error is larger in a tail
        within_error = self._share_near(threshold, growth * self.error)
        equal = self._share_near(threshold, self.round_off)  # a discrete value moves as a whole, and not far
        if np.any((within_error - equal) / 2 > MAX_TAIL_ERROR * tail):
            return self.error_cause
        return None

    def _share_near(self, value: Array, distance: Array | float) -> Array:
        return self.exceedance(value - distance) - self.exceedance(value + distance)

    def _is_frequent(self, value: Array) -> Array:
        """Tell which of these values the goal takes with a probability of their own, as a discrete goal does."""
        return self._share_near(value, self.round_off) >= self.least_share

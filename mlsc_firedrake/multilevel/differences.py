"""The error of a solver's finest resolution, estimated from the differences between its last few.

If the differences fall by a factor r from one resolution to the next, and d is the last, then those to come sum to

    d r / (1 - r).

This is Roache's grid convergence index (1994). The last difference may be small by chance, so d is taken from the
envelope of the last three, unless they visibly are geometric. If they fall ever more slowly, so that 1 / (1 - r) rises
by s a step, then they sum to

    d (1 / ((1 - r) (1 - s)) - 1),

and for r >= 1 or s >= 1 they have no sum, by Raabe's test. No such rule sees an error that all resolutions share.

All values here have the shape (resolutions, points, entries). A resolution's position counts the doublings that lead to
it from the coarsest. Without positions, each step is taken for one doubling.
"""

from __future__ import annotations

from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

MIN_DIFFERENCES = 2  # that show a rate. One more is needed if they are zero, as where a mesh rounds a position
ZERO_DIFFERENCE = 16 * np.finfo(float).eps  # relative to the value, a smaller difference is round-off
SOLVER_ROUND_OFF = 1e-12  # the same after a solve, whose round-off grows with the resolution
FASTEST_TRUSTED_RATE = {2: 2**-0.5, 3: 0.5}  # by the number of differences that show it: orders 1/2 and 1
FASTEST_RATE = 1 / 16  # of a geometric sequence: order 4
SLOWEST_RATE = 0.9  # this is hardly any convergence, but the series still has a sum
SAFETY_FACTOR = 1.25  # Roache's, for an observed rate
MISFIT_FACTOR = 6.0  # the sum of a slow series that hides under a fast one, over the misfit that it causes
UNSEEN_SLOWING = 0.5  # s, until two falls show it: that of a first-order method in equal increments
ERRATIC_FACTOR = 30.0  # a difference that is out of line may be noise, but only this far under the tolerance
STEADY_DIFFERENCES = 4  # noise hardly ever keeps its direction and its size through so many
STEADY_COSINE = 0.9  # between two differences, as vectors over the points, that have the same cause


def root_mean_square(values: Array) -> Array:
    """Return the root mean square over the points, which are the last axis but one."""
    return np.sqrt(np.mean(values**2, axis=-2))


def positions_of(levels: Sequence[Any]) -> Array:
    """Return |log2(n / n_0)| for levels that are sizes n, such as counts of cells or their widths, or else 0, 1, 2, ...

    Consecutive integers are no sizes: they count refinements, or are degrees.
    """
    indices = np.arange(len(levels), dtype=float)
    if not all(isinstance(level, Real) and 0 < float(level) < np.inf for level in levels):
        return indices
    sizes = np.array(levels, dtype=float)
    increments = np.diff(sizes)
    is_monotone = all(increments > 0) or all(increments < 0)
    if not is_monotone or all(abs(increments) == 1):
        return indices
    return abs(np.log2(sizes / sizes[0]))


class Differences:
    """The last ``count`` differences, each scaled to the length of the last step.

    That ``step`` is in doublings. Longer steps earn no more trust than doublings do, so the longest counts as one.
    """

    def __init__(self, values: Array, positions: Array | None, count: int) -> None:
        differences = np.diff(values, axis=0)[-count:]
        steps = np.ones(len(differences))
        if positions is not None:
            steps = np.diff(positions[: len(values)])[-count:]
        self.step = steps[-1] / max(steps.max(), 1)
        self.signed = differences * (steps[-1] / steps)[:, None, None]
        self.sizes = root_mean_square(self.signed)
        middles = (np.cumsum(steps) - steps / 2) / steps[-1]
        self.steps_back = (middles[-1] - middles)[:, None]
        products = np.mean(self.signed[1:] * self.signed[:-1], axis=1)
        self.cosines = ratio(products, self.sizes[1:] * self.sizes[:-1])
        quotients = np.clip(ratio(products, self.sizes[:-1] ** 2), 0, 1)  # a solver's noise makes them negative
        self.rates = quotients ** (1 / np.diff(middles))[:, None]  # by least squares, over a step like the last

    def sum_to_come(self) -> Array:
        """Return the sum of all later differences over the last, by Raabe's formula. It may be infinite."""
        falls = self.sizes[1:] < self.sizes[:-1]
        spans = ratio(1.0, 1 - self.rates)
        slowing = np.full_like(spans[-1], UNSEEN_SLOWING)
        if len(spans) > 1:
            slowing = np.where(falls[-2], np.maximum(spans[-1] - spans[-2], 0), slowing)
        has_sum = falls[-1] & (self.rates[-1] < 1) & (slowing < 1)
        return np.divide(spans[-1], 1 - slowing, out=np.full_like(slowing, np.inf), where=has_sum) - 1

    def is_steady(self) -> Array:
        """Tell for each entry whether the differences keep their direction, and hardly fall if at all."""
        return np.all((self.cosines > STEADY_COSINE) & (self.rates > SLOWEST_RATE**self.step), axis=0)


def remainder(values: Array, positions: Array | None = None) -> Array:
    """Estimate the error of the last resolution, for each entry, as the larger of Roache's sum and Raabe's.

    With too few resolutions to show a rate, or with ``growth``, it is a mere guess at the size of the error.
    """
    if len(values) == 1:
        return root_mean_square(values[0])
    last = Differences(values, positions, 3)
    if len(last.sizes) < MIN_DIFFERENCES:
        return MISFIT_FACTOR * last.sizes[0] / last.step
    factor = SAFETY_FACTOR * last.sum_to_come()
    is_believed = np.isfinite(factor) & last.is_steady()
    factor = np.where(is_believed, factor, np.minimum(factor, ERRATIC_FACTOR / last.step))
    is_noise = abs(last.cosines[-1]) < STEADY_COSINE  # it has no trend, and the envelope covers it
    return np.maximum(_geometric_sum(last), np.where(is_noise, 0, factor) * last.sizes[-1])


def _geometric_sum(last: Differences) -> Array:
    """Return SAFETY_FACTOR max_j(d_j r^j) r / (1 - r), or less if three differences visibly are geometric.

    Here r is the slowest rate, and d_j the size of the difference j steps before the last.
    """
    count = len(last.sizes)
    rate = np.clip(last.rates.max(axis=0), FASTEST_TRUSTED_RATE[count] ** last.step, SLOWEST_RATE**last.step)
    envelope = np.max(last.sizes * rate**last.steps_back, axis=0)
    series = SAFETY_FACTOR * envelope * rate / (1 - rate)
    if count == MIN_DIFFERENCES:
        return series
    # With steps h, a hidden series has 1 / h times as many terms, and causes h² times the misfit.
    return np.minimum(series, _fitted_sum(*last.signed) / last.step**3)


def _fitted_sum(first: Array, second: Array, last: Array) -> Array:
    """Estimate the error from three signed differences, as if they fell at one rate at each point.

    It is at least the last difference, and grows with their misfit, under which a slower rate could hide.
    """
    observed = ratio(second * np.sign(first), abs(first))
    rate = np.clip(observed, FASTEST_RATE, SLOWEST_RATE)
    series = SAFETY_FACTOR * abs(last) * np.maximum(rate / (1 - rate), 1)
    misfit = MISFIT_FACTOR * abs(last - rate * second) + abs(second - rate * first)
    return root_mean_square(series + misfit)


def growth(values: Array, positions: Array | None = None) -> Array:
    """Return the last difference of each entry whose differences steadily head for no limit, and zero for the others.

    Such an entry is not in its asymptotic range, as where elements lock, and its differences say nothing of its error.
    """
    if len(values) <= MIN_DIFFERENCES:
        return np.zeros(values.shape[-1])
    last = Differences(values, positions, STEADY_DIFFERENCES)
    size = last.sizes[-1]
    is_round_off = size <= SOLVER_ROUND_OFF * root_mean_square(values[-1])
    grows = last.is_steady() & np.isinf(last.sum_to_come())
    return np.where(grows & ~is_round_off, size, 0)


def probed_remainder(values: Array, positions: Array | None, probe: Array) -> Array:
    """Return the ``remainder``, raised to cover the value that a much finer resolution has at the last point.

    A gap to that value which is larger than the differences foretell, or goes against them all, may be the start of
    more.
    """
    pooled = remainder(values, positions)
    foretold = np.maximum(pooled, remainder(values[:, -1:], positions))
    gap = probe - values[-1, -1]
    differences = np.diff(values[:, -1], axis=0)[-STEADY_DIFFERENCES:]
    turns_back = np.all(gap * differences < 0, axis=0)
    is_out_of_line = turns_back | (abs(gap) > foretold)
    return np.maximum(pooled, np.where(is_out_of_line, ERRATIC_FACTOR, 1) * abs(gap))


def has_enough_resolutions(values: Array) -> bool:
    """Tell whether there are enough resolutions for ``remainder`` to be believed."""
    sizes = root_mean_square(np.diff(values, axis=0))
    is_zero = sizes.max(axis=0, initial=0) <= ZERO_DIFFERENCE * root_mean_square(values[-1])
    if is_zero.any():
        return len(sizes) > MIN_DIFFERENCES
    return len(sizes) >= MIN_DIFFERENCES

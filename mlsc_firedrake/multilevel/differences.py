"""The error of a solver's finest resolution, estimated from the differences between its last few.

If the differences fall by a factor r from one resolution to the next, and d is the last, then those to come sum to

    d r / (1 - r).

This is Roache's grid convergence index (1994). The last difference may be small by chance, so d is taken from the
envelope of the last three, unless they visibly are geometric. No rule of this kind sees an error that all resolutions
share.

All values here have the shape (resolutions, points, entries).
"""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

MIN_DIFFERENCES = 2  # that show a rate. One more is needed if they are zero, as where a mesh rounds a position
ZERO_DIFFERENCE = 16 * np.finfo(float).eps  # relative to the value, a smaller difference is round-off
FASTEST_TRUSTED_RATE = {2: 2**-0.5, 3: 0.5}  # by the number of differences that show it: orders 1/2 and 1
FASTEST_RATE = 1 / 16  # of a geometric sequence: order 4
SLOWEST_RATE = 0.9  # this is hardly any convergence, but the series still has a sum
SAFETY_FACTOR = 1.25  # Roache's, for an observed rate
MISFIT_FACTOR = 6.0  # the sum of a slow series that hides under a fast one, over the misfit that it causes


def root_mean_square(values: Array) -> Array:
    """Return the root mean square over the points, which are the last axis but one."""
    return np.sqrt(np.mean(values**2, axis=-2))


def remainder(values: Array) -> Array:
    """Estimate the error of the last resolution, for each entry.

    The rate r is the slowest least-squares ratio of successive differences. With d_j the size of the difference j steps
    before the last, the estimate is

        SAFETY_FACTOR max_j(d_j r^j) r / (1 - r).

    With too few resolutions to show a rate, it is a mere guess at the size of the error.
    """
    differences = np.diff(values, axis=0)[-3:]
    count = len(differences)
    if count == 0:
        return root_mean_square(values[0])
    sizes = root_mean_square(differences)
    if count < MIN_DIFFERENCES:
        return MISFIT_FACTOR * sizes[0]
    products = np.mean(differences[1:] * differences[:-1], axis=1)
    rates = ratio(products, sizes[:-1] ** 2)  # a solver's noise makes them negative
    rate = np.clip(rates.max(axis=0), FASTEST_TRUSTED_RATE[count], SLOWEST_RATE)
    steps_back = np.arange(count)[::-1, None]
    envelope = np.max(sizes * rate**steps_back, axis=0)
    series = SAFETY_FACTOR * envelope * rate / (1 - rate)
    if count == MIN_DIFFERENCES:
        return series
    return np.minimum(series, _geometric_remainder(*differences))


def _geometric_remainder(first: Array, second: Array, last: Array) -> Array:
    """Estimate the error from three signed differences, as if they fell at one rate at each point.

    It is at least the last difference, and grows with their misfit, under which a slower rate could hide.
    """
    observed = ratio(second * np.sign(first), abs(first))
    rate = np.clip(observed, FASTEST_RATE, SLOWEST_RATE)
    series = SAFETY_FACTOR * abs(last) * np.maximum(rate / (1 - rate), 1)
    misfit = MISFIT_FACTOR * abs(last - rate * second) + abs(second - rate * first)
    return root_mean_square(series + misfit)


def shows_convergence(values: Array) -> bool:
    """Tell whether there are enough resolutions for ``remainder`` to be believed."""
    sizes = root_mean_square(np.diff(values, axis=0))
    is_zero = sizes.max(axis=0, initial=0) <= ZERO_DIFFERENCE * root_mean_square(values[-1])
    if is_zero.any():
        return len(sizes) > MIN_DIFFERENCES
    return len(sizes) >= MIN_DIFFERENCES

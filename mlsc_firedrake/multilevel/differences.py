"""What a solver's finest resolution still errs by, from the differences between its last few.

The differences to come are summed as a geometric series, as in Roache's grid convergence index (1994). The last one
alone may be small by chance, so the series starts from the envelope of three, unless they visibly are geometric.
No rule of this kind sees an error that all resolutions share.
"""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

LEAST_DIFFERENCES = 2  # that show a rate. One more is needed if they are zero, as where a mesh rounds a position
RATES = {2: 2**-0.5, 3: 0.5}  # the fastest fall that so many differences are believed to keep: orders 1/2 and 1
FASTEST, SLOWEST = 1 / 16, 0.9  # of a geometric sequence: order 4, and hardly any
SAFETY = 1.25  # Roache's factor for an observed rate
MASKED = 6.0  # the sum of a slow series that hides under a fast one, over the misfit that it causes


def pooled(values: Array) -> Array:
    """The root mean square over the points, for shape (..., points, entries)."""
    return np.sqrt(np.mean(values**2, axis=-2))


def remainder(values: Array) -> Array:
    """For values of shape (resolutions, points, entries). With too few resolutions, it is a guess at the size."""
    differences = np.diff(values, axis=0)[-3:]
    if len(differences) < LEAST_DIFFERENCES:
        return MASKED * pooled(differences[0]) if len(differences) else pooled(values[0])
    sizes = pooled(differences)
    rates = ratio(np.mean(differences[1:] * differences[:-1], axis=1), sizes[:-1] ** 2)  # negative for a solver's noise
    rate = np.clip(rates.max(axis=0), RATES[len(sizes)], SLOWEST)
    envelope = np.max(sizes * rate ** np.arange(len(sizes))[::-1, None], axis=0)
    series = SAFETY * envelope * rate / (1 - rate)
    return np.minimum(series, _if_geometric(*differences)) if len(differences) > LEAST_DIFFERENCES else series


def _if_geometric(first: Array, second: Array, last: Array) -> Array:
    """At least the last difference; and more as far as the signed ones depart from one rate."""
    rate = np.clip(ratio(second * np.sign(first), np.abs(first)), FASTEST, SLOWEST)
    misfit = MASKED * np.abs(last - rate * second) + np.abs(second - rate * first)
    return pooled(SAFETY * np.abs(last) * np.maximum(rate / (1 - rate), 1) + misfit)


def shows_convergence(values: Array) -> bool:
    differences = np.diff(values, axis=0)
    is_zero = pooled(differences).max(axis=0, initial=0) <= 16 * np.finfo(float).eps * pooled(values[-1])
    return len(differences) >= LEAST_DIFFERENCES + bool(is_zero.any())

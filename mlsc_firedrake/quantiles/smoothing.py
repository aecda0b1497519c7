"""A quantile of weighted draws, with its noise.

Counting the draws beyond a threshold is a discontinuous integral, for which Sobol's points gain little. A polynomial
that is fitted to the quantiles nearby, as a function of the normal score, averages that noise away. It is taken only
where it agrees with the count and with a polynomial of lower degree, which it does not beside a gap or an atom.
"""

from __future__ import annotations

import numpy as np
from numpy.polynomial import legendre
from scipy import stats
from scipy.special import ndtr, ndtri

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.sparse_grids.draws import Weighted

WINDOW = 0.4  # in normal scores, to either side
OFFSETS = np.linspace(-1, 1, 129)
DEGREES = (4, 2)


def estimates(draws: Weighted, probabilities: Array, statistic: str) -> Array:
    """Return the counted value and a fitted one of each degree, each by goal and by probability."""
    if statistic == "superquantile":  # its integrand is continuous as it is
        return np.array([draws.superquantiles(probabilities)] * (1 + len(DEGREES)))
    scores = ndtri(probabilities)[:, None] + WINDOW * OFFSETS
    nearby = draws.quantiles(ndtr(scores).ravel()).reshape(-1, *scores.shape)
    counted = nearby[..., len(OFFSETS) // 2]
    return np.array([counted, *(nearby @ _value_at_centre(degree) for degree in DEGREES)])


def _value_at_centre(degree: int) -> Array:
    """Return the weights that give a least-squares polynomial's value in the middle of the window."""
    taper = 1 - OFFSETS**2
    fit = np.linalg.pinv(taper[:, None] * legendre.legvander(OFFSETS, degree)) * taper
    return legendre.legvander(0.0, degree)[0] @ fit


def best_estimate(by_scrambling: Array, risk: float) -> tuple[Array, Array]:
    """Return the values and their errors, from the ``estimates`` of independent scramblings."""
    counted, fitted, lower = by_scrambling.mean(axis=0)
    deviations = stats.t.isf(risk / 2, len(by_scrambling) - 1)
    counted_error, fitted_noise, _ = deviations * by_scrambling.std(axis=0, ddof=1) / len(by_scrambling) ** 0.5
    fitted_error = fitted_noise + abs(fitted - lower)
    is_better = (fitted_error < counted_error) & (abs(fitted - counted) < counted_error)
    return np.where(is_better, fitted, counted), np.where(is_better, fitted_error, counted_error)

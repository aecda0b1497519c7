"""A quantile of weighted draws, with its noise.

Counting the draws beyond a threshold is a discontinuous integral, for which Sobol's points gain little. A polynomial
that is fitted to the quantiles nearby, as a function of the normal score, averages that noise away. It is taken only
where it fits them to within their noise, which it does not beside a gap or an atom.
"""

from __future__ import annotations

from functools import cache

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
    """Return the statistic by goal and by probability, and along a last axis at the ``OFFSETS`` from that."""
    if statistic == "superquantile":  # its integrand is continuous as it is
        return draws.superquantiles(probabilities)[..., None]
    scores = ndtri(probabilities)[:, None] + WINDOW * OFFSETS
    return draws.quantiles(ndtr(scores).ravel()).reshape(-1, *scores.shape)


def best_estimate(by_scrambling: Array, risk: float) -> tuple[Array, Array]:
    """Return the values and their errors, from the ``estimates`` of independent scramblings."""
    count = len(by_scrambling)
    factor = stats.t.isf(risk / 2, count - 1) / count**0.5
    centre = by_scrambling.shape[-1] // 2
    counted = by_scrambling.mean(axis=0)
    scatter = by_scrambling.std(axis=0, ddof=1)
    counted_error = factor * scatter[..., centre]
    if not centre:
        return counted[..., 0], counted_error
    higher, lower = map(_least_squares, DEGREES)
    fitted = counted @ higher.T
    noise = factor * np.std(by_scrambling @ higher[centre], axis=0, ddof=1)
    fitted_error = noise + abs(fitted[..., centre] - counted @ lower[centre])
    misfit = np.median(abs(fitted - counted), axis=-1)
    is_better = (fitted_error < counted_error) & (misfit <= np.median(scatter, axis=-1))
    values = np.where(is_better, fitted[..., centre], counted[..., centre])
    return values, np.where(is_better, fitted_error, counted_error)


@cache
def _least_squares(degree: int) -> Array:
    """Return the matrix from values at the offsets to those of a polynomial that fits them, best in the middle."""
    taper = 1 - OFFSETS**2
    basis = legendre.legvander(OFFSETS, degree)
    return basis @ (np.linalg.pinv(taper[:, None] * basis) * taper)

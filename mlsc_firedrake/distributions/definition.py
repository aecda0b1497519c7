"""A distribution's quantiles, found from a library's definition, a table or other quantiles, and then checked."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from mlsc_firedrake.core.numerics import Array

from .check import CHECK_TOLERANCE, Mismatch, check
from .integrals import MISSING_MASS, antiderivative, find_modes, integrate_cdf, integrate_density
from .univariate import (
    MAX_SCORE,
    Discrete,
    Function,
    Measure,
    Univariate,
    from_distribution_function,
    from_quantiles,
    generalised_inverse,
    ladder,
    levelled,
    probability_between,
)

MARGINS = 2.0 ** np.arange(-4, 5)  # how far the check looks beyond the outermost quantiles, in units of their range
PLACE_TOLERANCE = 1e-10  # how closely the check places probability, relative to the spread


@dataclass(frozen=True)
class Definition:
    """What a library says of a distribution of one variable. It gives a ``density``, a ``cdf``, or both."""

    bounds: tuple[float, float]
    density: Function | None = None
    cdf: Function | None = None
    quantile: Function | None = None  # of the normal score; it is used only if the cdf bears it out


@np.errstate(all="ignore")
def defined(definition: Definition) -> Univariate:
    """Return the distribution that is defined, or raise ``ValueError`` with the reason why there is none."""
    return checked(_inverted(definition), definition)


def checked(distribution: Univariate, definition: Definition) -> Univariate:
    """Return the quantiles if an integral of the definition bears them out."""
    check(distribution, _integral(definition, distribution))
    return distribution


def tabulated(values: Array, masses: Array) -> Discrete:
    """Return the distribution of ascending values with these probabilities."""
    distribution = Discrete.of(values, masses)
    check(distribution, Measure(values, masses))
    return distribution


def truncated(distribution: Univariate, lower: float, upper: float) -> Univariate:
    """Return the distribution given that its value lies between the bounds.

    If the bounds have the normal scores a and b, its quantile at z is Q(Phi^-1(Phi(a) Phi(-z) + Phi(b) Phi(z))).
    """
    nothing_left = ValueError(f"it has no probability in [{lower:g}, {upper:g}]; check the bounds")
    if isinstance(distribution, Discrete):
        values, masses = distribution.measure()
        is_inside = (values >= lower) & (values <= upper)
        if not is_inside.any():
            raise nothing_left
        return Discrete.of(values[is_inside], masses[is_inside])
    ends = generalised_inverse(distribution.quantile, np.array([lower, upper]), -MAX_SCORE, MAX_SCORE)
    side = -1 if ends[0] > 0 else 1  # probabilities are precise in the lower tail
    first, last = ndtr(side * ends)
    if first == last:
        raise nothing_left

    def quantile(scores: Array) -> Array:
        shares = first * ndtr(-scores) + last * ndtr(scores)
        return np.clip(distribution.quantile(side * ndtri(shares)), lower, upper)

    cut = from_quantiles(quantile)
    # What lies beyond the outermost quantiles belongs to the cut distribution too, and is missed if it counts.
    true_ends = np.where(np.abs(ends) < MAX_SCORE, ends, ends * np.inf)
    share = probability_between(*ends) / probability_between(*true_ends)
    if share < 1 - CHECK_TOLERANCE:
        raise ValueError(
            "it is cut too far out in a tail; take one with bounds built in, such as scipy.stats.truncnorm"
        )
    check(cut, distribution.measure(*ends))
    return cut


def mapped(distribution: Univariate, function: Function) -> Univariate | None:
    """Return the distribution of g(y), or None if the function g turns or the check fails.

    Its quantile at the score z is g(Q(z)) if g rises, and g(Q(-z)) if g falls.
    """
    if isinstance(distribution, Discrete):
        return Discrete.of(function(distribution.values), distribution.masses)
    steps = np.diff(function(distribution.nodal.ravel()))
    is_monotone = np.all(steps >= 0) or np.all(steps <= 0)
    if not is_monotone:
        return None
    side = 1 if steps.sum() >= 0 else -1
    image = from_quantiles(lambda scores: function(distribution.quantile(side * scores)))
    values, masses = distribution.measure()
    try:
        check(image, Measure(function(values)[::side], masses[::side]))
    except Mismatch:
        return None
    return image


def _inverted(definition: Definition) -> Univariate:
    """Find the quantiles from the distribution function, or from the density if that is missing."""
    if definition.cdf:
        return from_distribution_function(definition.cdf, definition.quantile, *definition.bounds)
    assert definition.density
    pieces = find_modes(definition.density, ladder(*definition.bounds))
    return from_distribution_function(antiderivative(pieces), None, *definition.bounds)


def _integral(definition: Definition, distribution: Univariate) -> Measure:
    """Integrate the density, or the distribution function if the density does not give all the probability.

    A density leaves out atoms, and the part of a pole that lies between two floats. The quantiles only say where to
    start splitting. If they have lost a mode, then so may the integral, but its total shows that.
    """
    edges = _edges(definition, distribution)
    if definition.density:
        with suppress(Exception):  # a library may fail on a density that nothing else needs
            integral = integrate_density(definition.density, edges)
            if abs(integral.masses.sum() - 1) < MISSING_MASS:
                return integral
    cdf = definition.cdf
    if not cdf:
        assert definition.density
        everywhere = np.union1d(edges, ladder(*definition.bounds))
        return find_modes(definition.density, everywhere).measure()
    rising, _ = levelled(cdf, *definition.bounds)
    low, high = distribution.quantile(np.array([-2.0, 2.0]))
    spread = high - low or np.ptp(edges)
    # Levelling mends an overflow, but must not hide a function that goes on past 1.
    return integrate_cdf(lambda y: np.fmax(rising(y), cdf(y)), edges, PLACE_TOLERANCE * spread)


def _edges(definition: Definition, distribution: Univariate) -> Array:
    """Return ascending values that cover the quantiles and a margin. The first lies below any atom at a bound."""
    inner = distribution.values if isinstance(distribution, Discrete) else distribution.quantile(distribution.edges)
    margins = MARGINS * (np.ptp(inner) or 1.0)
    edges = np.concatenate([inner[0] - margins, inner, inner[-1] + margins])
    lower, upper = definition.bounds
    least = np.nextafter(lower, -np.inf)
    return np.unique(np.clip(edges, least, upper))

"""The choice of a distribution's nodes and variable. It goes by the quantiles, however they were written down.

Below, Q(z) is the quantile at the normal score z, and Phi is the standard normal distribution function.
"""

from __future__ import annotations

import math

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.special import ndtr

from mlsc_firedrake.core.numerics import TINY, Array, ratio

from .nodes import FROM_VARIABLE, TO_VARIABLE, Rule, clenshaw_curtis, summed, weighted_leja
from .univariate import MAX_SCORE, Discrete, Function, Univariate

STEPS_PER_SCORE = 256  # of the candidates for nodes
SCORES = np.linspace(-MAX_SCORE, MAX_SCORE, 2 * MAX_SCORE * STEPS_PER_SCORE + 1)
WIDE_SCORES = np.linspace(-12, 12, 24 * STEPS_PER_SCORE + 1)  # a formula for the quantiles holds further out
CORE_SCORES = np.linspace(-4, 4, 257)  # at which quantiles are compared with a formula
MIDDLE_SCORES = np.array([-1.0, 0.0, 1.0])  # whose quantiles give a formula its parameters
RARE_SCORES = np.linspace(3.75, 6, 10)  # between which a rare mode is looked for
TAIL_SCORES = np.array([4.0, 5.0, 6.0])  # between which the growth of a tail is measured
DECADE = 10  # a distribution spreads over decades if Q(1) is so many times Q(-1)
UNBOUNDED_GROWTH = 0.7  # a tail is unbounded if Q(6) - Q(5) is so many times Q(5) - Q(4)
HEAVY_GROWTH = 1.5  # beyond this many times, polynomials in y would not converge at all
SMOOTH_DEGREE = 40  # of the polynomial in the score that must fit a smooth quantile function
SMOOTH_MISFIT = 1e-5  # the share of the spread that this polynomial may miss


def choose_rule(distribution: Univariate) -> Rule:
    """Return the rule of the first family that the distribution belongs to."""
    if isinstance(distribution, Discrete):
        return summed(distribution)
    quantile = distribution.quantile
    for family in (_uniform, _normal, _lognormal, _skewed_tails):
        rule = family(quantile)
        if rule:
            return rule
    return weighted_leja(SCORES, quantile, _scale(quantile), distribution.measure())


@np.errstate(all="ignore")
def _follows(quantile: Function, formula: Function) -> bool:
    """Say whether the formula gives the quantiles, to round-off."""
    values = quantile(CORE_SCORES)
    misfit = np.abs(formula(CORE_SCORES) - values).max()
    return misfit <= 1e-10 * np.ptp(values) + 1e-14 * np.abs(values).max()


def _scale(quantile: Function) -> str:
    """Choose between y and log y. Goals are mostly powers of a parameter that spreads over decades."""
    least, low, high = quantile(np.array([-MAX_SCORE, -1.0, 1.0]))
    stays_positive = least > max(TINY, low / DECADE**6)
    if stays_positive and high > DECADE * low:
        return "log"
    return "y"


def _uniform(quantile: Function) -> Rule | None:
    """Return Clenshaw and Curtis's rule if Q(z), or its logarithm, is centre + radius (2 Phi(z) - 1)."""
    scale = _scale(quantile)

    def variable(scores: Array) -> Array:
        return TO_VARIABLE[scale](quantile(scores))

    low, centre, high = variable(MIDDLE_SCORES)
    radius = (high - low) / (2 * ndtr(1) - 1) / 2
    if not radius or not _follows(variable, lambda scores: centre + radius * (2 * ndtr(scores) - 1)):
        return None
    digits = 13 - math.ceil(np.log10(radius))  # rounding gives back the bounds that the user wrote
    lower = round(centre - radius, digits)
    upper = round(centre + radius, digits)

    def formula(scores: Array) -> Array:
        return FROM_VARIABLE[scale](lower + (upper - lower) * ndtr(scores))

    return clenshaw_curtis(lower, upper, SCORES, formula, scale)


def _normal(quantile: Function) -> Rule | None:
    """Return Leja's nodes in y if Q(z) = mean + deviation z."""
    low, mean, high = quantile(MIDDLE_SCORES)
    deviation = (high - low) / 2

    def formula(scores: Array) -> Array:
        return mean + deviation * scores

    if not _follows(quantile, formula):
        return None
    return weighted_leja(WIDE_SCORES, formula, "y")


def _lognormal(quantile: Function) -> Rule | None:
    """Return Leja's nodes in the score if Q(z) = shift + size growth^z.

    chaospy clips this tail at 6.4 standard deviations, and the formula does not.
    """
    low, median, high = quantile(MIDDLE_SCORES)
    growth = ratio(high - median, median - low)

    def formula(scores: Array) -> Array:
        size = (high - median) / (growth - 1)
        shift = median - size
        if abs(shift) <= 1e-12 * abs(size):  # it is round-off
            shift = 0.0
        return shift + size * growth**scores

    if not _follows(quantile, formula):
        return None
    return weighted_leja(WIDE_SCORES, formula, "score")


def _skewed_tails(quantile: Function) -> Rule | None:
    """Return Leja's nodes in the score if Q is unbounded, and is smooth or has a heavy tail."""
    inner, outer = _tail_steps(quantile, TAIL_SCORES).T
    is_unbounded = (outer > UNBOUNDED_GROWTH * inner) & (inner > 0)
    if not is_unbounded.any() or _has_rare_mode(quantile):
        return None
    is_heavy = np.any(outer > HEAVY_GROWTH * inner)
    if _is_smooth(quantile) or (is_heavy and _scale(quantile) == "y"):
        return weighted_leja(SCORES, quantile, "score")
    return None


def _tail_steps(quantile: Function, scores: Array) -> Array:
    """Return how far the quantiles move from one score to the next, with a row for each tail."""
    tails = quantile(np.array([scores, -scores]))
    return np.abs(np.diff(tails))


def _has_rare_mode(quantile: Function) -> bool:
    """Say whether the quantiles leap far out in a tail, and then go on much more slowly."""
    low, _, high = quantile(MIDDLE_SCORES)
    steps = _tail_steps(quantile, RARE_SCORES)
    leaps = np.maximum.accumulate(steps, axis=1)
    has_slowed = (steps > 0) & (steps < leaps / 4)
    return bool(np.any(has_slowed & (leaps > high - low)))


def _is_smooth(quantile: Function) -> bool:
    """Say whether Q is smooth. That of a mixture is not, nor that of a density with a corner."""
    low, median, high = quantile(MIDDLE_SCORES)
    standard = (quantile(CORE_SCORES) - median) / (high - low)
    tamed = np.arcsinh(standard)
    fit = Chebyshev.fit(CORE_SCORES, tamed, SMOOTH_DEGREE)
    return np.abs(fit(CORE_SCORES) - tamed).max() < SMOOTH_MISFIT

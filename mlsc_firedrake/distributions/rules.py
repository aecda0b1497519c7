"""Chooses a law's nodes and variable from its quantiles themselves, however it was written down."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from mlsc_firedrake.core.numerics import TINY, Array, ratio

from .nodes import Rule, clenshaw_curtis, summed, weighted_leja
from .univariate import REACH, Continuous, Discrete, Function, Univariate

PER_UNIT = 256
SCORES = np.arange(-REACH * PER_UNIT, REACH * PER_UNIT + 1) / PER_UNIT
WIDE_SCORES = np.arange(-12 * PER_UNIT, 12 * PER_UNIT + 1) / PER_UNIT  # for laws with a formula
CORE = np.linspace(-4, 4, 257)
DECADES = 10  # a law spreads over decades if its quantiles one score either side of the median differ so many times
TAIL = np.linspace(3.75, 6, 10)  # the scores between which a rare mode is looked for
SMOOTH = 1e-5  # the share of its spread that a polynomial in the score may miss of a smooth quantile function


def choose_rule(law: Univariate) -> Rule:
    if isinstance(law, Discrete):
        return summed(law)
    return next(rule for family in FAMILIES if (rule := family(law)))


def _follows(quantile: Function, formula: Function) -> bool:
    with np.errstate(all="ignore"):
        values = quantile(CORE)
        return bool(np.abs(formula(CORE) - values).max() <= 1e-10 * np.ptp(values) + 1e-14 * np.abs(values).max())


def _middle(quantile: Function) -> Array:
    return quantile(np.array([-1.0, 0.0, 1.0]))


def _scale(law: Continuous) -> str:
    """Goals are mostly powers of a parameter that spreads over decades, and so smooth in its logarithm."""
    least, low, _, high = law.quantile(np.array([-REACH, -1, 0, 1.0]))
    return "log" if least > TINY and high > DECADES * low and least > low / DECADES**6 else "y"


def _uniform(law: Continuous) -> Rule | None:
    scale = _scale(law)
    there, back = (np.log, np.exp) if scale == "log" else (np.asarray, np.asarray)
    low, centre, high = there(_middle(law.quantile))
    radius = (high - low) / (2 * ndtr(1) - 1) / 2
    if not radius or not _follows(lambda s: there(law.quantile(s)), lambda s: centre + radius * (2 * ndtr(s) - 1)):
        return None
    lower, upper = (round(end, 13 - int(np.ceil(np.log10(radius)))) for end in (centre - radius, centre + radius))
    return clenshaw_curtis(lower, upper, SCORES, lambda s: back(lower + (upper - lower) * ndtr(s)), scale)


def _normal(law: Continuous) -> Rule | None:
    low, centre, high = _middle(law.quantile)

    def formula(scores: Array) -> Array:
        return centre + (high - low) / 2 * scores

    return weighted_leja(WIDE_SCORES, formula, "y") if _follows(law.quantile, formula) else None


def _lognormal(law: Continuous) -> Rule | None:
    """chaospy clips this tail at 6.4 standard deviations; the formula does not."""
    low, centre, high = _middle(law.quantile)
    growth = ratio(high - centre, centre - low)

    def formula(scores: Array) -> Array:
        size = (high - centre) / np.float64(growth - 1)
        shift = centre - size
        return (shift if abs(shift) > 1e-12 * abs(size) else 0.0) + size * growth**scores

    return weighted_leja(WIDE_SCORES, formula, "score") if _follows(law.quantile, formula) else None


def _has_rare_mode(law: Continuous) -> bool:
    """Say whether the quantiles leap far out in a tail, and then go on much more slowly."""
    low, _, high = _middle(law.quantile)
    tails = law.quantile(np.array([TAIL, -TAIL]))
    steps = np.abs(np.diff(tails))
    leaps = np.maximum.accumulate(steps, axis=1)
    has_slowed = (steps > 0) & (steps < leaps / 4)
    return bool(np.any(has_slowed & (leaps > high - low)))


def _skewed_tails(law: Continuous) -> Rule | None:
    """Unbounded, and smooth in its score. A mixture is not, nor a density with a corner."""
    steps = np.abs(np.diff(law.quantile(np.array([[4.0, 5, 6], [-4, -5, -6]]))))
    if not np.any((steps[:, 1] > 0.7 * steps[:, 0]) & (steps[:, 0] > 0)) or _has_rare_mode(law):
        return None
    low, centre, high = _middle(law.quantile)
    tamed = np.arcsinh((law.quantile(CORE) - centre) / (high - low))
    fit = np.polynomial.Chebyshev.fit(CORE, tamed, 40)
    heavy = np.any(steps[:, 1] > 1.5 * steps[:, 0])  # polynomials in y would not converge at all
    smooth = np.abs(fit(CORE) - tamed).max() < SMOOTH
    return weighted_leja(SCORES, law.quantile, "score") if smooth or (heavy and _scale(law) == "y") else None


def _any_other(law: Continuous) -> Rule:
    return weighted_leja(SCORES, law.quantile, _scale(law), law.measure())


FAMILIES: list[Callable[[Continuous], Rule | None]] = [_uniform, _normal, _lognormal, _skewed_tails, _any_other]

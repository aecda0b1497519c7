"""The law of one number, held as its quantiles at standard normal scores or as a table of its values."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import ndtr, ndtri

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.numerics import Array

Function = Callable[[Array], Array]
REACH = 8  # in scores; beyond it, probabilities round to 1
PANEL = chebyshev.chebpts2(17)  # the points of each polynomial piece, which include its ends
TO_COEFFICIENTS = np.linalg.inv(chebyshev.chebvander(PANEL, len(PANEL) - 1)).T  # from a row of values at those
GAUSS_POINTS, GAUSS_WEIGHTS = legendre.leggauss(24)
PANELS = 64
PRECISION = 1e-13  # a piece's error times its probability, relative to the law's spread
MOST_PANELS = 40_000
EPSILON = float(np.finfo(float).eps)
FAR = 1e100  # stands for an infinite end of a law's support
RUNGS = 2.0 ** np.arange(-64, 65)  # the scales on which a law of unknown place and width is looked for


class Measure(NamedTuple):
    """A rule of quadrature, which has ascending values and the probability of each."""

    values: Array
    masses: Array


@dataclass(frozen=True, eq=False)
class Discrete:
    """Ascending ``values`` with their probabilities. A fixed value is one of probability 1."""

    values: Array
    masses: Array

    @classmethod
    def of(cls, values: Array, masses: Array) -> Discrete:
        """Merges equal values, and drops those that are too rare to count."""
        if not np.isfinite(values).all():
            raise InputError("a parameter takes a value that is not finite; check its distribution")
        distinct, which = np.unique(values, return_inverse=True)
        merged = np.bincount(which, masses)
        kept = merged > EPSILON * merged.sum()
        return cls(distinct[kept].astype(float), merged[kept] / merged[kept].sum())

    def quantile(self, scores: Array) -> Array:
        return self.values[np.searchsorted(np.cumsum(self.masses)[:-1], ndtr(scores))]

    def measure(self) -> Measure:
        return Measure(self.values, self.masses)


@dataclass(frozen=True, eq=False)
class Continuous:
    """The quantile function in pieces, which are short at its kinks and jumps, as for histograms and mixtures."""

    edges: Array  # of the pieces, in scores
    nodal: Array  # the quantiles at each piece's points

    def quantile(self, scores: Array) -> Array:
        scores = np.clip(scores, -REACH, REACH)
        piece = np.searchsorted(self.edges[1:-1], scores)
        local = 2 * (scores - self.edges[piece]) / np.diff(self.edges)[piece] - 1
        low, high = self.nodal[piece, 0], self.nodal[piece, -1]
        rise = chebyshev.chebval(local, np.moveaxis(_coefficients(self.nodal)[piece], -1, 0), tensor=False)
        return np.clip(low + rise, low, high)

    def measure(self, low: float = -REACH, high: float = REACH) -> Measure:
        """Return a rule with the moments of the law between two scores. It is a Gauss rule on each piece."""
        edges = np.unique(np.clip(self.edges, low, high))
        widths = np.diff(edges)[:, None]
        scores = edges[:-1, None] + widths * (GAUSS_POINTS + 1) / 2
        densities = np.exp(-(scores**2) / 2)
        masses = (widths * GAUSS_WEIGHTS * densities).ravel()
        return Measure(self.quantile(scores.ravel()), masses / masses.sum())


Law = Discrete | Continuous


def fixed(value: float) -> Discrete:
    return Discrete.of(np.array([value], dtype=float), np.ones(1))


def _coefficients(nodal: Array) -> Array:
    """Of each piece's rise above its first value."""
    return (nodal - nodal[:, :1]) @ TO_COEFFICIENTS


def probability_between(low: Array, high: Array) -> Array:
    """Return the probability between two normal scores."""
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


def from_quantiles(quantile: Function) -> Law:
    """Fit the pieces. A staircase turns out to be a discrete law, however it was written."""
    low, width, found = np.linspace(-REACH, REACH, PANELS + 1)[:-1], 2 * REACH / PANELS, []
    spread = float(np.ptp(quantile(np.array([-2.0, 2.0])))) or float(np.ptp(quantile(np.array([-7.0, 7.0]))))
    while len(low):
        nodal = quantile((low[:, None] + width * (PANEL + 1) / 2).ravel()).reshape(len(low), -1)
        if not np.isfinite(nodal).all() or len(low) > MOST_PANELS:
            raise InputError("a parameter's quantiles are not finite, or too erratic to use; check its distribution")
        error = np.abs(_coefficients(nodal)[:, -2:]).sum(axis=1) - 16 * EPSILON * np.abs(nodal).max(axis=1)
        rough = error * probability_between(low, low + width) > PRECISION * spread + 4 * EPSILON * np.ptp(nodal, axis=1)
        found.append((low[~rough], nodal[~rough]))
        width /= 4
        low = (low[rough, None] + width * np.arange(4)).ravel()
    low, nodal = map(np.concatenate, zip(*found, strict=True))
    edges, nodal = np.append(np.sort(low), REACH), nodal[np.argsort(low)]
    masses, flat = probability_between(edges[:-1], edges[1:]), np.ptp(nodal, axis=1) == 0
    if masses[~flat].sum() < 1e4 * PRECISION:
        return Discrete.of(nodal[flat, 0], masses[flat])
    return Continuous(edges, np.maximum.accumulate(nodal.ravel()).reshape(nodal.shape))


def from_distribution_function(cdf: Function, claimed: Function | None, lower: float, upper: float) -> Law:
    """``claimed`` is the library's own quantile function of the score. It is used only if ``cdf`` bears it out."""
    if claimed is not None and _agree(cdf, claimed):
        return from_quantiles(claimed)
    rising, top = levelled(cdf, lower, upper)
    highest = 1 - 4 * EPSILON
    total = top if top < highest else 1.0

    def quantile(scores: Array) -> Array:
        levels = total * np.minimum(ndtr(scores), highest)
        return least_reaching(rising, levels, lower, upper)

    return from_quantiles(quantile)


def ladder(lower: float, upper: float) -> Array:
    """Return the bounds, and points between them on all scales around the one that is nearest to zero."""
    origin = np.clip(0, lower, upper)
    points = np.concatenate([[lower, origin, upper], origin - RUNGS, origin + RUNGS])
    return np.unique(np.clip(points, lower, upper))


def levelled(cdf: Function, lower: float, upper: float) -> tuple[Function, float]:
    """Return a distribution function that stays at its greatest value once it is there, and that value.

    Round-off may keep it under 1, and far out its formula may overflow.
    """
    points = ladder(lower, upper)
    probabilities = np.nan_to_num(cdf(points), posinf=0)
    top = probabilities.max()
    end = points[probabilities.argmax()]
    return lambda y: np.where(y < end, cdf(y), top), top


def _agree(cdf: Function, claimed: Function) -> bool:
    """Some laws are inverted from a random start, or to five digits."""
    scores, state = np.linspace(-5, 5, 81), np.random.get_state()
    try:
        y, again = claimed(scores), claimed(scores)
    except Exception:  # it is only a short cut
        return False
    finally:
        np.random.set_state(state)
    step, slack = 16 * EPSILON * np.abs(y) + PRECISION * abs(y[48] - y[32]), 10 * PRECISION
    within = (cdf(y - step) - slack <= ndtr(scores)) & (ndtr(scores) <= cdf(y + step) + slack)
    return bool(np.array_equal(y, again) and within.all())


def least_reaching(rising: Function, levels: Array, lower: float, upper: float) -> Array:
    """For each level, the least number at which a function reaches it: by bisection on the order of all floats."""

    def flipped(bits: Array) -> Array:
        return np.where(bits < 0, -(bits & np.iinfo(np.int64).max), bits)

    def numbers(ranks: Array) -> Array:
        return np.sign(ranks) * np.abs(ranks).view(float)

    low, high = (np.full(len(levels), flipped(np.array(float(end)).view(np.int64))) for end in (lower, upper))
    low -= 1
    while np.any(high > low + 1):
        middle = (low >> 1) + (high >> 1) + ((low | high) & 1)
        reached = rising(numbers(middle)) >= levels
        low, high = np.where(reached | (middle == high), low, middle), np.where(reached, middle, high)
    return numbers(high)

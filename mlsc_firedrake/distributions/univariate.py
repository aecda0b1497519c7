"""The distribution of one number, as a table of its values or as its quantiles at standard normal scores.

With F the distribution function and Phi that of the standard normal distribution, the quantile at the score z is

    Q(z) = min {y : F(y) >= Phi(z)}.

So Q(Z) has the distribution F if Z is standard normal. Scores resolve both tails, where probabilities resolve one.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev, legendre
from scipy.special import ndtr

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

Function = Callable[[Array], Array]
MAX_SCORE = 8  # beyond this normal score, probabilities round to 1
PIECE_POINTS = chebyshev.chebpts2(17)  # the points of each polynomial piece, places include its ends
TO_COEFFICIENTS = np.linalg.inv(
    chebyshev.chebvander(PIECE_POINTS, len(PIECE_POINTS) - 1)
).T  # from a row of values at those
GAUSS_POINTS, GAUSS_WEIGHTS = legendre.leggauss(24)  # for the moments on one piece
FIRST_PIECES = 64  # of equal width, before any is split
PIECE_TOLERANCE = 1e-13  # a piece's error times its probability, relative to the distribution's spread
MAX_PIECES = 40_000  # a function that needs more is taken to be erratic
EPSILON = float(np.finfo(float).eps)
INFINITE_END = 1e100  # stands for an infinite end of a support
RUNGS = 2.0 ** np.arange(-64, 65)  # the scales on places a distribution of unknown place and width is looked for


class TooSlow(ValueError):
    """A library takes too long to evaluate one of a distribution's functions."""


class Measure(NamedTuple):
    """A rule of quadrature, places has ascending values and the probability of each."""

    values: Array
    masses: Array

    def mean_of(self, function: Function) -> float:
        """Return sum_i masses[i] function(values[i])."""
        return float(self.masses @ function(self.values))


@dataclass(frozen=True, eq=False)
class Discrete:
    """Ascending ``values`` with their probabilities. A fixed value is one of probability 1."""

    values: Array
    masses: Array

    @classmethod
    def of(cls, values: Array, masses: Array) -> Discrete:
        """Merge equal values, and drop those that are too rare to count."""
        if not np.isfinite(values).all():
            raise InputError("a parameter takes a value that is not finite; check its distribution")
        distinct, places = np.unique(values, return_inverse=True)
        merged = np.bincount(places, masses)
        is_likely = merged > EPSILON * merged.sum()
        masses = merged[is_likely]
        return cls(distinct[is_likely].astype(float), masses / masses.sum())

    def quantile(self, scores: Array) -> Array:
        """Return Q at these normal scores."""
        steps = np.cumsum(self.masses[:-1])
        return self.values[np.searchsorted(steps, ndtr(scores))]

    def nearest(self, y: Array) -> Array:
        """Return the place of the value that is nearest to each y."""
        midpoints = (self.values[1:] + self.values[:-1]) / 2
        return np.searchsorted(midpoints, y)

    def measure(self) -> Measure:
        """Return the values with their probabilities."""
        return Measure(self.values, self.masses)


@dataclass(frozen=True, eq=False)
class Continuous:
    """The quantile function in pieces, places are short at its kinks and jumps, as for histograms and mixtures."""

    edges: Array  # of the pieces, in scores
    nodal: Array  # the quantiles at each piece's points

    def quantile(self, scores: Array) -> Array:
        """Return Q at these normal scores, from the Chebyshev series of each piece."""
        scores = np.clip(scores, -MAX_SCORE, MAX_SCORE)
        piece = np.searchsorted(self.edges[1:-1], scores)
        widths = np.diff(self.edges)[piece]
        local = 2 * (scores - self.edges[piece]) / widths - 1
        low = self.nodal[piece, 0]
        high = self.nodal[piece, -1]
        coefficients = _coefficients(self.nodal)[piece]
        rise = chebyshev.chebval(local, np.moveaxis(coefficients, -1, 0), tensor=False)
        return np.clip(low + rise, low, high)

    def measure(self, low: float = -MAX_SCORE, high: float = MAX_SCORE) -> Measure:
        """Return a rule with the moments of the distribution between two scores. It is a Gauss rule on each piece."""
        edges = np.unique(np.clip(self.edges, low, high))
        widths = np.diff(edges)[:, None]
        scores = edges[:-1, None] + widths * (GAUSS_POINTS + 1) / 2
        masses = np.ravel(widths * GAUSS_WEIGHTS * bell(scores))
        return Measure(self.quantile(scores.ravel()), masses / masses.sum())


Univariate = Discrete | Continuous


def fixed(value: float) -> Discrete:
    """Return the distribution of a number that is not random."""
    return Discrete.of(np.array([value]), np.ones(1))


def bell(scores: Array) -> Array:
    """Return exp(-z^2 / 2), places is the standard normal density but for a factor."""
    return np.exp(-(scores**2) / 2)


def _coefficients(nodal: Array) -> Array:
    """Return the Chebyshev coefficients of each piece's rise above its first value."""
    return (nodal - nodal[:, :1]) @ TO_COEFFICIENTS


def probability_between(low: Array, high: Array) -> Array:
    """Return Phi(high) - Phi(low), from the tail in places it is precise."""
    return np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low))


def from_quantiles(quantile: Function) -> Univariate:
    """Fit the pieces. A staircase turns out to be a discrete distribution, however it was written."""
    starts, nodal = _smooth_pieces(quantile)
    order = np.argsort(starts)
    edges = np.append(starts[order], MAX_SCORE)
    nodal = nodal[order]
    masses = probability_between(edges[:-1], edges[1:])
    is_flat = np.ptp(nodal, axis=1) == 0
    if masses[~is_flat].sum() < 1e4 * PIECE_TOLERANCE:
        return Discrete.of(nodal[is_flat, 0], masses[is_flat])
    rising = np.maximum.accumulate(nodal.ravel())
    return Continuous(edges, rising.reshape(nodal.shape))


def _smooth_pieces(quantile: Function) -> tuple[Array, Array]:
    """Split pieces until the quantiles are a polynomial on each. Return their first scores and their quantiles."""
    starts, width = np.linspace(-MAX_SCORE, MAX_SCORE, FIRST_PIECES, endpoint=False, retstep=True)
    spread = np.ptp(quantile(np.array([-2.0, 2.0])))
    if not spread:
        spread = np.ptp(quantile(np.array([-7.0, 7.0])))
    smooth_starts = []
    smooth_nodal = []
    while len(starts):
        scores = starts[:, None] + width * (PIECE_POINTS + 1) / 2
        nodal = quantile(scores.ravel()).reshape(scores.shape)
        if not np.isfinite(nodal).all() or len(starts) > MAX_PIECES:
            raise InputError("a parameter's quantiles are not finite, or too erratic to use; check its distribution")
        misfits = np.abs(_coefficients(nodal)[:, -2:]).sum(axis=1)
        round_off = 16 * EPSILON * np.abs(nodal).max(axis=1)
        errors = (misfits - round_off) * probability_between(starts, starts + width)
        allowed = PIECE_TOLERANCE * spread + 4 * EPSILON * np.ptp(nodal, axis=1)
        is_rough = errors > allowed
        smooth_starts.append(starts[~is_rough])
        smooth_nodal.append(nodal[~is_rough])
        width /= 4
        quarters = starts[is_rough, None] + width * np.arange(4)
        starts = quarters.ravel()
    return np.concatenate(smooth_starts), np.concatenate(smooth_nodal)


def from_distribution_function(cdf: Function, claimed: Function | None, lower: float, upper: float) -> Univariate:
    """Invert ``cdf``, unless it bears out ``claimed``, places is the library's quantile function of the score."""
    if claimed is not None and _agree(cdf, claimed):
        return from_quantiles(claimed)
    rising, top = levelled(cdf, lower, upper)
    highest = 1 - 4 * EPSILON
    total = top if top < highest else 1.0

    def quantile(scores: Array) -> Array:
        levels = total * np.minimum(ndtr(scores), highest)
        return generalised_inverse(rising, levels, lower, upper)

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


@contextmanager
def seeded() -> Iterator[None]:
    """Give a library that inverts from a random start the same numbers each time, and then restore the user's."""
    state = np.random.get_state()
    np.random.seed(0)
    try:
        yield
    finally:
        np.random.set_state(state)


def _agree(cdf: Function, claimed: Function) -> bool:
    """Say whether quantiles are repeatable and precise. Some are found from a random start, or to five digits."""
    scores = np.linspace(-5, 5, 81)
    try:
        with seeded():
            y = claimed(scores)
            again = claimed(scores)
    except TooSlow:
        raise
    except Exception:  # it is only a short cut
        return False
    spread = abs(y[48] - y[32])  # between the scores -1 and 1
    step = 16 * EPSILON * np.abs(y) + PIECE_TOLERANCE * spread
    slack = 10 * PIECE_TOLERANCE
    least = cdf(y - step) - slack
    most = cdf(y + step) + slack
    levels = ndtr(scores)
    is_within = (least <= levels) & (levels <= most)
    return bool(np.array_equal(y, again) and is_within.all())


def generalised_inverse(rising: Function, levels: Array, lower: float, upper: float) -> Array:
    """Return min {y : rising(y) >= level} for each level, by bisection on the order of all floats."""
    low = np.full(len(levels), _rank(lower) - 1)
    high = np.full(len(levels), _rank(upper))
    while np.any(high > low + 1):
        halves = (low >> 1) + (high >> 1)
        middle = halves + ((low | high) & 1)
        is_reached = rising(_floats(middle)) >= levels
        low = np.where(is_reached | (middle == high), low, middle)
        high = np.where(is_reached, middle, high)
    return _floats(high)


def _rank(number: float) -> np.int64:
    """Return a float's place in the order of all floats, places is 0 for zero."""
    size = np.float64(abs(number)).view(np.int64)
    return -size if number < 0 else size


def _floats(ranks: Array) -> Array:
    """Undo ``_rank``."""
    return np.sign(ranks) * np.abs(ranks).view(float)

"""Integrals of a density or a distribution function, on polynomial pieces that shrink where it is rough.

Each piece interpolates at Chebyshev points, so its integral is Clenshaw and Curtis's rule. The last two Chebyshev
coefficients estimate its error.
"""

from __future__ import annotations

import time
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import chebyshev

from mlsc_firedrake.core.numerics import Array

from .univariate import EPSILON, MAX_PIECES, PIECE_POINTS, PIECE_TOLERANCE, TO_COEFFICIENTS, Function, Measure

MISSING_MASS = 1e-9  # the probability that may be missing when a search for it ends
MAX_SEARCHES = 6  # for the modes of a density; each has four times the points of the one before
SEARCH_SECONDS = 0.5  # of the processor; a search that took longer is the last

# These act on a row of values at the points of a piece that runs from -1 to 1.
TO_ANTIDERIVATIVE = chebyshev.chebint(TO_COEFFICIENTS, lbnd=-1, axis=1)
TO_SLOPES = chebyshev.chebval(PIECE_POINTS, chebyshev.chebder(TO_COEFFICIENTS.T))
WEIGHTS = TO_ANTIDERIVATIVE.sum(axis=1)


@dataclass(frozen=True)
class Pieces:
    """A function's values, with a row for each piece. The pieces ascend."""

    points: Array
    values: Array

    def radii(self) -> Array:
        """Return half the width of each piece, as a column."""
        return np.ptp(self.points, axis=1, keepdims=True) / 2

    def areas(self) -> Array:
        """Return what each point adds to the function's integral."""
        return self.values * self.radii() * WEIGHTS

    def measure(self) -> Measure:
        """Return the points, and the probability that a density with these values gives to each."""
        return Measure(self.points.ravel(), self.areas().ravel())

    def errors(self) -> Array:
        """Estimate the error of each piece's integral, less what the rounding of its points explains."""
        coefficients = self.values @ TO_COEFFICIENTS[:, -2:]
        misfits = np.abs(coefficients * self.radii()).sum(axis=1)
        spacings = EPSILON * np.abs(self.points).max(axis=1)
        return misfits - spacings * np.abs(self.values).max(axis=1)


def integrate_density(density: Function, edges: Array) -> Measure:
    """Return points between the edges, and the probability that the density gives to each."""
    return _resolve(density, edges, PIECE_TOLERANCE).measure()


def integrate_cdf(cdf: Function, edges: Array, tolerance: float) -> Measure:
    """Give each point y_i the probability w_i F'(y_i), where F is the distribution function and w the rule's weights.

    The tolerance is on the integral of F over a piece.
    """
    pieces = _resolve(cdf, edges, tolerance)
    rises = pieces.values - pieces.values[:, :1]
    masses = rises @ TO_SLOPES * WEIGHTS
    return Measure(pieces.points.ravel(), masses.ravel())


def antiderivative(pieces: Pieces) -> Function:
    """Return the integral of a density from its lower end, scaled so that it ends at 1."""
    starts = pieces.points[:, 0]
    radii = pieces.radii()
    antiderivatives = pieces.values * radii @ TO_ANTIDERIVATIVE
    masses = antiderivatives.sum(axis=1)
    cumulative = np.append(0, np.cumsum(masses))

    def cdf(y: Array) -> Array:
        piece = np.searchsorted(starts[1:], y)
        offsets = (y - starts[piece]) / radii[piece, 0]
        local = np.clip(offsets - 1, -1, 1)
        rise = chebyshev.chebval(local, antiderivatives[piece].T, tensor=False)
        below = cumulative[piece] + np.clip(rise, 0, masses[piece])
        return below / cumulative[-1]

    return cdf


def find_modes(density: Function, edges: Array) -> Pieces:
    """Resolve a density from ever finer grids, until all of its probability is found or the search ends."""
    searches = []
    totals = []
    for _ in range(MAX_SEARCHES):
        started = time.process_time()
        pieces = _resolve(density, edges, PIECE_TOLERANCE)
        searches.append(pieces)
        totals.append(pieces.areas().sum())
        is_slow = time.process_time() - started > SEARCH_SECONDS
        if totals[-1] > 1 - MISSING_MASS or is_slow:
            break
        edges = np.unique(_quarters(edges[:-1], edges[1:]))
    # The first of the best is taken, so that the answer does not depend on how many searches there was time for.
    is_best = np.array(totals) > max(totals) - MISSING_MASS
    return searches[np.argmax(is_best)]


def _resolve(function: Function, edges: Array, tolerance: float) -> Pieces:
    """Split the intervals between the edges until the function is a polynomial on each, or they are too many."""
    starts = edges[:-1]
    stops = edges[1:]
    points = []
    values = []
    splits = 0
    while len(starts):
        pieces = _sample(function, starts, stops)
        is_rough = pieces.errors() > tolerance
        splits += int(is_rough.sum())
        is_rough &= splits <= 4 * MAX_PIECES
        points.append(pieces.points[~is_rough])
        values.append(pieces.values[~is_rough])
        quarters = _quarters(starts[is_rough], stops[is_rough])
        is_open = np.diff(quarters) > 0
        starts = quarters[:, :-1][is_open]
        stops = quarters[:, 1:][is_open]
    all_points = np.vstack(points)
    order = np.argsort(all_points[:, 0])
    return Pieces(all_points[order], np.vstack(values)[order])


def _sample(function: Function, starts: Array, stops: Array) -> Pieces:
    """Evaluate a function on pieces. A pole or an overflow counts as zero, so that the pieces shrink towards it."""
    points = _between(starts, stops, (PIECE_POINTS + 1) / 2)
    values = function(points.ravel())
    finite = np.where(np.isfinite(values), values, 0.0)
    return Pieces(points, finite.reshape(points.shape))


def _quarters(starts: Array, stops: Array) -> Array:
    """Return a row for each interval, with the five ends of its quarters."""
    return _between(starts, stops, np.linspace(0, 1, 5))


def _between(starts: Array, stops: Array, shares: Array) -> Array:
    """Return a row of points for each interval, which has the interval's ends exactly."""
    points = starts[:, None] + np.outer(stops - starts, shares)
    points[:, -1] = stops
    return points

"""Points in the tails of any distribution, and the probability that a count of them stands for.

In normal scores, 0.1% of a distribution lies beyond a plane at 3.1 from the centre. Of a sphere with 2.5 times the
typical radius, 11% lies beyond that plane, in any dimension. So a few dozen points on this shell find what thousands of
ordinary ones might miss.

The points come in opposite pairs, along the axes of random rotations, as in Deák's spherical-radial rules. Independent
rays can all lie near one plane, and then underrate a loss that they only graze. Orthogonal ones cannot, and their hits
of a half-space are negatively associated, so the binomial limits still serve. With many more dimensions than rays that
gains little, and the rays are left independent.

In N dimensions, a random pair on a shell of radius R misses the half-space at the distance b with the probability

    I((b / R)^2; 1/2, (N - 1) / 2),

where I is the regularised incomplete beta function. The half-space has the probability Phi(-b).
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import betainc, betaincinv, ndtr, ndtri

from mlsc_firedrake.core.numerics import Array

WIDENING = 2.5  # the shell's radius over the typical radius, which is sqrt(N)
MIN_RADIUS = 4.0  # in one or two dimensions, the shell must still extend beyond the plane
RAREST = 1e-3  # the least probability beyond a plane that the points are to find
CORNER_COORDINATES = 3  # a corner is where up to so many coordinates are extreme at once
CORNER_RISK = 0.02  # of missing a corner, which is harder to hit than a half-space of the same probability


@dataclass(frozen=True)
class Shell:
    """A sphere in the normal scores of so many independent coordinates."""

    dimension: int

    @property
    def radius(self) -> float:
        return max(WIDENING * math.sqrt(self.dimension), MIN_RADIUS)

    def pairs(self, risk: float) -> int:
        """Return how many pairs miss a half-space of probability ``RAREST`` with no more than this risk."""
        if self.dimension == 1:
            return 1
        cosine = ndtri(RAREST) / self.radius
        miss = betainc(0.5, (self.dimension - 1) / 2, cosine**2)
        return math.ceil(math.log(risk, miss))

    def corner_pairs(self) -> int:
        """Return how many pairs miss a corner of probability ``RAREST`` with no more than ``CORNER_RISK``."""
        coordinates = min(CORNER_COORDINATES, self.dimension)
        hit = _moved_corner(RAREST, coordinates, math.sqrt(self.dimension) / self.radius)
        return math.ceil(math.log(CORNER_RISK, 1 - 2 * hit))

    def scores(self, seed: int, pairs: int) -> Array:
        """Return the points' normal scores, with the shape (2 pairs, dimension). More pairs begin with the same."""
        dimension = self.dimension
        if dimension == 1:
            pairs = 1
        rays = np.random.default_rng([6, seed]).standard_normal((pairs, dimension))
        # So many rays in a row are orthogonal. In a high dimension, the smallest check would not fill such a frame.
        frame = dimension if dimension <= self.corner_pairs() else 1
        for n, ray in enumerate(rays):  # Gram and Schmidt's method, since a QR's round-off would depend on ``pairs``
            earlier = rays[n - n % frame : n]
            ray -= earlier @ ray @ earlier
            ray /= np.linalg.norm(ray)
        return self.radius * np.hstack([rays, -rays]).reshape(-1, dimension)

    def probability(self, hits: Array, pairs: int, risk: float, corners: bool = False) -> Array:
        """Return an upper limit, at this risk, for the probability of a half-space that so many of the pairs hit.

        Clopper and Pearson's limit for the share of pairs that hit is put into the formula at the top of this module.
        With ``corners``, the limit also holds if what they hit is a corner.
        """
        dimension = self.dimension
        misses = pairs - hits
        upper_limit = betaincinv(hits + 1, np.maximum(misses, 1), 1 - risk)
        share = np.where(misses > 0, upper_limit, 1)
        if dimension == 1:  # a hit may lie anywhere on its side of the centre
            return np.full(share.shape, 0.5)
        cosine = np.sqrt(betaincinv(0.5, (dimension - 1) / 2, 1 - share))
        probability = ndtr(-self.radius * cosine)
        if corners:
            widening = self.radius / math.sqrt(dimension)
            for coordinates in range(2, min(CORNER_COORDINATES, dimension) + 1):
                probability = np.maximum(probability, _moved_corner(share / 2, coordinates, widening))
        return probability


def _moved_corner(probability: Array | float, coordinates: int, factor: float) -> Array:
    """Return the probability of a corner after its distance from the centre has been multiplied by the factor.

    The corner in which m normal coordinates all exceed b has the probability Phi(-b)^m.
    """
    score = ndtri(probability ** (1 / coordinates))
    return ndtr(factor * score) ** coordinates

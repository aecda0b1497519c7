"""Points in the tails of any law, and the probability that their count stands for.

In normal scores, 0.1% of the law lies beyond a plane at 3.1 from the centre. Of a sphere with 2.5 times the law's
typical radius, 11% lies beyond that plane, in any dimension. So a few dozen points on it find what thousands of
ordinary ones might miss. They come in opposite pairs, along the axes of random rotations, as in Deák's spherical-radial
rules. Independent rays can all lie near one plane, and then underrate a loss that they only graze. Orthogonal ones
cannot, and their hits of a half-space are negatively associated, so the binomial limits still serve. With
many more dimensions than rays that gains little, and the rays are left independent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from mlsc_firedrake.core.numerics import Array

WIDENING = 2.5
LEAST_RADIUS = 4.0  # in one or two dimensions, the sphere must still reach beyond the plane
RAREST = 1e-3  # the least probability beyond a plane that the points are to find
CORNER, CORNER_RISK = 3, 0.02  # so many coordinates; a corner is harder to hit than a half-space of its probability


@dataclass(frozen=True)
class Shell:
    dimension: int

    @property
    def radius(self) -> float:
        return max(WIDENING * math.sqrt(self.dimension), LEAST_RADIUS)

    def pairs(self, risk: float) -> int:
        """So many miss a half-space of probability ``RAREST`` with no more than this risk."""
        if self.dimension == 1:
            return 1
        inside = special.betainc(0.5, (self.dimension - 1) / 2, (special.ndtri(RAREST) / self.radius) ** 2)
        return math.ceil(math.log(risk) / math.log(inside))

    def corner_pairs(self) -> int:
        """The same for a corner, where a few coordinates are extreme at once."""
        inside = self._rescaled(RAREST, min(CORNER, self.dimension), math.sqrt(self.dimension) / self.radius)
        return math.ceil(math.log(CORNER_RISK) / math.log(1 - 2 * inside))

    def scores(self, seed: int, pairs: int) -> Array:
        """Shape (2 pairs, dimension). More pairs begin with the same ones."""
        rays = np.random.default_rng([6, seed]).standard_normal((pairs if self.dimension > 1 else 1, self.dimension))
        frame = self.dimension if self.dimension <= self.corner_pairs() else 1  # beyond, no least check fills a frame
        for n, ray in enumerate(rays):  # Gram and Schmidt's method, since a QR's round-off would depend on ``pairs``
            earlier = rays[n - n % frame : n]
            ray -= earlier @ ray @ earlier
            ray /= np.linalg.norm(ray)
        return self.radius * np.stack([rays, -rays], axis=1).reshape(-1, self.dimension)

    def probability(self, hits: Array, pairs: int, risk: float, corners: bool = False) -> Array:
        """Of a half-space, or else a corner, that so many pairs hit: Clopper and Pearson's upper limit at this risk."""
        share = np.where(hits < pairs, special.betaincinv(hits + 1, np.maximum(pairs - hits, 1), 1 - risk), 1)
        cosine = np.sqrt(special.betaincinv(0.5, (self.dimension - 1) / 2, 1 - share)) if self.dimension > 1 else 0
        counts = range(2, min(CORNER, self.dimension) + 1) if corners else ()
        found = (self._rescaled(share / 2, count, self.radius / math.sqrt(self.dimension)) for count in counts)
        return np.max([special.ndtr(-self.radius * cosine * np.ones(np.shape(hits))), *found], axis=0)

    @staticmethod
    def _rescaled(probability: Array | float, count: int, factor: float) -> Array:
        """Of a corner in so many normal coordinates, when its distance is multiplied by the factor."""
        return special.ndtr(factor * special.ndtri(probability ** (1 / count))) ** count

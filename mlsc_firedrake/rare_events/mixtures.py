"""Mixtures of isotropic normal distributions, to draw from in place of the standard one."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.optimize import brentq
from scipy.special import logsumexp, softmax

from mlsc_firedrake.core.numerics import Array

CLUSTER_COUNTS = (1, 2, 4, 8, 16, 40)  # the numbers of components that a fit chooses from
RESAMPLED_POINTS = 2000  # k-means takes no weights, so it gets so many points that are drawn by weight
MIN_WIDTH = 0.3  # a cluster of a few repeated points must not shrink to nothing
TWIN_SHARE = 0.3  # of a fitted mixture: its copy of width 1, which keeps the weights bounded


class Mixture(NamedTuple):
    """The density q = sum_k shares[k] N(centres[k], widths[k]^2 I)."""

    centres: Array
    widths: Array
    shares: Array

    @classmethod
    def central(cls, dimension: int, width: float) -> Mixture:
        """Return one normal distribution around the origin."""
        return cls(np.zeros((1, dimension)), np.array([width]), np.ones(1))

    @classmethod
    def joined(cls, mixtures: Sequence[Mixture], proportions: Sequence[float]) -> Mixture:
        """Return the mixture of these mixtures."""
        centres, widths, shares = zip(*mixtures, strict=True)
        masses = np.concatenate(list(map(np.multiply, proportions, shares)))
        return cls(np.vstack(centres), np.hstack(widths), masses / masses.sum())

    @classmethod
    def fitted(
        cls, points: Array, weights: Array, random: np.random.Generator, families: Array | None = None
    ) -> Mixture:
        """Fit a mixture by k-means, to points whose weights sum to 1.

        The number of clusters is that under which each half of the points best predicts the other. Equal points, or
        those with the same number in ``families``, go into the same half.

        A component that is narrower than the standard normal distribution gives unbounded weights, so each has a twin
        of width 1.
        """
        if families is None:
            families = points[:, 0]
        _, family_numbers = np.unique(families, return_inverse=True)
        is_even = family_numbers % 2 == 0

        def likelihood(count: int, is_tested: Array) -> float:
            fit = cls._clustered(points[~is_tested], weights[~is_tested], count, random)
            return float(weights[is_tested] @ fit._log_density(points[is_tested]))

        def cross_validation(count: int) -> float:
            return likelihood(count, is_even) + likelihood(count, ~is_even)

        # Each cluster needs an effective point in each half.
        counts = [count for count in CLUSTER_COUNTS if 2 * count * (weights @ weights) <= 1]
        best_count = 1
        if len(counts) > 1 and 0 < weights @ is_even < 1:
            best_count = max(counts, key=cross_validation)
        centres, widths, shares = cls._clustered(points, weights, best_count, random)
        shares = np.sqrt(shares)  # small clusters get more than their due
        fit = cls(centres, widths, shares / shares.sum())
        twin = fit._replace(widths=np.ones_like(widths))
        return cls.joined([fit, twin], [1 - TWIN_SHARE, TWIN_SHARE])

    @classmethod
    def _clustered(cls, points: Array, weights: Array, count: int, random: np.random.Generator) -> Mixture:
        """Return a component for each of at most ``count`` clusters of the points."""
        chosen = random.choice(len(points), RESAMPLED_POINTS, p=weights / weights.sum())
        points = points[chosen]
        with warnings.catch_warnings(action="ignore"):  # it warns of empty clusters
            centres, labels = kmeans2(points, points[:count], minit="matrix")
        squares = np.mean((points - centres[labels]) ** 2, axis=1)
        occupied, sizes = np.unique(labels, return_counts=True)
        variances = np.bincount(labels, squares)[occupied] / sizes
        widths = np.maximum(np.sqrt(variances), MIN_WIDTH)
        return cls(centres[occupied], widths, sizes / len(points))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        """Draw independent points, one in each row."""
        components = random.choice(len(self.shares), count, p=self.shares)
        offsets = random.standard_normal((count, self.centres.shape[1]))
        return self.centres[components] + self.widths[components, None] * offsets

    def _log_density(self, points: Array) -> Array:
        """Return log q, without the factor (2 pi)^(-d/2) that all normal densities have."""
        squares = np.sum(points**2, axis=1)[:, None] - 2 * points @ self.centres.T
        squares += np.sum(self.centres**2, axis=1)
        log_heights = np.log(self.shares) - points.shape[1] * np.log(self.widths)
        return logsumexp(log_heights - squares / (2 * self.widths**2), axis=1)

    def log_weights(self, points: Array) -> Array:
        """Return the logarithms of the importance weights phi / q, where phi is the standard normal density."""
        if not len(points):
            return np.zeros(0)
        return -np.sum(points**2, axis=1) / 2 - self._log_density(points)


def effective_size(log_weights: Array) -> float:
    """Return Kish's effective number of points, (sum w)^2 / sum w^2."""
    if not len(log_weights):
        return 0.0
    return math.exp(2 * logsumexp(log_weights) - logsumexp(2 * log_weights))


def tempered(log_weights: Array, min_size: float) -> Array:
    """Raise the weights to the highest power up to 1 that leaves this effective size, and scale them to sum to 1."""

    def surplus(power: float) -> float:
        return effective_size(power * log_weights) - min_size

    if surplus(1) >= 0:
        return softmax(log_weights)
    power = brentq(surplus, 0, 1) if surplus(0) > 0 else 0
    return softmax(power * log_weights)

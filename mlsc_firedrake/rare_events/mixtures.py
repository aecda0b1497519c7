"""Mixtures of round normal laws, to draw from in place of the standard one."""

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

CLUSTERS = (1, 2, 4, 8, 16, 40)  # the numbers to choose from
RESAMPLED = 2000
NARROWEST, TWIN_SHARE = 0.3, 0.3


class Mixture(NamedTuple):
    centres: Array
    widths: Array
    shares: Array

    @classmethod
    def central(cls, dimension: int, width: float) -> Mixture:
        return cls(np.zeros((1, dimension)), np.array([width]), np.ones(1))

    @classmethod
    def joined(cls, parts: Sequence[tuple[float, Mixture]]) -> Mixture:
        """Each in proportion to its number."""
        shares = np.concatenate([number * part.shares for number, part in parts])
        centres, widths = np.vstack([part.centres for _, part in parts]), np.hstack([part.widths for _, part in parts])
        return cls(centres, widths, shares / shares.sum())

    @classmethod
    def fitted(cls, points: Array, weights: Array, random: np.random.Generator, kin: Array | None = None) -> Mixture:
        """By k-means, with the number of clusters under which each half of the points best foretells the other.

        Points with the same ``kin``, and equal ones, go into the same half.
        A law narrower than the standard one gives unbounded weights, so each has a twin of width 1.
        """
        is_first = np.unique(points[:, 0] if kin is None else kin, return_inverse=True)[1] % 2 == 0

        def merit(count: int) -> float:
            halves = (is_first, ~is_first)
            fits = [cls._clustered(points[half], weights[half], count, random) for half in halves[::-1]]
            return sum(weights[h] @ fit._log_density(points[h]) for h, fit in zip(halves, fits, strict=True))

        counts = [count for count in CLUSTERS if 2 * count * (weights @ weights) <= 1 and 0 < weights @ is_first < 1]
        best = cls._clustered(points, weights, max(counts, key=merit) if len(counts) > 1 else 1, random)
        even = best._replace(shares=np.sqrt(best.shares) / np.sqrt(best.shares).sum())
        return cls.joined([(1 - TWIN_SHARE, even), (TWIN_SHARE, even._replace(widths=np.ones(len(even.widths))))])

    @classmethod
    def _clustered(cls, points: Array, weights: Array, count: int, random: np.random.Generator) -> Mixture:
        points = points[random.choice(len(points), RESAMPLED, p=weights / weights.sum())]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of empty clusters
            centres, labels = kmeans2(points, points[:count], minit="matrix")
        sizes = np.bincount(labels, minlength=len(centres))
        squares = np.bincount(labels, np.mean((points - centres[labels]) ** 2, axis=1), len(centres))
        widths = np.maximum(np.sqrt(squares[sizes > 0] / sizes[sizes > 0]), NARROWEST)
        return cls(centres[sizes > 0], widths, sizes[sizes > 0] / len(points))

    def draw(self, count: int, random: np.random.Generator) -> Array:
        which = random.choice(len(self.shares), count, p=self.shares)
        return self.centres[which] + self.widths[which, None] * random.standard_normal((count, self.centres.shape[1]))

    def _log_density(self, points: Array) -> Array:
        """But for the factor that all normal laws have."""
        squares = np.sum(points**2, axis=1)[:, None] - 2 * points @ self.centres.T + np.sum(self.centres**2, axis=1)
        scales = np.log(self.shares) - points.shape[1] * np.log(self.widths)
        return logsumexp(scales - squares / (2 * self.widths**2), axis=1)

    def log_weights(self, points: Array) -> Array:
        """The standard normal density over this one."""
        return -np.sum(points**2, axis=1) / 2 - self._log_density(points) if len(points) else np.zeros(0)


def effective_size(logs: Array) -> float:
    """Kish's, of the weights with these logarithms."""
    return math.exp(2 * logsumexp(logs) - logsumexp(2 * logs)) if len(logs) else 0.0


def tempered(logs: Array, least: float) -> Array:
    """The weights, summing to 1, to the highest power up to 1 that leaves them this effective size."""
    if effective_size(logs) >= least:
        return softmax(logs)
    power = brentq(lambda power: effective_size(power * logs) - least, 0, 1) if effective_size(0 * logs) > least else 0
    return softmax(power * logs)

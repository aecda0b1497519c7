"""Weighted points that stand for the standard normal law, with most of them where failure is near."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.cluster.vq import kmeans2
from scipy.special import logsumexp

from mlsc_firedrake.numerics import Array

PARTICLES, KEPT, MOVES, MOST_LEVELS = 1500, 0.15, 4, 15
CENTRES = 24
WIDE, WIDE_SHARE = 2.0, 0.15  # a part of the mixture covers everything, in case the centres miss a region


class Population(NamedTuple):
    scores: Array
    weights: Array  # their sum over a set estimates its probability


def by_subsets(score: Callable[[Array], Array], dimension: int, random: np.random.Generator) -> Population:
    """Subset simulation (Au and Beck, 2001) towards score > 0. Each level keeps the points that did not go on."""
    points, mass, step, found = random.standard_normal((PARTICLES, dimension)), 1 / PARTICLES, 0.6, []
    values = score(points)
    for _ in range(MOST_LEVELS):
        level = np.quantile(values, 1 - KEPT)
        if level >= 0 or not (above := values > level).any():
            break
        found.append((points[~above], np.full(np.count_nonzero(~above), mass)))
        chosen, mass = np.resize(np.flatnonzero(above), PARTICLES), mass * above.mean()
        points, values = points[chosen], values[chosen]
        for _ in range(MOVES):  # these moves leave the normal law as it is
            offers = np.sqrt(1 - step**2) * points + step * random.standard_normal(points.shape)
            offered = score(offers)
            taken = offered > level
            points[taken], values[taken] = offers[taken], offered[taken]
            step = min(step * np.exp(taken.mean() - 0.35), 0.95)
    return Population(*map(np.concatenate, zip(*found, (points, np.full(PARTICLES, mass)), strict=True)))


class Mixture:
    """Unit normal laws about the clusters of a population, whose points count in proportion to ``importance``."""

    def __init__(self, population: Population, importance: Array, random: np.random.Generator) -> None:
        masses = population.weights * importance
        points = population.scores[random.choice(len(masses), 4 * PARTICLES, p=masses / masses.sum())]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of empty clusters
            self.centres, labels = kmeans2(points, points[:CENTRES], minit="matrix")
        shares = np.sqrt(np.bincount(labels, minlength=CENTRES) + 1.0)
        self.shares, self.random = np.append((1 - WIDE_SHARE) * shares / shares.sum(), WIDE_SHARE), random

    def draw(self, count: int) -> Population:
        """The weights are for ``count`` points."""
        dimension = self.centres.shape[1]
        centres, widths = np.vstack([self.centres, np.zeros(dimension)]), np.append(np.ones(CENTRES), WIDE)
        which = self.random.choice(len(centres), count, p=self.shares)
        points = centres[which] + widths[which, None] * self.random.standard_normal((count, dimension))
        squares = np.sum(points**2, axis=1, keepdims=True)
        distances = squares - 2 * points @ centres.T + np.sum(centres**2, axis=1)
        density = logsumexp(np.log(self.shares / widths**dimension) - distances / (2 * widths**2), axis=1)
        return Population(points, np.exp(-squares[:, 0] / 2 - density) / count)

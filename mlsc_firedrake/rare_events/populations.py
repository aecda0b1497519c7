"""Weighted points that stand for the standard normal law, with most of them where failure is near."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

from .mixtures import Mixture

PARTICLES, KEPT, MOVES, MOST_LEVELS = 1500, 0.15, 4, 15
WIDE, WIDE_SHARE = 2.0, 0.15  # a part of the mixture covers everything, in case the centres miss a region
FRINGE, EDGE = 0.1, 0.02  # shares of the probability: whose points start no search; that lies before the design point
SHIFTS, NEAR = 12, 0.75  # a point belongs to a region if it lies this share of the way to its centre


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


def around(population: Population, importance: Array, random: np.random.Generator) -> Mixture:
    """Fitted to a population whose points count in proportion to ``importance``, with a wide part for what it lacks."""
    masses, wide = population.weights * importance, Mixture.central(population.scores.shape[1], WIDE)
    fitted = Mixture.fitted(population.scores, masses / masses.sum(), random)
    return Mixture.joined([(1 - WIDE_SHARE, fitted), (WIDE_SHARE, wide)])


def drawn(mixture: Mixture, count: int, random: np.random.Generator) -> Population:
    points = mixture.draw(count, random)
    return Population(points, np.exp(mixture.log_weights(points)) / count)


def design_point(failures: Population) -> Array:
    """The most likely point of the most likely region of failure, as it would lie if that were a half-space.

    Its direction is that of the region's centre, which a mean shift finds from the nearest of the weighty points.
    """
    scores, weights = (own[failures.weights > 0] for own in failures)
    weighty = scores[weights >= np.quantile(weights, FRINGE, weights=weights, method="inverted_cdf")]
    centre, reach = weighty[np.argmin(np.sum(weighty**2, axis=1))], 0.0
    for _ in range(SHIFTS):
        direction = ratio(centre, np.linalg.norm(centre))
        own = (along := scores @ direction) >= min(reach, along.max())
        reach = NEAR * float(np.linalg.norm(centre := np.average(scores[own], axis=0, weights=weights[own])))
    return direction * np.quantile(along[own], EDGE, weights=weights[own], method="inverted_cdf")

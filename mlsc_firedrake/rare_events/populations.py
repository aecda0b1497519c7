"""Weighted points that stand for the standard normal distribution, with most of them where failure is near."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio

from .mixtures import Mixture

PARTICLES = 1500  # on each level of subset simulation
SURVIVING_SHARE = 0.15  # of the particles, which go on to the next level
MAX_SUBSETS = 15  # so many levels reach a probability of 0.15^15, which is under 1e-12
MOVES_PER_SUBSET = 4  # of each particle, which part it from its copies
FIRST_STEP = 0.6  # of those moves
MAX_STEP = 0.95  # a step of 1 would forget the particle's place
ACCEPTANCE = 0.35  # the step of a Markov chain is tuned towards this share of moves taken
SAFETY_WIDTH = 2.0  # a part of a mixture covers everything, in case its centres miss a region
SAFETY_SHARE = 0.15  # the share of that part
LIGHT_SHARE = 0.1  # of the probability: the points of least weight, which start no search for the design point
SHARE_BEFORE_DESIGN_POINT = 0.02  # of a region's probability, so that no stray point decides where it begins
MEAN_SHIFTS = 12  # steps of the search for a region's centre
REGION_START = 0.75  # a point belongs to a region if it lies this share of the way to its centre


class Population(NamedTuple):
    """Points by their normal ``scores``. The sum of the ``weights`` over a set estimates its probability."""

    scores: Array
    weights: Array

    @classmethod
    def drawn(cls, mixture: Mixture, count: int, random: np.random.Generator) -> Population:
        """Draw independent points from a mixture, with their importance weights."""
        scores = mixture.draw(count, random)
        weights = np.exp(mixture.log_weights(scores))
        return cls(scores, weights / count)

    def proposal(self, importance: Array, random: np.random.Generator) -> Mixture:
        """Fit a mixture to the points in proportion to their ``importance``, and add a wide part for what they lack."""
        masses = self.weights * importance
        fit = Mixture.fitted(self.scores, masses / masses.sum(), random)
        wide = Mixture.central(self.scores.shape[1], SAFETY_WIDTH)
        return Mixture.joined([fit, wide], [1 - SAFETY_SHARE, SAFETY_SHARE])


def crank_nicolson(points: Array, step: float, random: np.random.Generator) -> Array:
    """Propose the moves sqrt(1 - step^2) x + step N(0, I), which leave the standard normal distribution as it is."""
    return math.sqrt(1 - step**2) * points + step * random.standard_normal(points.shape)


def subset_simulation(
    margin: Callable[[Array], Array], dimension: int, random: np.random.Generator, tail: float = 0.0
) -> Population:
    """Climb the level sets of ``margin`` until it is positive, or else down to a ``tail`` (Au and Beck, 2001).

    Each level leaves in the population the points that did not go on.
    """
    points = random.standard_normal((PARTICLES, dimension))
    margins = margin(points)
    weight = 1 / PARTICLES
    step = FIRST_STEP
    scores: list[Array] = []
    weights: list[float] = []
    for _ in range(MAX_SUBSETS):
        level = np.quantile(margins, 1 - SURVIVING_SHARE)
        survives = margins > level
        has_arrived = weight * PARTICLES * SURVIVING_SHARE < tail if tail else level >= 0
        if has_arrived or not survives.any():
            break
        scores.append(points[~survives])
        weights += [weight] * len(scores[-1])
        weight *= survives.mean()
        copies = np.resize(np.flatnonzero(survives), PARTICLES)
        points = points[copies]
        margins = margins[copies]
        for _ in range(MOVES_PER_SUBSET):
            proposals = crank_nicolson(points, step, random)
            proposed_margins = margin(proposals)
            is_accepted = proposed_margins > level
            points[is_accepted] = proposals[is_accepted]
            margins[is_accepted] = proposed_margins[is_accepted]
            step *= np.exp(is_accepted.mean() - ACCEPTANCE)
            step = min(step, MAX_STEP)
    scores.append(points)
    weights += [weight] * PARTICLES
    return Population(np.vstack(scores), np.array(weights))


def design_point(failures: Population) -> Array:
    """Return the most likely point of the most likely region of failure, as it would lie if that were a half-space.

    Its direction is that of the region's centre, which a mean shift finds from the nearest of the weighty points.
    """
    has_weight = failures.weights > 0
    scores = failures.scores[has_weight]
    weights = failures.weights[has_weight]
    min_weight = np.quantile(weights, LIGHT_SHARE, weights=weights, method="inverted_cdf")
    weighty = scores[weights >= min_weight]
    centre = weighty[np.argmin(np.sum(weighty**2, axis=1))]
    start = 0.0
    for _ in range(MEAN_SHIFTS):
        direction = ratio(centre, np.linalg.norm(centre))
        along = scores @ direction
        in_region = along >= min(start, along.max())
        centre = np.average(scores[in_region], axis=0, weights=weights[in_region])
        start = REGION_START * float(np.linalg.norm(centre))
    radius = np.quantile(along[in_region], SHARE_BEFORE_DESIGN_POINT, weights=weights[in_region], method="inverted_cdf")
    return radius * direction

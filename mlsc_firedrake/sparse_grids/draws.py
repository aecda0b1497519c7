"""Weighted quasi-random outcomes of an expansion, for its quantiles.

The normal scores are turned so that Sobol's first coordinates run along the directions in which the expansion changes
most, its active subspace (Constantine, 2015). Those are also widened, so that many points fall in a far tail.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri
from scipy.stats import qmc

from mlsc_firedrake.core.numerics import Array, ratio

from .expansion import Expansion

MAX_DIRECTIONS = 32  # that get Sobol's points; the others get random ones
SLOPE_POINTS = 32
SLOPE_STEP = 0.5  # in normal scores, which is enough to see a discrete input
MAX_SLOPE_COLUMNS = 16
NUMBERS_AT_ONCE = 2**21


class Weighted(NamedTuple):
    """Points by their normal ``scores``, with ``weights`` that sum to about 1 and ``values`` in a row for each goal."""

    scores: Callable[[Array], Array]  # of the points with these numbers
    weights: Array
    values: Array

    def quantiles(self, probabilities: Array) -> Array:
        """Return a row for each goal. Each quantile is counted off from the nearer end."""
        rows = []
        for values in self.values:
            order = np.argsort(values)
            weights = self.weights[order]
            from_below = np.interp(probabilities, np.cumsum(weights) - weights / 2, values[order])
            from_above = np.interp(1 - probabilities, np.cumsum(weights[::-1]) - weights[::-1] / 2, values[order[::-1]])
            rows.append(np.where(probabilities < 0.5, from_below, from_above))
        return np.array(rows)

    def superquantiles(self, probabilities: Array) -> Array:
        """Return q + E(value - q)₊ / (1 - p), which is the mean of the tail beyond the quantile q."""
        quantiles = self.quantiles(probabilities)
        excess = [np.maximum(self.values - q[:, None], 0) @ self.weights for q in quantiles.T]
        return quantiles + np.transpose(excess) / (1 - probabilities)

    def evenly(self, count: int) -> Array:
        """Return the values at so many evenly spaced probabilities, with a sorted row for each goal."""
        wanted = (np.arange(count) + 0.5) / count * self.weights.sum()
        rows = []
        for values in self.values:
            order = np.argsort(values)
            rows.append(values[order[np.searchsorted(np.cumsum(self.weights[order]), wanted)]])
        return np.array(rows)


class Drawer:
    """Draws for tails as thin as ``rarest``."""

    def __init__(self, expansion: Expansion, rarest: float) -> None:
        self.expansion = expansion
        self.dimension = len(expansion.marginals)
        reach = max(-ndtri(rarest), 0)
        shares, directions = np.linalg.eigh(self._mean_square_slopes(reach))
        self.directions = directions.T[::-1][:MAX_DIRECTIONS]
        shares = np.maximum(shares[::-1][:MAX_DIRECTIONS], 0)
        self.widths = np.sqrt(1 + reach**2 / 2 * ratio(shares, shares.sum()))

    def at(self, scores: Array, columns: Array | slice = slice(None)) -> Array:
        """Evaluate at rows of normal scores, with a column for each."""
        marginals = self.expansion.marginals
        x = np.array([marginal.quantile(z) for marginal, z in zip(marginals, scores.T, strict=True)])
        return self.expansion.columns(x, columns)

    def _mean_square_slopes(self, reach: float) -> Array:
        """Return the mean of g gᵀ for the unit gradients g, at points that go out as far as the tails."""
        dimension = self.dimension
        count = self.expansion.coefficients.shape[1]
        columns = np.unique(np.linspace(0, count - 1, MAX_SLOPE_COLUMNS).astype(int))
        points = np.random.default_rng(0).standard_normal((SLOPE_POINTS, dimension))
        steps = SLOPE_STEP * np.eye(dimension)
        slopes = []
        for point in points * max(1, reach / np.sqrt(dimension)):
            forth, back = np.hsplit(self.at(np.vstack([point + steps, point - steps]), columns), 2)
            slopes.append(ratio(forth - back, np.linalg.norm(forth - back, axis=1, keepdims=True)))
        stacked = np.nan_to_num(np.vstack(slopes))
        return stacked.T @ stacked

    def draw(self, count: int, seed: list[int], columns: ArrayLike | None = None) -> Weighted:
        """Draw one scrambling, of a ``count`` that is a power of two, for the goals in these ``columns`` or for all."""
        sobol = qmc.Sobol(len(self.widths), bits=52, seed=np.random.default_rng(seed))
        standard = ndtri(sobol.random(count).clip(2.0**-53))
        active = standard * self.widths
        weights = np.exp(np.sum(standard**2 - active**2, axis=1) / 2) * self.widths.prod() / count
        size = max(NUMBERS_AT_ONCE // self.dimension, 1)

        def block(number: int) -> Array:
            own = active[number * size : (number + 1) * size]
            if len(self.widths) == self.dimension:
                return own @ self.directions
            rest = np.random.default_rng([*seed, number]).standard_normal((len(own), self.dimension))
            return rest + (own - rest @ self.directions.T) @ self.directions

        def scores(rows: Array) -> Array:
            return np.array([block(row // size)[row % size] for row in rows.tolist()])

        wanted = slice(None) if columns is None else np.asarray(columns)
        values = np.hstack([self.at(block(number), wanted) for number in range(-(-count // size))])
        return Weighted(scores, weights, values)

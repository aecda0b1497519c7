"""Families of nested interpolation nodes for one coordinate."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property

import chaospy
import numpy as np

from mlsc_firedrake.core.numerics import TINY, Array

from .marginal import MOST_POLYNOMIALS, Marginal, lanczos
from .univariate import Discrete, Function

CLENSHAW_CURTIS_SIZES = (1, *(2**level + 1 for level in range(1, 11)))
LEJA_SIZES = (1, 3, 5, 9, 13, 19, 27, 39, 55, 77, MOST_POLYNOMIALS)
SUMMED_AT_ONCE = 32  # a discrete law with no more values than this has them all on its first level
HEAVY_SCORE, HEAVY_SHARE = 7, 1e-6  # a tail is heavy if this share of the variance lies beyond that score
TABLE_STRIDE = 8  # every eighth score goes into the saved quantile table


@dataclass(eq=False)
class Rule:
    """Nodes numbered in order of appearance: level l uses the first ``sizes[l]`` of them."""

    marginal: Marginal
    quantile: Function  # of the normal score
    sizes: tuple[int, ...]
    t: Array  # the nodes in the polynomials' variable
    y: Array  # the nodes in the distribution's own units
    leeway: Array  # one over the root of each node's relative density, which is how little it weighs in L2
    complete: bool = False  # the last level has every value of a discrete law, so nothing lies beyond it
    _differences: dict[int, Array] = field(default_factory=dict)

    def _interpolation(self, level: int) -> Array:
        size = self.sizes[level]
        vandermonde = self.marginal.polynomials(self.t[:size], size).T
        scale = 1 / np.linalg.norm(vandermonde, axis=1)  # far nodes of unbounded laws have huge rows
        return np.linalg.inv(scale[:, None] * vandermonde) * scale

    @cached_property
    def heavy_sides(self) -> dict[int, bool]:
        """Does the upper tail (1) or the lower one (-1) hold a part of the law's variance where no points go?"""
        scores = self.marginal.scores
        squares = (self.marginal.quantiles - self.y[0]) ** 2 * np.exp(-(scores**2) / 2)
        return {
            side: bool(squares[side * scores > HEAVY_SCORE].sum() > HEAVY_SHARE * squares.sum()) for side in (1, -1)
        }

    def difference(self, level: int) -> Array:
        """The matrix from nodal values to the orthonormal coefficients of I_level - I_(level-1)."""
        if level not in self._differences:
            matrix = self._interpolation(level)
            if level:
                coarse = self.sizes[level - 1]
                matrix[:coarse, :coarse] -= self._interpolation(level - 1)
            self._differences[level] = matrix
        return self._differences[level]


def _marginal(scores: Array, quantile: Function, scale: str, alpha: Array, beta: Array) -> Marginal:
    return Marginal(scores[::TABLE_STRIDE], quantile(scores[::TABLE_STRIDE]), scale, alpha, beta)


def clenshaw_curtis(lower: float, upper: float, scores: Array, quantile: Function, scale: str) -> Rule:
    """For a law that is uniform in t, with 1, 3, 5, 9, 17, ... nodes."""
    reference = [np.zeros(1)]
    for size in CLENSHAW_CURTIS_SIZES[1:]:
        nodes = chaospy.quadrature.clenshaw_curtis(size - 1, (-1, 1))[0][0]
        reference.append(nodes[::2] if size == 3 else nodes[1::2])
    centre, radius = (lower + upper) / 2, (upper - lower) / 2
    t = np.clip(centre + radius * np.concatenate(reference), lower, upper)
    n = np.arange(len(t))
    marginal = _marginal(scores, quantile, scale, np.full(len(t), centre), radius * n / np.sqrt(np.abs(4 * n**2 - 1)))
    return Rule(marginal, quantile, CLENSHAW_CURTIS_SIZES, t, np.exp(t) if scale == "log" else t, np.ones(len(t)))


def weighted_leja(scores: Array, quantile: Function, scale: str, measure: tuple[Array, Array] | None = None) -> Rule:
    """For any other continuous law. The nodes are chosen among its quantiles at equally spaced ``scores``.

    It is normal in the polynomials' variable, unless it brings a ``measure`` of values and probabilities.
    """
    variable = np.log if scale == "log" else np.asarray
    t = scores if scale == "score" else variable(quantile(scores))
    if measure:
        alpha, beta, nodes = _recurrence_and_nodes(t, scores, variable(measure[0]), measure[1])
    else:
        centre, deviation, (alpha, beta, nodes) = (
            t[len(t) // 2],
            np.ptp(t) / np.ptp(scores),
            _of_normal(scores[-1], len(scores)),
        )
        alpha, beta, nodes = centre + deviation * alpha, deviation * beta, centre + deviation * nodes
    nodes = np.clip(nodes, t[0], t[-1])
    y = quantile(nodes) if scale == "score" else np.exp(nodes) if scale == "log" else nodes
    leeway = np.exp(np.interp(nodes, t, scores) ** 2 / 4)
    return Rule(_marginal(scores, quantile, scale, alpha, beta), quantile, LEJA_SIZES, nodes, y, leeway)


@cache
def _of_normal(reach: float, count: int) -> tuple[Array, Array, Array]:
    """With Gaussian weights the scores are a trapezoidal rule, which converges exponentially."""
    scores = np.linspace(-reach, reach, count)
    return _recurrence_and_nodes(scores, scores, scores, _gaussian(scores))


def _gaussian(scores: Array) -> Array:
    return (mass := np.exp(-(scores**2) / 2)) / mass.sum()


def _recurrence_and_nodes(t: Array, scores: Array, values: Array, masses: Array) -> tuple[Array, Array, Array]:
    (alpha, beta, _), mass = lanczos(values, masses), _gaussian(scores)
    standard = (t - alpha[0]) / beta[1]
    symmetric = bool(np.sqrt(mass @ (standard + standard[::-1]) ** 2) < 1e-7)
    return alpha, beta, alpha[0] + beta[1] * _leja_sequence(standard, mass, _opening(standard, mass), symmetric)


def summed(law: Discrete) -> Rule:
    """For a discrete law: its own values, starting from the one nearest to the mean."""
    values, count = law.values, min(len(law.values), MOST_POLYNOMIALS)
    alpha, beta, _ = lanczos(values, law.masses)
    nodes = _leja_sequence(values, law.masses, [values[np.argmin(np.abs(values - alpha[0]))]], False)[:count]
    steps = LEJA_SIZES if count > SUMMED_AT_ONCE else (1,)
    sizes = (*(size for size in steps if size < count), count)
    leeway = np.sqrt(law.masses.max() / law.masses[np.searchsorted(values, nodes)])
    marginal = Marginal(np.zeros(0), np.zeros(0), "y", alpha, beta, law)
    return Rule(marginal, law.quantile, sizes, nodes, nodes, leeway, complete=count == len(values))


def _opening(t: Array, mass: Array) -> list[float]:
    """For mean 0 and variance 1: the mean, and the pair that with it integrates quartics exactly."""
    skew, kurtosis = mass @ t**3, mass @ t**4
    half_gap = np.sqrt(kurtosis - 0.75 * skew**2)
    return [0.0, max(skew / 2 - half_gap, t[0]), min(skew / 2 + half_gap, t[-1])]


def _leja_sequence(t: Array, mass: Array, nodes: list[float], symmetric: bool) -> Array:
    """Each further node maximises sqrt(mass) times the product of its distances to the earlier ones.

    Symmetric laws get mirrored pairs, so odd terms never cost a level.
    """

    def log_distance(node: float) -> Array:
        return np.log(np.maximum(np.abs(t - node), TINY))

    merit = np.log(mass) / 2 + sum(map(log_distance, nodes))
    while len(nodes) < min(len(t), MOST_POLYNOMIALS):
        best = t[np.argmax(merit)]
        for node in (-abs(best), abs(best)) if symmetric else (best,):
            nodes.append(node)
            merit += log_distance(node)
    return np.array(nodes)

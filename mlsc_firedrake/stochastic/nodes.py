"""Nested interpolation nodes for one parameter: Clenshaw-Curtis if it is uniform, else weighted Leja."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import chaospy
import numpy as np

from ..sample import Array
from .marginal import Marginal

CLENSHAW_CURTIS_SIZES = (1, *(2**level + 1 for level in range(1, 11)))
LEJA_SIZES = (1, 3, 5, 9, 13, 19, 27, 39, 55, 77, 109)
TABLE_STRIDE = 8  # every eighth point of the discrete measure goes into the saved quantile table


@dataclass(eq=False)
class Rule:
    """Nodes numbered in order of appearance: level l uses the first ``sizes[l]`` of them."""

    marginal: Marginal
    sizes: tuple[int, ...]
    t: Array  # the nodes in the polynomials' variable
    y: Array  # the nodes in the distribution's own units
    leeway: Array  # one over the root of each node's relative density, which is how little it weighs in L2
    _differences: dict[int, Array] = field(default_factory=dict)

    def _interpolation(self, level: int) -> Array:
        size = self.sizes[level]
        vandermonde = self.marginal.polynomials(self.t[:size], size).T
        scale = 1 / np.linalg.norm(vandermonde, axis=1)  # far nodes of unbounded laws have huge rows
        return np.linalg.inv(scale[:, None] * vandermonde) * scale

    def difference(self, level: int) -> Array:
        """The matrix from nodal values to the orthonormal coefficients of I_level - I_(level-1)."""
        if level not in self._differences:
            matrix = self._interpolation(level)
            if level:
                coarse = self.sizes[level - 1]
                matrix[:coarse, :coarse] -= self._interpolation(level - 1)
            self._differences[level] = matrix
        return self._differences[level]


def clenshaw_curtis(lower: float, upper: float, scores: Array, quantiles: Array) -> Rule:
    """The rule of a uniform law, with 1, 3, 5, 9, 17, ... nodes."""
    reference = [np.zeros(1)]
    for size in CLENSHAW_CURTIS_SIZES[1:]:
        nodes = chaospy.quadrature.clenshaw_curtis(size - 1, (-1, 1))[0][0]
        reference.append(nodes[::2] if size == 3 else nodes[1::2])
    centre, radius = (lower + upper) / 2, (upper - lower) / 2
    y = np.clip(centre + radius * np.concatenate(reference), lower, upper)
    n = np.arange(len(y))
    legendre = radius * n / np.sqrt(np.abs(4 * n**2 - 1))
    marginal = Marginal(scores[::TABLE_STRIDE], quantiles[::TABLE_STRIDE], False, np.full(len(y), centre), legendre)
    return Rule(marginal, CLENSHAW_CURTIS_SIZES, y, y, np.ones(len(y)))


def weighted_leja(scores: Array, quantiles: Array, to_y: Callable[[Array], Array] | None) -> Rule:
    """The rule of any other law; in normal scores if ``to_y`` maps those to the parameter.

    The law is replaced by its quantiles at equally spaced normal scores, with Gaussian weights: a
    trapezoidal rule that converges exponentially and needs no density, so infinite ones do no harm.
    """
    t = quantiles if to_y is None else scores
    mass = np.exp(-(scores**2) / 2)
    mass /= mass.sum()
    alpha, beta = _recurrence(t, mass, LEJA_SIZES[-1])
    nodes = alpha[0] + beta[1] * _leja_sequence((t - alpha[0]) / beta[1], mass, LEJA_SIZES[-1])
    marginal = Marginal(scores[::TABLE_STRIDE], quantiles[::TABLE_STRIDE], to_y is not None, alpha, beta)
    leeway = np.exp(np.interp(nodes, t, scores) ** 2 / 4)
    return Rule(marginal, LEJA_SIZES, nodes, nodes if to_y is None else to_y(nodes), leeway)


def _recurrence(t: Array, mass: Array, count: int) -> tuple[Array, Array]:
    """Three-term recurrence of a discrete measure, by Lanczos with full reorthogonalisation."""
    centre = mass @ t
    alpha, beta, basis = np.zeros(count), np.zeros(count), np.zeros((count, len(t)))
    basis[0] = np.sqrt(mass)
    for n in range(count):
        vector = (t - centre) * basis[n]
        alpha[n] = centre + vector @ basis[n]
        if n + 1 < count:
            for _ in range(2):
                vector -= (basis[: n + 1] @ vector) @ basis[: n + 1]
            beta[n + 1] = np.linalg.norm(vector)
            basis[n + 1] = vector / beta[n + 1]
    return alpha, beta


def _leja_sequence(t: Array, mass: Array, count: int) -> Array:
    """Each node maximises sqrt(mass) times the product of its distances to the earlier ones.

    ``t`` has mean 0 and variance 1. The first three nodes are the mean and the pair that with it
    integrates quartics exactly. Symmetric laws get mirrored pairs, so odd terms never cost a level.
    """
    skew, kurtosis = mass @ t**3, mass @ t**4
    half_gap = np.sqrt(kurtosis - 0.75 * skew**2)
    nodes = [0.0, max(skew / 2 - half_gap, t[0]), min(skew / 2 + half_gap, t[-1])]
    symmetric = np.sqrt(mass @ (t + t[::-1]) ** 2) < 1e-7

    def log_distance(node: float) -> Array:
        return np.log(np.maximum(np.abs(t - node), 1e-300))

    merit = np.log(mass) / 2 + sum(map(log_distance, nodes))
    while len(nodes) < count:
        best = t[np.argmax(merit)]
        for node in (-abs(best), abs(best)) if symmetric else (best,):
            nodes.append(node)
            merit += log_distance(node)
    return np.array(nodes)

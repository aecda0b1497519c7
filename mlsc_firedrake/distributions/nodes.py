"""Families of nested interpolation nodes for one coordinate."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cache, cached_property

import chaospy
import numpy as np

from mlsc_firedrake.core.numerics import TINY, Array

from .marginal import MAX_POLYNOMIALS, Marginal, lanczos
from .univariate import Discrete, Function, Measure, bell

CLENSHAW_CURTIS_SIZES = (1, *(2**level + 1 for level in range(1, 11)))
LEJA_SIZES = (1, 3, 5, 9, 13, 19, 27, 39, 55, 77, MAX_POLYNOMIALS)
SUMMED_AT_ONCE = 32  # a discrete distribution with no more values than this has them all on its first level
HEAVY_SCORE = 7  # no points go beyond this normal score
HEAVY_SHARE = 1e-6  # a tail is heavy if it holds this share of the variance there
SYMMETRIC = 1e-7  # a distribution is symmetric if it is within so many deviations of its mirror image
TABLE_STRIDE = 8  # every eighth score goes into the saved table of quantiles

# The polynomials' variable t as a function of y, and back, by the name of the scale.
TO_VARIABLE: dict[str, Function] = {"y": np.asarray, "log": np.log}
FROM_VARIABLE: dict[str, Function] = {"y": np.asarray, "log": np.exp}


@dataclass(eq=False)
class Rule:
    """Nested nodes, and the operators I_l that interpolate on the first ``sizes[l]`` of them.

    Attributes:
        marginal: The distribution and its orthonormal polynomials.
        quantile: The quantile as a function of the normal score.
        sizes: The number of nodes on each level.
        t: The nodes in the polynomials' variable.
        y: The nodes in the distribution's units.
        leeway: One over the root of each node's relative density, which says how little it weighs in L2.
        complete: Whether the last level has every value of a discrete distribution, so that nothing lies beyond it.
    """

    marginal: Marginal
    quantile: Function
    sizes: tuple[int, ...]
    t: Array
    y: Array
    leeway: Array
    complete: bool = False
    _differences: dict[int, Array] = field(default_factory=dict)

    def vandermonde(self, level: int) -> Array:
        """Return the matrix V[i, n] = p_n(t_i), which takes orthonormal coefficients to values at a level's nodes."""
        size = self.sizes[level]
        return self.marginal.polynomials(self.t[:size], size).T

    def difference(self, level: int) -> Array:
        """Return the matrix that takes nodal values to the orthonormal coefficients of I_level - I_(level-1)."""
        if level not in self._differences:
            matrix = self._interpolation(level)
            if level:
                coarse = self.sizes[level - 1]
                matrix[:coarse, :coarse] -= self._interpolation(level - 1)
            self._differences[level] = matrix
        return self._differences[level]

    def _interpolation(self, level: int) -> Array:
        """Invert the Vandermonde matrix. Its rows are scaled first, since those of nodes far in a tail are huge."""
        vandermonde = self.vandermonde(level)
        scale = 1 / np.linalg.norm(vandermonde, axis=1)
        return np.linalg.inv(scale[:, None] * vandermonde) * scale

    @cached_property
    def heavy_sides(self) -> dict[int, bool]:
        """Whether the upper tail (1) and the lower one (-1) hold a part of the variance where no points go."""
        scores = self.marginal.scores
        offsets = self.marginal.quantiles - self.y[0]
        squares = offsets**2 * bell(scores)
        allowed = HEAVY_SHARE * squares.sum()
        return {side: squares[side * scores > HEAVY_SCORE].sum() > allowed for side in (1, -1)}


def clenshaw_curtis(lower: float, upper: float, scores: Array, quantile: Function, scale: str) -> Rule:
    """Return the rule for a distribution that is uniform in t, with 1, 3, 5, 9, 17, ... nodes.

    On (-1, 1), level l > 0 has the nodes cos(pi j / 2^l) for j = 0, ..., 2^l (Clenshaw and Curtis, 1960). The
    polynomials are Legendre's, with alpha[n] = 0 and beta[n] = n / sqrt(4 n^2 - 1).
    """
    reference = [0.0, -1.0, 1.0]
    for size in CLENSHAW_CURTIS_SIZES[2:]:
        (nodes,), _ = chaospy.quadrature.clenshaw_curtis(size - 1, (-1, 1))
        reference.extend(nodes[1::2])
    centre = (lower + upper) / 2
    radius = (upper - lower) / 2
    t = np.clip(centre + radius * np.array(reference), lower, upper)
    count = len(t)
    n = np.arange(count)
    alpha = np.full(count, centre)
    beta = radius * n / np.sqrt(np.abs(4 * n**2 - 1))
    marginal = _marginal(scores, quantile, alpha, beta, scale)
    y = FROM_VARIABLE[scale](t)
    return Rule(marginal, quantile, CLENSHAW_CURTIS_SIZES, t, y, np.ones(count))


def weighted_leja(scores: Array, quantile: Function, scale: str, measure: Measure | None = None) -> Rule:
    """Return the rule for any other continuous distribution, with nodes among its quantiles at evenly spaced scores.

    The distribution is normal in the polynomials' variable, unless it brings a ``measure``.
    """
    t = scores if scale == "score" else TO_VARIABLE[scale](quantile(scores))
    if measure:
        values = TO_VARIABLE[scale](measure.values)
        alpha, beta, nodes = _recurrence_and_nodes(t, scores, values, measure.masses)
    else:
        mean = t[len(t) // 2]
        deviation = np.ptp(t) / np.ptp(scores)
        alpha, beta, nodes = _of_standard_normal(scores[-1], len(scores))
        alpha = mean + deviation * alpha
        beta = deviation * beta
        nodes = mean + deviation * nodes
    nodes = np.clip(nodes, t[0], t[-1])
    y = quantile(nodes) if scale == "score" else FROM_VARIABLE[scale](nodes)
    leeway = np.exp(np.interp(nodes, t, scores) ** 2 / 4)
    marginal = _marginal(scores, quantile, alpha, beta, scale)
    return Rule(marginal, quantile, LEJA_SIZES, nodes, y, leeway)


def summed(distribution: Discrete) -> Rule:
    """Return the rule for a discrete distribution. Its nodes are its values, from the one nearest to the mean."""
    values, masses = distribution.measure()
    alpha, beta, _ = lanczos(values, masses)
    central = np.argmin(np.abs(values - alpha[0]))
    nodes = _leja_sequence(values, masses, [values[central]], is_symmetric=False)
    count = len(nodes)
    steps = LEJA_SIZES if count > SUMMED_AT_ONCE else (1,)
    sizes = [size for size in steps if size < count]
    places = np.searchsorted(values, nodes)
    leeway = np.sqrt(masses.max() / masses[places])
    empty = np.zeros(0)
    marginal = Marginal(empty, empty, alpha, beta, "y", distribution)
    return Rule(marginal, distribution.quantile, (*sizes, count), nodes, nodes, leeway, complete=count == len(values))


def _marginal(scores: Array, quantile: Function, alpha: Array, beta: Array, scale: str) -> Marginal:
    """Tabulate the quantiles, so that they can be saved."""
    scores = scores[::TABLE_STRIDE]
    return Marginal(scores, quantile(scores), alpha, beta, scale)


@cache
def _of_standard_normal(max_score: float, count: int) -> tuple[Array, Array, Array]:
    """Return the recurrence and the nodes. With normal weights the trapezoidal rule converges exponentially."""
    scores = np.linspace(-max_score, max_score, count)
    return _recurrence_and_nodes(scores, scores, scores, _normal_masses(scores))


def _normal_masses(scores: Array) -> Array:
    """Return the probability of each of evenly spaced normal scores."""
    densities = bell(scores)
    return densities / densities.sum()


def _recurrence_and_nodes(t: Array, scores: Array, values: Array, masses: Array) -> tuple[Array, Array, Array]:
    """Return the recurrence of the measure (values, masses), and nodes among its quantiles ``t`` at the ``scores``."""
    alpha, beta, _ = lanczos(values, masses)
    mean = alpha[0]
    deviation = beta[1]
    standard = (t - mean) / deviation
    weights = _normal_masses(scores)
    asymmetry = np.sqrt(weights @ (standard + standard[::-1]) ** 2)
    first_nodes = _first_nodes(standard, weights)
    nodes = _leja_sequence(standard, weights, first_nodes, is_symmetric=asymmetry < SYMMETRIC)
    return alpha, beta, mean + deviation * nodes


def _first_nodes(t: Array, masses: Array) -> list[float]:
    """Return the mean, and the pair that with it integrates quartics exactly, for mean 0 and variance 1.

    With the skewness s and the kurtosis k, the pair is s / 2 -+ sqrt(k - 3 s^2 / 4), as far as the support allows.
    """
    skewness = masses @ t**3
    kurtosis = masses @ t**4
    half_gap = np.sqrt(kurtosis - 0.75 * skewness**2)
    low = max(skewness / 2 - half_gap, t[0])
    high = min(skewness / 2 + half_gap, t[-1])
    return [0.0, low, high]


def _leja_sequence(t: Array, masses: Array, nodes: list[float], *, is_symmetric: bool) -> Array:
    """Continue the nodes among the candidates ``t``, as a weighted Leja sequence (Narayan and Jakeman, 2014).

    The next node maximises sqrt(mass(t)) prod_i |t - t_i|, with the product over all earlier nodes. A symmetric
    distribution gets mirrored pairs, so that odd terms never cost a level.
    """

    def log_distance(node: float) -> Array:
        return np.log(np.maximum(np.abs(t - node), TINY))

    merit = np.log(masses) / 2 + sum(map(log_distance, nodes))
    while len(nodes) < min(len(t), MAX_POLYNOMIALS):
        best = t[np.argmax(merit)]
        new_nodes = [-abs(best), abs(best)] if is_symmetric else [best]
        for node in new_nodes:
            nodes.append(node)
            merit += log_distance(node)
    return np.array(nodes)

"""Mixtures of normal distributions, of which kernel densities are the usual case.

They are sampled by Rosenblatt's transform (1952): y_n is the quantile, at the normal score z_n, of the distribution of
variable n given y_0, ..., y_(n-1). That distribution is again a mixture of normal ones.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from mlsc_firedrake.core.numerics import Array

from .univariate import INFINITE_END, generalised_inverse
from .variables import Variable, of_scores

BLOCK_PAIRS = 500_000  # pairs of a point and a component that are in memory at a time


@dataclass(frozen=True)
class Conditional:
    """The distribution of one variable given the earlier ones, with a row for each point and a column a component."""

    centres: Array
    widths: Array
    weights: Array

    def tail(self, y: Array, sides: Array | float) -> Array:
        """Return the probability below y where the side is 1, and above y where it is -1.

        That is sum_c weight_c Phi(side (y - centre_c) / width_c).
        """
        standard = (y[:, None] - self.centres) / self.widths
        shares = ndtr(sides * standard.T)
        return np.einsum("cp,pc->p", shares, self.weights)

    def quantile(self, scores: Array) -> Array:
        """Return the value that has each point's normal score."""
        sides = np.where(scores > 0, -1, 1)  # probabilities are precise in the nearer tail
        levels = ndtr(sides * scores)
        return sides * generalised_inverse(lambda y: self.tail(sides * y, sides), levels, -INFINITE_END, INFINITE_END)

    def score(self, y: Array) -> Array:
        """Undo ``quantile``."""
        sides = np.where(self.tail(y, 1) > 0.5, -1, 1)
        return sides * ndtri(self.tail(y, sides))


@dataclass(frozen=True)
class NormalMixture:
    """The density sum_c weights[c] N(means[c], L_c L_c^T), where L_c = roots[c] is a lower Cholesky factor."""

    means: Array
    roots: Array
    weights: Array

    def values(self, scores: Array) -> Array:
        """Apply the Rosenblatt transform to independent normal scores of shape (variables, count)."""
        return np.hstack([self._values(block) for block in self._blocks(scores)])

    def scores(self, values: Array) -> Array:
        """Undo the Rosenblatt transform."""
        return np.hstack([self._scores(block) for block in self._blocks(values)])

    def _values(self, scores: Array) -> Array:
        values = np.empty(scores.shape)
        for n, row in enumerate(scores):
            values[n] = self._conditional(values[:n]).quantile(row)
        return values

    def _scores(self, values: Array) -> Array:
        scores = np.empty(values.shape)
        for n, row in enumerate(values):
            scores[n] = self._conditional(values[:n]).score(row)
        return scores

    def _blocks(self, rows: Array) -> list[Array]:
        """Split the points, so that memory stays bounded."""
        count = 1 + rows.size * len(self.weights) // BLOCK_PAIRS
        return np.array_split(rows, count, axis=1)

    def _conditional(self, earlier: Array) -> Conditional:
        """Return the distribution of the variable n that follows these rows.

        With s = L[:n, :n]^-1 (earlier - mean[:n]), a component gets the centre mean[n] + L[n, :n] s and the width
        L[n, n]. By Bayes's rule, its weight is multiplied by exp(-|s|^2 / 2) / det L[:n, :n].
        """
        n = len(earlier)
        roots = self.roots[:, :n, :n]
        offsets = earlier - self.means[:, :n, None]
        standard = np.linalg.solve(roots, offsets)
        shifts = np.einsum("cv,cvp->pc", self.roots[:, n, :n], standard)
        _, log_volumes = np.linalg.slogdet(roots)
        distances = np.sum(standard**2, axis=1).T
        log_weights = np.log(self.weights) - log_volumes - distances / 2
        centres = self.means[:, n] + shifts
        return Conditional(centres, self.roots[:, n, n], softmax(log_weights, axis=1))


def of_normal_mixture(means: Array, covariances: Array, weights: Array) -> list[Variable]:
    """Read a mixture with a row of means for each component. They may share a covariance, and weights are relative."""
    if not np.isfinite(means).all():
        raise ValueError("its data are not finite")
    count, variables = means.shape
    roots = np.broadcast_to(np.linalg.cholesky(covariances), (count, variables, variables))
    shares = relative_weights(weights, count)
    is_used = shares > 0
    mixture = NormalMixture(means[is_used], roots[is_used], shares[is_used])
    return of_scores(variables, mixture.values, mixture.scores)


def relative_weights(weights: Array | float, count: int) -> Array:
    """Return the share of each of so many components, whose weights may be counts."""
    given = np.broadcast_to(weights, count)
    total = given.sum()
    if given.min() < 0 or not 0 < total < np.inf:
        raise ValueError("its weights must be finite, not negative, and not all zero")
    return given / total

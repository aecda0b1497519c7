"""Mixtures of normal distributions, of which kernel densities are the usual case."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri, softmax

from mlsc_firedrake.core.numerics import Array

from .univariate import FAR, least_reaching
from .variables import Variable, of_scores

BLOCK = 500_000  # pairs of a point and a component that are held at a time


@dataclass(frozen=True)
class Conditional:
    """The distribution of one variable given the earlier ones, with a row for each point and a column a component."""

    centres: Array
    widths: Array
    weights: Array

    def standardised(self, y: Array) -> Array:
        return (y[:, None] - self.centres) / self.widths

    def tail(self, y: Array, sides: Array | float) -> Array:
        """Return the probability below y where the side is 1, and above y where it is -1."""
        shares = ndtr(sides * self.standardised(y).T)
        return np.einsum("cp,pc->p", shares, self.weights)

    def quantile(self, scores: Array) -> Array:
        sides = np.where(scores > 0, -1, 1)  # probabilities are precise in the nearer tail
        levels = ndtr(sides * scores)
        return sides * least_reaching(lambda y: self.tail(sides * y, sides), levels, -FAR, FAR)

    def score(self, y: Array) -> Array:
        sides = np.where(self.tail(y, 1) > 0.5, -1, 1)
        return sides * ndtri(self.tail(y, sides))


@dataclass(frozen=True)
class NormalMixture:
    """Each array has a first axis of components. ``roots`` holds the lower Cholesky factors of their covariances."""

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
        count = 1 + rows.size * len(self.weights) // BLOCK
        return np.array_split(rows, count, axis=1)

    def _conditional(self, earlier: Array) -> Conditional:
        """Return the distribution of the variable that follows these rows."""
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

"""The error of a multilevel interpolant, itemised by multi-index.

Each index contributes its surplus on the finest level that it has reached. That leaves two errors. What lies beyond
the margin is taken to be as large as the margin's surpluses (Gerstner and Griebel, 2003). The spatial error of a
surplus is the same surplus of the samples' signed error estimates.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, in_squares, ratio
from mlsc_firedrake.multilevel.telescope import Telescope, Term
from mlsc_firedrake.sparse_grids.indices import Index, IndexSet, parents

# The mean of a surplus's spatial error may be this share of its L2 norm, which falls with each further parameter.
MEAN_SHARE, FALL = 1 / 3, 5
EFFECTIVITY = 2.0  # a spatial error may be so many times its signed estimate


class Budget(NamedTuple):
    """Shares that sum to the estimate, with one row for each index and one column for each goal."""

    indices: list[Index]
    spatial: Array
    truncation: Array  # zero outside the margin

    def total(self) -> Array:
        return self.spatial.sum(axis=0) + self.truncation.sum(axis=0)


class Accountant:
    """Draws up the budget of a telescope whose levels hold nested index sets."""

    def __init__(self, telescope: Telescope, indices: IndexSet) -> None:
        self.telescope, self.indices = telescope, indices

    def level(self, index: Index) -> int:
        """The finest level that the index has reached."""
        return sum(index in terms for terms in self.telescope.terms) - 1

    def term(self, index: Index) -> Term:
        return self.telescope.terms[self.level(index)][index]

    def spread(self) -> Array:
        """Roughly the standard deviation."""
        return np.linalg.norm([self.term(index).own.l2 * bool(index) for index in self.telescope.terms[0]], axis=0)

    def budget(self, norm: str) -> Budget:
        """On a shared mesh the error is smooth in y, and surpluses damp it. Where samples have their own meshes it is
        noise, which surpluses amplify, and which adds up in squares; beside it counts the bias that estimates show."""
        indices = list(self.telescope.terms[0])
        terms = list(map(self.term, indices))
        margin = np.array([term.own.size(norm) for term in terms]) * [[i not in self.indices.accepted] for i in indices]
        smooth, noise = np.array([term.spatial_error[norm] for term in terms]).transpose(1, 0, 2)
        if norm == "l2":  # surpluses are close to orthogonal
            return Budget(indices, in_squares(smooth + noise), in_squares(margin))
        bias = np.array([term.signed_error.mean for term in terms]) * (noise > 0)
        bias = np.abs(bias) * ratio(np.abs(bias.sum(axis=0)), np.abs(bias).sum(axis=0))
        noise = np.maximum(noise, np.array(list(map(self._unresolved_mean, indices))) - smooth)
        return Budget(indices, smooth + in_squares(noise) + bias, margin)

    def _unresolved_mean(self, index: Index) -> Array:
        """A mesh that misses a thin layer also misses how its error bends with y. So its L2 norm counts in part.

        It is at least what a parent's promotion changed beyond its estimate, or beyond all that the coarser mesh saw.
        """
        coarse, *finer = self.telescope.terms[self.level(index) :]
        size = coarse[index].signed_error.l2
        for parent in finer[0].keys() & parents(index) if finer else ():
            term = coarse[parent]
            foreseen = (
                np.minimum(EFFECTIVITY * term.signed_error.l2, term.own.l2)
                if parent
                else term.samples[0].error_estimate
            )
            size = np.maximum(size, finer[0][parent].change.l2 - foreseen)
        return size * (MEAN_SHARE / FALL ** (len(index) - 1) if index else 0)

    def is_noise(self, index: Index) -> Array:
        """For each goal: could the whole surplus be the meshes' doing?"""
        smooth, noise = (term := self.term(index)).spatial_error["l2"]
        return EFFECTIVITY * smooth + noise > term.own.l2

    def checked(self, budget: Budget, l2: Budget, level: int, error: Array) -> tuple[Budget, Array]:
        """With the error that a check found on the levels up to this one; and the L2 errors that could cause it.

        What the items leave of the check's error is shared among them by those.
        """
        is_below = np.array([[self.level(index) < level] for index in budget.indices])
        excess = np.maximum(error - (budget.spatial * is_below + budget.truncation).sum(axis=0), 0)
        causes = np.array([l2.spatial * is_below, l2.truncation])
        total = causes.sum(axis=(0, 1))
        causes[1, -1] += total == 0  # no item has a share, but the sum must be right
        spatial, truncation = excess * (causes / causes.sum(axis=(0, 1)))
        return Budget(budget.indices, budget.spatial + spatial, budget.truncation + truncation), total

"""The error of a multilevel interpolant with nested index sets, itemised by multi-index.

Each index i contributes its surplus D_i psi_k on the finest level k that has it. That leaves two errors:

    psi - psi^ML = sum over the indices outside the set of D_i psi  +  sum over those inside of D_i (psi - psi_k).

The first is the truncation error. It is taken to be as large as the surpluses of the margin (Gerstner and Griebel,
2003). The second is the spatial error. In it, psi - psi_k is estimated by the samples' signed errors.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, in_squares, ratio
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.sparse_grids.indices import ROOT, Index, IndexSet, parents

MEAN_SHARE = 1 / 3  # of its L2 norm, that the mean of a surplus's spatial error may be, if it has one parameter
MEAN_SHARE_DECAY = 5  # that share falls by this factor with each further parameter
EFFECTIVITY = 2.0  # a spatial error may be so many times its signed estimate


class ErrorBudget(NamedTuple):
    """Shares that sum to the error estimate, with a row for each index and a column for each goal."""

    indices: list[Index]
    spatial: Array
    truncation: Array  # zero outside the margin

    @property
    def spatial_error(self) -> Array:
        return self.spatial.sum(axis=0)

    @property
    def truncation_error(self) -> Array:
        return self.truncation.sum(axis=0)

    @property
    def error(self) -> Array:
        return self.spatial_error + self.truncation_error


class Accountant:
    """Draws up the error budget of a telescope. ``indices`` is the index set of its coarsest level."""

    def __init__(self, telescope: Telescope, indices: IndexSet) -> None:
        self.telescope = telescope
        self.indices = indices

    def budget(self, norm: str) -> ErrorBudget:
        """Itemise the error in the norm "mean" or "l2".

        On a shared mesh the spatial error is smooth in y, and surpluses damp it. Where samples have meshes of their own
        it is noise, which surpluses amplify. For the mean, the noise adds up in squares, and beside it counts the bias
        that the signed errors show:

            spatial    = sum smooth_i + sqrt(sum noise_i^2) + |sum of E[D_i signed error] over the noisy indices|,
            truncation = sum of |E[D_i psi]| over the margin.

        In L2 the surpluses are close to orthogonal, so all items of each error add up in squares.
        """
        indices = list(self.telescope.terms[0])
        terms = [self.telescope.finest_term(index) for index in indices]
        in_margin = [[index not in self.indices.accepted] for index in indices]
        truncation = np.array([term.value.size(norm) for term in terms]) * in_margin
        smooth = np.array([term.spatial_error[norm].smooth for term in terms])
        noise = np.array([term.spatial_error[norm].noise for term in terms])
        if norm == "l2":
            return ErrorBudget(indices, in_squares(smooth + noise), in_squares(truncation))
        signed_bias = np.array([term.signed_error.mean for term in terms]) * (noise > 0)
        bias = abs(signed_bias)
        bias *= ratio(abs(signed_bias.sum(axis=0)), bias.sum(axis=0))  # the share that does not cancel
        unresolved = np.array([self._unresolved_mean(index) for index in indices])
        noise = np.maximum(noise, unresolved - smooth)
        return ErrorBudget(indices, smooth + in_squares(noise) + bias, truncation)

    def _unresolved_mean(self, index: Index) -> Array:
        """Return the least that the mean of a surplus's spatial error is taken to be: a share of its L2 norm.

        A mesh that misses a thin layer also misses how its error bends with y, so a small mean is not believed. The
        norm is at least what a parent's promotion changed beyond its estimate, or beyond all that the coarser mesh saw.
        """
        level = self.telescope.level_of(index)
        terms, *finer_levels = self.telescope.terms[level:]
        size = terms[index].signed_error.l2
        if index == ROOT:
            return 0 * size
        promoted = finer_levels[0] if finer_levels else {}
        for parent in parents(index):
            if parent not in promoted:
                continue
            term = terms[parent]
            if parent == ROOT:
                foreseen = term.samples[0].error_estimate
            else:
                foreseen = np.minimum(EFFECTIVITY * term.signed_error.l2, term.value.l2)
            size = np.maximum(size, promoted[parent].difference.l2 - foreseen)
        share = MEAN_SHARE / MEAN_SHARE_DECAY ** (len(index) - 1)
        return share * size

    def is_noise(self, index: Index) -> Array:
        """Tell for each goal whether the whole surplus could be spatial error."""
        term = self.telescope.finest_term(index)
        smooth, noise = term.spatial_error["l2"]
        return EFFECTIVITY * smooth + noise > term.value.l2

    def with_check(
        self, budget: ErrorBudget, l2_budget: ErrorBudget, level: int, error: Array
    ) -> tuple[ErrorBudget, Array]:
        """Return a budget that covers the error which a check has measured on this level, and that error's causes.

        The check sees the truncation error, and the spatial error of the indices that stay below its level. The sum of
        those items in L2 is returned as the causes. If the check's error exceeds their shares in the budget, the excess
        is divided among them in proportion to their L2 errors.
        """
        is_below = [[self.telescope.level_of(index) < level] for index in budget.indices]
        explained = np.sum(budget.spatial * is_below + budget.truncation, axis=0)
        excess = np.maximum(error - explained, 0)
        shares = np.array([l2_budget.spatial * is_below, l2_budget.truncation])
        causes = shares.sum(axis=(0, 1))
        shares[1, -1, causes == 0] = 1  # if no item has a share, the last takes all, since the sum must be right
        shares /= shares.sum(axis=(0, 1))
        spatial, truncation = excess * shares
        return ErrorBudget(budget.indices, budget.spatial + spatial, budget.truncation + truncation), causes

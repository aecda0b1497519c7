"""The error of a multilevel interpolant, itemised by multi-index.

Each index contributes its surplus on the finest level that it has reached. That leaves two errors:
the surpluses beyond the margin, and the spatial error of each surplus that was computed.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.numerics import TINY, Array, in_squares
from mlsc_firedrake.stochastic.sparse.indices import ROOT, Index, IndexSet, order, parents

from .telescope import Telescope, Term
from .truncation import Truncation

# The mean of a surplus's spatial error may be this share of its L2 norm, which falls with each further parameter.
MEAN_SHARE, FALL = 1 / 3, 5
MARGIN = 1.5  # on what a finer level has shown of a level's error
RELIEF = 0.6  # the least share of a level's own estimates that counts
MOST_INHERITED = 4.0  # of the factor of the level before, by the finest
DROWNED = 3.0  # where a mesh errs by so many standard deviations of the goal, its signed estimates say nothing of y


class SpatialPart(NamedTuple):
    """The spatial error of one term. On a shared mesh it is ``smooth`` in y, and surpluses damp it.

    Where samples have their own meshes it jumps from point to point, and surpluses amplify it: that is
    ``noise``, which adds up in squares, plus whatever ``bias`` the signed estimates reveal.
    """

    smooth: Array
    noise: Array
    bias: Array


@dataclass
class Budget:
    """Shares that sum to the estimate, with one row for each index and one column for each goal."""

    indices: list[Index]
    spatial: Array
    truncation: Array  # zero outside the margin
    doubt: Array  # the spatial error of each index taken alone

    def total(self) -> Array:
        return self.spatial.sum(axis=0) + self.truncation.sum(axis=0)


def _surprise(coarse: Term, fine: Term) -> Array:
    return fine.change.l2 - np.minimum(2 * coarse.drift.l2, coarse.own.l2)


class Accountant:
    """Draws up the budget of a telescope whose levels hold nested index sets."""

    def __init__(self, telescope: Telescope, indices: IndexSet) -> None:
        self.telescope, self.indices = telescope, indices
        self._parts: dict[tuple[Index, int, str], SpatialPart] = {}
        self.truncation, self._count = Truncation(telescope), -1
        self._budgets: dict[tuple[str, int, int], Budget] = {}

    def level(self, index: Index) -> int:
        """The finest level that the index has reached, or -1."""
        self._refresh()
        return self._levels.get(index, -1)

    def term(self, index: Index) -> Term:
        return self.telescope.terms[self.level(index)][index]

    def budget(self, control: str) -> Budget:
        self._refresh()
        if (key := (control, len(self.indices.accepted), len(self.telescope.terms))) not in self._budgets:
            self._budgets[key] = self._budget(control)
        return self._budgets[key]

    def _budget(self, control: str) -> Budget:
        indices = list(self.telescope.terms[0])
        levels = [self.level(index) for index in indices]
        factors = self._calibration(control)[levels]
        parts = np.array([self._spatial(index, k, control) for index, k in zip(indices, levels, strict=True)])
        smooth, noise, bias = (factors * parts[:, i] for i in range(3))
        rows = [row for row, index in enumerate(indices) if index not in self.indices.accepted]
        truncation, size = np.zeros(smooth.shape), self.term(ROOT).own.l2 + self.spread()
        truncation[rows] = self.truncation.shares({indices[row]: levels[row] for row in rows}, control, size)
        if control == "l2":  # surpluses are close to orthogonal
            doubt = smooth + noise * self._noise_shares(noise, levels)
            return Budget(indices, in_squares(doubt), truncation, doubt)
        doubt = smooth + noise
        bias_shares = np.abs(bias) * np.abs(bias.sum(axis=0)) / np.maximum(np.abs(bias).sum(axis=0), TINY)
        noise = np.maximum(noise, self._unseen_means(indices, levels, np.minimum(factors, 1)) - smooth)
        return Budget(indices, smooth + in_squares(noise) + bias_shares, truncation, doubt)

    def tail(self, level: int) -> Array:
        """The L2 error that the decay of surpluses predicts beyond the margin, on levels up to ``level``."""
        levels = {index: min(level, self.level(index)) for index in self.telescope.terms[0]}
        return self.truncation.tail({i: k for i, k in levels.items() if i not in self.indices.accepted}, levels)

    def _unseen_means(self, indices: list[Index], levels: list[int], relief: Array) -> Array:
        """The mean that each surplus's spatial error may have although its signed estimates show none.

        A mesh that misses a thin layer also misses how the error bends with y. So the L2 norm of the error
        counts in part, and is at least what the promotion of a parent changed beyond its own estimate, or beyond
        all that the coarser mesh had seen of it.
        """
        terms = self.telescope.terms
        sizes = relief * np.array([terms[k][index].drift.l2 for index, k in zip(indices, levels, strict=True)])
        surprises = {
            (index, k): excess
            for k, finer in enumerate(terms[1:])
            for index, term in finer.items()
            if index and np.any((excess := _surprise(terms[k][index], term)) > 0)
        }
        for row, (index, k) in enumerate(zip(indices, levels, strict=True) if surprises else ()):
            sizes[row] = np.max([sizes[row], *(surprises.get((p, k), sizes[row]) for p in parents(index))], axis=0)
        return sizes * np.array([[MEAN_SHARE / FALL ** (len(index) - 1) if index else 0] for index in indices])

    def is_noise(self, index: Index) -> Array:
        """For each goal: could the whole surplus be the meshes' doing?"""
        level = self.level(index)
        smooth, noise, _ = self._spatial(index, level, "l2")
        return 2 * smooth + noise > self.term(index).own.l2

    def _noise_shares(self, noise: Array, levels: list[int]) -> Array:
        """The noise of successive surpluses largely cancels, leaving about one sample's error in the interpolant.

        That is believed on the finest level, where the random check measures what is really left.
        """
        finest = np.array(levels) == max(levels)
        bounds = [sample.bound for term in self.telescope.terms[max(levels)].values() for sample in term.samples]
        typical = np.sqrt(np.mean(np.square(bounds), axis=0))
        return np.where(finest[:, None], np.minimum(1, typical / (np.linalg.norm(noise[finest], axis=0) + TINY)), 1)

    def spread(self) -> Array:
        """Roughly the standard deviation."""
        self._refresh()
        return self._spread

    def _refresh(self) -> None:
        """Terms are only ever added."""
        if (count := sum(map(len, self.telescope.terms))) != self._count:
            self._count, self._budgets = count, {}
            self._levels = {index: k for k, terms in enumerate(self.telescope.terms) for index in terms}
            norms = [self.telescope.terms[k][index].own.l2 * bool(index) for index, k in self._levels.items()]
            self._spread = np.linalg.norm(norms, axis=0)

    def _spatial(self, index: Index, level: int, control: str) -> SpatialPart:
        if (index, level, control) not in self._parts:
            grid, term = self.telescope.grid, self.telescope.terms[level][index]
            bounds = np.array([sample.bound for sample in term.samples])
            zero = np.zeros(bounds.shape[1])
            if index and any(sample.own_mesh for sample in term.samples):
                noise = np.linalg.norm(grid.sensitivity(index, control)[:, None] * bounds, axis=0)
                part = SpatialPart(zero, noise, term.drift.mean)
            else:
                smooth = term.drift.size(control)
                if order(index) <= 1:  # the signed estimates may cancel; the unsigned ones cannot
                    surplus = grid.surplus(index, bounds)
                    smooth = np.maximum(smooth, np.linalg.norm(surplus[: 1 if control == "mean" else None], axis=0))
                if index and np.any(is_drowned := bounds.min(axis=0) > DROWNED * self.spread()):
                    unsigned = np.linalg.norm(grid.surplus(index, bounds), axis=0)
                    smooth = np.maximum(smooth, is_drowned * MEAN_SHARE * unsigned)
                part = SpatialPart(smooth, zero, zero)
            self._parts[index, level, control] = part
        return self._parts[index, level, control]

    def _calibration(self, control: str) -> Array:
        """C_X of each level: what the next level changed, over what this one's estimates foretold.

        It is below 1 only if the next level's own error leaves room for that.
        """
        terms = self.telescope.terms
        factors = np.ones((len(terms), len(self.telescope.accuracies[0].tolerance)))
        for k, finer in enumerate(terms[1:]):
            if finer:
                changed = sum(term.change.size(control) for term in finer.values())
                foretold = sum(sum(self._spatial(index, k, control)[:2]) for index in finer)
                round_off = 1e-13 * terms[k][ROOT].own.l2 + TINY
                left = sum(sum(self._spatial(index, k + 1, control)[:2]) for index in finer)
                seen, at_most = (MARGIN * part / (foretold + round_off) for part in (changed, changed + left))
                factors[k] = np.maximum(seen, np.clip(at_most, RELIEF, 1))
            elif k:
                factors[k] = np.maximum(1, factors[k - 1])
        if len(terms) > 2:  # the first mesh is too coarse to speak for the finest level
            factors[-1] = np.clip(factors[-2], 1, MOST_INHERITED)
        return factors

"""The error of a multilevel interpolant, itemised by multi-index.

Each index contributes its surplus on the finest level that it has reached. That leaves two errors:
the surpluses beyond the margin, and the spatial error of each surplus that was computed.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..sample import Array
from ..stochastic.indices import ROOT, Index, IndexSet, order, parents, step
from .telescope import Surplus, Telescope, Term

TINY = 1e-300
MEAN_SHARE = 0.25  # of its L2 norm, for each parameter, that the mean of a surplus's spatial error may have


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


class Dip(NamedTuple):
    """Two successive surpluses on an axis, of which the first has the smaller mean, by chance.

    Every index that shares that level of the parameter then has too small a mean, and would block those behind it.
    """

    first: Surplus
    second: Surplus

    def behind(self, surplus: Surplus) -> Array:
        """The mean one level further on from such an index, if the goal is a product."""
        share = np.minimum(surplus.mean_norm / (self.first.mean_norm + 1e-150), surplus.l2 / (self.first.l2 + 1e-150))
        return share * self.second.mean_norm


def in_squares(parts: Array) -> Array:
    """Shares that sum to the root of the sum of squares."""
    return parts**2 / np.maximum(np.linalg.norm(parts, axis=0), TINY)


class Accountant:
    """Draws up the budget of a telescope whose levels hold nested index sets."""

    def __init__(self, telescope: Telescope, indices: IndexSet) -> None:
        self.telescope, self.indices = telescope, indices
        self._parts: dict[tuple[Index, int, str], SpatialPart] = {}
        self._coupled: dict[str, tuple[int, Any]] = {"mean": (0, 0.0), "l2": (0, 0.0)}  # running sums, by count
        self._decays: dict[tuple[Index, int], tuple[Array, Array]] = {}

    def level(self, index: Index) -> int:
        """The finest level that the index has reached, or -1."""
        return sum(index in terms for terms in self.telescope.terms) - 1

    def term(self, index: Index) -> Term:
        return self.telescope.terms[self.level(index)][index]

    def budget(self, control: str) -> Budget:
        indices = list(self.telescope.terms[0])
        levels = [self.level(index) for index in indices]
        factors = self._calibration(control)[levels]
        parts = np.array([self._spatial(index, k, control) for index, k in zip(indices, levels, strict=True)])
        smooth, noise, bias = (factors * parts[:, i] for i in range(3))
        means, norms, least = np.zeros((3, *smooth.shape))
        size, dips = self.term(ROOT).own.l2 + self.spread(), self._dips()
        for row, index in enumerate(indices):
            if index not in self.indices.accepted:
                means[row], norms[row] = self._truncation(index, levels[row], control, size)
                for dip in (dips[pair] for pair in index if pair in dips and len(index) > 1):
                    means[row] = np.maximum(means[row], 2 * dip.behind(self.term(index).own))
                # A surplus is part of the answer. Where surpluses fall fast, far less than it lies beyond.
                least[row] = np.clip(5 * self._decay(index, levels[row])[0], 0.5, 1) if order(index) > 1 else 1
        doubt = smooth + noise
        if control == "l2":  # surpluses are close to orthogonal
            doubt = smooth + noise * self._noise_shares(noise, levels)
            return Budget(indices, in_squares(doubt), in_squares(norms), doubt)
        C_Y = np.clip(np.prod(1 + self._couplings("mean"), axis=0) - 1, least, 20)
        truncation = means * C_Y + in_squares(norms)
        bias_shares = np.abs(bias) * np.abs(bias.sum(axis=0)) / np.maximum(np.abs(bias).sum(axis=0), TINY)
        noise = np.maximum(noise, self._unseen_means(indices, levels) - smooth)
        return Budget(indices, smooth + in_squares(noise) + bias_shares, truncation, doubt)

    def _unseen_means(self, indices: list[Index], levels: list[int]) -> Array:
        """The mean that each surplus's spatial error may have although its signed estimates show none.

        A mesh that misses a thin layer also misses how the error bends with y. So the L2 norm of the error
        counts in part, and is at least what the promotion of a parent changed beyond its own estimate.
        """
        terms = self.telescope.terms
        sizes = np.array([terms[k][index].drift.l2 for index, k in zip(indices, levels, strict=True)])
        surprises = {
            (index, k): excess
            for k, finer in enumerate(terms[1:])
            for index, term in finer.items()
            if index and np.any((excess := term.change.l2 - 2 * terms[k][index].drift.l2) > 0)
        }
        for row, (index, k) in enumerate(zip(indices, levels, strict=True) if surprises else ()):
            sizes[row] = np.max([sizes[row], *(surprises.get((p, k), sizes[row]) for p in parents(index))], axis=0)
        return sizes * np.array([[MEAN_SHARE ** len(index) * bool(index)] for index in indices])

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
        zero = 0 * self.term(ROOT).own.l2
        return np.sqrt(sum((self.term(index).own.l2 ** 2 for index in self.telescope.terms[0] if index), zero))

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
                part = SpatialPart(smooth, zero, zero)
            self._parts[index, level, control] = part
        return self._parts[index, level, control]

    def _calibration(self, control: str) -> Array:
        """C_X of each level: what the next level changed, over what this one's estimates foretold."""
        terms = self.telescope.terms
        factors = np.ones((len(terms), len(self.telescope.accuracies[0].tolerance)))
        for k, finer in enumerate(terms[1:]):
            if finer:
                changed = sum(term.change.size(control) for term in finer.values())
                foretold = sum(sum(self._spatial(index, k, control)[:2]) for index in finer)
                round_off = 1e-13 * terms[k][ROOT].own.l2 + TINY
                factors[k] = np.maximum(1, 1.5 * changed / (foretold + round_off))
            elif k:
                factors[k] = factors[k - 1]
        if len(terms) > 2:  # the first mesh is too coarse to speak for the finest level
            factors[-1] = np.minimum(factors[-2], 4)
        return factors

    def _couplings(self, control: str) -> Array:
        """For each parameter, by what factor its first level multiplies the surpluses of the other parameters.

        A margin index stands for a line of descendants, which sum to it times prod(1 + coupling) - 1. That is
        C_Y. It is far below 1 for most PDEs, but not for a function that peaks in a corner of many dimensions.
        """
        sums = np.zeros((2, len(self.indices.top_levels), len(self.telescope.accuracies[0].tolerance)))
        terms = self.telescope.terms[0]
        for index in itertools.islice(terms, self._coupled[control][0], None):
            for n, depth in index if len(index) > 1 else ():
                if depth == 1:
                    sums[:, n] += terms[index].own.size(control), terms[step(index, n, -1)].own.size(control)
        self._coupled[control] = len(terms), sums + self._coupled[control][1]
        children, below = self._coupled[control][1]
        return children / (below + 0.2 * children + 1e-13 * terms[ROOT].own.l2 + TINY)

    def _dips(self) -> dict[tuple[int, int], Dip]:
        """By parameter and level. A mean that falls by less than half counts too."""
        terms = self.telescope.terms[0]
        axes = (index[0] for index in terms if len(index) == 1 < order(index))
        pairs = {(n, depth - 1): Dip(terms[((n, depth - 1),)].own, terms[((n, depth),)].own) for n, depth in axes}
        return {pair: dip for pair, dip in pairs.items() if np.any(2 * dip.second.mean_norm > dip.first.mean_norm)}

    def _decay(self, index: Index, level: int) -> tuple[Array, Array]:
        """The surplus's L2 norm over its parents': at worst, and at worst among the parents along a refined axis."""
        if (index, level) not in self._decays:
            terms = self.telescope.terms[level]
            l2 = terms[index].own.l2
            ratios = {parent: l2 / np.maximum(terms[parent].own.l2, l2 + TINY) for parent in parents(index) if parent}
            axial = [ratios[step(index, n, -1)] for n, depth in index if depth > 1]
            self._decays[index, level] = np.max([0 * l2, *ratios.values()], axis=0), np.max([0 * l2, *axial], axis=0)
        return self._decays[index, level]

    def _truncation(self, index: Index, level: int, control: str, size: Array) -> tuple[Any, Any]:
        """What is still missing beyond an index of the margin: a part that adds up, and one that does in squares."""
        own = self.telescope.terms[level][index].own
        if not index:
            return 0, 1e100
        decay, axial_decay = self._decay(index, level)
        if control == "l2":
            return 0, own.l2 * (np.clip(2 * decay, 0.3, 2) if order(index) > 1 else 1)
        # A surplus's mean can be small by chance, and at a kink it often is; its L2 norm cannot.
        guard = np.minimum(2 * axial_decay**2, 1) if order(index) > 1 else 0.1 * (own.l2 / (size + TINY)) ** 3
        return own.mean_norm, np.maximum(guard * own.l2 - own.mean_norm, 0)

    def tails(self, level: int) -> dict[Index, Array]:
        """The L2 error that the decay of surpluses predicts beyond each margin index, on levels up to ``level``."""
        first = self.telescope.terms[0]
        seen = [self._decay(index, min(level, self.level(index)))[0] for index in first if order(index) == 2]
        borrowed = np.median(seen, axis=0) if seen else 0.0  # the first surplus on an axis has no decay of its own
        spread = np.minimum(np.sqrt(np.prod(1 + self._couplings("l2") ** 2, axis=0) - 1), 5)
        tails = {}
        for index in first:
            if index not in self.indices.accepted:
                k = min(level, self.level(index))
                decay = self._decay(index, k)[0] if order(index) > 1 else borrowed
                tails[index] = self.telescope.terms[k][index].own.l2 * np.maximum(decay, spread)
        return tails

"""What a sparse grid still lacks beyond its margin, judged by how its surpluses fall."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from mlsc_firedrake.numerics import TINY, Array, in_squares
from mlsc_firedrake.stochastic.sparse.indices import ROOT, Index, order, parents, step

from .telescope import Surplus, Telescope

BLIND = 4.0  # times the guard, for a level whose mean says nothing
Margin = Mapping[Index, int]  # the indices that have not been expanded, and the level on which to look at each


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


class Truncation:
    """Extrapolates the surpluses of a telescope. Its arrays have a row for each index and a column for each goal."""

    def __init__(self, telescope: Telescope) -> None:
        self.telescope, self.goals = telescope, len(telescope.accuracies[0].tolerance)
        self._coupled: dict[str, tuple[int, Any]] = {"mean": (0, 0.0), "l2": (0, 0.0)}  # running sums, by count
        self._decays: dict[tuple[Index, int], tuple[Array, Array]] = {}

    def shares(self, margin: Margin, control: str, size: Array) -> Array:
        """Of the error beyond the margin, in the mean or in L2. ``size`` is that of the goal."""
        means, norms, least = np.zeros((3, len(margin), self.goals))
        dips = self._dips()
        for row, (index, level) in enumerate(margin.items()):
            if not index:  # nothing is known beyond the centre
                norms[row] = 1e100
                continue
            own, (decay, axial_decay) = self.telescope.terms[level][index].own, self._decay(index, level)
            if control == "l2":
                norms[row] = own.l2 * (np.clip(2 * decay, 0.3, 2) if order(index) > 1 else 1)
                continue
            # A surplus's mean can be small by chance, and at a kink it often is; its L2 norm cannot.
            guard = np.minimum(2 * axial_decay**2, 1) if order(index) > 1 else 0.1 * (own.l2 / (size + TINY)) ** 3
            if len(index) == 1:  # under a lopsided law, what lies beyond an axis does not average out
                ((n, depth),) = index
                rule = self.telescope.grid.rules[n]
                guard = np.maximum(guard, 2 * axial_decay * rule.lopsidedness(depth))
                guard = np.minimum(BLIND * guard, 1) if depth > 1 and rule.is_blind(depth) else guard
            means[row], norms[row] = own.mean_norm, np.maximum(guard * own.l2 - own.mean_norm, 0)
            for dip in (dips[pair] for pair in index if pair in dips and len(index) > 1):
                means[row] = np.maximum(means[row], 2 * dip.behind(own))
            # A surplus is part of the answer. Where surpluses fall fast, far less than it lies beyond.
            least[row] = np.clip(5 * decay, 0.5, 1) if order(index) > 1 else 1
        if control == "l2":  # surpluses are close to orthogonal
            return in_squares(norms)
        C_Y = np.clip(np.prod(1 + self._couplings("mean"), axis=0) - 1, least, 20)
        return C_Y * means + in_squares(norms)

    def tail(self, margin: Margin, levels: Mapping[Index, int]) -> Array:
        """The L2 error beyond the margin as the decay predicts it, with no safety. ``levels`` has every index."""
        seen = [self._decay(index, level)[0] for index, level in levels.items() if order(index) == 2]
        borrowed = np.median(seen, axis=0) if seen else 0.0  # the first surplus on an axis has no decay of its own
        spread = np.minimum(np.sqrt(np.prod(1 + self._couplings("l2") ** 2, axis=0) - 1), 5)
        tails = np.zeros((len(margin), self.goals))
        for row, (index, level) in enumerate(margin.items()):
            decay = self._decay(index, level)[0] if order(index) > 1 else borrowed
            tails[row] = self.telescope.terms[level][index].own.l2 * np.maximum(decay, spread)
        return np.linalg.norm(tails, axis=0)

    def _couplings(self, control: str) -> Array:
        """For each parameter, by what factor its first level multiplies the surpluses of the other parameters.

        A margin index stands for a line of descendants, which sum to it times prod(1 + coupling) - 1. That is
        C_Y. It is far below 1 for most PDEs, but not for a function that peaks in a corner of many dimensions.
        """
        sums = np.zeros((2, len(self.telescope.grid.rules), self.goals))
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

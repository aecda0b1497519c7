"""The multilevel interpolant of Lang, Scheichl and Silvester (2019), which is the telescoping sum

    psi^ML = sum over k = 0, ..., K of I_k [psi_k - psi_(k-1)],  with psi_(-1) = 0.

I_k, which the paper calls I_(M_(K-k)), is the sum of the surpluses D_i over the index set A_k of level k. Sorted by
the level of their samples, most surpluses cancel:

    psi^ML = sum over k and i of ([i in A_k] - [i in A_(k+1)]) D_i psi_k,  with A_(K+1) empty.

If the sets are nested, each index is left just once, on the finest level that has it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, pairwise
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.goal_space import GoalSpace
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Evaluate, Point, Request, Sample, goal_values
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import ROOT, Index

from .batches import evaluate_groups
from .term import Term

IndexSets = Sequence[Iterable[Index]]  # A_0, A_1, ...: the indices that each level uses


class NetSurplus(NamedTuple):
    """A surplus that is left after cancellation, sign D_i psi_k."""

    multi_index: Index
    level: int
    sign: int
    samples: list[Sample]


class Telescope:
    """Holds the terms that have been computed, by level and index. A strategy says which to compute."""

    def __init__(self, grid: SparseGrid, evaluate: Evaluate, accuracies: Iterable[Accuracy]) -> None:
        self.grid = grid
        self.evaluate = evaluate
        self.accuracies = list(accuracies)
        self.terms: list[dict[Index, Term]] = [{} for _ in self.accuracies]
        self._interpolants: dict[int, tuple[list[list[Index]], Expansion]] = {}  # the last, by its number of levels

    # Computing terms

    def add_level(self, accuracy: Accuracy) -> None:
        """Add a finest level, which has no terms yet."""
        self.accuracies.append(accuracy)
        self.terms.append({})

    def requests(self, points: Iterable[Point], level: int) -> list[Request]:
        return [Request(point, self.accuracies[level], level) for point in points]

    def include(self, wanted: Iterable[tuple[Index, int]]) -> None:
        """Compute the terms of these (index, level) pairs, from one batch of samples."""
        groups: dict[tuple[Index, int], list[Request]] = {}
        for index, k in dict.fromkeys(wanted):
            if index not in self.terms[k]:
                points = self.grid.points(index)
                requests = self.requests(points, k)
                if k > 0:
                    requests += self.requests(points, k - 1)
                groups[index, k] = requests
        answers = evaluate_groups(self.evaluate, list(groups.values()))
        for (index, k), samples in zip(groups, answers, strict=True):
            self.terms[k][index] = Term(self.grid, index, samples)

    def include_centre(self) -> None:
        """Compute the first term, which is the coarsest level's sample at the centre."""
        self.include([(ROOT, 0)])

    # Facts about the levels

    @property
    def space(self) -> GoalSpace:
        return self.terms[0][ROOT].samples[0].space

    @property
    def finest(self) -> int:
        """The finest level that has any terms."""
        return sum(map(bool, self.terms)) - 1

    def used(self) -> list[list[Index]]:
        """Return the indices of each level that has any."""
        return [list(terms) for terms in self.terms if terms]

    def points(self, indices: Iterable[Index]) -> int:
        """Return the number of points in the sparse grid of a downward-closed set of indices."""
        return sum(map(self.grid.new_points, indices))

    def points_on(self, level: int) -> int:
        return self.points(self.terms[level])

    def _samples_on(self, level: int) -> list[Sample]:
        """Return a level's samples, each as often as it occurs in a term."""
        return [sample for term in self.terms[level].values() for sample in term.samples]

    def work(self, level: int) -> float:
        """Return the average work of a level's samples."""
        return float(np.mean([sample.work for sample in self._samples_on(level)]))

    def dofs(self, level: int) -> int:
        """Return the size of a level's largest sample."""
        return max((sample.dofs for sample in self._samples_on(level)), default=0)

    def error_estimates(self, level: int) -> Array:
        """Return the error estimates of a level's samples, with the shape (samples, goals)."""
        return np.array([sample.error_estimate for sample in self._samples_on(level)])

    def shares_mesh(self, level: int) -> bool:
        """Tell whether all of a level's samples have stayed on its shared mesh."""
        return not any(sample.own_mesh for sample in self._samples_on(level))

    def cut_short(self, level: int) -> Sample | None:
        """Return a level's first sample that a limit stopped short of its tolerance, if there is one."""
        return next((sample for sample in self._samples_on(level) if sample.limit), None)

    # For nested index sets

    def level_of(self, index: Index) -> int:
        """Return the finest level that has the index."""
        return sum(index in terms for terms in self.terms) - 1

    def finest_term(self, index: Index) -> Term:
        return self.terms[self.level_of(index)][index]

    def spread(self) -> Array:
        """Return roughly the standard deviation: sqrt(sum |D_i psi|^2) in L2, over all indices i but the centre's.

        It would be exact if the surpluses were orthogonal and had no mean.
        """
        sizes = np.array([self.finest_term(index).value.l2 for index in self.terms[0]])
        sizes[0] = 0  # the centre's term is the first
        return np.linalg.norm(sizes, axis=0)

    def size(self, control: str) -> Array:
        """Return what a relative tolerance refers to: the standard deviation, the mean, or roughly the L2 norm."""
        if control == "variance":
            return np.sqrt(self.variance())
        if self.space.is_field:  # the terms do not hold its mean, so the centre's norm stands in
            return np.maximum(self.finest_term(ROOT).value.l2, self.spread())
        if control == "mean":
            return abs(self.mean())
        return np.hypot(self.mean(), self.spread())

    # The interpolant and its statistics

    def contribution(self, level: int, indices: Iterable[Index]) -> Array:
        """Return a level's share of the mean, E_k = E[I_k [psi_k - psi_(k-1)]], from these indices.

        For a field it is the root sum of squares of the surpluses' L2 norms.
        """
        differences = [self.terms[level][index].difference for index in indices]
        zero = np.zeros(len(self.accuracies[0].tolerance))
        if self.space.is_field:
            return np.sqrt(sum((surplus.l2**2 for surplus in differences), zero))
        return sum((surplus.mean for surplus in differences), zero)

    def mean(self, used: IndexSets | None = None) -> Array:
        """Return E[psi^ML] = sum of E_k, from these index sets or else from all terms."""
        contributions = [self.contribution(k, indices) for k, indices in enumerate(used or self.terms)]
        return np.sum(contributions, axis=0)

    def variance(self) -> Array:
        return self.interpolant().variance()

    def interpolant(self, levels: int | None = None) -> Expansion:
        """Return the interpolant of the goals, from all terms of the first so many levels.

        It is cached, since the check asks for the same one again and again.
        """
        used = self.used()[:levels]
        count = len(used)
        if count not in self._interpolants or self._interpolants[count][0] != used:
            self._interpolants[count] = (used, self.expansion(used, goal_values))
        return self._interpolants[count][1]

    def _net_surpluses(self, used: IndexSets) -> Iterator[NetSurplus]:
        """Yield the surpluses that are left after cancellation, as in the formula at the top of this module."""
        sets = [dict.fromkeys(indices) for indices in used]
        sets.append({})
        for k, (here, finer) in enumerate(pairwise(sets)):
            for index in here | finer:
                sign = (index in here) - (index in finer)
                if sign == 0:
                    continue
                if index in self.terms[k]:
                    samples = self.terms[k][index].samples
                else:  # the finer level's term has needed these samples, so nothing is solved
                    samples = self.evaluate(self.requests(self.grid.points(index), k))
                yield NetSurplus(index, k, sign, samples)

    def samples(self, used: IndexSets) -> list[Sample]:
        """Return the samples that the interpolant depends on, each once."""
        distinct = {id(sample): sample for net in self._net_surpluses(used) for sample in net.samples}
        return list(distinct.values())

    def expansion(self, used: IndexSets, values: Callable[[list[Sample]], Array]) -> Expansion:
        """Return the interpolant in orthonormal polynomials. ``values`` gives a row of numbers for each sample."""
        grid = self.grid
        degrees = dict.fromkeys(entry for index in chain(*used) for entry in grid.entries(index))
        row_of = {entry: row for row, entry in enumerate(degrees)}
        surpluses = list(self._net_surpluses(used))
        width = values(surpluses[0].samples[:1]).shape[1]
        coefficients = np.zeros((len(degrees), width))
        for index, _, sign, samples in surpluses:
            rows = [row_of[entry] for entry in grid.entries(index)]
            coefficients[rows] += sign * grid.surplus(index, values(samples))
        marginals = [rule.marginal for rule in grid.rules]
        joint = grid.parameters.joint
        return Expansion(marginals, list(degrees), coefficients, None if joint.is_independent else joint.coordinates_of)

    def signed_errors(self, used: IndexSets) -> Array:
        """Return the signed spatial error of the mean, with a row for each level whose samples cause it.

        It is E[psi^ML] with the samples' signed errors in place of their values, so it includes the meshes' noise.
        """
        errors = np.zeros((len(used), len(self.accuracies[0].tolerance)))
        for index, k, sign, samples in self._net_surpluses(used):
            of_samples = np.array([sample.signed_error for sample in samples])
            errors[k] += sign * self.grid.surplus(index, of_samples)[0]
        return errors

    def weights(self, used: IndexSets, level: int) -> tuple[list[Point], Array]:
        """Return the points y_j of a level, and the weight of each psi_k(y_j) in E[psi^ML]."""
        points: dict[str, Point] = {}
        weights: dict[str, float] = defaultdict(float)
        for index, k, sign, samples in self._net_surpluses(used):
            if k != level:
                continue
            means = self.grid.surplus(index, np.eye(len(samples)))[0]
            for point, mean in zip(self.grid.points(index), means, strict=True):
                points[point.label] = point
                weights[point.label] += sign * mean
        return list(points.values()), np.array(list(weights.values()))

    def residuals(self, level: int, points: list[Point], samples: list[Sample]) -> Array:
        """Return psi_k(y) - psi^ML(y) for new samples of a level k, with the shape (points, goals).

        The sum ends at that level. Of a field's residual the norm is returned.
        """
        x = np.array([point.x for point in points]).T
        if self.space.is_field:
            return self._residual_norms(self.terms[: level + 1], x, samples)
        return goal_values(samples) - self.interpolant(level + 1)(x).T

    def _residual_norms(self, used: IndexSets, x: Array, new_samples: list[Sample]) -> Array:
        """Return the residuals' norms, with the interpolant at x as a weighted sum of the nodes' samples.

        This goes through the goal space's columns block by block, and needs no expansion, which for a field is large.
        """
        nodes = self.samples(used)
        count = len(nodes)
        row_of = {id(sample): row for row, sample in enumerate(nodes)}
        weights = np.zeros((count, len(new_samples)))
        factors: dict[tuple[int, int], Array] = {}
        for index, _, sign, samples in self._net_surpluses(used):
            rows = [row_of[id(sample)] for sample in samples]
            weights[rows] += sign * self.grid.cardinal(index, x, factors)
        squares: Array = np.zeros(())
        for block in self.space.columns([sample.value for sample in nodes + new_samples]):
            residuals = np.tensordot(weights.T, block[:count], axes=1) - block[count:]
            squares = squares + np.sum(residuals**2, axis=-1)
        return np.sqrt(squares)

"""The multilevel interpolant: the sum over levels k of sparse-grid interpolants of psi_k - psi_(k-1)."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Evaluate, Point, Request, Sample, columns, goal_values
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import ROOT, Index


class Surplus:
    """What is kept of one hierarchical surplus, per goal: its mean, and the norms of its mean and of itself."""

    def __init__(self, goals: int) -> None:
        self.mean, self.mean_norm, self.l2 = np.zeros((3, goals))

    def add(self, coefficients: Array) -> None:
        """Take in one block of columns."""
        squares = np.einsum("tgc,tgc->tg", coefficients, coefficients)
        self.mean = coefficients[0, :, 0]  # meaningful for goals alone: they have one column
        self.mean_norm = np.sqrt(self.mean_norm**2 + squares[0])
        self.l2 = np.sqrt(self.l2**2 + squares.sum(axis=0))

    def size(self, control: str) -> Array:
        return self.mean_norm if control == "mean" else self.l2


@dataclass
class Term:
    """One multi-index on one level k."""

    samples: list[Sample]
    own: Surplus  # of psi_k
    change: Surplus  # of psi_k - psi_(k-1)
    signed_error: Surplus  # of the signed spatial error estimate
    coarser: list[Sample]  # at the same points, on the level below
    spatial_error: dict[str, tuple[Array, Array]]  # by norm: the part that is smooth in y, and the meshes' noise


class Telescope:
    """Holds the terms computed so far. Which of them to compute is a strategy's business."""

    def __init__(self, grid: SparseGrid, evaluate: Evaluate, accuracies: Iterable[Accuracy]) -> None:
        self.grid, self.evaluate = grid, evaluate
        self.accuracies: list[Accuracy] = []
        self.terms: list[dict[Index, Term]] = []
        self._work: dict[int, Array] = defaultdict(lambda: np.zeros(2))  # by level: its sum, and the samples in that
        self._latest: dict[int, tuple[list[list[Index]], Expansion]] = {}  # by the number of levels in it
        for accuracy in accuracies:
            self.add_level(accuracy)

    def add_level(self, accuracy: Accuracy) -> None:
        self.accuracies.append(accuracy)
        self.terms.append({})

    def requests(self, points: Iterable[Point], level: int) -> list[Request]:
        return [Request(point, self.accuracies[level], level) for point in points]

    def include(self, wanted: Iterable[tuple[Index, int]]) -> None:
        """Compute the terms of these (index, level) pairs, from one batch of samples."""
        missing = [(index, k) for index, k in dict.fromkeys(wanted) if index not in self.terms[k]]
        groups = [
            self.requests(points, k) + (self.requests(points, k - 1) if k else [])
            for index, k in missing
            for points in [self.grid.points(index)]
        ]
        samples = iter(self.evaluate([request for group in groups for request in group]))
        for (index, k), group in zip(missing, groups, strict=True):
            self.terms[k][index] = term = self._term(index, [next(samples) for _ in group], paired=k > 0)
            self._work[k] += sum(sample.work for sample in term.samples), len(term.samples)

    def _term(self, index: Index, samples: list[Sample], paired: bool) -> Term:
        count, goals = len(samples) // (1 + paired), len(samples[0].error_estimate)
        own, change, signed_error = Surplus(goals), Surplus(goals), Surplus(goals)
        for values, signed_errors in columns(samples):
            fine = self.grid.surplus(index, values[:count])
            difference = self.grid.surplus(index, values[:count] - values[count:]) if paired else fine
            own.add(fine)
            change.add(difference)
            signed_error.add(self.grid.surplus(index, signed_errors[:count]))
        errors = {norm: self._spatial_error(index, samples[:count], signed_error, norm) for norm in ("mean", "l2")}
        return Term(samples[:count], own, change, signed_error, samples[count:], errors)

    def peak(self, index: Index, level: int) -> Array:
        """Return the largest value of a term's change at a point of the index."""
        term = self.terms[level][index]
        count = len(term.samples)
        squares = np.zeros((count, len(term.own.l2)))
        for values, _ in columns(term.samples + term.coarser):
            difference = self.grid.surplus(index, values[:count] - values[count:] if level else values)
            squares += np.sum(self.grid.nodal_surplus(index, difference) ** 2, axis=-1)
        return np.sqrt(squares.max(axis=0))

    def _spatial_error(
        self, index: Index, samples: list[Sample], signed_error: Surplus, norm: str
    ) -> tuple[Array, Array]:
        zero = np.zeros_like(signed_error.l2)
        if index and any(sample.own_mesh for sample in samples):
            bounds = np.array([sample.error_estimate for sample in samples])
            return zero, np.linalg.norm(self.grid.sensitivity(index, norm)[:, None] * bounds, axis=0)
        return signed_error.size(norm) if index else np.maximum(
            signed_error.size(norm), samples[0].error_estimate
        ), zero

    def points(self, indices: Iterable[Index]) -> int:
        return sum(map(self.grid.new_points, indices))

    def used(self) -> list[list[Index]]:
        """The indices of each level that has any."""
        return [list(terms) for terms in self.terms if terms]

    def work(self, level: int) -> float:
        """Of a sample, on average."""
        return float(np.divide(*self._work[level]))

    def shares_mesh(self, level: int) -> bool:
        return not any(sample.own_mesh for term in self.terms[level].values() for sample in term.samples)

    def mean(self) -> Array:
        return np.sum([self.contribution(k, terms) for k, terms in enumerate(self.terms)], axis=0)

    def variance(self) -> Array:
        return self.interpolant().variance()

    def interpolant(self, levels: int | None = None) -> Expansion:
        """Of the goals, from all terms of the first so many levels."""
        return self._of_goals(self.used()[:levels])

    def _of_goals(self, used: Sequence[Iterable[Index]]) -> Expansion:
        """The checks ask for the same one again and again."""
        indices = [list(own) for own in used]
        if len(used) not in self._latest or self._latest[len(used)][0] != indices:
            self._latest[len(used)] = indices, self.expansion(indices, goal_values)
        return self._latest[len(used)][1]

    def is_field(self) -> bool:
        return self.terms[0][ROOT].samples[0].space.is_field

    def contribution(self, level: int, indices: Iterable[Index]) -> Array:
        """The level's share of the mean; for a field, the root sum of squares of its surpluses' norms."""
        changes = [self.terms[level][index].change for index in indices]
        zero = np.zeros(len(self.accuracies[0].tolerance))
        if self.is_field():
            return np.sqrt(sum((change.l2**2 for change in changes), zero))
        return sum((change.mean for change in changes), zero)

    def _net(self, used: Sequence[Iterable[Index]]) -> Iterator[tuple[Index, int, int, list[Sample]]]:
        """The telescoping sum after cancellation: signed surpluses of single levels."""
        sets = [dict.fromkeys(indices) for indices in used] + [{}]
        for k in range(len(used)):
            for index in sets[k] | sets[k + 1]:
                if sign := (index in sets[k]) - (index in sets[k + 1]):
                    term = self.terms[k].get(index)
                    points = () if term else self.grid.points(index)
                    yield index, k, sign, term.samples if term else self.evaluate(self.requests(points, k))

    def signed_errors(self, used: Sequence[Iterable[Index]]) -> Array:
        """The signed spatial error of the mean by the level that causes it, the meshes' noise included."""
        signed_errors = np.zeros((len(used), len(self.accuracies[0].tolerance)))
        for index, k, sign, samples in self._net(used):
            signed_errors[k] += (
                sign * self.grid.surplus(index, np.array([sample.signed_error for sample in samples]))[0]
            )
        return signed_errors

    def weights(self, used: Sequence[Iterable[Index]], level: int) -> tuple[list[Point], Array]:
        """The points of a level, and the weight in the mean of the level's sample at each."""
        points: dict[str, Point] = {}
        weights: dict[str, float] = defaultdict(float)
        for index, k, sign, samples in self._net(used):
            if k == level:
                row = sign * self.grid.surplus(index, np.eye(len(samples)))[0]
                for point, weight in zip(self.grid.points(index), row, strict=True):
                    points[point.label] = point
                    weights[point.label] += weight
        return list(points.values()), np.array(list(weights.values()))

    def samples(self, used: Sequence[Iterable[Index]]) -> list[Sample]:
        """The samples that the interpolant depends on."""
        return list({id(sample): sample for *_, samples in self._net(used) for sample in samples}.values())

    def residuals(self, used: Sequence[Iterable[Index]], points: list[Point], probes: list[Sample]) -> Array:
        """What the interpolant misses of new samples on its finest level, shape (points, goals).

        For goals that is the signed difference, and for a field its norm.
        """
        y = np.array([point.x for point in points]).T
        if not self.is_field():
            return goal_values(probes) - self._of_goals(used)(y).T
        basis = self.samples(used)
        rows = {id(sample): row for row, sample in enumerate(basis)}
        weights = np.zeros((len(basis), len(points)))
        known: dict[tuple[int, int], Array] = {}
        for index, _, sign, samples in self._net(used):
            weights[[rows[id(sample)] for sample in samples]] += sign * self.grid.cardinal(index, y, known)
        blocks = probes[0].value.columns([sample.value for sample in basis + probes])
        squares = sum(np.sum((weights.T @ block[: len(basis)] - block[len(basis) :]) ** 2, axis=1) for block in blocks)
        return np.sqrt(squares)[:, None]

    def expansion(self, used: Sequence[Iterable[Index]], values: Callable[[list[Sample]], Array]) -> Expansion:
        """The interpolant in orthonormal polynomials. ``values`` gives a row of numbers for each sample."""
        degrees = dict.fromkeys(entry for indices in used for index in indices for entry in self.grid.entries(index))
        rows = {entry: row for row, entry in enumerate(degrees)}
        coefficients = np.zeros((len(rows), values(next(self._net(used))[-1][:1]).shape[1]))
        for index, _, sign, samples in self._net(used):
            surplus = self.grid.surplus(index, values(samples))
            coefficients[[rows[entry] for entry in self.grid.entries(index)]] += sign * surplus
        joint = self.grid.parameters.joint
        owners = None if joint.independent else joint.owners
        return Expansion([rule.marginal for rule in self.grid.rules], list(degrees), coefficients, owners)

    def dofs(self, level: int) -> int:
        """The largest sample of a level."""
        return max((sample.dofs for term in self.terms[level].values() for sample in term.samples), default=0)

"""The points of a multi-index and the hierarchical surplus on them."""

from __future__ import annotations

import functools
import itertools
import math

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.distributions.parameters import Parameters

from .indices import Index, IndexSet


class SparseGrid:
    """Tensor products of the differences I_l - I_(l-1) of each parameter's interpolation operators.

    Arrays over an index's tensor grid, of values or of coefficients, are flattened in C order.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.rules = parameters.rules
        self._entries: dict[Index, list[Index]] = {}
        self._points: dict[Index, Point] = {}
        self._new: dict[Index, int] = {}

    def top_levels(self) -> list[int]:
        return [len(rule.sizes) - 1 for rule in self.rules]

    def index_set(self) -> IndexSet:
        return IndexSet(self.top_levels(), {n for n, rule in enumerate(self.rules) if rule.complete})

    def has(self, index: Index) -> bool:
        return all(level < len(self.rules[n].sizes) for n, level in index)

    def shape(self, index: Index) -> list[int]:
        return [self.rules[n].sizes[level] for n, level in index]

    def new_points(self, index: Index) -> int:
        """How many of the index's points belong to none of its parents."""
        if index not in self._new:
            self._new[index] = math.prod(self.rules[n].sizes[k] - self.rules[n].sizes[k - 1] for n, k in index)
        return self._new[index]

    def entries(self, index: Index) -> list[Index]:
        """The node numbers of the index's points, which are also the degrees of its polynomials."""
        if index not in self._entries:
            axes = ([()] + [((n, j),) for j in range(1, self.rules[n].sizes[level])] for n, level in index)
            self._entries[index] = [sum(pairs, ()) for pairs in itertools.product(*axes)]
        return self._entries[index]

    def points(self, index: Index) -> list[Point]:
        return [self._points.get(nodes) or self._point(nodes) for nodes in self.entries(index)]

    def _point(self, nodes: Index) -> Point:
        x = self.parameters.centre.x.copy()
        leeway = 1.0
        for n, j in nodes:
            x[n] = self.rules[n].y[j]
            leeway *= self.rules[n].leeway[j]
        self._points[nodes] = self.parameters.point(" ".join(["node", *(f"{n}:{j}" for n, j in nodes)]), x, leeway)
        return self._points[nodes]

    def surplus(self, index: Index, values: Array) -> Array:
        """The orthonormal coefficients of the surplus; the first is its mean. Further axes ride along."""
        result, before = values, 1
        for n, level in index:
            matrix = self.rules[n].difference(level)
            result = matrix @ result.reshape(before, len(matrix), -1)
            before *= len(matrix)
        return result.reshape(values.shape)

    def nodal_surplus(self, index: Index, coefficients: Array) -> Array:
        """The values, at the index's own points, of the surplus with these coefficients."""
        result, before = coefficients, 1
        for (n, _), size in zip(index, self.shape(index), strict=True):
            rule = self.rules[n]
            result = rule.marginal.polynomials(rule.t[:size], size).T @ result.reshape(before, size, -1)
            before *= size
        return result.reshape(coefficients.shape)

    def sensitivity(self, index: Index, control: str) -> Array:
        """How much a unit error at each point moves the surplus's mean, or its L2 norm."""
        matrices = (self.rules[n].difference(level) for n, level in index)
        factors = (np.abs(m[0]) if control == "mean" else np.linalg.norm(m, axis=0) for m in matrices)
        return functools.reduce(np.multiply.outer, factors, np.ones(())).ravel()

    def cardinal(self, index: Index, y: Array, known: dict[tuple[int, int], Array]) -> Array:
        """The weight of each point in the surplus at ``y`` (N, count), with shape (points, count).

        ``known`` carries the one-dimensional factors from one index to the next.
        """
        weights = np.ones((1, y.shape[1]))
        for n, level in index:
            if (n, level) not in known:
                marginal, matrix = self.rules[n].marginal, self.rules[n].difference(level)
                known[n, level] = matrix.T @ marginal.polynomials(marginal.variable(y[n]), len(matrix))
            weights = (weights[:, None] * known[n, level]).reshape(-1, y.shape[1])
        return weights

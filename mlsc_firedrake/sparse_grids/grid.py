"""The points of a multi-index, and the hierarchical surplus on them.

With I_l the interpolation on level l of a coordinate's nested nodes, and I_(-1) = 0, the surplus of the index i is

    Delta_i f = (I_(i_1) - I_(i_1 - 1)) x ... x (I_(i_N) - I_(i_N - 1)) f,

where x is the tensor product. The sparse-grid interpolant is the sum of the surpluses over a downward-closed set of
indices (Gerstner and Griebel, 2003). Levels count from 0 here, and from 1 in Lang, Scheichl and Silvester (2019).
"""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Point
from mlsc_firedrake.distributions.parameters import Parameters

from .indices import Index, IndexSet, box


class SparseGrid:
    """The points and the surplus operators of all indices, for the rules of these parameters.

    Arrays over an index's tensor grid, of values or of coefficients, are flattened in C order.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.parameters = parameters
        self.rules = parameters.rules
        self._entries: dict[Index, list[Index]] = {}
        self._points: dict[Index, Point] = {}
        self._new_points: dict[Index, int] = {}

    def index_set(self) -> IndexSet:
        """Return an empty set of indices, which may grow as far as the rules go."""
        top_levels = [len(rule.sizes) - 1 for rule in self.rules]
        complete = {n for n, rule in enumerate(self.rules) if rule.complete}
        return IndexSet(top_levels, complete)

    def has(self, index: Index) -> bool:
        """Say whether the rules have all the levels of this index."""
        return all(level < len(self.rules[n].sizes) for n, level in index)

    def new_points(self, index: Index) -> int:
        """Count the index's points that belong to none of its parents: prod_n (m(i_n) - m(i_n - 1)), for m nodes."""
        if index not in self._new_points:
            sizes = [self.rules[n].sizes[level] - self.rules[n].sizes[level - 1] for n, level in index]
            self._new_points[index] = math.prod(sizes)
        return self._new_points[index]

    def entries(self, index: Index) -> list[Index]:
        """Return the node numbers of the index's points, which are also the degrees of its polynomials."""
        if index not in self._entries:
            last_nodes = tuple((n, self.rules[n].sizes[level] - 1) for n, level in index)
            self._entries[index] = list(box(last_nodes))
        return self._entries[index]

    def points(self, index: Index) -> list[Point]:
        """Return the points of the index's tensor grid."""
        return [self._points.get(nodes) or self._add_point(nodes) for nodes in self.entries(index)]

    def _add_point(self, nodes: Index) -> Point:
        """Make and remember the point with these node numbers."""
        x = self.parameters.centre.x.copy()
        label = "node"
        leeway = 1.0
        for n, j in nodes:
            rule = self.rules[n]
            x[n] = rule.y[j]
            label += f" {n}:{j}"
            leeway *= rule.leeway[j]
        point = self.parameters.point(label, x, leeway)
        self._points[nodes] = point
        return point

    def surplus(self, index: Index, values: Array) -> Array:
        """Return the orthonormal coefficients of Delta_i f, from the values of f. The first is the surplus's mean."""
        return _kronecker_apply(self._differences(index), values)

    def nodal_surplus(self, index: Index, coefficients: Array) -> Array:
        """Return the values, at the index's points, of the surplus with these coefficients."""
        matrices = [self.rules[n].vandermonde(level) for n, level in index]
        return _kronecker_apply(matrices, coefficients)

    def sensitivity(self, index: Index, control: str) -> Array:
        """Return how much a unit error at each point moves the surplus's mean, or else its L2 norm."""
        weights = np.ones(1)
        for matrix in self._differences(index):
            factor = np.abs(matrix[0]) if control == "mean" else np.linalg.norm(matrix, axis=0)
            weights = np.outer(weights, factor).ravel()
        return weights

    def cardinal(self, index: Index, x: Array, known: dict[tuple[int, int], Array]) -> Array:
        """Return the weights w of shape (points, count) in (Delta_i f)(x) = sum_j w_j f(x_j), for x (N, count).

        ``known`` carries the one-dimensional factors from one index to the next.
        """
        count = x.shape[1]
        weights = np.ones((1, count))
        for n, level in index:
            if (n, level) not in known:
                rule = self.rules[n]
                t = rule.marginal.variable(x[n])
                polynomials = rule.marginal.polynomials(t, rule.sizes[level])
                known[n, level] = rule.difference(level).T @ polynomials
            products = weights[:, None] * known[n, level]
            weights = products.reshape(-1, count)
        return weights

    def _differences(self, index: Index) -> list[Array]:
        return [self.rules[n].difference(level) for n, level in index]


def _kronecker_apply(matrices: list[Array], array: Array) -> Array:
    """Apply the Kronecker product of square matrices to the first axis of an array, one factor at a time."""
    result = array
    leading = 1
    for matrix in matrices:
        size = len(matrix)
        result = matrix @ result.reshape(leading, size, -1)
        leading *= size
    return result.reshape(array.shape)

"""Bisection of intervals, triangles and tetrahedra on plain arrays.

The rule is Maubach's, which for triangles is newest vertex bisection. All meshes that come from
one first mesh are subtrees of one forest, so any two of them have a common refinement.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array


def collapse(rules: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Points and weights on the reference simplex, from rules on [0, 1] for the weights 1, 1 - t, (1 - t)^2, ..."""
    points, weights = np.zeros((1, 0)), np.ones(1)
    for nodes, masses in rules:
        points = np.vstack([np.column_stack([points * (1 - t), np.full(len(points), t)]) for t in nodes])
        weights = np.concatenate([weights * mass for mass in masses])
    return points, weights


def cut_vertex(depth: Array | int, dimension: int) -> Array:
    """A cell that has been bisected ``depth`` times is next cut between its vertex 0 and this one."""
    return dimension - np.asarray(depth) % dimension


def child_vertices(dimension: int) -> Array:
    """Entry [k, side]: the parent's vertices that make up that child of a cut at k; -1 is the midpoint."""
    table = np.zeros((dimension + 1, 2, dimension + 1), dtype=int)
    for k in range(1, dimension + 1):
        rest = [-1, *range(k + 1, dimension + 1)]
        table[k] = [[*range(k), *rest], [*range(1, k + 1), *rest]]
    return table


def _child_facets(dimension: int) -> Array:
    """Entry [k, side, i]: the parent's facet that holds the child's facet i; -1 is the new facet."""
    table = child_vertices(dimension)
    for k in range(1, dimension + 1):
        table[k, 0, 0], table[k, 0, k] = -1, k
        table[k, 1, k - 1], table[k, 1, k] = -1, 0
    return table


@dataclass(frozen=True, eq=False)
class Simplices:
    """A conforming mesh, with its cells in the forest's depth-first order.

    A cell's ``key`` is the number of its root followed by the binary digits of the path from there,
    padded with zeros to ``bits`` digits. ``facets[c, i]`` names the facet of the first mesh that holds
    the facet opposite vertex i, or is -1; it carries the markers.
    """

    vertices: Array
    cells: Array
    facets: Array
    key: Array
    depth: Array
    bits: int

    @classmethod
    def first(cls, vertices: Array, cells: Array, facets: Array) -> Simplices:
        """Choose the first cuts: a triangle's longest edge; for tetrahedra, by one order of all vertices.

        That order runs along the diagonal of Firedrake's box meshes, whose shapes then never degrade.
        """
        count, corners = cells.shape
        if corners == 3:
            opposite = np.linalg.norm(vertices[cells[:, [1, 2, 0]]] - vertices[cells[:, [2, 0, 1]]], axis=-1)
            order = (np.argmax(opposite, axis=1)[:, None] + np.array([2, 0, 1])) % 3
        else:
            rank = np.argsort(np.argsort(vertices @ np.array([1, 1.001, 1.002])[: vertices.shape[1]], kind="stable"))
            order = np.argsort(rank[cells], axis=1)
        cells, facets = (np.take_along_axis(array, order, axis=1).astype(np.int32) for array in (cells, facets))
        bits = 62 - count.bit_length()
        return cls(vertices, cells, facets, np.arange(count, dtype=np.int64) << bits, np.zeros(count, np.int32), bits)

    @property
    def dimension(self) -> int:
        return self.cells.shape[1] - 1

    def bisect(self, counts: Array, grading: Array | None = None) -> tuple[Simplices, Array]:
        """Bisect each cell ``counts`` times, and others as conformity needs. Also returns each new cell's parent.

        With ``grading``, the cells at each vertex are bisected at least that many times too, but only those
        children that touch the vertex are followed.
        """
        mesh, parent = self, np.arange(len(self.cells), dtype=np.int32)
        cuts = _Cuts(len(self.vertices))
        while True:
            wanted = counts[parent]
            if grading is not None:
                padded = np.pad(grading, (0, len(mesh.vertices) - len(grading)))
                wanted = np.maximum(wanted, padded[mesh.cells].max(axis=1))
            marked = (mesh.depth - self.depth[parent] < wanted) | cuts.hanging(mesh.cells)
            if not marked.any():
                return mesh, parent
            mesh = mesh._split(marked, cuts)
            parent = np.repeat(parent, 1 + marked)

    def _split(self, marked: Array, cuts: _Cuts) -> Simplices:
        rows = np.flatnonzero(marked)
        old, k = self.cells[rows], cut_vertex(self.depth[rows], self.dimension)
        midpoints, ends = cuts.add(old[:, 0], old[np.arange(len(rows)), k])
        cells, facets, key, depth = (
            np.repeat(a, 1 + marked, axis=0) for a in (self.cells, self.facets, self.key, self.depth)
        )
        with_midpoint = np.column_stack([old, midpoints])
        with_new_facet = np.column_stack([self.facets[rows], np.full(len(rows), -1)])
        for side in (0, 1):
            children = rows + np.arange(len(rows)) + side
            cells[children] = np.take_along_axis(with_midpoint, child_vertices(self.dimension)[k, side], axis=1)
            facets[children] = np.take_along_axis(with_new_facet, _child_facets(self.dimension)[k, side], axis=1)
            depth[children] += 1
        digit = self.bits - depth[children].astype(np.int64)
        key[children] += np.where(digit >= 0, 1 << np.maximum(digit, 0), 0)  # only fields need every digit
        vertices = np.vstack([self.vertices, (self.vertices[ends[0]] + self.vertices[ends[1]]) / 2])
        return Simplices(vertices, cells, facets, key, depth, self.bits)


class _Cuts:
    """The edges that have been cut during one refinement, and their midpoints."""

    def __init__(self, vertices: int) -> None:
        self.edges, self.midpoints = np.array([np.iinfo(np.int64).max]), np.array([-1])  # sorted, with a sentinel
        self.is_end = np.zeros(vertices, dtype=np.int8)

    def _find(self, a: Array, b: Array) -> tuple[Array, Array]:
        edges = np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)
        place = np.searchsorted(self.edges, edges)
        return edges, np.where(self.edges[place] == edges, self.midpoints[place], -1)

    def add(self, a: Array, b: Array) -> tuple[Array, tuple[Array, Array]]:
        """The midpoints of these edges, and the ends of those that are cut for the first time."""
        edges, found = self._find(a, b)
        new = np.unique(edges[found < 0])
        place = np.searchsorted(self.edges, new)
        self.midpoints = np.insert(self.midpoints, place, len(self.is_end) + np.arange(len(new)))
        self.edges = np.insert(self.edges, place, new)
        self.is_end = np.pad(self.is_end, (0, len(new)))
        self.is_end[a] = self.is_end[b] = 1
        return self._find(a, b)[1], (new >> 32, new & 0xFFFFFFFF)

    def hanging(self, cells: Array) -> Array:
        """Which cells still have an edge that was cut?"""
        result = np.zeros(len(cells), dtype=bool)
        ends = self.is_end[cells]
        for i, j in itertools.combinations(range(cells.shape[1]), 2):
            rows = np.flatnonzero(ends[:, i] & ends[:, j])
            result[rows[self._find(cells[rows, i], cells[rows, j])[1] >= 0]] = True
        return result

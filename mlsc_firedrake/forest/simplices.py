"""Bisection of intervals, triangles and tetrahedra on plain arrays.

The rule is Maubach's (1995), which for triangles is newest vertex bisection. In d dimensions, a cell (x_0, ..., x_d)
that has been bisected ``depth`` times is cut at z = (x_0 + x_k) / 2, where k = d - depth mod d. Its children are

    (x_0, ..., x_(k-1), z, x_(k+1), ..., x_d)    and    (x_1, ..., x_k, z, x_(k+1), ..., x_d).

All meshes that come from one first mesh are subtrees of one forest, so any two of them have a common refinement.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array

NEW = -1  # in the tables of children, the vertex or the facet that a cut makes; as an index it picks a last column
KEY_BITS = 62  # that the number of a root and the path from it share in an int64
DIAGONAL = np.array([1, 1.001, 1.002])  # along which vertices are ordered; it is tilted so that they do not tie
EDGE_BASE = 2**32  # an edge's key has its two vertices as digits in this base


def collapse(rules: Iterable[tuple[Array, Array]]) -> tuple[Array, Array]:
    """Return points and weights on the reference simplex, from rules on [0, 1] for the weights 1, 1 - t, (1 - t)^2, ...

    Each rule adds a dimension, by the map from (x, t) to ((1 - t) x, t).
    """
    points = np.zeros((1, 0))
    weights = np.ones(1)
    for nodes, masses in rules:
        layers = [np.insert(points * (1 - t), points.shape[1], t, axis=1) for t in nodes]
        points = np.vstack(layers)
        weights = np.outer(masses, weights).ravel()
    return points, weights


def cut_vertex(depth: Array, dimension: int) -> Array:
    """Return k, where a cell that has been bisected ``depth`` times is next cut between its vertices 0 and k."""
    return dimension - depth % dimension


def child_vertices(dimension: int) -> Array:
    """Return in entry [k, side] the parent's vertices that make up that child of a cut at k."""
    corners = dimension + 1
    table = np.zeros((corners, 2, corners), dtype=int)
    for k in range(1, corners):
        rest = [NEW, *range(k + 1, corners)]
        table[k, 0] = [*range(k), *rest]
        table[k, 1] = [*range(1, k + 1), *rest]
    return table


def _child_facets(dimension: int) -> Array:
    """Return in entry [k, side, i] the parent's facet that holds the facet opposite the child's vertex i."""
    table = child_vertices(dimension)
    for k in range(1, dimension + 1):
        table[k, 0, 0] = NEW
        table[k, 1, k - 1] = NEW
        table[k, :, k] = [k, 0]
    return table


@dataclass(frozen=True, eq=False)
class Simplices:
    """A conforming mesh, with its cells in the forest's depth-first order.

    Attributes:
        vertices: The coordinates, with a row for each vertex.
        cells: The vertices of each cell, in the order that decides its cuts.
        facets: In entry [c, i], the facet of the first mesh that holds the facet opposite vertex i, or else -1.
            It carries the markers.
        key: The number of each cell's root, followed by the binary digits of the path from there.
        depth: How often each cell has been bisected.
        bits: The number of digits to which each path is padded with zeros.
    """

    vertices: Array
    cells: Array
    facets: Array
    key: Array
    depth: Array
    bits: int

    @classmethod
    def first(cls, vertices: Array, cells: Array, facets: Array) -> Simplices:
        """Return the roots of a forest, with each cell's vertices in the order for its first cut."""
        order = _first_order(vertices, cells)
        cells = np.take_along_axis(cells, order, axis=1).astype(np.int32)
        facets = np.take_along_axis(facets, order, axis=1).astype(np.int32)
        count = len(cells)
        bits = KEY_BITS - count.bit_length()
        key = np.arange(count, dtype=np.int64) << bits
        depth = np.zeros(count, np.int32)
        return cls(vertices, cells, facets, key, depth, bits)

    @property
    def dimension(self) -> int:
        """The dimension of the cells."""
        return self.cells.shape[1] - 1

    def bisect(self, counts: Array, grading: Array | None = None) -> tuple[Simplices, Array]:
        """Bisect each cell ``counts`` times, and others as conformity needs. Return the mesh and each cell's parent.

        With ``grading``, the cells at each vertex are bisected at least that many times too, but only those
        children that touch the vertex are followed.
        """
        mesh = self
        parent = np.arange(len(self.cells), dtype=np.int32)
        cuts = _Cuts(len(self.vertices))
        while True:
            wanted = counts[parent]
            if grading is not None:
                at_vertices = np.pad(grading, (0, len(mesh.vertices) - len(grading)))
                wanted = np.maximum(wanted, at_vertices[mesh.cells].max(axis=1))
            done = mesh.depth - self.depth[parent]
            marked = (done < wanted) | cuts.hanging(mesh.cells)
            if not marked.any():
                return mesh, parent
            mesh = mesh._split(marked, cuts)
            parent = parent.repeat(1 + marked)

    def _split(self, marked: Array, cuts: _Cuts) -> Simplices:
        """Replace each marked cell by its two children. Other cells may be left with a hanging vertex."""
        rows = np.flatnonzero(marked)
        k = cut_vertex(self.depth[rows], self.dimension)
        midpoints, new_edges = cuts.add(self.cells[rows, 0], self.cells[rows, k])
        copies = 1 + marked
        cells = self.cells.repeat(copies, axis=0)
        facets = self.facets.repeat(copies, axis=0)
        key = self.key.repeat(copies)
        depth = self.depth.repeat(copies)
        with_midpoint = np.column_stack([self.cells[rows], midpoints])
        with_new_facet = np.column_stack([self.facets[rows], np.full_like(rows, -1)])
        vertex_table = child_vertices(self.dimension)
        facet_table = _child_facets(self.dimension)
        first_children = rows + np.arange(len(rows))
        for side in (0, 1):
            children = first_children + side
            cells[children] = np.take_along_axis(with_midpoint, vertex_table[k, side], axis=1)
            facets[children] = np.take_along_axis(with_new_facet, facet_table[k, side], axis=1)
            depth[children] += 1
        # A second child gets the digit 1. Beyond the last digit it gets none; only fields need every digit.
        second_children = first_children + 1
        key[second_children] += np.int64(1 << self.bits) >> depth[second_children]
        a, b = new_edges
        new_vertices = (self.vertices[a] + self.vertices[b]) / 2
        vertices = np.vstack([self.vertices, new_vertices])
        return Simplices(vertices, cells, facets, key, depth, self.bits)


def _first_order(vertices: Array, cells: Array) -> Array:
    """Order each cell's vertices so that a triangle is cut on its longest edge, and a tetrahedron by one global order.

    That order runs along the diagonal of Firedrake's box meshes, whose shapes then never degrade.
    """
    if cells.shape[1] == 3:
        opposite_edges = vertices[cells[:, [1, 2, 0]]] - vertices[cells[:, [2, 0, 1]]]
        apex = np.linalg.norm(opposite_edges, axis=-1).argmax(axis=1)
        return np.add.outer(apex, [2, 0, 1]) % 3
    heights = vertices @ DIAGONAL[: vertices.shape[1]]
    return np.lexsort((cells, heights[cells]))


class _Cuts:
    """The ``edges`` that have been cut during one refinement, by their sorted keys, and their ``midpoints``."""

    def __init__(self, vertices: int) -> None:
        self.edges = np.array([np.iinfo(np.int64).max])  # a sentinel, so that every search ends on an entry
        self.midpoints = np.array([-1])
        self.is_end = np.zeros(vertices, dtype=bool)  # of an edge that was cut

    def add(self, a: Array, b: Array) -> tuple[Array, tuple[Array, Array]]:
        """Cut the edges from a to b. Return their midpoints, and the ends of those that are cut for the first time."""
        edges = _edge_keys(a, b)
        new_edges = np.unique(edges[~self._is_cut(edges)])
        count = len(new_edges)
        places = self.edges.searchsorted(new_edges)
        self.edges = np.insert(self.edges, places, new_edges)
        self.midpoints = np.insert(self.midpoints, places, len(self.is_end) + np.arange(count))
        self.is_end = np.pad(self.is_end, (0, count))
        self.is_end[a] = True
        self.is_end[b] = True
        midpoints = self.midpoints[self.edges.searchsorted(edges)]
        return midpoints, np.divmod(new_edges, EDGE_BASE)

    def hanging(self, cells: Array) -> Array:
        """Tell which cells still have an edge that was cut."""
        is_hanging = np.zeros(len(cells), dtype=bool)
        is_end = self.is_end[cells]
        for i, j in itertools.combinations(range(cells.shape[1]), 2):
            rows = np.flatnonzero(is_end[:, i] & is_end[:, j])
            edges = _edge_keys(cells[rows, i], cells[rows, j])
            is_hanging[rows] |= self._is_cut(edges)
        return is_hanging

    def _is_cut(self, edges: Array) -> Array:
        places = self.edges.searchsorted(edges)
        return self.edges[places] == edges


def _edge_keys(a: Array, b: Array) -> Array:
    """Return one number for each edge, which does not depend on its direction."""
    return np.minimum(a, b, dtype=np.int64) * EDGE_BASE + np.maximum(a, b)

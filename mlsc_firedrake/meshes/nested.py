"""REFINE: nested meshes, by bisection on arrays where that applies, else through Firedrake's own hooks."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.elements import cell_values
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array, unique_rows
from mlsc_firedrake.forest.coarsening import coarsened
from mlsc_firedrake.forest.simplices import Simplices

from .curving import Curving
from .given import oriented

COSTLY_CELLS = 10_000  # a first mesh of more is not built a second time
UNEVEN, FEW_CELLS = 1.25, 500  # a rank may have so many times the average, and in any case so many cells


class NestedMesh(ABC):
    """A straight mesh that can be refined. Arrays over cells follow Firedrake's numbering of the owned cells.

    ``coarser`` is the mesh before, if ``hierarchy`` asks to keep it for multigrid.
    """

    mesh: Mesh
    comm: Comm
    dimension: int
    roots: Array  # for each cell, its cell of the first mesh
    hierarchy = False
    curving: Curving | None = None
    coarser: NestedMesh | None = None
    parents: Array  # for each cell, its cell of the mesh before
    normals: Array | None = None  # of the first mesh's cells, if the user has oriented a surface

    @abstractmethod
    def refine(self, counts: Array, grading: Array | None = None) -> NestedMesh:
        """Halve the volume of each cell ``counts`` times, or more."""

    @abstractmethod
    def cell_count(self) -> int:
        """Over all ranks."""

    def corners(self) -> Array:
        """The vertices of each cell, shape (cells, vertices, coordinates)."""
        return cell_values(self.mesh.coordinates)

    def refine_uniformly(self) -> NestedMesh:
        return self.refine(np.full(len(self.roots), self.dimension))

    def halvings(self) -> fd.Function | None:
        """How often each cell's width was halved since the first mesh; None if none was."""
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        volumes = fd.assemble(fd.TestFunction(space) * fd.dx).dat.data_ro[cells := space.cell_node_map().values[:, 0]]
        function = fd.Function(space)
        function.dat.data_wo[cells] = np.log2(np.bincount(self.roots, volumes)[self.roots] / volumes) / self.dimension
        return function if function.dat.data_ro.any() else None

    def balanced(self) -> NestedMesh:
        """The same cells, spread anew if one rank has far too many. It then knows nothing of their parents."""
        return self

    def nominal(self, degree: int) -> Mesh:
        """The Firedrake mesh, with cells of this degree if the first mesh was curved."""
        return self.oriented(self.curving.bend(self.mesh, self.roots, degree) if self.curving else self.mesh)

    def oriented(self, mesh: Mesh) -> Mesh:
        """Hand the first mesh's orientation to a mesh with the cells of this one."""
        return oriented(mesh, self.mesh, self.normals, self.roots)

    def _hand_down(self, fine: NestedMesh, parents: Array) -> None:
        fine.roots, fine.hierarchy, fine.curving = self.roots[parents], self.hierarchy, self.curving
        fine.parents, fine.normals, fine.coarser = parents, self.normals, self if self.hierarchy else None


class BisectedMesh(NestedMesh):
    """Arrays, from which a Firedrake mesh is made when it is needed. Serial."""

    def __init__(self, simplices: Simplices, markers: dict[str, dict[int, Array]], comm: Comm) -> None:
        self.simplices, self.markers, self.comm = simplices, markers, comm
        self.dimension = simplices.dimension

    @classmethod
    def of(cls, mesh: Mesh) -> BisectedMesh:
        points, corners = dmplex.plex_points(mesh), mesh.topological_dimension + 1
        facets = points[:, -1 - corners : -1] if corners > 2 else points[:, [1, 0]]
        vertices = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension).copy()
        simplices = Simplices.first(vertices, mesh.coordinates.cell_node_map().values, facets)
        on_cells, on_facets = (dmplex.strata(mesh, name) for name in (dmplex.CELL_LABEL, dmplex.FACET_LABEL))
        markers = {
            "cells": {marker: np.isin(points[:, -1], marked) for marker, marked in on_cells.items()},
            "facets": on_facets,
        }
        first = cls(simplices, markers, mesh.comm)
        if len(points) > COSTLY_CELLS:  # another geometry on the same topology
            first.mesh = fd.Mesh(mesh.coordinates.copy(deepcopy=True))
        return first

    @cached_property
    def mesh(self) -> Mesh:
        simplices = self.simplices
        plex = dmplex.plex_from_arrays(self.dimension, simplices.cells, simplices.vertices, self.comm)
        for value, roots in self.markers["cells"].items():
            dmplex.label(plex, dmplex.CELL_LABEL, value, np.flatnonzero(roots[self.roots]))
        marked = np.concatenate([np.zeros(0, int), *self.markers["facets"].values()])
        cells, opposite = np.nonzero(np.isin(simplices.facets, marked))
        others = np.array([np.delete(np.arange(self.dimension + 1), i) for i in range(self.dimension + 1)])
        ends = np.take_along_axis(simplices.cells[cells], others[opposite], axis=1) + np.int32(len(simplices.cells))
        points = ends[:, 0] if self.dimension == 1 else np.array([plex.getFullJoin(e)[0] for e in ends], dtype=int)
        for value, originals in self.markers["facets"].items():
            inside = np.isin(simplices.facets[cells, opposite], originals)
            dmplex.label(plex, dmplex.FACET_LABEL, value, np.unique(points[inside]))
        # The depth-first order is already local, and keeping it lets both sides number cells alike.
        return fd.Mesh(plex, dim=simplices.vertices.shape[1], reorder=False, comm=self.comm)

    def corners(self) -> Array:
        return self.simplices.vertices[self.simplices.cells]

    def cell_count(self) -> int:
        return len(self.simplices.cells)

    def coarsened(self, most: int) -> BisectedMesh:
        """Another first mesh of triangles, with the same boundary, interfaces and marked facets."""
        old, count = self.simplices, self.simplices.facets.max() + 1
        materials = unique_rows(np.column_stack([0 * self.roots, *self.markers["cells"].values()]))[1]
        marks = np.column_stack(
            [np.zeros(count, bool), *(np.isin(np.arange(count), own) for own in self.markers["facets"].values())]
        )
        order = np.argsort(old.facets, axis=None, kind="stable")
        names, first, counts = np.unique(old.facets.ravel()[order], return_index=True, return_counts=True)
        is_line = (
            (counts == 1)
            | marks[names].any(axis=1)
            | (materials[order[first] // 3] != materials[order[first + counts - 1] // 3])
        )
        sides, names = _sides(old.cells)[order[first[is_line]]], names[is_line]
        _, examples, kinds = np.unique(marks[names], axis=0, return_index=True, return_inverse=True)
        cells, origins, lines = coarsened(
            old.vertices, old.cells, np.column_stack([sides, names[examples][kinds.ravel()]]), most
        )
        known = {(min(a, b), max(a, b)): name for a, b, name in lines.tolist()}
        facets = np.array([known.get((min(a, b), max(a, b)), -1) for a, b in _sides(cells).tolist()])
        used, cells = np.unique(cells, return_inverse=True)
        simplices = Simplices.first(
            old.vertices[used], cells.reshape(-1, 3).astype(old.cells.dtype), facets.reshape(-1, 3)
        )
        markers = self.markers | {"cells": {marker: own[origins] for marker, own in self.markers["cells"].items()}}
        coarse = BisectedMesh(simplices, markers, self.comm)
        coarse.roots, coarse.hierarchy = np.arange(len(origins)), self.hierarchy
        return coarse

    def refine(self, counts: Array, grading: Array | None = None) -> BisectedMesh:
        simplices, parents = self.simplices.bisect(counts, grading)
        fine = BisectedMesh(simplices, self.markers, self.comm)
        self._hand_down(fine, parents)
        return fine

    def descendant(self, simplices: Simplices, roots: Array) -> BisectedMesh:
        """A refinement that is known already, without the way there."""
        fine = BisectedMesh(simplices, self.markers, self.comm)
        fine.roots, fine.curving, fine.normals = roots, self.curving, self.normals
        return fine


def _sides(triangles: Array) -> Array:
    """The vertices of the side opposite each vertex in turn."""
    return triangles[:, [[1, 2], [2, 0], [0, 1]]].reshape(-1, 2)


class PlexMesh(NestedMesh):
    """The general route, through ``refine_marked_elements``, which also works in parallel."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.dimension = mesh, mesh.comm, mesh.topological_dimension

    def cell_count(self) -> int:
        return int(self.mesh.comm.allreduce(self.mesh.cell_set.size))

    def balanced(self) -> PlexMesh:
        """Curves, orientations and multigrid's levels are kept by rank, and so tie the cells down."""
        most = max(self.comm.allgather(self.mesh.cell_set.size))
        is_tied = self.curving is not None or self.normals is not None or self.hierarchy
        if is_tied or most < FEW_CELLS or most * self.comm.size <= UNEVEN * self.cell_count():
            return self
        even = PlexMesh(dmplex.repartitioned(self.mesh))
        even.roots = np.zeros(even.mesh.cell_set.size, dtype=int)
        return even

    def refine(self, counts: Array, grading: Array | None = None) -> PlexMesh:
        if self.mesh.ufl_cell().is_simplex:
            marker = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
            marker.dat.data[:] = np.ceil(counts / self.dimension)  # each round halves all edges of a marked cell
            fine = PlexMesh(self.mesh.refine_marked_elements(marker))
            parents = dmplex.parent_cells(self.mesh, fine.mesh)
            dmplex.forget_parent(fine.mesh)
        else:
            pair = fd.MeshHierarchy(self.mesh, 1)
            fine, parents = PlexMesh(pair[1]), pair.fine_to_coarse_cells[1][: pair[1].cell_set.size, 0]
        self._hand_down(fine, parents)
        return fine

"""Nested meshes, by bisection on arrays where that applies, and otherwise through Firedrake's own refinement."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend import arrays, dmplex
from mlsc_firedrake.backend.elements import cell_values, set_cell_values
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array, unique_rows
from mlsc_firedrake.forest.coarsening import coarsened, faces_of
from mlsc_firedrake.forest.simplices import Simplices

from .curving import Curving
from .given import oriented

MAX_REBUILT_CELLS = 10_000  # a first mesh of more is too expensive to build a second time
MAX_IMBALANCE = 1.25  # a rank may have so many times the average number of cells
MIN_CELLS_TO_BALANCE = 500  # and in any case so many


class NestedMesh(ABC):
    """Holds a straight mesh that can be refined. Arrays over cells follow Firedrake's numbering of the owned cells."""

    mesh: Mesh
    comm: Comm
    dimension: int
    roots: Array  # for each cell, its cell of the first mesh
    parents: Array  # for each cell, its cell of the mesh before
    hierarchy = False  # whether a refinement keeps the mesh before, for multigrid
    coarser: NestedMesh | None = None  # that mesh
    curving: Curving | None = None
    normals: Array | None = None  # of the first mesh's cells, if the user has oriented a surface

    @abstractmethod
    def refine(self, counts: Array, grading: Array | None = None) -> NestedMesh:
        """Halve the volume of each cell ``counts`` times, or more.

        Bisection also halves the cells that touch each vertex ``grading`` times.
        """

    @abstractmethod
    def cell_count(self) -> int:
        """Count the cells of all ranks."""

    def corners(self) -> Array:
        """Return the vertices of each cell, shape (cells, vertices, coordinates)."""
        return cell_values(self.mesh.coordinates)

    def refine_uniformly(self) -> NestedMesh:
        """Halve the width of every cell."""
        return self.refine(np.full(len(self.roots), self.dimension))

    def halvings(self) -> fd.Function | None:
        """Return how often each cell's width was halved since the first mesh, or None if none was."""
        space = fd.FunctionSpace(self.mesh, "DG", 0)
        integrals = fd.assemble(fd.TestFunction(space) * fd.dx)
        volumes = cell_values(integrals).ravel()
        root_volumes = np.bincount(self.roots, volumes)[self.roots]
        counts = np.log2(root_volumes / volumes) / self.dimension
        function = fd.Function(space)
        set_cell_values(function, counts[:, None, None])
        return function if counts.any() else None

    def balanced(self) -> NestedMesh:
        """Spread the cells anew if one rank has far too many. The new mesh knows nothing of their parents."""
        return self

    def nominal(self, degree: int) -> Mesh:
        """Return the Firedrake mesh, with cells of this degree if the first mesh was curved."""
        mesh = self.mesh
        if self.curving:
            mesh = self.curving.bend(mesh, self.roots, degree)
        return self.oriented(mesh)

    def oriented(self, mesh: Mesh) -> Mesh:
        """Hand the first mesh's orientation to a mesh with the cells of this one."""
        return oriented(mesh, self.mesh, self.normals, self.roots)

    def _hand_down(self, fine: NestedMesh, parents: Array) -> None:
        """Tell a refinement where it comes from."""
        fine.parents = parents
        fine.roots = self.roots[parents]
        fine.curving = self.curving
        fine.normals = self.normals
        fine.hierarchy = self.hierarchy
        if self.hierarchy:
            fine.coarser = self


class Markers(NamedTuple):
    """Holds what bears each marker in the first mesh."""

    cells: dict[int, Array]  # a mask over its cells
    facets: dict[int, Array]  # the labels of its facets, as ``Simplices.facets`` has them


class BisectedMesh(NestedMesh):
    """Holds arrays on a single rank, from which a Firedrake mesh is made when it is needed."""

    def __init__(self, simplices: Simplices, markers: Markers, comm: Comm) -> None:
        self.simplices = simplices
        self.markers = markers
        self.comm = comm
        self.dimension = simplices.dimension

    @classmethod
    def of(cls, mesh: Mesh) -> BisectedMesh:
        """Take the arrays from a first mesh. The labels of its facets are their DMPlex points."""
        points = dmplex.plex_points(mesh)
        cells = arrays.cell_nodes(mesh.coordinates.function_space())
        corner_count = cells.shape[1]
        # The facet opposite each vertex. That of an interval is its other vertex.
        facets = points[:, -1 - corner_count : -1] if corner_count > 2 else points[:, [1, 0]]
        vertices = arrays.read(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
        simplices = Simplices.first(vertices.copy(), cells, facets)
        markers = Markers(dmplex.marked_cells(mesh), dmplex.strata(mesh, dmplex.FACET_LABEL))
        first = cls(simplices, markers, mesh.comm)
        if len(cells) > MAX_REBUILT_CELLS:  # another geometry on the same topology
            first.mesh = fd.Mesh(mesh.coordinates.copy(deepcopy=True))
        return first

    @cached_property
    def mesh(self) -> Mesh:
        simplices = self.simplices
        plex = dmplex.plex_from_arrays(self.dimension, simplices.cells, simplices.vertices, self.comm)
        for marker, is_marked in self.markers.cells.items():
            dmplex.label(plex, dmplex.CELL_LABEL, marker, np.flatnonzero(is_marked[self.roots]))
        self._label_facets(plex)
        # The depth-first order is already local, and keeping it lets both sides number cells alike.
        return fd.Mesh(plex, dim=simplices.vertices.shape[1], reorder=False, comm=self.comm)

    def _label_facets(self, plex: PETSc.DMPlex) -> None:
        """Give each facet the markers of the first mesh's facet in which it lies."""
        simplices = self.simplices
        marked = np.concatenate([dmplex.NO_POINTS, *self.markers.facets.values()])
        cells, opposite = np.nonzero(np.isin(simplices.facets, marked))
        labels = simplices.facets[cells, opposite]
        is_on_facet = np.arange(self.dimension + 1) != opposite[:, None]
        vertices = simplices.cells[cells][is_on_facet].reshape(-1, self.dimension)
        points = dmplex.facet_points(plex, vertices + len(simplices.cells))
        for marker, members in self.markers.facets.items():
            is_member = np.isin(labels, members)
            dmplex.label(plex, dmplex.FACET_LABEL, marker, np.unique(points[is_member]))

    def corners(self) -> Array:
        return self.simplices.vertices[self.simplices.cells]

    def cell_count(self) -> int:
        return len(self.simplices.cells)

    def coarsened(self, most: int) -> BisectedMesh:
        """Coarsen a first mesh towards ``most`` cells, with the same boundary, interfaces and marked facets."""
        fine = self.simplices
        cells, origins, kept = coarsened(fine.vertices, fine.cells, self._facets_to_keep(), most)
        label_of = {frozenset(vertices): label for *vertices, label in kept.tolist()}
        facets = [label_of.get(frozenset(vertices), -1) for vertices in faces_of(cells).tolist()]
        used, cells = np.unique(cells, return_inverse=True)
        simplices = Simplices.first(fine.vertices[used], cells, np.reshape(facets, cells.shape))
        cell_markers = {marker: is_marked[origins] for marker, is_marked in self.markers.cells.items()}
        coarse = BisectedMesh(simplices, Markers(cell_markers, self.markers.facets), self.comm)
        coarse.roots = np.arange(len(cells))
        coarse.hierarchy = self.hierarchy
        return coarse

    def _facets_to_keep(self) -> Array:
        """Return the vertices and then a label for each facet that is on the boundary, on an interface, or marked.

        Facets with the same markers all get the label of the first of them, so that they may be joined.
        """
        corners = self.dimension + 1
        sides = self.simplices.facets.ravel()  # one for each corner of each cell
        labels, first, counts = np.unique(sides, return_index=True, return_counts=True)
        last = np.argsort(sides, kind="stable")[counts.cumsum() - 1]
        _, materials = unique_rows(np.column_stack([0 * self.simplices.depth, *self.markers.cells.values()]))
        is_interface = materials[first // corners] != materials[last // corners]
        by_marker = [np.isin(labels, members) for members in self.markers.facets.values()]
        marks = np.column_stack([0 * labels, *by_marker])
        is_kept = (counts == 1) | is_interface | marks.any(axis=1)
        _, examples, kinds = np.unique(marks[is_kept], axis=0, return_index=True, return_inverse=True)
        kind_labels = labels[is_kept][examples]
        vertices = faces_of(self.simplices.cells)[first[is_kept]]
        return np.column_stack([vertices, kind_labels[kinds]])

    def refine(self, counts: Array, grading: Array | None = None) -> BisectedMesh:
        simplices, parents = self.simplices.bisect(counts, grading)
        fine = BisectedMesh(simplices, self.markers, self.comm)
        self._hand_down(fine, parents)
        return fine

    def descendant(self, simplices: Simplices, roots: Array) -> BisectedMesh:
        """Return a refinement that is known already, without the meshes in between."""
        fine = BisectedMesh(simplices, self.markers, self.comm)
        fine.roots = roots
        fine.curving = self.curving
        fine.normals = self.normals
        return fine


class PlexMesh(NestedMesh):
    """Refines through Firedrake, which also works on several ranks, and uniformly for cells that are no simplices."""

    def __init__(self, mesh: Mesh) -> None:
        self.mesh = mesh
        self.comm = mesh.comm
        self.dimension = mesh.topological_dimension

    def cell_count(self) -> int:
        return self.comm.allreduce(arrays.cell_count(self.mesh))

    def balanced(self) -> PlexMesh:
        # Curves, orientations and multigrid's levels are kept by rank, and so tie the cells down.
        if self.curving or self.normals is not None or self.hierarchy:
            return self
        counts = self.comm.allgather(arrays.cell_count(self.mesh))
        most = max(counts)
        if most < MIN_CELLS_TO_BALANCE or most * len(counts) <= MAX_IMBALANCE * sum(counts):
            return self
        even = PlexMesh(dmplex.repartitioned(self.mesh))
        even.roots = np.zeros(arrays.cell_count(even.mesh), dtype=int)
        return even

    def refine(self, counts: Array, grading: Array | None = None) -> PlexMesh:
        if self.mesh.ufl_cell().is_simplex:
            rounds = fd.Function(fd.FunctionSpace(self.mesh, "DG", 0))
            arrays.modify(rounds)[:] = np.ceil(counts / self.dimension)  # each halves all edges of a marked cell
            mesh = self.mesh.refine_marked_elements(rounds)
            parents = dmplex.parent_cells(self.mesh, mesh)
            dmplex.forget_parent(mesh)
        else:
            pair = fd.MeshHierarchy(self.mesh, 1)
            mesh = pair[1]
            parents = pair.fine_to_coarse_cells[1][: arrays.cell_count(mesh), 0]
        fine = PlexMesh(mesh)
        self._hand_down(fine, parents)
        return fine

"""A mesh as a file describes it, and the Firedrake mesh that is made from that.

A problem's fingerprint hashes a ``Description``: its attributes with their names, and its blocks in their order.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy.spatial import KDTree

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.arrays import modify
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from .shapes import Block, among, by_block, distinct, node_set_keys, repeats_a_node, stacked_corners
from .splitting import needs_splitting, split

PETSC_HEXAHEDRON = [0, 3, 2, 1, 4, 5, 6, 7]  # PETSc goes round the bottom face the other way
SAME_POINT = 1e-12  # a distance, relative to the size of the mesh
PERIODIC = (
    "a periodic Gmsh mesh must be of first order and one shape, without wedges or pyramids, and with no element in "
    "two groups; if it is not meant to be periodic, delete its section $Periodic"
)
Name = tuple[int, int, str]  # a dimension, a marker, and one name of that group
NO_FACETS = -1  # in place of the dimension, for a set of nodes that make up no facets
AMBIGUOUS = -2  # in place of the dimension, for a name that the file gives to different groups


@dataclass
class Description:
    """Holds the points, the blocks of elements and the names of groups. An element may stand in several blocks."""

    points: Array
    blocks: list[Block]
    names: list[Name] = field(default_factory=list)
    is_periodic: bool = False
    is_repeated: bool = False  # as a section of the file is, or a cell that was split; PETSc would misread either

    @property
    def dimension(self) -> int:
        return max((block.dimension for block in self._filled_blocks()), default=0)

    def _filled_blocks(self) -> list[Block]:
        return [block for block in self.blocks if len(block.nodes)]

    def of_dimension(self, dimension: int) -> list[Block]:
        """Return the blocks of that dimension that are not empty."""
        return [block for block in self._filled_blocks() if block.dimension == dimension]

    def cell_blocks(self) -> list[Block]:
        """Return the blocks of the highest dimension."""
        if not self.dimension:
            raise InputError("the file has no cells; mesh the geometry before saving it")
        return self.of_dimension(self.dimension)

    def distinct_cells(self) -> list[Block]:
        """Return a block for each shape, with the corners of each cell once."""
        blocks = self.cell_blocks()
        cells = []
        for shape in dict.fromkeys(block.shape for block in blocks):
            listed = stacked_corners(block for block in blocks if block.shape == shape)
            first, _ = distinct(listed)
            cells.append(Block(shape, listed[first]))
        return cells

    @cached_property
    def _cells(self) -> Block:
        (cells,) = self.distinct_cells()
        return cells

    @cached_property
    def facets(self) -> tuple[Block, Array]:
        """List each facet once, and count the cells at it."""
        sides = self._cells.all_sides()
        _, first, counts = np.unique(node_set_keys(sides.nodes), return_index=True, return_counts=True)
        return Block(sides.shape, sides.nodes[first]), counts

    def checked(self) -> Description:
        """Return this mesh in cells that Firedrake takes. Raise ``ValueError`` for what would crash PETSc."""
        cells = self.cell_blocks()
        for block in self.blocks:
            if np.any(block.nodes < 0) or np.any(block.nodes >= len(self.points)):
                raise ValueError("it refers to a node that is not listed")
        if not np.isfinite(self.points).all():
            raise ValueError("a coordinate is not finite")
        if needs_splitting(cells):
            if self.is_periodic:
                raise InputError(PERIODIC)
            points, blocks = split(self.points, self._filled_blocks(), self.dimension)
            return Description(points, blocks, self.names, is_repeated=True).checked()
        if repeats_a_node(self._cells.nodes).any():
            raise InputError(f"a {self._cells.shape} cell has the same node twice, and so no size; delete it")
        _, cell_counts = self.facets
        if cell_counts.max() > 2:
            raise InputError(
                "more than two cells share a side, as at a junction of shells or beams, or where cells overlap; "
                "Firedrake cannot take that, so mesh the part as a solid, or delete the cells that overlap"
            )
        return self

    def has_overlaps(self) -> bool:
        """Tell whether a cell or a facet is in two groups."""
        for dimension in (self.dimension, self.dimension - 1):
            blocks = self.of_dimension(dimension)
            if any(len(block.groups) > 1 for block in blocks):
                return True
            if blocks:
                keys = node_set_keys(*(block.corners for block in blocks))
                if np.bincount(keys).max() > 1:
                    return True
        return False

    @property
    def curved(self) -> list[Block]:
        return [block for block in self.cell_blocks() if block.is_curved]

    def plex(self, comm: Comm) -> PETSc.DMPlex:
        """Build the DMPlex of the corners, with every group as a marker."""
        if self.is_periodic:
            raise InputError(PERIODIC)
        facet_groups = self._facet_groups()
        used, cells = np.unique(self._cells.nodes, return_inverse=True)
        cells = cells.reshape(self._cells.nodes.shape)
        if self._cells.shape == "hexahedron":
            cells = cells[:, PETSC_HEXAHEDRON]
        plex = dmplex.plex_from_arrays(self.dimension, cells, self._coordinates()[used], comm)
        blocks = self.cell_blocks()
        _, cell_of = distinct(stacked_corners(blocks))
        cell_points = by_block(cell_of, blocks)
        facet_points = []
        if comm.rank == 0:
            vertex_of = np.full(len(self.points), -1, dtype=PETSc.IntType)
            vertex_of[used] = len(cells) + np.arange(len(used))
            facet_points = [dmplex.facet_points(plex, vertex_of[block.corners]) for block in facet_groups]
        _label(plex, dmplex.CELL_LABEL, blocks, cell_points, comm)
        _label(plex, dmplex.FACET_LABEL, facet_groups, facet_points, comm)
        return plex

    def _facet_groups(self) -> list[Block]:
        """Return the blocks of facets that bear a marker."""
        groups = [block for block in self.of_dimension(self.dimension - 1) if block.groups]
        if not groups:
            return []
        facets, _ = self.facets
        has_their_shape = all(block.shape == facets.shape for block in groups)
        if not has_their_shape or not among(stacked_corners(groups), facets.nodes).all():
            raise InputError(
                "a group of facets does not lie on the cells' sides; in Gmsh, embed it in the domain, "
                "and put every part of the domain in a physical group"
            )
        return groups

    def mesh(self, comm: Comm) -> Mesh:
        """Build the Firedrake mesh. Cells of second order keep their curves."""
        straight = fd.Mesh(self.plex(comm), dim=self._coordinates().shape[1], comm=comm)
        return self.bent(straight) if self.curved else straight

    def has_bends(self) -> bool:
        """Tell whether the middle node of some edge lies off the middle of its chord."""
        for block in self.curved:
            offsets = self.points[block.middles()] - self.points[block.edges()].mean(axis=1)
            if np.abs(offsets).max() > SAME_POINT * np.abs(self.points).max():
                return True
        return False

    def bent(self, straight: Mesh) -> Mesh:
        """Give the mesh of the corners its curves."""
        points = self._coordinates()
        listed = np.concatenate([block.middles() for block in self.curved])
        middles, first = np.unique(listed, return_index=True)
        edges = np.vstack([block.edges() for block in self.curved])[first]
        chord_middles = points[edges].mean(axis=1)
        space = fd.VectorFunctionSpace(straight, "Lagrange", 2)
        position = fd.Function(space).interpolate(straight.coordinates)
        values = modify(position).reshape(-1, points.shape[1])
        size = np.abs(points).max()
        # Away from zero: where a kernel has flushed denormal numbers to it, the tree would split there for ever.
        distance, nearest = KDTree(chord_middles + 2 * size).query(values + 2 * size)
        is_middle = distance <= SAME_POINT * size
        values[is_middle] = points[middles[nearest[is_middle]]]
        return fd.Mesh(position)

    def _coordinates(self) -> Array:
        """Return the points without the trailing coordinates that are the same everywhere, as z in a plane mesh."""
        used = np.concatenate([block.nodes.ravel() for block in self.cell_blocks()])
        extent = np.ptp(self.points[np.unique(used)], axis=0)
        varying = np.flatnonzero(extent > SAME_POINT * extent.max())
        count = max(self.dimension, varying.max(initial=0) + 1)
        return np.ascontiguousarray(self.points[:, :count], dtype=float)


def _label(plex: PETSc.DMPlex, label: str, blocks: list[Block], points: list[Array], comm: Comm) -> None:
    """Mark each block's points with its groups. The first rank has all the points, and every rank all the markers."""
    markers = {marker for block in blocks for marker in block.groups}
    for marker in sorted(markers):
        members = dmplex.NO_POINTS
        if comm.rank == 0:
            parts = [part for block, part in zip(blocks, points, strict=True) if marker in block.groups]
            members = np.unique(np.concatenate(parts))
        dmplex.label(plex, label, marker, members)

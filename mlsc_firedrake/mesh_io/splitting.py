"""Splits quadrilaterals, pyramids, wedges and hexahedra into simplices, with their groups and their curves.

VTK chooses the diagonal of a face by the numbers of its corners, so that the two cells at the face agree. The middle
of a new edge lies where the cell's own map puts it.
"""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from .shapes import (
    CENTRES,
    CORNERS,
    EDGES,
    SIMPLICES,
    Block,
    among,
    by_block,
    distinct,
    repeats_a_node,
    stacked_corners,
)

VTK_TYPES = {"quad": 9, "hexahedron": 12, "wedge": 13, "pyramid": 14}
TRIANGLES_OF_A_QUAD = [[0, 1, 2], [0, 2, 3], [0, 1, 3], [1, 2, 3]]
FLAT_JACOBIAN = 1e-9  # the Jacobian of a flat simplex, as a share of the largest in its cell


@dataclass
class Pieces:
    """Holds the simplices of some cells. Each has a ``parent`` among those, and ``local`` corners of that parent."""

    cells: Block
    parent: Array
    local: Array

    def corners(self) -> Array:
        """Return the nodes at the corners."""
        return self.cells.nodes[self.parent[:, None], self.local]

    def halfway(self, points: Array, *, curved: bool) -> Array:
        """Return the point halfway between any two corners, with the axes (simplex, corner, corner, coordinate)."""
        if not curved:
            ends = points[self.corners()]
            return (ends[:, :, None] + ends[:, None, :]) / 2
        weights = _halfway_weights(self.cells.shape, self.cells.nodes.shape[1])
        in_cells = np.einsum("ijn,cnx->cijx", weights, points[self.cells.nodes])
        parent = self.parent[:, None, None]
        one_end = self.local[:, :, None]
        other_end = self.local[:, None, :]
        return in_cells[parent, one_end, other_end]

    def folded(self, points: Array, *, curved: bool) -> Array:
        """Return the cells in which a Jacobian vanishes or changes sign, at a point near each corner of a simplex."""
        halfway = self.halfway(points, curved=curved)
        bezier_net = 2 * halfway - self.halfway(points, curved=False)
        count = self.local.shape[1]
        barycentric = 0.6 * np.eye(count) + 0.4 / count
        slopes = np.einsum("pj,sijx->spix", barycentric, bezier_net)
        tangents = slopes[:, :, 1:] - slopes[:, :, :1]
        _, first, cell = np.unique(self.parent, return_index=True, return_inverse=True)
        reference = tangents[first].mean(axis=1)[cell]
        jacobians = np.linalg.det(np.einsum("spix,sjx->spij", tangents, reference))
        largest = np.zeros(len(first))
        np.maximum.at(largest, cell, jacobians.max(axis=1))
        return self.parent[jacobians.min(axis=1) <= FLAT_JACOBIAN * largest[cell]]


def needs_splitting(cells: list[Block]) -> bool:
    """Tell whether Firedrake cannot take these cells as they are."""
    shapes = {block.shape for block in cells}
    if shapes <= set(SIMPLICES):
        return False
    if shapes not in ({"quad"}, {"hexahedron"}):
        return True
    return any(block.is_curved or repeats_a_node(block.nodes).any() for block in cells)


def split(points: Array, blocks: list[Block], dimension: int) -> tuple[Array, list[Block]]:
    """Return the points and the blocks of the same mesh in simplices."""
    new_blocks = []
    by_kind = defaultdict(list)
    for block in blocks:
        if block.dimension == dimension and block.shape in VTK_TYPES:
            by_kind[block.shape, block.nodes.shape[1]].append(block)
        else:
            new_blocks.append(block)
    pieces = []
    for alike in by_kind.values():
        kind_pieces, groups = _split_alike(points, alike)
        pieces.append(kind_pieces)
        new_blocks += groups
    # A thin cell with warped faces folds if those are made flat.
    curved = any(part.cells.is_curved or len(part.folded(points, curved=False)) for part in pieces)
    simplex = SIMPLICES[dimension]
    for part in pieces:
        nodes = part.corners()
        if curved:
            _check_curved(points, part)
            first, second = np.transpose(EDGES[simplex])
            halfway = part.halfway(points, curved=True)
            middles = halfway[:, first, second].reshape(-1, points.shape[1])
            numbers = len(points) + np.arange(len(middles))
            nodes = np.hstack([nodes, numbers.reshape(len(nodes), -1)])
            points = np.vstack([points, middles])
        new_blocks.append(Block(simplex, nodes))
    if dimension == 3:
        new_blocks = _with_split_faces(points, new_blocks, pieces)
    return points, new_blocks


def _split_alike(points: Array, blocks: list[Block]) -> tuple[Pieces, list[Block]]:
    """Split each cell once. Return the pieces, and their blocks in the groups of the given ones."""
    listed = Block(blocks[0].shape, np.vstack([block.nodes for block in blocks]))
    first, cell_of = distinct(listed.corners)
    pieces = _triangulated(points, Block(listed.shape, listed.nodes[first]))
    corners = pieces.corners()
    groups = []
    for block, members in zip(blocks, by_block(cell_of, blocks), strict=True):
        if block.groups:
            in_block = np.isin(pieces.parent, members)
            groups.append(Block(SIMPLICES[block.dimension], corners[in_block], block.groups))
    return pieces, groups


def _triangulated(points: Array, cells: Block) -> Pieces:
    """Split the cells by VTK.

    Each cell gets its own copies of its corners, in the order of their numbers. These tell the parent of a simplex.
    """
    try:
        from vtkmodules.util.numpy_support import numpy_to_vtk, numpy_to_vtkIdTypeArray, vtk_to_numpy
        from vtkmodules.vtkCommonCore import vtkPoints
        from vtkmodules.vtkCommonDataModel import vtkCellArray, vtkUnstructuredGrid
        from vtkmodules.vtkFiltersGeneral import vtkDataSetTriangleFilter
    except ImportError as error:
        raise InputError(f"splitting its {cells.shape} cells needs VTK: pip install vtk") from error
    count = CORNERS[cells.shape]
    corners = cells.corners.ravel()
    order = np.argsort(corners, kind="stable")
    positions = np.zeros((len(corners), 3))
    positions[:, : points.shape[1]] = points[corners[order]]
    copies = vtkPoints()
    copies.SetData(numpy_to_vtk(positions, deep=True))
    connectivity = vtkCellArray()
    connectivity.SetData(count, numpy_to_vtkIdTypeArray(np.argsort(order), deep=True))
    grid = vtkUnstructuredGrid()
    grid.SetPoints(copies)
    grid.SetCells(VTK_TYPES[cells.shape], connectivity)
    triangulation = vtkDataSetTriangleFilter()
    triangulation.SetInputData(grid)
    triangulation.Update()
    simplices = vtk_to_numpy(triangulation.GetOutput().GetCells().GetConnectivityArray())
    places = order[simplices].reshape(-1, cells.dimension + 1)
    places = places[~repeats_a_node(corners[places])]  # those of a collapsed cell that have no volume
    pieces = Pieces(cells, places[:, 0] // count, places % count)
    lost = np.setdiff1d(np.arange(len(cells.nodes)), pieces.parent)
    if len(lost):
        raise InputError(f"{_cell_near(points, cells, lost[0])} is collapsed to nothing; delete it")
    return pieces


def _halfway_weights(shape: str, node_count: int) -> Array:
    """Return the shape functions halfway between any two corners, with the axes (corner, corner, node)."""
    corners = CORNERS[shape]
    nodes = np.eye(node_count)
    spans = [[corner] for corner in range(corners)] + EDGES[shape] + CENTRES[shape]
    weights = np.zeros((corners, corners, node_count))
    for number, span in reversed(list(enumerate(spans))):  # the smallest span that has both corners counts
        if number < node_count:
            middle = nodes[number]
        elif node_count == corners:
            middle = nodes[span].mean(axis=0)
        else:  # the centre of a serendipity element
            edges = [corners + n for n, edge in enumerate(EDGES[shape]) if set(edge) <= set(span)]
            edge_sum = nodes[edges].sum(axis=0)
            corner_sum = nodes[span].sum(axis=0)
            middle = 2 * edge_sum / len(span) - corner_sum / 4
        weights[np.ix_(span, span)] = middle
    return weights


def _check_curved(points: Array, pieces: Pieces) -> None:
    """Refuse cells whose simplices of second order would not fill them."""
    folded = pieces.folded(points, curved=True)
    collapsed = np.flatnonzero(repeats_a_node(pieces.cells.corners))
    if len(collapsed):
        raise InputError(
            f"{_cell_near(points, pieces.cells, collapsed[0])} is collapsed, in a mesh of curved or warped cells; "
            "write it as the triangle, wedge, pyramid or tetrahedron that it is"
        )
    if len(folded):
        raise InputError(
            f"{_cell_near(points, pieces.cells, folded[0])} is so distorted that it folds when split into simplices; "
            "refine the mesh there"
        )


def _with_split_faces(points: Array, blocks: list[Block], pieces: list[Pieces]) -> list[Block]:
    """Replace each quadrilateral on the tetrahedra's sides by the triangles that cover it."""
    facets = np.vstack([block.all_sides().nodes for block in blocks if block.shape == "tetra"])

    def covering(quads: Array) -> Array:
        """Tell which of each quadrilateral's four triangles are facets."""
        triangles = quads[:, TRIANGLES_OF_A_QUAD].reshape(-1, 3)
        return among(triangles, facets).reshape(-1, len(TRIANGLES_OF_A_QUAD))

    faces = np.vstack([part.cells.all_sides().nodes for part in pieces])
    crossed = np.flatnonzero(covering(faces).all(axis=1) & ~repeats_a_node(faces))
    if len(crossed):
        face = _cell_near(points, Block("quad", faces), crossed[0])
        raise InputError(f"{face} is a face of one cell, and two triangles of others; join them with a pyramid")
    quads = [block for block in blocks if block.shape == "quad"]
    others = [block for block in blocks if block.shape != "quad"]
    if not quads:
        return others
    covered = covering(stacked_corners(quads))
    for block, chosen in zip(quads, by_block(covered, quads), strict=True):
        triangles = block.nodes[:, TRIANGLES_OF_A_QUAD][chosen]
        uncovered = block.corners[~chosen.any(axis=1)]
        others.append(Block("triangle", triangles, block.groups))
        others.append(Block("quad", uncovered, block.groups))
    return others


def _cell_near(points: Array, cells: Block, row: int) -> str:
    """Say where a cell is."""
    centre = points[cells.corners[row]].mean(axis=0)
    coordinates = ", ".join(f"{x:.6g}" for x in centre)
    return f"the {cells.shape} at ({coordinates})"

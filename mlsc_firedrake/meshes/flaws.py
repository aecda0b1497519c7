"""Looks for what the user may not have meant in a mesh: flat facets in place of a curve, and pieces that are apart."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.arrays import cell_count, cell_nodes, read
from mlsc_firedrake.backend.elements import global_node_numbers
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.numerics import Array, unique_rows

# A turn between these angles is gentle: no one means it as a corner, and it is not round-off.
MIN_GENTLE_COSINE = math.cos(math.radians(37))
MAX_GENTLE_COSINE = math.cos(math.radians(0.05))
MIN_GENTLE_TURNS = 4  # that are taken for a curve


def piece_count(mesh: Mesh) -> int:
    """Count the pieces that share no vertex."""
    cells = _all_cells(mesh)
    first_corners = np.repeat(cells[:, 0], cells.shape[1])
    size = cells.max() + 1
    graph = coo_array((np.ones(cells.size), (first_corners, cells.ravel())), shape=(size, size))
    count, _ = connected_components(graph)
    return count


def is_faceted(mesh: Mesh) -> bool:
    """Tell whether the boundary of the domain or of a marked part often turns gently, as a polygon for a curve does."""
    if not mesh.ufl_cell().is_simplex or mesh.geometric_dimension == 1:
        return False
    comm = mesh.comm
    points = np.vstack(comm.allgather(read(mesh.coordinates)))
    cells = _all_cells(mesh)
    if mesh.topological_dimension < mesh.geometric_dimension:
        return _looks_curved(points, cells)
    parts = [cells]
    marked = dmplex.marked_cells(mesh)
    unmarked = np.zeros(cell_count(mesh), dtype=bool)
    for marker in dmplex.all_markers(mesh, dmplex.CELL_LABEL):
        by_rank = comm.allgather(marked.get(marker, unmarked))
        parts.append(cells[np.concatenate(by_rank)])
    return any(_looks_curved(points, _boundary(part)) for part in parts)


def _all_cells(mesh: Mesh) -> Array:
    """Return the vertices of the cells of all ranks, by their global numbers."""
    space = mesh.coordinates.function_space()
    local = global_node_numbers(space)[cell_nodes(space)]
    return np.vstack(mesh.comm.allgather(local))


def _sides(simplices: Array) -> tuple[Array, Array]:
    """Return each simplex's sides as sorted vertices, and the vertex opposite each."""
    simplices = np.sort(simplices)
    count = simplices.shape[1]
    corners = list(itertools.combinations(range(count), count - 1))
    sides = simplices[:, corners].reshape(-1, count - 1)
    return sides, simplices[:, ::-1].ravel()


def _boundary(cells: Array) -> Array:
    """Return the sides that only one of the cells has."""
    listed, _ = _sides(cells)
    sides, side_of = unique_rows(listed)
    return sides[np.bincount(side_of) == 1]


def _looks_curved(points: Array, surface: Array) -> bool:
    """Tell whether many neighbours among these lines or triangles meet at a gentle angle."""
    ridges, opposite = _sides(surface)
    origins = points[ridges[:, 0]]
    # The unit vector that leads from each ridge into its simplex, at a right angle.
    across = points[opposite] - origins
    if ridges.shape[1] == 2:
        along = points[ridges[:, 1]] - origins
        shares = np.vecdot(across, along) / np.vecdot(along, along)
        across -= along * shares[:, None]
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    _, ridge_of = unique_rows(ridges)
    order = np.argsort(ridge_of, kind="stable")
    across = across[order]
    are_neighbours = np.diff(ridge_of[order]) == 0
    cosines = -np.vecdot(across[:-1], across[1:])
    is_gentle = are_neighbours & (cosines > MIN_GENTLE_COSINE) & (cosines < MAX_GENTLE_COSINE)
    return is_gentle.sum() >= MIN_GENTLE_TURNS

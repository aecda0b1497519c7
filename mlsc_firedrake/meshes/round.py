"""The true shapes of Firedrake's round meshes, and a look for curves that a mesh merely approximates.

A round mesh is known by its number of cells and by its vertices, which lie on an ellipsoid. So it may have been
scaled, shifted or relabelled.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.elements import cell_values
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array, ratio, unique_rows
from mlsc_firedrake.mesh_io.description import Description
from mlsc_firedrake.mesh_io.shapes import Block

from .curving import Curving, local_coordinates

ON_SHAPE = 1e-10
GENTLE = (math.cos(math.radians(37)), math.cos(math.radians(0.05)))  # turns that no one means as corners
LEAST_TURNS = 4


@dataclass(frozen=True)
class Ellipsoid:
    """The points x with |(x - centre) @ axes| = 1."""

    centre: Array
    axes: Array

    def units(self, points: Array) -> Array:
        return (points - self.centre) @ self.axes

    @classmethod
    def through(cls, points: Array) -> Ellipsoid | None:
        """A sphere if one fits, since few points do not fix a general ellipsoid."""
        middle, size, count = points.mean(axis=0), np.ptp(points, axis=0).max(), points.shape[1]
        x = (points - middle) / size
        for basis in (np.eye(count)[None], np.eye(count**2).reshape(-1, count, count)):
            columns = np.column_stack([np.einsum("ni,bij,nj->nb", x, basis, x), x])
            fit = np.linalg.lstsq(columns, np.ones(len(x)))[0]
            square = np.tensordot(fit[:-count], basis, 1)
            if np.abs(columns @ fit - 1).max() < ON_SHAPE and np.all(np.linalg.eigvalsh(square) > ON_SHAPE):
                centre = -np.linalg.solve(square, fit[-count:]) / 2
                return cls(middle + size * centre, np.linalg.cholesky(square / (1 + centre @ square @ centre)) / size)
        return None


@dataclass(frozen=True)
class Sphere(Curving):
    """A surface, whose points move out along their rays."""

    shape: Ellipsoid

    def positions(self, straight: Array, roots: Array) -> Array:
        radii = np.linalg.norm(self.shape.units(straight), axis=-1, keepdims=True)
        return self.shape.centre + (straight - self.shape.centre) / radii


@dataclass(frozen=True)
class Ball(Curving):
    """A solid. Between unit vectors, |sum l_i v_i|^2 = 1 - sum l_i l_j |v_i - v_j|^2 / 2 in barycentric coordinates.

    Dividing by the root of that, summed over a cell's ``round`` edges, puts these on their circles smoothly.
    """

    shape: Ellipsoid
    corners: Array
    round: Array  # for each corner of each cell of the first mesh

    def positions(self, straight: Array, roots: Array) -> Array:
        local = local_coordinates(straight, self.corners[roots])
        shares = np.concatenate([1 - local.sum(axis=-1, keepdims=True), local], axis=-1) * self.round[roots, None]
        units = self.shape.units(self.corners[roots])
        units = ratio(units, np.linalg.norm(units, axis=-1, keepdims=True))
        chords = np.sum((units[:, :, None] - units[:, None]) ** 2, axis=-1)
        sag = np.einsum("cni,cij,cnj->cn", shares, chords, shares) / 2
        return self.shape.centre + (straight - self.shape.centre) / np.sqrt(1 - sag)[..., None]


def true_shape(mesh: Mesh, is_sphere: bool) -> Curving | None:
    """Of a disk, a ball, a sphere or a circle. ``mesh`` is straight, and may be known to be a sphere."""
    dimension, corners = mesh.topological_dimension, cell_values(mesh.coordinates)
    count, is_solid = mesh.comm.allreduce(len(corners)), dimension == mesh.geometric_dimension

    def is_refined(first: int) -> bool:
        return any(count == first * 2 ** (dimension * level) for level in range(16))

    if not is_solid and (is_sphere or (dimension == 2 and any(map(is_refined, (4, 6, 8, 20))))):
        shape = Ellipsoid.through(_gathered(mesh.comm, corners.reshape(-1, corners.shape[-1])))
        return Sphere(shape) if shape and (is_sphere or count > 6) else None
    if not (is_solid and dimension > 1 and mesh.ufl_cell().is_simplex and is_refined(8)):
        return None
    nodes = mesh.coordinates.function_space().boundary_nodes("on_boundary")
    rim = _gathered(mesh.comm, mesh.coordinates.dat.data_ro_with_halos[nodes])
    level = round(math.log2(count / 8) / dimension)
    if len(rim) != (8 * 2**level if dimension == 2 else 4 ** (level + 1) + 2) or not (shape := Ellipsoid.through(rim)):
        return None
    return Ball(shape, corners, np.linalg.norm(shape.units(corners), axis=-1) > 1 - 1e3 * ON_SHAPE)


def annulus(mesh: Mesh) -> tuple[Mesh, Curving] | None:
    """Firedrake's annulus is extruded, and cannot be refined. These are triangles between the same circles."""
    if not (mesh.extruded_periodic and mesh.geometric_dimension == mesh.topological_dimension == 2):
        return None
    points = _gathered(mesh.comm, mesh.coordinates.dat.data_ro)
    twins = KDTree(points).query_pairs(ON_SHAPE * np.ptp(points), output_type="ndarray")  # along the seam
    points = np.delete(points, twins[:, 1], axis=0)
    centre, sectors = points.mean(axis=0), mesh.layers - 1
    offsets = (points - centre) @ [1, 1j]
    if len(points) % sectors or np.ptp(rings := np.sort(np.abs(offsets)).reshape(-1, sectors), axis=1).max() > (
        ON_SHAPE * rings.max()
    ):
        return None
    turns = np.exp(2j * np.pi * np.arange(sectors) / sectors + 1j * np.angle(offsets[0]))
    vertices = np.outer(rings.mean(axis=1), turns).ravel()
    here = np.arange(len(vertices)).reshape(-1, sectors)
    ahead = np.roll(here, -1, axis=1)
    halves = (here[:-1], here[1:], ahead[1:]), (here[:-1], ahead[1:], ahead[:-1])
    blocks = [Block("triangle", np.stack(half, axis=-1).reshape(-1, 3)) for half in halves]
    blocks += [Block("line", np.column_stack([here[i], ahead[i]]), (marker,)) for i, marker in ((0, 1), (-1, 2))]
    triangles = Description(centre + np.column_stack([vertices.real, vertices.imag]), blocks).mesh(mesh.comm)
    corners = cell_values(triangles.coordinates)
    return triangles, Ball(Ellipsoid(centre, np.eye(2)), corners, np.ones(corners.shape[:2], dtype=bool))


def _gathered(comm: Comm, points: Array) -> Array:
    return np.unique(np.vstack(comm.allgather(points)), axis=0)


def is_faceted(mesh: Mesh) -> bool:
    """Does the boundary of the domain or of a marked part turn gently at many places, as a polygon for a curve does?"""
    if not mesh.ufl_cell().is_simplex or mesh.geometric_dimension == 1:
        return False
    own = dmplex.plex_points(mesh)[: mesh.cell_set.size, -1]
    marked = {marker: np.isin(own, cells) for marker, cells in dmplex.strata(mesh, dmplex.CELL_LABEL).items()}
    numbers = mesh.coordinates.function_space().dof_dset.scalar_lgmap.indices[mesh.coordinates.cell_node_map().values]
    points, cells = (np.vstack(mesh.comm.allgather(rows)) for rows in (mesh.coordinates.dat.data_ro, numbers))
    if mesh.topological_dimension < mesh.geometric_dimension:
        return _gentle_turns(points, cells) >= LEAST_TURNS
    parts = [np.ones(len(cells), dtype=bool)]
    for marker in sorted(set().union(*mesh.comm.allgather(set(marked)))):
        parts.append(np.concatenate(mesh.comm.allgather(marked.get(marker, np.zeros(len(own), dtype=bool)))))
    for part in parts:
        sides, which = unique_rows(_sides(cells[part])[0])
        if _gentle_turns(points, sides[np.bincount(which) == 1]) >= LEAST_TURNS:
            return True
    return False


def _sides(simplices: Array) -> tuple[Array, Array]:
    """Each simplex's sides as sorted vertices, and the vertex opposite each."""
    simplices, count = np.sort(simplices), simplices.shape[1]
    kept = list(itertools.combinations(range(count), count - 1))
    return simplices[:, kept].reshape(-1, count - 1), simplices[:, ::-1].ravel()


def _gentle_turns(points: Array, surface: Array) -> int:
    ridges, opposite = _sides(surface)
    across = points[opposite] - points[ridges[:, 0]]
    if ridges.shape[1] == 2:
        along = points[ridges[:, 1]] - points[ridges[:, 0]]
        across -= along * (np.sum(across * along, axis=1) / np.sum(along**2, axis=1))[:, None]
    across /= np.linalg.norm(across, axis=1, keepdims=True)
    which = unique_rows(ridges)[1]
    order = np.argsort(which, kind="stable")
    pairs = np.flatnonzero(np.diff(which[order]) == 0)
    cosines = -np.sum(across[order[pairs]] * across[order[pairs + 1]], axis=1)
    return int(np.count_nonzero((cosines > GENTLE[0]) & (cosines < GENTLE[1])))

"""The true shapes of Firedrake's round meshes.

A round mesh is known by its number of cells and by its vertices, which lie on an ellipsoid. So it may have been
scaled, shifted or relabelled.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from mlsc_firedrake.backend.arrays import cell_count, read
from mlsc_firedrake.backend.elements import cell_values
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.mesh_io.description import Description
from mlsc_firedrake.mesh_io.shapes import Block

from .curving import Curving, barycentric_coordinates

FIT_TOLERANCE = 1e-10  # relative to the size of a shape, within which its points must lie on it
RIM_RADIUS = 1 - 1e-7  # a corner beyond this share of the radius is on the rim
SPHERE_CELLS = (4, 6, 8, 20)  # in the coarsest meshes of a sphere: the faces of regular solids
BALL_CELLS = 8  # in the coarsest mesh of a disk or a ball
MAX_REFINEMENTS = 16
INNER_MARKER = 1  # of an annulus
OUTER_MARKER = 2


@dataclass(frozen=True)
class Ellipsoid:
    """Stands for the points x with |(x - centre) @ axes| = 1."""

    centre: Array
    axes: Array

    def to_unit_sphere(self, points: Array) -> Array:
        """Apply the affine map that takes the ellipsoid to the unit sphere."""
        return (points - self.centre) @ self.axes

    def radii(self, points: Array) -> Array:
        """Return how far out the points lie, which is 1 on the ellipsoid."""
        return np.linalg.norm(self.to_unit_sphere(points), axis=-1)

    def pushed_out(self, points: Array, radii: Array) -> Array:
        """Divide the distance of each point from the centre by its radius."""
        return self.centre + (points - self.centre) / radii[..., None]

    @classmethod
    def through(cls, points: Array) -> Ellipsoid | None:
        """Fit xᵀ Q x + b · x = 1 to the points. Try a sphere first, since few points do not fix a general ellipsoid."""
        mean = points.mean(axis=0)
        size = np.ptp(points, axis=0).max()
        x = (points - mean) / size
        count, dimension = x.shape
        spherical = np.eye(dimension)[None]
        general = np.eye(dimension**2).reshape(-1, dimension, dimension)
        for basis in (spherical, general):
            squares = np.einsum("ni,bij,nj->nb", x, basis, x)
            terms = np.column_stack([squares, x])
            fit, *_ = np.linalg.lstsq(terms, np.ones(count))
            quadratic = np.tensordot(fit[:-dimension], basis, 1)
            misfit = abs(terms @ fit - 1).max()
            if misfit < FIT_TOLERANCE < np.linalg.eigvalsh(quadratic).min():
                centre = -np.linalg.solve(quadratic, fit[-dimension:]) / 2
                axes = np.linalg.cholesky(quadratic / (1 + centre @ quadratic @ centre))
                return cls(mean + size * centre, axes / size)
        return None


@dataclass(frozen=True)
class Sphere(Curving):
    """Moves the points of a surface out along their rays."""

    shape: Ellipsoid

    def positions(self, straight: Array, roots: Array) -> Array:
        return self.shape.pushed_out(straight, self.shape.radii(straight))


@dataclass(frozen=True)
class Ball(Curving):
    """Bends the cells of a solid that have corners on its rim.

    For unit vectors v_i and barycentric coordinates l_i, |Σ l_i v_i|² = 1 - Σ l_i l_j |v_i - v_j|² / 2. Dividing by
    the root of that, summed over a cell's corners on the rim, puts the edges between those on their circles smoothly.
    """

    shape: Ellipsoid
    corners: Array
    is_on_rim: Array  # for each corner of each cell of the first mesh

    def positions(self, straight: Array, roots: Array) -> Array:
        corners = self.corners[roots]
        weights = barycentric_coordinates(straight, corners) * self.is_on_rim[roots, None]
        radii = self.shape.radii(corners)
        directions = ratio(self.shape.to_unit_sphere(corners), radii[..., None])
        chords = directions[:, :, None] - directions[:, None]
        sag = np.einsum("cni,cij,cnj->cn", weights, np.sum(chords**2, axis=-1), weights) / 2
        return self.shape.pushed_out(straight, np.sqrt(1 - sag))


def true_shape(mesh: Mesh, *, is_sphere: bool) -> Curving | None:
    """Recognise a straight mesh of a disk, a ball, a sphere or a circle. It may be known to be one of the last two."""
    if mesh.topological_dimension == mesh.geometric_dimension:
        return _ball(mesh)
    count = _total_cells(mesh)
    if not is_sphere:
        is_refined = any(count in _cell_counts(mesh, first) for first in SPHERE_CELLS)
        # The corners of a tetrahedron or a cube lie on a sphere too.
        if mesh.topological_dimension != 2 or not is_refined or count <= 6:
            return None
    shape = Ellipsoid.through(_gathered(mesh.comm, read(mesh.coordinates)))
    return Sphere(shape) if shape else None


def _ball(mesh: Mesh) -> Ball | None:
    """Recognise a disk or a ball."""
    dimension = mesh.topological_dimension
    count = _total_cells(mesh)
    counts = _cell_counts(mesh, BALL_CELLS)
    if dimension == 1 or not mesh.ufl_cell().is_simplex or count not in counts:
        return None
    level = counts.index(count)
    nodes = mesh.coordinates.function_space().boundary_nodes("on_boundary")
    rim = _gathered(mesh.comm, read(mesh.coordinates, halos=True)[nodes])
    expected = 8 * 2**level if dimension == 2 else 4 * 4**level + 2  # a refined octagon or octahedron has so many
    if len(rim) != expected:
        return None
    shape = Ellipsoid.through(rim)
    if shape is None:
        return None
    corners = cell_values(mesh.coordinates)
    return Ball(shape, corners, shape.radii(corners) > RIM_RADIUS)


def _total_cells(mesh: Mesh) -> int:
    return mesh.comm.allreduce(cell_count(mesh))


def _cell_counts(mesh: Mesh, first: int) -> list[int]:
    """List the numbers of cells in the uniform refinements of so many cells like the mesh's."""
    children = 2**mesh.topological_dimension
    return [first * children**level for level in range(MAX_REFINEMENTS)]


def annulus(mesh: Mesh) -> tuple[Mesh, Curving] | None:
    """Recognise Firedrake's annulus, which is extruded and cannot be refined. Return triangles between its circles."""
    if not (mesh.extruded_periodic and mesh.geometric_dimension == mesh.topological_dimension == 2):
        return None
    points = _gathered(mesh.comm, read(mesh.coordinates))
    seam = KDTree(points).query_pairs(FIT_TOLERANCE * np.ptp(points), output_type="ndarray")
    points = np.delete(points, seam[:, 1], axis=0)
    sectors = mesh.layers - 1
    if len(points) % sectors:
        return None
    centre = points.mean(axis=0)
    offsets = (points - centre) @ [1, 1j]
    radii = np.sort(abs(offsets)).reshape(-1, sectors)  # a row for each circle
    if np.ptp(radii, axis=1).max() > FIT_TOLERANCE * radii.max():
        return None
    directions = np.exp(2j * np.pi * np.arange(sectors) / sectors + 1j * np.angle(offsets[0]))
    vertices = np.outer(radii.mean(axis=1), directions).ravel()
    positions = centre + np.column_stack([vertices.real, vertices.imag])
    triangles = Description(positions, _annulus_blocks(sectors, len(vertices))).mesh(mesh.comm)
    corners = cell_values(triangles.coordinates)
    is_on_circle = np.ones(corners.shape[:2], dtype=bool)
    return triangles, Ball(Ellipsoid(centre, np.eye(2)), corners, is_on_circle)


def _annulus_blocks(sectors: int, vertex_count: int) -> list[Block]:
    """Return the triangles and the boundary between vertices that are numbered circle by circle, from the inside."""
    here = np.arange(vertex_count).reshape(-1, sectors)
    ahead = np.roll(here, -1, axis=1)
    quads = np.dstack([here[:-1], here[1:], ahead[1:], ahead[:-1]]).reshape(-1, 4)
    arcs = np.dstack([here, ahead])
    return [
        Block("triangle", quads[:, [0, 1, 2]]),
        Block("triangle", quads[:, [0, 2, 3]]),
        Block("line", arcs[0], (INNER_MARKER,)),
        Block("line", arcs[-1], (OUTER_MARKER,)),
    ]


def _gathered(comm: Comm, points: Array) -> Array:
    """Return the points of all ranks, each once."""
    return np.unique(np.vstack(comm.allgather(points)), axis=0)

"""Curved first meshes, from Netgen or with high-order coordinates: a straight mesh and a map that bends it.

The straight mesh is refined like any other, and the map is sampled anew on each refinement. That keeps the
meshes nested, and works for curved interfaces, which Firedrake's own re-curving of refined meshes distorts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.arrays import read
from mlsc_firedrake.backend.elements import cell_values, interpolation_matrix, set_cell_values, tabulated_on_cells
from mlsc_firedrake.backend.types import Element, Expr, Mesh
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import InputError

NETGEN_DEGREE = 8  # of the polynomials that stand for Netgen's geometry
MAX_FOLDED_VOLUME = 1e-5  # the share of the volume in folded cells that is put down to Netgen's round-off
MIN_BEND = 1e-11  # relative to the largest coordinate; a smaller one is round-off


def local_coordinates(points: Array, corners: Array) -> Array:
    """Return the reference coordinates of points, shape (cells, count, coordinates), in straight simplices."""
    origins = corners[:, :1]
    edges = corners[:, 1:] - origins
    return (points - origins) @ np.linalg.pinv(edges)


def barycentric_coordinates(points: Array, corners: Array) -> Array:
    """Return the weight of each corner in those points."""
    local = local_coordinates(points, corners)
    return np.dstack([1 - local.sum(axis=-1), local])


class Curving(ABC):
    """Maps the straight first mesh to the true domain."""

    uncertainty = 0.0  # the relative volume by which it may miss the true geometry

    @abstractmethod
    def positions(self, straight: Array, roots: Array) -> Array:
        """Map points, shape (cells, count, coordinates), of cells that lie in these cells of the first mesh."""

    def bend(self, straight: Mesh, roots: Array, degree: int) -> Mesh:
        """Return the curved version of a refinement, with coordinates of this degree."""
        position = fd.Function(fd.VectorFunctionSpace(straight, "Lagrange", degree))
        nodes = _straight_nodes(straight.coordinates, position.ufl_element())
        set_cell_values(position, self.positions(nodes, roots))
        return fd.Mesh(position)


@dataclass(frozen=True)
class Polynomials(Curving):
    """Maps each cell of the first mesh, with these straight ``corners``, by the polynomial through its ``nodes``."""

    element: Element
    corners: Array
    nodes: Array
    uncertainty: float

    def positions(self, straight: Array, roots: Array) -> Array:
        if not self.element.cell.is_simplex:
            raise InputError("curved cells must be triangles or tetrahedra; give this shape by deformation()")
        points = local_coordinates(straight, self.corners[roots])
        return tabulated_on_cells(self.element, points) @ self.nodes[roots]


def straighten(mesh: Mesh) -> tuple[Mesh, Curving | None]:
    """Return a mesh with linear coordinates, and the map back to the given one unless that is straight too."""
    position = mesh.coordinates
    uncertainty = 0.0
    is_linear = position.ufl_element().degree() == 1
    if hasattr(mesh, "netgen_mesh"):
        if not is_linear:  # go back to the mesh as it was before the user had it curved
            mesh = fd.Mesh(mesh.netgen_mesh, comm=mesh.comm)
        position, uncertainty = _netgen_map(mesh)
    elif is_linear:
        return mesh, None
    linear = fd.VectorFunctionSpace(position.function_space().mesh(), "Lagrange", 1)
    vertices = fd.Function(linear).interpolate(position)
    element = position.ufl_element()
    nodes = cell_values(position)
    bends = abs(nodes - _straight_nodes(vertices, element))
    is_bent = np.any(bends > MIN_BEND * abs(nodes).max(initial=0))
    curving = None
    if any(mesh.comm.allgather(is_bent)):
        curving = Polynomials(element, cell_values(vertices), nodes, uncertainty)
    return fd.Mesh(vertices), curving


def _straight_nodes(vertices: fd.Function, element: Element) -> Array:
    """Return the positions of an element's nodes in each straight cell."""
    return interpolation_matrix(vertices.ufl_element(), element) @ cell_values(vertices)


def _netgen_map(mesh: Mesh) -> tuple[fd.Function, float]:
    """Return Netgen's geometry to a high degree, and the share of the volume that is in doubt.

    That is the volume of folded cells, and what a still higher degree would change, as foreseen from two lower ones.
    """
    cells = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    measure = fd.dx(degree=2 * NETGEN_DEGREE)

    def volumes(density: Expr) -> Array:
        integrals = fd.assemble(density * cells * measure)
        return read(integrals).copy()

    def total(values: Array) -> float:
        return float(mesh.comm.allreduce(abs(values).sum()))

    maps = [mesh.curve_field(NETGEN_DEGREE - less, cg_field=True) for less in (4, 2, 0)]
    stretches = [_stretch(position, mesh) for position in maps]
    crude, middle, fine = map(volumes, stretches)
    volume = total(fine)
    unsigned = volumes(abs(stretches[-1]))
    folded = total(unsigned - fine) / volume
    if folded > MAX_FOLDED_VOLUME:
        raise InputError(
            "curving the Netgen mesh folds cells over; generate it with a smaller maxh or larger curvaturesafety"
        )
    change = total(fine - middle)
    rate = ratio(change, total(middle - crude))
    return maps[-1], folded + change * min(1, 3 * rate) / volume


def _stretch(position: fd.Function, mesh: Mesh) -> Expr:
    """Return the factor by which a map changes volumes, or on a surface areas."""
    gradient = fd.grad(position)
    if mesh.geometric_dimension == mesh.topological_dimension:
        return fd.det(gradient)
    tangential = fd.grad(fd.SpatialCoordinate(mesh))  # projects onto the tangent plane
    metric = gradient.T * gradient + fd.Identity(len(position)) - tangential.T * tangential
    return fd.sqrt(fd.det(metric))

"""Curved first meshes, from Netgen or with high-order coordinates: a straight mesh and a map that bends it.

The straight mesh is refined like any other, and the map is sampled anew on each refinement. That keeps the
meshes nested, and works for curved interfaces, which Firedrake's own re-curving of refined meshes distorts.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.elements import cell_values, interpolation_matrix, tabulated
from mlsc_firedrake.backend.types import Element, Expr, Mesh
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import InputError

NETGEN_DEGREE = 8
FOLDED = 1e-5  # the share of the volume in folded cells that is put down to Netgen's round-off


def local_coordinates(points: Array, corners: Array) -> Array:
    """The reference coordinates of points (cells, count, coordinates) in straight simplices."""
    return (points - corners[:, :1]) @ np.linalg.pinv(corners[:, 1:] - corners[:, :1])


class Curving(ABC):
    """A map from the straight first mesh to the true domain."""

    uncertainty = 0.0  # the relative volume by which it may miss the true geometry

    @abstractmethod
    def positions(self, straight: Array, roots: Array) -> Array:
        """For points (cells, count, coordinates) in cells that lie in these cells of the first mesh."""

    def bend(self, straight: Mesh, roots: Array, degree: int) -> Mesh:
        """The curved version of a refinement."""
        position = fd.Function(fd.VectorFunctionSpace(straight, "Lagrange", degree))
        matrix = interpolation_matrix(straight.coordinates.ufl_element(), position.ufl_element())
        values = self.positions(matrix @ cell_values(straight.coordinates), roots)
        nodes = position.cell_node_map().values
        owned = nodes < position.node_set.size
        position.dat.data_wo.reshape(position.node_set.size, -1)[nodes[owned]] = values[owned]
        return fd.Mesh(position)


@dataclass(frozen=True)
class Polynomials(Curving):
    """One on each cell of the first mesh."""

    element: Element
    corners: Array
    nodes: Array
    uncertainty: float

    def positions(self, straight: Array, roots: Array) -> Array:
        if not self.element.cell.is_simplex:
            raise InputError("curved cells must be triangles or tetrahedra; give this shape by deformation()")
        points = local_coordinates(straight, self.corners[roots])
        table = tabulated(self.element, points.reshape(-1, points.shape[-1]))
        return table.reshape(*points.shape[:2], -1) @ self.nodes[roots]


def straighten(mesh: Mesh) -> tuple[Mesh, Curving | None]:
    """A mesh with linear coordinates, and the map back to the given one unless that is straight too."""
    if hasattr(mesh, "netgen_mesh"):
        position, uncertainty = _netgen_map(_linear(mesh))
    elif mesh.coordinates.ufl_element().degree() == 1:
        return mesh, None
    else:
        position, uncertainty = mesh.coordinates, 0.0
    vertices = _vertices(position)
    corners, nodes = cell_values(vertices), cell_values(position)
    gap = nodes - interpolation_matrix(vertices.ufl_element(), position.ufl_element()) @ corners
    bent = mesh.comm.allreduce(int(np.abs(gap).max(initial=0) > 1e-11 * np.abs(nodes).max(initial=0)))
    return fd.Mesh(vertices), Polynomials(position.ufl_element(), corners, nodes, uncertainty) if bent else None


def _vertices(position: fd.Function) -> fd.Function:
    return fd.Function(fd.VectorFunctionSpace(position.function_space().mesh(), "Lagrange", 1)).interpolate(position)


def _linear(mesh: Mesh) -> Mesh:
    """A Netgen mesh as it was before the user had it curved."""
    return mesh if mesh.coordinates.ufl_element().degree() == 1 else fd.Mesh(mesh.netgen_mesh, comm=mesh.comm)


def _netgen_map(mesh: Mesh) -> tuple[fd.Function, float]:
    """Netgen's geometry to a high degree, and how much volume lower degrees or folded cells put in doubt."""
    cells = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    measure = fd.dx(degree=2 * NETGEN_DEGREE)

    def volumes(density: Expr) -> Array:
        return fd.assemble(density * cells * measure).dat.data_ro.copy()

    def total(values: Array) -> float:
        return float(mesh.comm.allreduce(np.abs(values).sum()))

    def stretch(position: fd.Function) -> Expr:
        gradient = fd.grad(position)
        if mesh.geometric_dimension == mesh.topological_dimension:
            return fd.det(gradient)
        return fd.sqrt(fd.det(gradient.T * gradient + fd.Identity(len(position)) - projector.T * projector))

    projector = fd.grad(fd.SpatialCoordinate(mesh))  # onto the tangent plane of a surface
    maps = [mesh.curve_field(NETGEN_DEGREE - less, cg_field=True) for less in (4, 2, 0)]
    crude, middle, fine = (volumes(stretch(position)) for position in maps)
    folded = total(volumes(abs(stretch(maps[-1]))) - fine) / total(fine)
    if folded > FOLDED:
        raise InputError(
            "curving the Netgen mesh folds cells over; generate it with a smaller maxh or larger curvaturesafety"
        )
    last, before = total(fine - middle), total(middle - crude)
    return maps[-1], folded + last * min(1, 3 * ratio(last, before)) / total(fine)

"""Curved first meshes, from Netgen or with high-order coordinates: a straight mesh and a map that bends it.

The straight mesh is refined like any other, and the map is sampled anew on each refinement. That keeps the
meshes nested, and works for curved interfaces, which Firedrake's own re-curving of refined meshes distorts.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import InputError
from ..sample import Array
from .details import interpolation_matrix, reference_element

NETGEN_DEGREE = 8


def cell_values(function: Any) -> Array:
    """A vector Function's values on each owned cell, shape (cells, nodes, components)."""
    values = function.dat.data_ro_with_halos
    return values.reshape(len(values), -1)[function.cell_node_map().values]


@dataclass(frozen=True)
class Curving:
    """A polynomial on each cell of the first mesh."""

    element: Any
    corners: Array
    nodes: Array
    uncertainty: float  # the relative volume by which the polynomials may miss the true geometry

    def bend(self, straight: Any, roots: Array, degree: int) -> Any:
        """The curved version of a refinement, whose owned cells lie in these cells of the first mesh."""
        position = fd.Function(fd.VectorFunctionSpace(straight, "Lagrange", degree))
        linear, outer = straight.coordinates.ufl_element(), self.corners[roots]
        local = (cell_values(straight.coordinates) - outer[:, :1]) @ np.linalg.pinv(outer[:, 1:] - outer[:, :1])
        points = interpolation_matrix(linear, position.ufl_element()) @ local
        dimension = points.shape[-1]
        table = reference_element(self.element).tabulate(0, points.reshape(-1, dimension))[(0,) * dimension]
        values = table.T.reshape(*points.shape[:2], -1) @ self.nodes[roots]
        nodes = position.cell_node_map().values
        owned = nodes < position.node_set.size
        position.dat.data_wo.reshape(position.node_set.size, -1)[nodes[owned]] = values[owned]
        return fd.Mesh(position)


def straighten(mesh: Any) -> tuple[Any, Curving | None]:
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
    return fd.Mesh(vertices), Curving(position.ufl_element(), corners, nodes, uncertainty) if bent else None


def _vertices(position: Any) -> Any:
    return fd.Function(fd.VectorFunctionSpace(position.function_space().mesh(), "Lagrange", 1)).interpolate(position)


def _linear(mesh: Any) -> Any:
    """A Netgen mesh as it was before the user had it curved."""
    return mesh if mesh.coordinates.ufl_element().degree() == 1 else fd.Mesh(mesh.netgen_mesh, comm=mesh.comm)


def _netgen_map(mesh: Any) -> tuple[Any, float]:
    """Netgen's geometry to a high degree, and how much volume lower degrees or folded cells put in doubt."""
    cells = fd.TestFunction(fd.FunctionSpace(mesh, "DG", 0))
    measure = fd.dx(degree=2 * NETGEN_DEGREE)

    def volumes(density: Any) -> Array:
        return fd.assemble(density * cells * measure).dat.data_ro.copy()

    def total(values: Array) -> float:
        return float(mesh.comm.allreduce(np.abs(values).sum()))

    def stretch(position: Any) -> Any:
        gradient = fd.grad(position)
        if mesh.geometric_dimension == mesh.topological_dimension:
            return fd.det(gradient)
        return fd.sqrt(fd.det(gradient.T * gradient + fd.Identity(len(position)) - projector.T * projector))

    projector = fd.grad(fd.SpatialCoordinate(mesh))  # onto the tangent plane of a surface
    maps = [mesh.curve_field(NETGEN_DEGREE - less, cg_field=True) for less in (4, 2, 0)]
    crude, middle, fine = (volumes(stretch(position)) for position in maps)
    folded = total(volumes(abs(stretch(maps[-1]))) - fine) / total(fine)
    if folded > 1e-5:
        raise InputError(
            "curving the Netgen mesh folds cells over; generate it with a smaller maxh or larger curvaturesafety"
        )
    last, before = total(fine - middle), total(middle - crude)
    return maps[-1], folded + last * min(1, 3 * last / (before + 1e-300)) / total(fine)

"""A picture of a Firedrake Function with its mesh. This is the one plot that needs Firedrake."""

from __future__ import annotations

import itertools
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import pyplot
from matplotlib.collections import LineCollection, PolyCollection

from mlsc_firedrake.numerics import Array
from mlsc_firedrake.spatial.reading.elements import cell_values

from .plots import BLUE, GREY


def plot_solution(function: Any, ax: Any, *, label: str = "u") -> Any:
    """A serial Function and its mesh: the length of a vector, the first part of a mixed Function,
    and in 3D the cut at mid height."""
    part = function.subfunctions[0]
    mesh = part.function_space().mesh()
    scalar, label = (fd.sqrt(fd.inner(part, part)), f"|{label}|") if part.ufl_shape else (part, label)
    linear = fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")
    corners = cell_values(fd.Function(linear).interpolate(fd.SpatialCoordinate(mesh)))
    values = fd.Function(fd.FunctionSpace(mesh, "DG", 3, variant="equispaced")).interpolate(scalar)
    if mesh.topological_dimension == 1:
        x = cell_values(fd.Function(values.function_space()).interpolate(fd.SpatialCoordinate(mesh)[0]))[..., 0]
        order = np.argsort(x.ravel(), kind="stable")
        ax.plot(x.ravel()[order], cell_values(values).ravel()[order], color=BLUE)
        ax.plot(
            corners[..., 0].ravel(),
            np.full(2 * len(corners), 0.02),
            "|",
            color=GREY,
            transform=ax.get_xaxis_transform(),
        )
        ax.set(xlabel="$x$ (ticks: the mesh)", ylabel=label)
        return ax
    style: dict[str, Any] = {"linewidths": 0.25 if len(corners) < 5000 else 0.08, "edgecolors": (1, 1, 1, 0.6)}
    if mesh.geometric_dimension == 2:
        colours = pyplot.tripcolor(values, axes=ax, num_sample_points=45 if len(corners) < 2000 else 6)
        ax.add_collection(LineCollection(_edges(mesh), **style))
    else:
        polygons: Any
        polygons, means = corners[..., :2], cell_values(values).mean(axis=(1, 2))
        if mesh.topological_dimension == 3:
            vertex_values = cell_values(fd.Function(linear.sub(0).collapse()).interpolate(scalar))
            polygons, means = _cut(np.concatenate([corners, vertex_values], axis=-1))
            label += " at mid height"
        colours = ax.add_collection(PolyCollection(polygons, array=means, **style))
        ax.autoscale_view()
    ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
    ax.margins(0)
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.04, 0, 0.05, 1)), label=label)
    return ax


def _edges(mesh: Any) -> Any:
    """Each edge of a 2D mesh as five points, so that curved ones are drawn curved."""
    space = fd.VectorFunctionSpace(mesh, "Lagrange", 4, variant="equispaced")
    points = cell_values(fd.Function(space).interpolate(fd.SpatialCoordinate(mesh)))
    nodes, topology = space.finat_element.entity_dofs(), space.finat_element.cell.get_topology()
    paths = [[*nodes[0][ends[0]], *nodes[1][edge], *nodes[0][ends[1]]] for edge, ends in topology[1].items()]
    return points[:, paths].reshape(-1, 5, 2)


def _cut(cells: Array) -> tuple[Any, Array]:
    """The polygons in which a horizontal plane cuts tetrahedra with rows (x1, x2, x3, value), and their values."""
    height = cells[..., 2].min() + 0.5001 * np.ptp(cells[..., 2])
    polygons, means = [], []
    for cell in cells[np.ptp(np.sign(cells[..., 2] - height), axis=1) == 2]:
        crossing = [(a, b) for a, b in itertools.combinations(cell, 2) if (a[2] - height) * (b[2] - height) < 0]
        points = np.array([a + (b - a) * (height - a[2]) / (b[2] - a[2]) for a, b in crossing])
        offsets = points[:, :2] - points[:, :2].mean(axis=0)
        polygons.append(points[np.argsort(np.arctan2(offsets[:, 1], offsets[:, 0])), :2])
        means.append(points[:, 3].mean())
    return polygons, np.array(means)

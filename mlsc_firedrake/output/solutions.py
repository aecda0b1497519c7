"""A picture of a Firedrake Function with its mesh. This and ``solids`` are the plots that need Firedrake."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import firedrake as fd
import numpy as np
from firedrake import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from mlsc_firedrake.backend.elements import cell_values, reference_element, tabulated
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.numerics import Array

from .plots import BLUE, GREY
from .solids import draw_solid

STREAM_GRID = 400  # points along the longer side, on which streamlines are traced
HALVINGS = "YlOrBr"


class Scale(NamedTuple):
    low: float
    high: float

    @classmethod
    def of(cls, solutions: Sequence[Solution]) -> Scale:
        values = np.concatenate([solution.values.dat.data_ro for solution in solutions])
        return cls(values.min(), values.max())


class Solution:
    """A Function, ready to be drawn as ``plot_solution`` says."""

    def __init__(self, function: fd.Function, label: str = "u", arrows: bool = True) -> None:
        part = function.subfunctions[0]
        self.mesh = mesh = part.function_space().mesh()
        scalar, self.name = (fd.sqrt(fd.inner(part, part)), f"|{label}|") if part.ufl_shape else (part, label)
        has_direction = arrows and part.ufl_shape == (mesh.geometric_dimension,)
        self.is_flow = has_direction and sum(own.ufl_element().family() != "Real" for own in function.subfunctions) > 1
        self.values, self.vector = _sampled(scalar, mesh), _sampled(part, mesh) if has_direction else None

    def draw(self, ax: Axes, scale: Scale | None = None, colours: str = "viridis") -> Axes:
        """A displacement is magnified as if it reached the top of the ``scale``."""
        mesh, (low, high) = self.mesh, scale or Scale.of([self])
        if mesh.topological_dimension == 1:
            return _draw_line(self.values, ax, self.name, low, high)
        palette = ScalarMappable(Normalize(low, high), colours)
        if mesh.geometric_dimension == 3:
            draw_solid(self.values, None if self.is_flow else self.vector, palette, ax)
        else:
            self._draw_plane(ax, palette)
        is_wide = np.ptp(ax.dataLim.intervalx) > 2.5 * np.ptp(ax.dataLim.intervaly)
        place = (0.2, 1.15, 0.6, 0.12) if is_wide else (1.04, 0.1, 0.04, 0.8)
        ax.figure.colorbar(palette, cax=ax.inset_axes(place), label=self.name, location="top" if is_wide else "right")
        return ax

    def _draw_plane(self, ax: Axes, palette: ScalarMappable) -> None:
        cells = self.mesh.num_cells()
        points, width = 45 if cells < 2000 else 6, 0.25 if cells < 5000 else 0.08
        pyplot.tripcolor(self.values, axes=ax, num_sample_points=points, norm=palette.norm, cmap=palette.cmap)
        edges = (0.3, 0.3, 0.3, 0.6) if palette.cmap.name == HALVINGS else (1, 1, 1, 0.2 if self.is_flow else 0.6)
        ax.add_collection(LineCollection(list(_edges(self.mesh)), linewidths=width, edgecolors=edges))
        if self.is_flow:
            _draw_streamlines(self.vector, ax)
        ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        ax.margins(0)


def plot_solution(function: fd.Function, ax: Axes, *, label: str = "u", arrows: bool = True) -> Axes:
    """A serial Function and its mesh: the length of a vector, or the first part of a mixed Function.

    A 3D body is drawn as its shaded surface with a part cut away. Unless ``arrows`` is false, a vector beside a
    pressure is taken for a flow and gets streamlines, and one alone in 3D for a displacement.
    """
    return Solution(function, label, arrows).draw(ax)


def plot_halvings(halvings: fd.Function, ax: Axes) -> Axes:
    scale = Scale(0, max(halvings.dat.data_ro.max(), 1))
    return Solution(halvings, "halvings of the cells' width").draw(ax, scale, HALVINGS)


def _sampled(expression: Expr, mesh: Mesh) -> fd.Function:
    element = fd.FiniteElement("DG" if mesh.ufl_cell().is_simplex else "DQ", mesh.ufl_cell(), 3, variant="equispaced")
    return fd.Function(
        (fd.VectorFunctionSpace if expression.ufl_shape else fd.FunctionSpace)(mesh, element)
    ).interpolate(expression)


def _at(function: fd.Function, xi: Array) -> Array:
    return tabulated(function.ufl_element(), xi) @ cell_values(function)


def _draw_line(function: fd.Function, ax: Axes, name: str, low: float, high: float) -> Axes:
    xi = np.linspace(0, 1, 9)[:, None]
    x, values = _at(function.function_space().mesh().coordinates, xi)[..., 0], _at(function, xi)
    ax.update_datalim([(x.min(), low), (x.min(), high)])
    order = np.argsort(x.ravel(), kind="stable")
    ax.plot(x.ravel()[order], values.ravel()[order], color=BLUE)
    ax.plot(x[:, [0, -1]].ravel(), np.full(2 * len(x), 0.02), "|", color=GREY, transform=ax.get_xaxis_transform())
    ax.set(xlabel="$x$ (ticks: the mesh)", ylabel=name)
    return ax


def _edges(mesh: Mesh) -> Array:
    """Each edge of a 2D mesh as five points, so that curved ones are drawn curved."""
    cell = reference_element(mesh.coordinates.ufl_element()).get_reference_element()
    ends = np.array(cell.get_vertices())[list(cell.get_topology()[1].values())]
    xi = np.linspace(ends[:, 0], ends[:, 1], 5, axis=1)
    return _at(mesh.coordinates, xi.reshape(-1, 2)).reshape(-1, 5, 2)


def _draw_streamlines(velocity: fd.Function, ax: Axes) -> None:
    """Traced on a regular grid, whose points outside the domain are masked."""
    mesh = velocity.function_space().mesh()
    low, high = (end(mesh.coordinates.dat.data_ro, axis=0) for end in (np.min, np.max))
    x, y = map(np.linspace, low, high, np.maximum(STREAM_GRID * (high - low) / (high - low).max(), 20).astype(int))
    grid = np.stack(np.meshgrid(x, y), axis=-1)
    values = fd.PointEvaluator(mesh, grid.reshape(-1, 2), tolerance=1e-6, missing_points_behaviour="ignore").evaluate(
        velocity
    )
    u, v = np.ma.masked_invalid(values.T.reshape(2, *grid.shape[:2]))
    density = np.maximum(2 * (high - low) / (high - low).max(), 0.8)
    ax.streamplot(x, y, u, v, color="white", linewidth=0.6, density=tuple(density), arrowsize=0.5)

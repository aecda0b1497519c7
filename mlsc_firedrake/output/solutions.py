"""A picture of a Firedrake Function with its mesh. This and ``solids`` are the plots that need Firedrake."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from firedrake import pyplot
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize

from mlsc_firedrake.backend import arrays
from mlsc_firedrake.backend.elements import reference_element
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.peaks.peak import Place

from .plots import BLUE, GREY
from .solids import draw_solid, value_at, values_in_cells

STREAM_GRID_POINTS = 400  # along the longer side of the grid on which streamlines are traced
HALVINGS_COLOURS = "YlOrBr"
# Where the colour bar lies, as left, bottom, width and height in shares of the axis.
BAR_ABOVE = (0.2, 1.15, 0.6, 0.12)
BAR_BESIDE = (1.04, 0.1, 0.04, 0.8)
MARKERS = {"sensor": "o", "peak": "^"}
MARKER_STYLE: dict[str, Any] = {"color": "#e8322a", "markeredgecolor": "white", "markersize": 8, "clip_on": False}

Limits = tuple[float, float]  # the values at the two ends of the colour bar


class Solution:
    """A Function, ready to be drawn as ``plot_solution`` says.

    Attributes:
        values: The scalar that gives the colours.
        vector: The velocity or the displacement, if there is one.
        is_flow: Whether that vector comes with another field, as a velocity does with a pressure.
        marks: The places of the sensors and of the peak, by their names.
    """

    def __init__(
        self,
        function: fd.Function,
        label: str = "u",
        *,
        arrows: bool = True,
        sensors: Sequence[Place] = (),
        peak: Place | None = None,
    ) -> None:
        self.marks = {"sensor": sensors, "peak": [peak] if peak else []}
        first, *others = function.subfunctions
        self.mesh = first.function_space().mesh()
        self.label = label
        scalar = first
        if first.ufl_shape:
            self.label = f"|{label}|"
            scalar = fd.sqrt(fd.inner(first, first))
        self.values = _piecewise_cubic(scalar, self.mesh)
        self.vector = None
        self.is_flow = False
        if arrows and first.ufl_shape == (self.mesh.geometric_dimension,):
            self.vector = _piecewise_cubic(first, self.mesh)
            self.is_flow = any(part.ufl_element().family() != "Real" for part in others)

    def draw(self, ax: Axes, limits: Limits | None = None, colours: str = "viridis") -> Axes:
        """Draw it with a colour bar. A displacement is magnified as if it reached the upper of the ``limits``."""
        low, high = limits or value_range([self])
        position = partial(value_at, self.mesh.coordinates)
        if self.mesh.topological_dimension == 1:
            self._draw_line(ax, low, high)
            self._mark(ax, lambda place: np.hstack([position(place), value_at(self.values, place)]))
            return ax
        palette = ScalarMappable(Normalize(low, high), colours)
        if self.mesh.geometric_dimension == 3:
            displacement = None if self.is_flow else self.vector
            self._mark(ax, draw_solid(self.values, displacement, palette, ax))
        else:
            self._draw_plane(ax, palette)
            self._mark(ax, position)
        is_wide = ax.dataLim.width > 2.5 * ax.dataLim.height
        bar = ax.inset_axes(BAR_ABOVE if is_wide else BAR_BESIDE)
        ax.figure.colorbar(palette, cax=bar, label=self.label, location="top" if is_wide else "right")
        return ax

    def _mark(self, ax: Axes, in_picture: Callable[[Place], Array]) -> None:
        """Mark the sensors and the peak, also where a body hides them."""
        for name, places in self.marks.items():
            if places:
                x, y = np.vstack([in_picture(place) for place in places]).T
                ax.plot(x, y, MARKERS[name], label=name, **MARKER_STYLE)
                ax.legend(loc="lower left", bbox_to_anchor=(-0.02, 0.99), fontsize="small", frameon=False)

    def _draw_line(self, ax: Axes, low: float, high: float) -> None:
        """Draw the graph of the values, with the mesh's vertices as ticks below it."""
        reference_points = np.linspace([0], [1], 9)
        x = values_in_cells(self.mesh.coordinates, reference_points)
        values = values_in_cells(self.values, reference_points)
        order = np.argsort(x, axis=None, kind="stable")
        ax.plot(x.flat[order], values.flat[order], color=BLUE)
        ax.update_datalim([(0, low), (0, high)], updatex=False)
        vertices = x[:, [0, -1]].ravel()
        ax.plot(vertices, np.full_like(vertices, 0.02), "|", color=GREY, transform=ax.get_xaxis_transform())
        ax.set(xlabel="$x$ (ticks: the mesh)", ylabel=self.label)

    def _draw_plane(self, ax: Axes, palette: ScalarMappable) -> None:
        """Draw the values in colour, with the mesh and any streamlines on top."""
        cells = self.mesh.num_cells()
        points_per_cell = 45 if cells < 2000 else 6
        pyplot.tripcolor(self.values, axes=ax, num_sample_points=points_per_cell, norm=palette.norm, cmap=palette.cmap)
        edges = LineCollection(list(_edges(self.mesh)))
        edges.set_linewidth(0.25 if cells < 5000 else 0.08)
        edges.set_color("0.3" if palette.cmap.name == HALVINGS_COLOURS else "white")
        edges.set_alpha(0.2 if self.is_flow else 0.6)
        ax.add_collection(edges)
        if self.is_flow:
            self._draw_streamlines(ax)
        ax.set(xlabel="$x_1$", ylabel="$x_2$", aspect="equal")
        ax.margins(0)

    def _draw_streamlines(self, ax: Axes) -> None:
        """Trace the velocity on a regular grid, whose points outside the domain are masked."""
        vertices = arrays.read(self.mesh.coordinates)
        low = vertices.min(axis=0)
        high = vertices.max(axis=0)
        sides = high - low
        proportions = sides / sides.max()
        counts = np.maximum(STREAM_GRID_POINTS * proportions, 20).astype(int)
        x, y = np.meshgrid(*map(np.linspace, low, high, counts))
        points = np.column_stack([x.flat, y.flat])
        evaluator = fd.PointEvaluator(self.mesh, points, tolerance=1e-6, missing_points_behaviour="ignore")
        velocities = np.ma.masked_invalid(evaluator.evaluate(self.vector))
        u, v = velocities.T.reshape(2, *x.shape)
        density = np.maximum(2 * proportions, 0.8)
        ax.streamplot(x, y, u, v, color="white", linewidth=0.6, density=tuple(density), arrowsize=0.5)


def value_range(solutions: Iterable[Solution]) -> Limits:
    """Return the least and the greatest value of all these solutions."""
    values = np.concatenate([arrays.read(solution.values) for solution in solutions])
    return values.min(), values.max()


def plot_solution(function: fd.Function, ax: Axes, *, label: str = "u", arrows: bool = True) -> Axes:
    """Draw a Function and its mesh. A body in 3D is drawn as its shaded surface, with a part cut away.

    Args:
        function: A Function on a single rank. Of a mixed one the first part is drawn, and of a vector the length.
        ax: The axis to draw on.
        label: The name on the colour bar.
        arrows: Whether a vector has a direction in space. If so, one beside a pressure is taken for a flow and gets
            streamlines, and one alone in 3D is taken for a displacement and moves the body.

    Example:
        >>> import firedrake as fd
        >>> from matplotlib.figure import Figure
        >>> mesh = fd.UnitIntervalMesh(4)
        >>> u = fd.Function(fd.FunctionSpace(mesh, "Lagrange", 1)).assign(20)
        >>> plot_solution(u, Figure().subplots(), label="temperature").get_ylabel()
        'temperature'
    """
    return Solution(function, label, arrows=arrows).draw(ax)


def plot_halvings(halvings: fd.Function, ax: Axes) -> Axes:
    """Draw how often each cell's width was halved."""
    most = max(arrays.read(halvings).max(), 1)
    solution = Solution(halvings, "halvings of the cells' width")
    return solution.draw(ax, (0, most), HALVINGS_COLOURS)


def _piecewise_cubic(expression: Expr, mesh: Mesh) -> fd.Function:
    """Interpolate into discontinuous cubics, so that the drawing has only one kind of element to deal with."""
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    make_space = fd.VectorFunctionSpace if expression.ufl_shape else fd.FunctionSpace
    element = fd.FiniteElement(family, mesh.ufl_cell(), 3, variant="equispaced")
    return fd.Function(make_space(mesh, element)).interpolate(expression)


def _edges(mesh: Mesh) -> Array:
    """Return five points along each edge of a 2D mesh, so that curved edges are drawn curved."""
    cell = reference_element(mesh.coordinates.ufl_element()).get_reference_element()
    vertices = np.array(cell.get_vertices())
    starts, ends = np.transpose(list(cell.get_topology()[1].values()))
    reference_points = np.linspace(vertices[starts], vertices[ends], 5, axis=1)
    points = values_in_cells(mesh.coordinates, reference_points.reshape(-1, 2))
    return points.reshape(-1, 5, 2)

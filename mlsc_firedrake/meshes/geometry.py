"""The domain of one sample: the nominal mesh, curved if the first one was, and moved by the deformation."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.arrays import node_count, read
from mlsc_firedrake.backend.elements import cell_values, function_cell_nodes
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.errors import INVERTED, SampleError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.kernels.interpolation import interpolator

from .nested import NestedMesh

MAX_STRAIGHT_BEND = 1e-12  # relative to the domain's size: what round-off explains


class Geometry:
    """The forms live on ``mesh``, whose coordinates of this ``degree`` interpolate the deformation."""

    def __init__(self, builder: FormBuilder, mesh: NestedMesh, degree: int, y: Array) -> None:
        self.degree = degree
        self.mesh = self.nominal = mesh.nominal(degree)
        self.deformation = builder.deformation(self.nominal, y)
        self._y = builder.y
        if self.deformation is not None:
            self.position = fd.Function(fd.VectorFunctionSpace(self.nominal, "Lagrange", degree))
            self._interpolate = interpolator(self.deformation, self.position)
            self._interpolate()
            self.mesh = mesh.oriented(fd.Mesh(self.position))
            self.mesh.mlsc_nominal = self.nominal  # where mlsc.at looks for its points

    def move(self, y: Array) -> None:
        """Give the forms' symbol this y, and bring the mesh there."""
        self._y.set(y)
        if self.deformation is not None:
            self._interpolate()

    def refuse_inverted_cells(self) -> None:
        if self._stretch and on_any_rank(self.mesh.comm, not (self._stretch() > 0).all()):
            raise SampleError(INVERTED)

    def bends_cells(self, y: Array, markers: list[int] | None) -> bool:
        """Tell whether moving the vertices alone would misrepresent the deformed domain at y."""
        if self.deformation is None:
            return False
        self.move(y)
        gap, measure = self._gap
        measure()
        nodes = shaping_nodes(gap.function_space(), markers)
        bend = np.abs(read(gap, halos=True)[nodes]).max(initial=0)
        size = np.abs(read(self.position)).max(initial=0)
        return on_any_rank(self.mesh.comm, bend > MAX_STRAIGHT_BEND * size)

    @cached_property
    def _gap(self) -> tuple[fd.Function, Callable[[], object]]:
        """What the cells miss of the deformation, and the function that brings it up to date."""
        gap = fd.Function(fd.VectorFunctionSpace(self.nominal, "Lagrange", 4))
        return gap, interpolator(self.deformation - self.position, gap)

    @cached_property
    def _stretch(self) -> Callable[[], Array] | None:
        """A function that gives numbers with the sign of the deformation's Jacobian determinant. A surface has none."""
        nominal = self.nominal
        if self.deformation is None or nominal.geometric_dimension != nominal.topological_dimension:
            return None
        if self.degree == 1 and nominal.ufl_cell().is_simplex:
            before = _signed_volumes(cell_values(nominal.coordinates))
            nodes = function_cell_nodes(self.position)
            return lambda: before * _signed_volumes(cell_values(self.position, nodes))
        stretch = fd.Function(fd.FunctionSpace(nominal, "DG", self.degree))
        measure = interpolator(fd.det(fd.grad(self.position)), stretch)

        def values() -> Array:
            measure()
            return read(stretch)

        return values


def _signed_volumes(corners: Array) -> Array:
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 2:  # ten times faster than LAPACK
        (a, c), (b, d) = edges.T
        return a * d - b * c
    return np.linalg.det(edges)


def shaping_nodes(space: Space, markers: list[int] | None) -> Array:
    """List the nodes whose position shapes the problem: on the boundary and on these facets, or with None all."""
    if markers is None:
        return np.arange(node_count(space, halos=True))
    nodes = [space.boundary_nodes(marker) for marker in ("on_boundary", *markers)]
    return np.unique(np.concatenate(nodes))

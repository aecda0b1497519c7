"""The domain of one sample: the nominal mesh, curved if the first one was, and moved by the deformation."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend import parloops
from mlsc_firedrake.backend.elements import cell_nodes, cell_values
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, over_ranks
from mlsc_firedrake.errors import INVERTED, SampleError
from mlsc_firedrake.forms.builder import FormBuilder

from .nested import NestedMesh

STRAIGHT = 1e-12  # the bend, relative to the domain's size, that round-off explains


class Geometry:
    """``mesh`` is where the forms live. ``move`` brings it up to date with y."""

    def __init__(self, builder: FormBuilder, mesh: NestedMesh, degree: int) -> None:
        self.mesh = self.nominal = mesh.nominal(degree)
        self.deformation, self.degree = builder.deformation(self.nominal), degree
        if self.deformation is not None:
            self.position = fd.Function(fd.VectorFunctionSpace(self.nominal, "Lagrange", degree))
            self._interpolate = parloops.interpolator(self.deformation, self.position)
            self._interpolate()
            self.mesh = mesh.oriented(fd.Mesh(self.position))
            self.mesh.mlsc_nominal = self.nominal  # where mlsc.at looks for its points

    def move(self, checked: bool = True) -> None:
        if self.deformation is None:
            return
        self._interpolate()
        if checked and self._stretch and over_ranks(self.mesh.comm, int(not (self._stretch() > 0).all())):
            raise SampleError(INVERTED)

    def bends_cells(self, markers: list[int] | None) -> bool:
        """Would moving the vertices alone misrepresent the deformed domain at the present y?"""
        if self.deformation is None:
            return False
        self._interpolate()
        gap, measure = self._gap
        measure()
        bend = np.abs(gap.dat.data_ro_with_halos[shaping_nodes(gap.function_space(), markers)]).max(initial=0)
        size = np.abs(self.position.dat.data_ro).max(initial=0)
        return bool(self.mesh.comm.allreduce(int(bend > STRAIGHT * size)))

    @cached_property
    def _gap(self) -> tuple[fd.Function, Callable[[], object]]:
        """What the cells miss of the deformation, and the function that brings it up to date."""
        gap = fd.Function(fd.VectorFunctionSpace(self.nominal, "Lagrange", 4))
        return gap, parloops.interpolator(self.deformation - self.position, gap)

    @cached_property
    def _stretch(self) -> Callable[[], Array] | None:
        """Gives numbers with the sign of the deformation's Jacobian determinant. A surface has none."""
        nominal = self.nominal
        if nominal.geometric_dimension != nominal.topological_dimension:
            return None
        if self.degree == 1 and nominal.ufl_cell().is_simplex:
            before, nodes = _signed_volumes(cell_values(nominal.coordinates)), cell_nodes(self.position)
            return lambda: before * _signed_volumes(cell_values(self.position, nodes))
        stretch = fd.Function(fd.FunctionSpace(nominal, "DG", self.degree))
        measure = parloops.interpolator(fd.det(fd.grad(self.position)), stretch)

        def values() -> Array:
            measure()
            return stretch.dat.data_ro

        return values


def _signed_volumes(corners: Array) -> Array:
    edges = corners[:, 1:] - corners[:, :1]
    if edges.shape[1] == 2:  # ten times faster than LAPACK
        return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return np.linalg.det(edges)


def shaping_nodes(space: Space, markers: list[int] | None) -> Array:
    """The nodes whose position shapes the problem: on the boundary and on these facets, or with None all."""
    if markers is None:
        return np.arange(space.node_set.total_size)
    return np.unique(np.concatenate([space.boundary_nodes(marker) for marker in ("on_boundary", *markers)]))

"""The domain of one sample: the nominal mesh, curved if the first one was, and moved by the deformation."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ..errors import SampleError
from ..problem import Problem
from ..sample import Array
from . import internals
from .curving import cell_values
from .forms import ask_deformation
from .meshes import NestedMesh


class Geometry:
    """``mesh`` is where the forms live. ``move`` brings it up to date with y."""

    def __init__(self, problem: Problem, mesh: NestedMesh, y: Any, degree: int) -> None:
        self.mesh = nominal = mesh.nominal(degree)
        self.deformation = ask_deformation(problem, nominal, y)
        if self.deformation is None:
            return
        self.position = fd.Function(fd.VectorFunctionSpace(nominal, "Lagrange", degree))
        self._interpolate = internals.interpolator(self.deformation, self.position)
        self._interpolate()
        self.mesh = fd.Mesh(self.position)
        self._degree = degree

    def move(self) -> None:
        if self.deformation is None:
            return
        self._interpolate()
        if self._stretch and self.mesh.comm.allreduce(int(not np.all(self._stretch() > 0))):
            raise SampleError("the deformation inverts or flattens cells; narrow the distribution or smooth the map")

    @cached_property
    def _stretch(self) -> Callable[[], Array] | None:
        """Gives numbers with the sign of the deformation's Jacobian determinant. A surface has none."""
        nominal = self.position.function_space().mesh()
        if nominal.geometric_dimension != nominal.topological_dimension:
            return None
        if self._degree == 1 and nominal.ufl_cell().is_simplex:
            cells = self.position.cell_node_map().values
            before = _signed_volumes(cell_values(nominal.coordinates))
            return lambda: before * _signed_volumes(self.position.dat.data_ro_with_halos[cells])
        stretch = fd.Function(fd.FunctionSpace(nominal, "DG", self._degree))
        measure = internals.interpolator(fd.det(fd.grad(self.position)), stretch)

        def values() -> Array:
            measure()
            return stretch.dat.data_ro

        return values


def _signed_volumes(corners: Array) -> Array:
    edges = (corners[:, 1:] - corners[:, :1]).reshape(len(corners), corners.shape[1] - 1, corners.shape[1] - 1)
    if edges.shape[1] == 2:  # ten times faster than LAPACK
        return edges[:, 0, 0] * edges[:, 1, 1] - edges[:, 0, 1] * edges[:, 1, 0]
    return np.linalg.det(edges)


def shaping_nodes(space: Any, markers: list[Any], everywhere: bool) -> Array:
    """The nodes whose position shapes the problem. Moving any other merely changes the mesh."""
    if everywhere:
        return np.arange(space.node_set.total_size)
    return np.unique(np.concatenate([space.boundary_nodes(marker) for marker in ("on_boundary", *markers)]))


def bends_cells(problem: Problem, nominal: Any, y: Any, markers: list[Any], everywhere: bool) -> bool:
    """Would moving the vertices alone misrepresent the deformed domain at this y?"""
    deformation = ask_deformation(problem, nominal, y)
    if deformation is None:
        return False
    straight = fd.Function(fd.VectorFunctionSpace(nominal, "Lagrange", 1)).interpolate(deformation)
    space = fd.VectorFunctionSpace(nominal, "Lagrange", 4)
    gap = fd.Function(space).interpolate(deformation - straight).dat.data_ro_with_halos
    largest = np.abs(gap[shaping_nodes(space, markers, everywhere)]).max(initial=0)
    return bool(nominal.comm.allreduce(int(largest > 1e-12 * np.abs(straight.dat.data_ro).max(initial=0))))

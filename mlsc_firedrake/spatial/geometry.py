"""The domain of one sample: the nominal mesh, curved if the first one was, and moved by the deformation."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ..errors import SampleError
from ..problem import Problem
from ..sample import Array
from . import internals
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
        self._stretch = None
        if nominal.geometric_dimension == nominal.topological_dimension:
            self._stretch = fd.Function(fd.FunctionSpace(nominal, "DG", 0 if degree == 1 else degree))
            self._measure = internals.interpolator(fd.det(fd.grad(self.position)), self._stretch)

    def move(self) -> None:
        if self.deformation is None:
            return
        self._interpolate()
        if self._stretch is not None:
            self._measure()
            if self.mesh.comm.allreduce(int(not np.all(self._stretch.dat.data_ro > 0))):
                raise SampleError(
                    "the deformation inverts or flattens cells; narrow the distribution or smooth the map"
                )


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

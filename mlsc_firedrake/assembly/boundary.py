"""Dirichlet conditions on plain arrays, which spares every sample Firedrake's symbolic work."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import ufl

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.arrays import modify, overwrite
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.kernels.interpolation import interpolator


class Boundary:
    """The Dirichlet conditions of one function space. The Function ``free`` is 0 at their nodes and 1 elsewhere."""

    def __init__(self, space: Space, bcs: list[fd.DirichletBC]) -> None:
        self.bcs = bcs
        self.has_data = not all(isinstance(dirichlet.boundary_value(bc), ufl.classes.Zero) for bc in bcs)
        self.free = fd.Function(space)
        for part in self.free.subfunctions:
            overwrite(part).fill(1)
        for bc in bcs:
            _columns(self.free, bc)[bc.nodes] = 0

    def impose(self, function: fd.Function) -> None:
        """Give a Function the present boundary values. Where conditions overlap the last one holds, as in Firedrake."""
        for bc, data in zip(self.bcs, self._data, strict=True):
            values = data()
            if not isinstance(values, float):
                values = values.reshape(len(values), bc.function_space().block_size)[bc.nodes]
            _columns(function, bc)[bc.nodes] = values

    @cached_property
    def _data(self) -> list[Callable[[], Array | float]]:
        return [dirichlet.boundary_data(bc, interpolator) for bc in self.bcs]


def _columns(function: fd.Function, bc: fd.DirichletBC) -> Array:
    """Return a view of the part and the components that the condition is about, with a row for each node."""
    space = bc.function_space()
    component = space.component
    if component is not None:
        space = space.parent
    values = modify(function.subfunctions[space.index or 0], halos=True)
    values = values.reshape(len(values), space.block_size)
    return values if component is None else values[:, component, None]

"""Dirichlet conditions on plain arrays, which spares every sample Firedrake's symbolic work."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import ufl

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array


class Boundary:
    """The Dirichlet conditions of one function space."""

    def __init__(self, space: Space, bcs: list[fd.DirichletBC]) -> None:
        self.space, self.bcs = space, bcs
        self.has_data = any(not isinstance(dirichlet.boundary_value(bc), ufl.classes.Zero) for bc in bcs)

    @cached_property
    def free(self) -> fd.Function:
        """A Function that is 0 at the Dirichlet nodes and 1 elsewhere."""
        mask = fd.Function(self.space)
        for dat in mask.dat:
            dat.data_wo[...] = 1
        for bc in self.bcs:
            _columns(mask, bc)[bc.nodes] = 0
        return mask

    def impose(self, function: fd.Function) -> None:
        """Give it the values for the present y. Where conditions overlap the last one holds, as in Firedrake."""
        for bc, data in zip(self.bcs, self._data, strict=True) if self.has_data else ():
            values = data()
            if not isinstance(values, float):
                values = values.reshape(len(values), bc.function_space().block_size)[bc.nodes]
            _columns(function, bc)[bc.nodes] = values

    @cached_property
    def _data(self) -> list[Callable[[], Array | float]]:
        return [dirichlet.boundary_data(bc) for bc in self.bcs]


def _columns(function: fd.Function, bc: fd.DirichletBC) -> Array:
    """A view of the part and the components that the condition is about, with a row for each node."""
    part = bc.function_space()
    owner = part if part.component is None else part.parent
    values = list(function.dat)[owner.index or 0].data_with_halos
    values = values.reshape(len(values), owner.block_size)
    return values if part.component is None else values[:, part.component : part.component + 1]

"""Assembly with no symbolic work after the first mesh.

On a small mesh, deriving a form, signing it and finding its kernels costs several times the solve. So a form
is compiled once, and on later meshes its kernels are given that mesh's Functions and Constants directly.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from gem.refactorise import FactorisationError
from pyop2 import op2

from mlsc_firedrake.core.numerics import Array

from . import parloops
from .pattern import Coupling
from .types import Datum, Mesh, Space

Derive = Callable[[], ufl.Form]  # makes a form; it is not called if the form's kernels are known
Compiled = dict[str, list[parloops.Kernel] | None]  # by name; None if Firedrake must assemble the form itself
Assembler = Callable[[], fd.Cofunction]


class Assembly:
    """Makes the assemblers of one mesh, and keeps them by name.

    ``inputs`` are the Functions and Constants that forms may hold. Meshes that share ``compiled`` must list
    them in the same order, and mean the same form by each name.
    """

    def __init__(self, mesh: Mesh, inputs: Sequence[Datum], compiled: Compiled) -> None:
        self.mesh, self.inputs, self.compiled = mesh, list(inputs), compiled
        self._outline = ufl.as_ufl(1) * fd.dx(domain=mesh)
        self._made: dict[str, Callable[[], Any]] = {}

    def scalar(self, name: str, derive: Derive) -> float:
        if name not in self._made:
            if (kernels := self._kernels(name, derive)) is None:
                self._made[name] = parloops.general_assembler(derive())
            else:
                total = op2.Global(1, 0.0, dtype=float, comm=self.mesh.comm)
                run = parloops.runner([self._loop(kernel, total(op2.INC)) for kernel in kernels], [total])
                self._made[name] = lambda: run()[0][0]
        return float(self._made[name]())

    def vector(self, name: str, derive: Derive, space: Space) -> fd.Cofunction:
        """For a 1-form on ``space``. It fills the same Cofunction each time."""
        if name not in self._made:
            kernels = self._kernels(name, derive)
            self._made[name] = parloops.general_assembler(derive()) if kernels is None else self._vector(kernels, space)
        return self._made[name]()

    def _vector(self, kernels: list[parloops.Kernel], space: Space) -> Assembler:
        result = fd.Cofunction(space.dual())
        parts, loops = list(result.dat), []
        for kernel in kernels:
            (i,) = kernel.parts
            nodes = _nodes(space[i], kernel.entities)
            loops.append(self._loop(kernel, parts[i](op2.INC, nodes) if nodes else parts[i](op2.INC)))
        run = parloops.runner(loops, parts)

        def assemble() -> fd.Cofunction:
            run()
            return result

        return assemble

    def couplings(self, derive: Derive, faster: Derive, space: Space) -> list[Coupling] | None:
        """Of a 2-form's blocks, with the parts' nodes numbered in a row. None if it has no element matrices.

        The ``faster`` form means the same, but the form compiler may refuse it.
        """
        try:
            kernels = self._kernels("matrix", faster)
        except FactorisationError:
            kernels = self._kernels("matrix", derive)
        if kernels is None:
            return None
        first = np.cumsum([0, *(part.node_set.total_size for part in space)]).tolist()
        return [
            (_nodes(space[i], entities).values + first[i], _nodes(space[j], entities).values + first[j])
            for (i, j), entities in _blocks(kernels)
        ]

    def summing(
        self, derive: Derive, space: Space, places: Sequence[Array], count: int, unit: int
    ) -> tuple[Callable[[], object], Array]:
        """A function that adds each coupling's element matrices at its ``places`` of an array, and that array.

        It has ``count`` entries, of which a place names a whole ``unit``.
        """
        kernels, entries = self._kernels("matrix", derive) or [], op2.Set(count // unit, comm=self.mesh.comm)
        values, maps = op2.Dat(entries**unit, dtype=float), {}
        for (parts, entities), own in zip(_blocks(kernels), places, strict=True):
            where = _nodes(space[parts[0]], entities).iterset
            arity = math.prod(_nodes(space[i], entities).arity * space[i].block_size for i in parts) // unit
            own = own.reshape(-1, arity)
            padded = np.pad(own, ((0, halo), (0, 0))) if (halo := where.total_size - len(own)) else own
            maps[parts, entities] = op2.Map(where, entries, arity, padded)
        loops = [self._loop(kernel, values(op2.INC, maps[kernel.parts, kernel.entities])) for kernel in kernels]
        return parloops.runner(loops, [values]), parloops.array_of(values).reshape(-1)

    def _kernels(self, name: str, derive: Derive) -> list[parloops.Kernel] | None:
        if name not in self.compiled:
            self.compiled[name] = parloops.compile_kernels(derive(), self.inputs)
        return self.compiled[name]

    def _loop(self, kernel: parloops.Kernel, output: Any) -> op2.Parloop:
        return kernel.loop(self._outline, self.inputs, output)


def _blocks(kernels: list[parloops.Kernel]) -> list[tuple[tuple[int, ...], str]]:
    return list(dict.fromkeys((kernel.parts, kernel.entities) for kernel in kernels))


def _nodes(space: Space, entities: str) -> op2.Map:
    """Or None, for a Real space."""
    return getattr(space, f"{entities}_node_map")()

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

from mlsc_firedrake.core.numerics import Array

from . import parloops
from .pattern import Coupling
from .types import Datum, Mesh, Space

if parloops.IS_SUPPORTED:
    from gem.refactorise import FactorisationError
    from pyop2 import op2

Derive = Callable[[], ufl.Form]  # makes a form; it is not called if the form's kernels are known
Compiled = dict[str, list[parloops.Kernel] | None]  # by name; None if Firedrake must assemble the form itself
Assembler = Callable[[], fd.Cofunction]


class Assembly:
    """Makes the assemblers of one mesh, and keeps them by name.

    ``inputs`` are the Functions and Constants that forms may hold. Meshes that share ``compiled`` must list
    them in the same order, and mean the same form by each name.
    """

    def __init__(self, mesh: Mesh, inputs: Sequence[Datum], compiled: Compiled) -> None:
        self.mesh = mesh
        self.inputs = inputs
        self.compiled = compiled
        self._outline = ufl.as_ufl(1) * fd.dx(domain=mesh)
        self._assemblers: dict[str, Callable[[], Any]] = {}

    def scalar(self, name: str, derive: Derive) -> float:
        """Assemble a 0-form."""
        if name not in self._assemblers:
            self._assemblers[name] = self._scalar_assembler(name, derive)
        return float(self._assemblers[name]())

    def vector(self, name: str, derive: Derive, space: Space) -> fd.Cofunction:
        """Assemble a 1-form on ``space``, into the same Cofunction each time."""
        if name not in self._assemblers:
            self._assemblers[name] = self._vector_assembler(name, derive, space)
        return self._assemblers[name]()

    def _scalar_assembler(self, name: str, derive: Derive) -> Callable[[], float]:
        kernels = self._kernels(name, derive)
        if kernels is None:
            return parloops.general_assembler(derive())
        total = op2.Global(1, 0.0, dtype=float, comm=self.mesh.comm)
        loops = [self._loop(kernel, total(op2.INC)) for kernel in kernels]
        run = parloops.runner(loops, [total])
        return lambda: run()[0][0]

    def _vector_assembler(self, name: str, derive: Derive, space: Space) -> Assembler:
        kernels = self._kernels(name, derive)
        if kernels is None:
            return parloops.general_assembler(derive())
        result = fd.Cofunction(space.dual())
        parts = list(result.dat)
        loops = []
        for kernel in kernels:
            (i,) = kernel.parts
            nodes = _nodes(space[i], kernel.entities)
            output = parts[i](op2.INC, nodes) if nodes else parts[i](op2.INC)
            loops.append(self._loop(kernel, output))
        run = parloops.runner(loops, parts)

        def assemble() -> fd.Cofunction:
            run()
            return result

        return assemble

    def couplings(self, derive: Derive, faster: Derive, space: Space) -> list[Coupling] | None:
        """List the nodes that each block of a 2-form couples, or return None if it has no element matrices.

        The parts' nodes are numbered in a row. The ``faster`` form means the same, but the compiler may refuse it.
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
        """Return a function that adds each coupling's element matrices at its ``places`` of an array, and that array.

        The array has ``count`` entries, of which a place names a whole ``unit``.
        """
        kernels = self._kernels("matrix", derive) or []
        entries = op2.Set(count // unit, comm=self.mesh.comm)
        values = op2.Dat(entries**unit, dtype=float)
        maps = {}
        for (parts, entities), targets in zip(_blocks(kernels), places, strict=True):
            cells = _nodes(space[parts[0]], entities).iterset
            arity = math.prod(_nodes(space[i], entities).arity * space[i].block_size for i in parts) // unit
            targets = targets.reshape(-1, arity)
            halo = cells.total_size - len(targets)
            if halo:
                targets = np.pad(targets, ((0, halo), (0, 0)))
            maps[parts, entities] = op2.Map(cells, entries, arity, targets)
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
    """Return the map from these entities to the nodes, which is None for a Real space."""
    return getattr(space, f"{entities}_node_map")()

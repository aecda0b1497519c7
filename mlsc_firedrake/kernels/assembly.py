"""Assembly with no symbolic work after the first mesh.

On a small mesh, deriving a form, signing it and finding its kernels costs several times the solve. So a form
is compiled once, and on later meshes its kernels are given that mesh's Functions and Constants directly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from gem.refactorise import FactorisationError

from mlsc_firedrake.backend import entities
from mlsc_firedrake.backend.arrays import node_count
from mlsc_firedrake.backend.types import Datum, Mesh, Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.formulas.numbers import with_constants

from .integrals import Integral, compile_integrals
from .loops import Loop, output_nodes
from .pattern import Coupling

Derive = Callable[[], ufl.Form]  # makes a form; it is not called if the form's kernels are known
Compiled = dict[str, list[Integral] | None]  # by name; None if Firedrake must assemble the form itself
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
        integrals = self._integrals(name, derive)
        if integrals is None:
            return _by_firedrake(derive())
        comm = self.mesh.comm
        total = np.zeros(1)
        loops = []
        for integral in integrals:
            places = np.zeros(len(entities.cells_of(self.mesh, integral.entities)), dtype=int)
            loops.append(integral.loop(self.mesh, self.inputs, total, places))

        def assemble() -> float:
            _run(loops, [total])
            return comm.allreduce(total[0]) if comm.size > 1 else total[0]

        return assemble

    def _vector_assembler(self, name: str, derive: Derive, space: Space) -> Assembler:
        integrals = self._integrals(name, derive)
        if integrals is None:
            return _by_firedrake(derive())
        result = fd.Cofunction(space.dual())
        parts = result.subfunctions
        arrays = list(map(entities.own_array, parts))
        loops = []
        for integral in integrals:
            (i,) = integral.parts
            loops.append(integral.loop(self.mesh, self.inputs, arrays[i], output_nodes(space[i], integral.entities)))
        shared = parts if self.mesh.comm.size > 1 else []

        def assemble() -> fd.Cofunction:
            _run(loops, arrays)
            for part in shared:
                entities.sum_over_ranks(part)
                entities.mark_changed(part)
            return result

        return assemble

    def couplings(self, derive: Derive, faster: Derive, space: Space) -> list[Coupling] | None:
        """List the nodes that each block of a 2-form couples, or return None if it has no element matrices.

        The parts' nodes are numbered in a row. The ``faster`` form means the same, but the compiler may refuse it.
        """
        try:
            integrals = self._integrals("matrix", faster)
        except FactorisationError:
            integrals = self._integrals("matrix", derive)
        if integrals is None:
            return None
        first = np.cumsum([0, *(node_count(part, halos=True) for part in space)]).tolist()
        return [
            (output_nodes(space[i], kind) + first[i], output_nodes(space[j], kind) + first[j])
            for (i, j), kind in _blocks(integrals)
        ]

    def summing(self, derive: Derive, places: Sequence[Array], count: int) -> tuple[Callable[[], object], Array]:
        """Return a function that adds each coupling's element matrices at its ``places`` of an array, and that array.

        The array has ``count`` entries. In a space with one part, a place names the components of a whole node.
        """
        integrals = self._integrals("matrix", derive) or []
        values = np.zeros(count)
        by_block = dict(zip(_blocks(integrals), places, strict=True))
        loops = [own.loop(self.mesh, self.inputs, values, by_block[own.parts, own.entities]) for own in integrals]
        return partial(_run, loops, [values]), values

    def _integrals(self, name: str, derive: Derive) -> list[Integral] | None:
        if name not in self.compiled:
            self.compiled[name] = compile_integrals(derive(), self.inputs)
        return self.compiled[name]


def assembled_by(assemblies: Sequence[Assembly], n: int, name: str, derive: Derive, space: Space) -> fd.Cofunction:
    """Assemble a 1-form with one of several assemblies."""
    return assemblies[n].vector(name, derive, space)


def _run(loops: list[Loop], outputs: list[Array]) -> None:
    for output in outputs:
        output.fill(0)
    for loop in loops:
        loop()


def _by_firedrake(form: ufl.BaseForm) -> Callable[[], Any]:
    return partial(fd.assemble, with_constants(form))


def _blocks(integrals: list[Integral]) -> list[tuple[tuple[int, ...], str]]:
    return list(dict.fromkeys((integral.parts, integral.entities) for integral in integrals))

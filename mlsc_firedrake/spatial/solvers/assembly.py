"""Assembly with no symbolic work after the first mesh.

On a small mesh, deriving a form, signing it and finding its kernels costs several times the solve. So a form
is compiled once, and on later meshes its kernels are given that mesh's Functions and Constants directly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from pyop2 import op2

from mlsc_firedrake.numerics import Array
from mlsc_firedrake.spatial import internals
from mlsc_firedrake.spatial.kinds import Datum, Mesh, Space

Derive = Callable[[], ufl.Form]  # makes a form; it is not called if the form's kernels are known
Compiled = dict[str, list[internals.Kernel] | None]  # by name; None if Firedrake must assemble the form itself
Assembler = Callable[[], fd.Cofunction]


class ElementMatrices(NamedTuple):
    """Of one block of a mixed space, over cells or facets. Each side has its part of the space, and its nodes."""

    values: Array  # shape (entities, rows, columns)
    rows: tuple[int, Array]
    columns: tuple[int, Array]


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
                self._made[name] = internals.general_assembler(derive())
            else:
                total = op2.Global(1, 0.0, dtype=float, comm=self.mesh.comm)
                run = internals.runner([self._loop(kernel, total(op2.INC)) for kernel in kernels], [total])
                self._made[name] = lambda: run()[0][0]
        return float(self._made[name]())

    def vector(self, name: str, derive: Derive, space: Space) -> fd.Cofunction:
        """For a 1-form on ``space``. It fills the same Cofunction each time."""
        if name not in self._made:
            kernels = self._kernels(name, derive)
            self._made[name] = (
                internals.general_assembler(derive()) if kernels is None else self._vector(kernels, space)
            )
        return self._made[name]()

    def _vector(self, kernels: list[internals.Kernel], space: Space) -> Assembler:
        result = fd.Cofunction(space.dual())
        parts, loops = list(result.dat), []
        for kernel in kernels:
            (i,) = kernel.parts
            nodes = _nodes(space[i], kernel.entities)
            loops.append(self._loop(kernel, parts[i](op2.INC, nodes) if nodes else parts[i](op2.INC)))
        run = internals.runner(loops, parts)

        def assemble() -> fd.Cofunction:
            run()
            return result

        return assemble

    def element_matrices(
        self, derive: Derive, space: Space
    ) -> tuple[Callable[[], object], list[ElementMatrices]] | None:
        """For the 2-form: a function that computes them, and the arrays that it writes to. None if it has none."""
        if (kernels := self._kernels("matrix", derive)) is None:
            return None
        loops, outputs, blocks = [], {}, []
        for kernel in kernels:
            if (key := (kernel.parts, kernel.entities)) not in outputs:
                maps = [_nodes(space[i], kernel.entities) for i in kernel.parts]
                shape = tuple(nodes.arity * space[i].block_size for i, nodes in zip(kernel.parts, maps, strict=True))
                outputs[key] = op2.Dat(maps[0].iterset ** shape, dtype=float)
                sides = zip(kernel.parts, (nodes.values for nodes in maps), strict=True)
                blocks.append(ElementMatrices(outputs[key].data_ro.reshape(-1, *shape), *sides))
            loops.append(self._loop(kernel, outputs[key](op2.INC)))
        return internals.runner(loops, list(outputs.values())), blocks

    def _kernels(self, name: str, derive: Derive) -> list[internals.Kernel] | None:
        if name not in self.compiled:
            self.compiled[name] = internals.compile_kernels(derive(), self.inputs)
        return self.compiled[name]

    def _loop(self, kernel: internals.Kernel, output: Any) -> op2.Parloop:
        return kernel.loop(self._outline, self.inputs, output)


def _nodes(space: Space, entities: str) -> op2.Map:
    """Or None, for a Real space."""
    return getattr(space, f"{entities}_node_map")()

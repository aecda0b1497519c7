"""Kernels that are tied to the arrays of one mesh."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend import entities
from mlsc_firedrake.backend.loop_trees import INTEGER_SOURCES, Argument
from mlsc_firedrake.backend.types import Datum, Mesh, Space
from mlsc_firedrake.core.numerics import Array

from .library import Kernel

NO_ARRAY = np.zeros(0)


class Loop:
    """One kernel on some entities. A call reads the present values of its ``data``, and is collective.

    Args:
        kernel: What is done on each entity.
        mesh: The mesh that the entities are of.
        numbers: Those of the entities.
        data: The Functions and Constants, at the places that the kernel's arguments name.
        output: The array that takes the results.
        places: For each owned entity of that kind, the nodes of the output that it adds to.
    """

    def __init__(
        self, kernel: Kernel, mesh: Mesh, numbers: Array, data: Sequence[Datum], output: Array, places: Array
    ) -> None:
        self._function = kernel.function
        self._mesh = mesh
        self._kind = kernel.signature.entities
        self._halo_updates: list[Callable[[], object]] = []
        arguments = kernel.signature.arguments
        pairs = [self._arrays(argument, data) for argument in arguments]
        integers = [pair[1] for pair, own in zip(pairs, arguments, strict=True) if own.source in INTEGER_SOURCES]
        if integers:  # entities that agree in them are to share a batch
            numbers = numbers[np.lexsort(np.hstack(integers)[numbers].T)]
        self._count = len(numbers)
        self._kept = [_indices(numbers), output, _indices(places), *(array for pair in pairs for array in pair)]
        self._pointers = np.array([array.ctypes.data for array in self._kept], dtype=np.uintp)
        self._address = self._pointers.ctypes.data

    def __call__(self) -> None:
        for update in self._halo_updates:
            update()
        self._function(self._count, self._address)

    def _arrays(self, argument: Argument, data: Sequence[Any]) -> tuple[Array, Array]:
        """Return an argument's values, and the integers for each entity: its nodes, or what the argument is itself."""
        mesh = self._mesh
        match argument.source:
            case "constant":
                return entities.own_array(data[argument.place]), NO_ARRAY
            case "function":
                function = data[argument.place].subfunctions[argument.part]
            case "coordinates":
                function = mesh.coordinates
            case "cell sizes":
                function = mesh.cell_sizes
            case _:
                return NO_ARRAY, _indices(entities.entity_integers(mesh, self._kind, argument.source))
        if mesh.comm.size > 1:
            self._halo_updates.append(entities.halo_update(function))
        return entities.own_array(function), _indices(entities.entity_nodes(function.function_space(), self._kind))


def output_nodes(space: Space, kind: str) -> Array:
    """Return the nodes of a test function on each owned entity. One in a Real space has no sides."""
    nodes = entities.entity_nodes(space, kind)
    return nodes[:, :1] if space.ufl_element().family() == "Real" else nodes


def _indices(array: Array) -> Array:
    return np.ascontiguousarray(array, dtype=fd.PETSc.IntType)

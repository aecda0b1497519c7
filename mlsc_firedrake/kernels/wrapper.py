"""The loop around a kernel, which gathers the values of several entities into lanes and scatters the results.

Each function is called as ``name(count, arrays)``. The arrays are the numbers of the ``count`` entities, and then two
for the output and for each argument: its values, and for each entity its nodes. Integer arguments, such as a facet's
number in its cell, choose between tables. So only neighbours in the list that agree in them share a batch.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.loop_trees import INTEGER_SOURCES, Argument, LoopTree

from .printer import LANES, PRELUDE, Printer, declaration

INDEX = f"{np.dtype(PETSc.IntType).name}_t"


def source_of(trees: list[LoopTree]) -> str:
    """Return a C file with the functions ``kernel_0``, ``kernel_1`` and so on."""
    functions = ["\n".join(_function(f"kernel_{n}", tree)) for n, tree in enumerate(trees)]
    return "\n".join([PRELUDE, *functions, ""])


def _function(name: str, tree: LoopTree) -> Iterator[str]:
    output = tree.signature.output
    arguments = tree.signature.arguments
    yield f"void {name}(int64_t count, void **arrays) {{"
    yield f"const {INDEX} *entities = arrays[0];"
    for n, argument in enumerate([output, *arguments]):
        yield f"double *{argument.name}_values = arrays[{2 * n + 1}];"
        yield f"const {INDEX} *{argument.name}_nodes = arrays[{2 * n + 2}];"
    for argument in arguments:
        if argument.source == "constant":
            yield f"const double *{argument.name} = {argument.name}_values;"
    yield "for (int64_t start = 0, filled; start < count; start += filled) {"
    yield from _batch([argument for argument in arguments if argument.source in INTEGER_SOURCES])
    for argument in arguments:
        yield from _gathering(argument)
    yield declaration("Lanes", output.name, output.size)
    yield f"for (int i = 0; i < {output.size}; i++) {output.name}[i] = SPREAD(0);"
    yield from Printer(tree).lines()
    yield f"for (int l = 0; l < filled; l++) {_over_nodes(output)}"
    yield f"{_global_entry(output, 'l')} {'=' if tree.overwrites else '+='} {_local_entry(output)}[l];"
    yield "}}"


def _batch(integers: list[Argument]) -> Iterator[str]:
    """Fill ``batch`` with the next entities. Lanes that are left over repeat the first."""
    yield "int64_t batch[LANES];"
    yield "for (int l = 0; l < LANES; l++) batch[l] = entities[start];"
    yield "for (filled = 1; filled < LANES && start + filled < count; filled++) {"
    yield "int64_t next = entities[start + filled];"
    for argument in integers:
        table = f"{argument.name}_nodes"
        for side in range(argument.size):
            yield f"if ({table}[next * {argument.size} + {side}] != {table}[*batch * {argument.size} + {side}]) break;"
    yield "batch[filled] = next;"
    yield "}"


def _gathering(argument: Argument) -> Iterator[str]:
    if argument.source in INTEGER_SOURCES:
        yield f"const {INDEX} *{argument.name} = {argument.name}_nodes + *batch * {argument.size};"
    elif argument.source != "constant":
        lanes = ", ".join(_global_entry(argument, str(lane)) for lane in range(LANES))
        yield declaration("Lanes", argument.name, argument.size)
        yield f"{_over_nodes(argument)} {_local_entry(argument)} = (Lanes){{{lanes}}};"


def _over_nodes(argument: Argument) -> str:
    return f"for (int i = 0; i < {argument.size // argument.block}; i++) for (int j = 0; j < {argument.block}; j++)"


def _local_entry(argument: Argument) -> str:
    return f"{argument.name}[i * {argument.block} + j]"


def _global_entry(argument: Argument, lane: str) -> str:
    node = f"{argument.name}_nodes[batch[{lane}] * {argument.size // argument.block} + i]"
    return f"{argument.name}_values[(int64_t){node} * {argument.block} + j]"

"""The shapes of elements. Their nodes are numbered as in VTK, and their sides as in Exodus."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array, unique_rows
from mlsc_firedrake.errors import InputError


def _corner_lists(table: str) -> list[list[int]]:
    """Read a table in which each digit is a corner."""
    return [[int(digit) for digit in word] for word in table.split()]


DIMENSIONS = {"vertex": 0, "line": 1, "triangle": 2, "quad": 2, "tetra": 3, "pyramid": 3, "wedge": 3, "hexahedron": 3}
CORNERS = {"vertex": 1, "line": 2, "triangle": 3, "quad": 4, "tetra": 4, "pyramid": 5, "wedge": 6, "hexahedron": 8}
SIMPLICES = ("vertex", "line", "triangle", "tetra")  # by dimension

# An element of second order lists its corners, then the middles of its edges, and then perhaps its centres.
EDGES = {
    "vertex": [],
    "line": _corner_lists("01"),
    "triangle": _corner_lists("01 12 02"),
    "quad": _corner_lists("01 12 23 03"),
    "tetra": _corner_lists("01 12 02 03 13 23"),
    "pyramid": _corner_lists("01 12 23 03 04 14 24 34"),
    "wedge": _corner_lists("01 12 02 34 45 35 03 14 25"),
    "hexahedron": _corner_lists("01 12 23 03 45 56 67 47 04 15 26 37"),
}
CENTRES = {
    "quad": _corner_lists("0123"),
    "pyramid": _corner_lists("0123"),
    "wedge": _corner_lists("0143 1254 2035"),
    "hexahedron": _corner_lists("0374 1265 0154 3267 0123 4567 01234567"),
}

# The triangles of a wedge or a pyramid count as quadrilaterals that repeat a corner.
SIDES = {
    "line": ("vertex", _corner_lists("0 1")),
    "triangle": ("line", _corner_lists("01 12 20")),
    "quad": ("line", _corner_lists("01 12 23 30")),
    "tetra": ("triangle", _corner_lists("013 123 032 021")),
    "pyramid": ("quad", _corner_lists("0144 1244 2344 3044 0321")),
    "wedge": ("quad", _corner_lists("0143 1254 0352 0211 3455")),
    "hexahedron": ("quad", _corner_lists("0154 1265 2376 0473 0321 4567")),
}


@dataclass
class Block:
    """Holds elements of one shape that belong to the same groups."""

    shape: str
    nodes: Array
    groups: tuple[int, ...] = ()

    @property
    def dimension(self) -> int:
        return DIMENSIONS[self.shape]

    @property
    def corners(self) -> Array:
        return self.nodes[:, : CORNERS[self.shape]]

    @property
    def is_curved(self) -> bool:
        return self.nodes.shape[1] > CORNERS[self.shape]

    def side(self, number: int) -> Block:
        """Return one side of each element, in the same groups."""
        shape, sides = SIDES[self.shape]
        return Block(shape, self.nodes[:, sides[number]], self.groups)

    def all_sides(self) -> Block:
        """Return the sides of the first element, then those of the second, and so on."""
        shape, sides = SIDES[self.shape]
        return Block(shape, self.nodes[:, sides].reshape(-1, CORNERS[shape]))

    def edges(self) -> Array:
        """Return the two ends of every edge, element by element."""
        return self.nodes[:, EDGES[self.shape]].reshape(-1, 2)

    def middles(self) -> Array:
        """Return the middle node of every edge, in the same order."""
        first = CORNERS[self.shape]
        return self.nodes[:, first : first + len(EDGES[self.shape])].ravel()


def stacked_corners(blocks: Iterable[Block]) -> Array:
    """Return the corners of all elements of these blocks, which must have one shape."""
    return np.vstack([block.corners for block in blocks])


def by_block(rows: Array, blocks: list[Block]) -> list[Array]:
    """Cut an array that has a row for each element of these blocks into one for each block."""
    ends = np.cumsum([len(block.nodes) for block in blocks])
    return np.split(rows, ends[:-1])


def node_counts(shape: str) -> set[int]:
    """Return the numbers of nodes that an element of first or second order may have."""
    with_edges = CORNERS[shape] + len(EDGES[shape])
    return {CORNERS[shape], with_edges, with_edges + len(CENTRES.get(shape, ()))}


def unknown_elements(kind: str) -> InputError:
    """Make the refusal of a type of element."""
    return InputError(
        f"it has elements of {kind}; use lines, triangles, quadrilaterals, tetrahedra, pyramids, wedges or hexahedra, "
        "of order 1 or 2"
    )


def repeats_a_node(rows: Array) -> Array:
    """Tell for each row whether a node stands in it twice."""
    steps = np.diff(np.sort(rows, axis=1), axis=1)
    return np.any(steps == 0, axis=1)


def node_set_keys(*tables: Array) -> Array:
    """Number the rows of these tables, so that rows with the same set of nodes get the same number."""
    width = max(table.shape[1] for table in tables)
    listed = np.vstack([widened(table, width) for table in tables])
    rows = np.sort(listed, axis=1) + 1
    is_repeat = np.diff(rows, axis=1) == 0
    rows[:, 1:][is_repeat] = 0
    _, keys = unique_rows(np.sort(rows, axis=1))
    return keys


def widened(rows: Array, width: int) -> Array:
    """Repeat the last node of each row until it has this width."""
    last = rows.shape[1] - 1
    return rows[:, np.arange(width).clip(max=last)]


def among(rows: Array, table: Array) -> Array:
    """Tell for each row whether a row of the table has the same set of nodes."""
    keys = node_set_keys(rows, table)
    of_rows, of_table = np.split(keys, [len(rows)])
    return np.isin(of_rows, of_table)


def distinct(rows: Array) -> tuple[Array, Array]:
    """Return the first place of each set of nodes, and for each row the number of its set."""
    _, first, which = np.unique(np.sort(rows, axis=1), axis=0, return_index=True, return_inverse=True)
    return first, which.ravel()

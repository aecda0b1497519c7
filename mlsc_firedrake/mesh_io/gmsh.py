"""Reads Gmsh's formats 2.2, 4.0 and 4.1, text or binary, and holds each section against its own counts.

PETSc's reader and meshio's keep one physical group of each entity, and drop the others without a word. Gmsh's own
package needs OpenGL's libraries, and its licence is the GPL.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError

from .description import Description, Name
from .files import decoded, text_of
from .shapes import Block, unknown_elements

READ_SECTIONS = {"MeshFormat", "PhysicalNames", "Entities", "Nodes", "Elements", "Periodic"}
HARMLESS_SECTIONS = {
    "Comment", "Comments", "NodeData", "ElementData", "ElementNodeData", "InterpolationScheme", "Parametrizations",
}  # fmt: skip
HEXAHEDRON_20 = [*range(8), 8, 11, 13, 9, 16, 18, 19, 17, 10, 12, 14, 15]
WEDGE_15 = [*range(6), 6, 9, 7, 12, 14, 13, 8, 10, 11]
PYRAMID_13 = [*range(5), 5, 8, 10, 6, 7, 9, 11, 12]
ELEMENT_TYPES: dict[int, tuple[str, range | list[int]]] = {  # the shape, and where Gmsh lists each of VTK's nodes
    15: ("vertex", range(1)),
    1: ("line", range(2)),
    8: ("line", range(3)),
    2: ("triangle", range(3)),
    9: ("triangle", range(6)),
    3: ("quad", range(4)),
    16: ("quad", range(8)),
    10: ("quad", range(9)),
    4: ("tetra", range(4)),
    11: ("tetra", [*range(8), 9, 8]),
    7: ("pyramid", range(5)),
    19: ("pyramid", PYRAMID_13),
    14: ("pyramid", [*PYRAMID_13, 13]),
    6: ("wedge", range(6)),
    18: ("wedge", WEDGE_15),
    13: ("wedge", [*WEDGE_15, 15, 17, 16]),
    5: ("hexahedron", range(8)),
    17: ("hexahedron", HEXAHEDRON_20),
    12: ("hexahedron", [*HEXAHEDRON_20, 22, 23, 21, 24, 20, 25, 26]),
}
BINARY_HEADER = re.compile(rb"\$MeshFormat\s+\S+\s+1\s")
HEADING = re.compile(rb"\$(\w*)[ \t\r]*\n?")
Nodes = tuple[Array, Array]  # their tags and their positions
Groups = dict[tuple[int, int], tuple[int, ...]]  # of each entity, by its dimension and tag


@dataclass(frozen=True)
class Format:
    """Holds what the header says. ``types`` are those of an "int", a "size" and a "double"; in text there are none."""

    version: float
    types: dict[str, np.dtype]


class Cursor:
    """Takes numbers from a section."""

    def __init__(self, data: bytes, format: Format) -> None:
        self.types = format.types
        self.version = format.version
        self.place = 0
        self.items: Array  # bytes, or in text the numbers themselves
        if self.types:
            self.items = np.frombuffer(data, "u1")
        else:
            self.items = np.array(decoded(data).split(), dtype=float)

    def width(self, kind: str) -> int:
        """Return how many items a number takes up."""
        return self.types[kind].itemsize if self.types else 1

    def rows(self, count: int, *columns: tuple[str, int]) -> list[Array]:
        """Take a table, whose parts are each so many columns of one type."""
        widths = [number * self.width(kind) for kind, number in columns]
        row_width = sum(widths)
        start = self.place
        self.place += int(count) * row_width
        if count < 0 or self.place > len(self.items):
            raise ValueError("a section has fewer numbers than it counts")
        table = self.items[start : self.place].reshape(count, row_width)
        parts = np.split(table, np.cumsum(widths)[:-1], axis=1)
        return [self._numbers(part, kind) for part, (kind, _) in zip(parts, columns, strict=True)]

    def _numbers(self, part: Array, kind: str) -> Array:
        """Convert items to floats, or to whole numbers."""
        values = part.copy().view(self.types[kind]) if self.types else part
        if kind == "double":
            return values.astype(float)
        is_whole = values == np.round(values)
        is_exact = np.abs(values.astype(float)) < 2**53
        if not np.all(is_whole & is_exact):
            raise ValueError("a tag or a count is no whole number, or is far too large")
        return values.astype(int)

    def take(self, kind: str, count: int) -> Array:
        """Take so many numbers of one type."""
        (column,) = self.rows(count, (kind, 1))
        return column.ravel()

    def count(self) -> int:
        """Take a count."""
        (count,) = self.take("size", 1).tolist()
        if count < 0:
            raise ValueError("a count is negative")
        return count

    def close(self, counted: int = 0, present: int = 0) -> None:
        """Check that the section is used up, and has as much as it counts."""
        rest = self.items[self.place :]
        is_left = rest.tobytes().strip() if self.types else len(rest)
        if is_left or counted != present:
            raise ValueError("a section has other contents than it counts")


def read(path: Path) -> Description:
    """Read the file. Raise ``ValueError`` or ``LookupError`` if it is damaged."""
    data = path.read_bytes()
    if not BINARY_HEADER.search(data):
        data = text_of(data).encode()
    sections = _sections(data)
    format = _format(sections["MeshFormat"][0])
    nodes: list[Nodes] = []
    blocks: list[Block] = []
    groups: Groups = {}
    for body in sections["Entities"]:
        groups.update(_entities(Cursor(body, format)))
    read_nodes = _nodes_2 if format.version < 3 else _nodes_4
    for body in sections["Nodes"]:
        nodes += read_nodes(body, format)
    for body in sections["Elements"]:
        if format.version < 3:
            blocks += _elements_2(body, format)
        else:
            blocks += _elements_4(body, format, groups)
    if not nodes:
        raise InputError("the file has no nodes; mesh the geometry before saving it")
    tags, points = map(np.concatenate, zip(*nodes, strict=True))
    _renumber(blocks, tags)
    names = [name for body in sections["PhysicalNames"] for name in _names(body)]
    is_periodic = any(body.strip(b"0 \t\r\n\0") for body in sections["Periodic"])
    is_repeated = len(sections["Nodes"]) + len(sections["Elements"]) > 2
    return Description(points, blocks, names, is_periodic=is_periodic, is_repeated=is_repeated).checked()


def _sections(data: bytes) -> dict[str, list[bytes]]:
    """Return the bodies of the sections, by their names."""
    if b"$MeshFormat" not in data:
        raise InputError(
            "it has no section $MeshFormat, as the files of Fluent and of Gmsh's format 1 have none; "
            "save it in Gmsh's format 4.1 or 2.2"
        )
    sections = defaultdict(list)
    heading = HEADING.search(data)
    while heading:
        name = heading[1].decode()
        ending = b"$End" + heading[1]
        end = data.find(ending, heading.end())
        if end < 0 or not name:
            raise ValueError(f"its section ${name} is not whole")
        if name not in READ_SECTIONS | HARMLESS_SECTIONS:
            raise InputError(
                f"its section ${name} is not read; save it in format 4.1 without partitions, "
                "or delete the section if the mesh is whole without it"
            )
        sections[name].append(data[heading.end() : end])
        heading = HEADING.search(data, end + len(ending))
    return sections


def _format(header: bytes) -> Format:
    """Read the header, whose third number is the length of a size in format 4.1, and otherwise of a double."""
    version, is_binary, length = map(float, decoded(header).split()[:3])
    if not (2 <= version < 3 or version in (4, 4.1)):
        raise InputError(f"it has Gmsh's format {version}; save it as 4.1 or 2.2")
    if not is_binary:
        return Format(version, {})
    if length not in (4, 8):
        raise InputError(f"its numbers are {length:g} bytes long; save it as text")
    order = "<" if b"\x01\0\0\0" in header else ">"
    codes = {"int": "i4", "size": "u8", "double": "f8"}
    if length == 4 and version == 4.1:
        codes["size"] = "u4"
    elif length == 4:
        codes["double"] = "f4"
    return Format(version, {kind: np.dtype(order + code) for kind, code in codes.items()})


def _renumber(blocks: list[Block], tags: Array) -> None:
    """Replace the tags of the blocks' nodes by their places among all tags."""
    ranking = np.argsort(tags)
    ordered = tags[ranking]
    if np.any(np.diff(ordered) == 0):
        raise ValueError("two nodes have the same number")
    for block in blocks:
        places = np.searchsorted(ordered, block.nodes)
        if np.any(places == len(tags)) or np.any(ordered[places] != block.nodes):
            raise ValueError("it refers to a node that is not listed")
        block.nodes = ranking[places]


def _names(body: bytes) -> list[Name]:
    """Read the names of the physical groups."""
    count, *lines = filter(str.strip, decoded(body).split("\n"))
    names = []
    for line in lines:
        row = re.match(r'\s*(\d+)\s+(\d+)\s+"(.*)"', line)
        if not row:
            raise ValueError(f'{line!r} should be a dimension, a number and a name in straight quotes, "so"')
        dimension, marker, name = row.groups()
        names.append((int(dimension), int(marker), name))
    if len(names) != int(count):
        raise ValueError("it has other names than it counts")
    return names


def _node_count(kind: int) -> int:
    """Return how many nodes an element of this type has. Refuse a type that is not known."""
    if kind not in ELEMENT_TYPES:
        raise unknown_elements(f"Gmsh type {kind}")
    _, order = ELEMENT_TYPES[kind]
    return len(order)


def _block(kind: int, nodes: Array, groups: tuple[int, ...]) -> Block:
    """Make a block of elements of this type, with their nodes in VTK's order."""
    shape, order = ELEMENT_TYPES[kind]
    return Block(shape, nodes[:, order], groups)


def _entities(cursor: Cursor) -> Groups:
    """Read the physical groups of each entity."""
    groups = {}
    for dimension, count in enumerate(cursor.take("size", 4)):
        has_box = dimension > 0 or cursor.version == 4
        for _ in range(count):
            (tag,) = cursor.take("int", 1).tolist()
            cursor.take("double", 6 if has_box else 3)
            signed = cursor.take("int", cursor.count())
            groups[dimension, tag] = tuple(np.abs(signed).tolist())
            if dimension > 0:
                cursor.take("int", cursor.count())  # its boundary
    cursor.close()
    return groups


def _runs(cursor: Cursor) -> Iterator[tuple[int, int, int, int]]:
    """Yield the heading of each run of nodes or elements: its entity's dimension and tag, its kind and its length."""
    runs, counted, *_ = cursor.take("size", 2 if cursor.version == 4 else 4)
    present = 0
    for _ in range(runs):
        *entity, kind = cursor.take("int", 3).tolist()
        dimension, tag = reversed(entity) if cursor.version == 4 else entity
        count = cursor.count()
        yield dimension, tag, kind, count
        present += count
    cursor.close(counted, present)


def _nodes_4(body: bytes, format: Format) -> Iterator[Nodes]:
    """Read the nodes of format 4, run by run."""
    cursor = Cursor(body, format)
    for dimension, _, parametric, count in _runs(cursor):
        if dimension not in range(4) or parametric not in range(2):
            raise ValueError("a run of nodes has no proper heading")
        position = ("double", 3 + dimension * parametric)
        if cursor.version == 4:
            tags, points = cursor.rows(count, ("int", 1), position)
        else:
            tags = cursor.take("size", count)
            (points,) = cursor.rows(count, position)
        yield tags.ravel(), points[:, :3]


def _elements_4(body: bytes, format: Format, groups: Groups) -> Iterator[Block]:
    """Read the elements of format 4, where each run is in the groups of its entity."""
    cursor = Cursor(body, format)
    number = "int" if cursor.version == 4 else "size"
    for dimension, tag, kind, count in _runs(cursor):
        (rows,) = cursor.rows(count, (number, 1 + _node_count(kind)))
        yield _block(kind, rows[:, 1:], groups.get((dimension, tag), ()))


def _counted(body: bytes, format: Format) -> tuple[int, Cursor]:
    """Take the count that opens a section of format 2, which is text in binary files too."""
    count, rest = body.lstrip().split(b"\n", 1)
    return int(decoded(count)), Cursor(rest, format)


def _nodes_2(body: bytes, format: Format) -> Iterator[Nodes]:
    """Read the nodes of format 2, which are one run."""
    count, cursor = _counted(body, format)
    tags, points = cursor.rows(count, ("int", 1), ("double", 3))
    cursor.close()
    yield tags.ravel(), points


def _elements_2(body: bytes, format: Format) -> Iterator[Block]:
    """Read the elements of format 2, where one that is in two groups stands twice."""
    count, cursor = _counted(body, format)
    numbers = cursor.take("int", len(cursor.items) // cursor.width("int")).tolist()
    rows: dict[tuple[int, int], list[list[int]]] = defaultdict(list)
    place = 0
    left_in_run = 0
    for _ in range(count):
        if not format.types:
            _, kind, labels = numbers[place : place + 3]
            place += 3
        else:  # a run of like elements has one heading
            if not left_in_run:
                kind, left_in_run, labels = numbers[place : place + 3]
                place += 3
            left_in_run -= 1
            place += 1
        group = numbers[place] if labels else 0
        start = place + max(labels, 0)
        place = start + _node_count(kind)
        rows[kind, group].append(numbers[start:place])
    cursor.close(len(numbers), place)
    for (kind, group), nodes in rows.items():
        groups = (abs(group),) if group else ()
        yield _block(kind, np.array(nodes), groups)

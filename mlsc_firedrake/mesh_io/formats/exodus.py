"""Exodus II, with its blocks, side sets and node sets as groups. meshio's reader has no side sets."""

from __future__ import annotations

import itertools
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
from scipy.io import netcdf_file

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.description import Description
from mlsc_firedrake.mesh_io.files import padded_name
from mlsc_firedrake.mesh_io.shapes import SIDES, Block, node_counts, unknown_elements

from .grouping import Grouping

SHAPES = {  # by the letters of a type's name
    **dict.fromkeys(["SPHERE", "CIRCLE", "NODEELEM"], "vertex"),
    **dict.fromkeys(["BAR", "BEAM", "TRUSS", "EDGE"], "line"),
    **dict.fromkeys(["TRI", "TRIANGLE", "TRISHELL"], "triangle"),
    **dict.fromkeys(["QUAD", "QUADRILATERAL", "QUADSHELL", "SHELL"], "quad"),
    **dict.fromkeys(["TET", "TETRA", "TETRAHEDRON"], "tetra"),
    **dict.fromkeys(["HEX", "HEXAHEDRON"], "hexahedron"),
    "PYRAMID": "pyramid",
    "WEDGE": "wedge",
}
HEXAHEDRON_20 = [*range(12), *range(16, 20), *range(12, 16)]
WEDGE_15 = [*range(9), 12, 13, 14, 9, 10, 11]
ORDERS = {  # where Exodus lists each of VTK's nodes
    ("wedge", 15): WEDGE_15,
    ("wedge", 18): [*WEDGE_15, 15, 16, 17],
    ("hexahedron", 20): HEXAHEDRON_20,
    ("hexahedron", 27): [*HEXAHEDRON_20, 23, 24, 25, 26, 21, 22, 20],
}
READ_VARIABLES = r"coord[xyz]?|connect\d+|(eb|ss|ns)_(prop\d+|names|status)|(elem_ss|side_ss|node_ns)\d+"
HARMLESS_VARIABLES = [
    r"num_\w+|len_\w+|four|time_step",  # dimensions, which are variables too in HDF5
    r"qa_records|info_records|coor_names|frame_(coordinates|ids|tags)",
    r"time_whole|vals_\w+|name_\w+_var|\w+_var_tab",  # results
    r"dist_fact_[ns]s\d+|(n|ns|ss)?attri?b(_name)?\d*",  # weights and attributes
    r"(node|elem)_(num_)?map\d*|[ne]m_prop\d+|[ne]map_names",  # other numberings
]
KNOWN_VARIABLE = re.compile("|".join([READ_VARIABLES, *HARMLESS_VARIABLES]))
SHELL_FACES = 2  # that come before a shell's edges among its sides


class Group(NamedTuple):
    """Stands for a block or a set. ``place`` is in the names of its variables, and ``number`` is the user's."""

    place: int
    number: int
    name: str


def read(path: Path) -> Description:
    """Read the file."""
    with _opened(path) as (variables, sizes):
        for name in variables:
            if not KNOWN_VARIABLE.fullmatch(name):
                raise InputError(
                    f"its variable {name} is not read; export the whole mesh as one file, "
                    "with element blocks, side sets and node sets alone"
                )
        axes = [variables[name][:] for name in ("coordx", "coordy", "coordz") if name in variables]
        points = np.array(axes or variables["coord"][:], dtype=float).T
        reader = Reader(variables, Description(points, []))
        reader.add_blocks()
        grouping = Grouping(reader.mesh)
        if len(points) != sizes["num_nodes"] or reader.starts[-1] != sizes["num_elem"]:
            raise ValueError("it has other nodes or elements than it counts")
        grouping.refuse_loose_elements()
        reader.add_side_sets()
        reader.add_node_sets(grouping)
        return reader.mesh.checked()


class Reader:
    """Adds the groups of a file to a mesh.

    Exodus numbers blocks, side sets and node sets apart, and Firedrake only cells and facets. So blocks of cells and
    side sets of facets keep their numbers. Any other group does if its number is free.
    """

    def __init__(self, variables: Any, mesh: Description) -> None:
        self.variables = variables
        self.mesh = mesh
        self.blocks = _groups(variables, "eb", "connect")
        self.side_sets = _groups(variables, "ss", "elem_ss")
        self.node_sets = _groups(variables, "ns", "node_ns")
        self.starts = [0]  # the first element of each block
        self.facet_markers = {group.number for group in self.side_sets}
        highest = max((group.number for group in self.side_sets + self.node_sets), default=0)
        self.spare = itertools.count(highest + 1)

    def _indices(self, name: str) -> Array:
        """Read a variable that counts from 1."""
        return np.array(self.variables[name][:], dtype=int) - 1

    def _free_marker(self, wanted: int, taken: set[int]) -> int:
        """Take the wanted marker if it is free, and else a spare one."""
        marker = wanted
        while marker in taken:
            marker = next(self.spare)
        taken.add(marker)
        return marker

    def _type(self, block: Group) -> str:
        """Return the name of a block's type of element, in capitals."""
        variable = self.variables[f"connect{block.place}"]
        name = variable.attrs["elem_type"] if hasattr(variable, "attrs") else variable.elem_type
        if isinstance(name, bytes):
            name = padded_name(name)
        return name.upper()

    def add_blocks(self) -> None:
        """Add the elements."""
        for group in self.blocks:
            block = _block(self._type(group), self._indices(f"connect{group.place}"))
            self.mesh.blocks.append(block)
            self.starts.append(self.starts[-1] + len(block.nodes))
        for group, block in zip(self.blocks, self.mesh.blocks, strict=True):
            marker = group.number
            if block.dimension == self.mesh.dimension - 1:
                marker = self._free_marker(marker, self.facet_markers)
            self._mark(block, marker, group, "block")

    def _mark(self, block: Block, marker: int, group: Group, kind: str) -> None:
        """Give the block its marker, and a name if it has one or has lost its number."""
        block.groups = (marker,)
        if group.name or marker != group.number:
            name = group.name or f"{kind} {group.number}"
            self.mesh.names.append((block.dimension, marker, name))

    def add_side_sets(self) -> None:
        """Add the side sets. The faces of shells are cells, unless the mesh has solids."""
        shells = self._shells()
        cell_markers = {group.number for group in self.blocks}
        for group in self.side_sets:
            blocks = list(self._sides(group, shells))
            face_marker = None
            for block in blocks:
                if block.dimension < self.mesh.dimension:
                    self._mark(block, group.number, group, "side set")
                else:
                    face_marker = face_marker or self._free_marker(group.number, cell_markers)
                    self._mark(block, face_marker, group, "side set")
            self.mesh.blocks += blocks

    def _shells(self) -> list[bool]:
        """Tell which blocks count their faces as sides.

        A type's name says so, but Cubit writes a triangular shell as a plain TRI in three coordinates.
        """
        shells = ["SHELL" in self._type(group) for group in self.blocks]
        records = self.variables["qa_records"][:].tobytes() if "qa_records" in self.variables else b""
        is_from_cubit = b"CUBIT" in records.upper() and self.mesh.points.shape[1] == 3
        highest = np.zeros(len(self.blocks), dtype=int)
        for group in self.side_sets:
            block_of, _, sides = self._members(group)
            np.maximum.at(highest, block_of, sides)
        triangles = [n for n, block in enumerate(self.mesh.blocks) if block.shape == "triangle" and not shells[n]]
        if is_from_cubit or np.any(highest[triangles] >= 3):
            for n in triangles:
                shells[n] = True
        return shells

    def _members(self, side_set: Group) -> tuple[Array, Array, Array]:
        """Return the block of each member, its row in that block, and its side."""
        elements = self._indices(f"elem_ss{side_set.place}")
        if np.any(elements < 0) or np.any(elements >= self.starts[-1]):
            raise ValueError("a side set has an element that is not listed")
        block_of = np.searchsorted(self.starts, elements, side="right") - 1
        rows = elements - np.take(self.starts, block_of)
        sides = self._indices(f"side_ss{side_set.place}")
        return block_of, rows, sides

    def _sides(self, side_set: Group, shells: list[bool]) -> Iterator[Block]:
        """Yield the members of a side set, with a block for each side of each block of elements."""
        block_of, rows, sides = self._members(side_set)
        pairs = np.column_stack([block_of, sides])
        for n, side in np.unique(pairs, axis=0).tolist():
            block = self.mesh.blocks[n]
            chosen = (block_of == n) & (sides == side)
            cells = Block(block.shape, block.nodes[rows[chosen]])
            faces = SHELL_FACES if shells[n] else 0
            _, true_sides = SIDES.get(block.shape, ("", []))
            if side not in range(faces + len(true_sides)):
                kind = self._type(self.blocks[n])
                raise InputError(f"its side set {side_set.number} has side {side + 1} of a {kind}, which has none")
            yield cells if side < faces else cells.side(side - faces)

    def add_node_sets(self, grouping: Grouping) -> None:
        """Add the node sets, but for those that repeat a side set under its name."""
        for group in self.node_sets:
            nodes = self._indices(f"node_ns{group.place}")
            if grouping.facets_named(group.name):
                grouping.compare_node_set(nodes, group.name)
            else:
                marker = self._free_marker(group.number, self.facet_markers)
                grouping.add_node_set(nodes, marker, group.name or f"node set {group.number}")


@contextmanager
def _opened(path: Path) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield the variables and the dimensions, from either generation of netCDF."""
    if h5py.is_hdf5(path):
        with h5py.File(path, "r") as file:
            yield file, {name: len(file[name]) for name in ("num_nodes", "num_elem") if name in file}
        return
    with path.open("rb") as stream:
        if stream.read(4) == b"CDF\x05":
            raise InputError("it is in netCDF's format CDF-5; convert it with nccopy -k netCDF-4")
    with netcdf_file(path, mmap=False) as file:
        yield file.variables, file.dimensions


def _groups(variables: Any, kind: str, members: str) -> list[Group]:
    """List the groups of one kind that are not empty."""
    if f"{kind}_prop1" not in variables:
        return []
    names = variables.get(f"{kind}_names")
    groups = []
    for place, number in enumerate(variables[f"{kind}_prop1"][:], 1):
        if f"{members}{place}" in variables:
            name = "" if names is None else padded_name(names[place - 1].tobytes())
            groups.append(Group(place, int(number), name))
    return groups


def _block(kind: str, nodes: Array) -> Block:
    """Make a block of elements of this type, with their nodes in VTK's order."""
    letters = kind.rstrip("0123456789")
    count = nodes.shape[-1]
    shape = SHAPES.get(letters)
    if letters == "SHELL" and count in node_counts("triangle"):
        shape = "triangle"
    if shape is None or count not in node_counts(shape):
        raise unknown_elements(f"type {kind} with {count} nodes")
    order = ORDERS.get((shape, count), range(count))
    return Block(shape, nodes[:, order])

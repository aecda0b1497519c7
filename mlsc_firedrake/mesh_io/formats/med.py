"""MED, as Salome and Code_Aster write it. Each element is in one *family*, which lists the groups that it is in."""

from __future__ import annotations

import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.description import Description
from mlsc_firedrake.mesh_io.files import padded_name
from mlsc_firedrake.mesh_io.shapes import Block, unknown_elements

from .grouping import Grouping

ELEMENT_TYPES: dict[str, tuple[str, range | list[int]]] = {  # the shape, and where MED lists each of VTK's nodes
    "PO1": ("vertex", range(1)),
    "SE2": ("line", range(2)),
    "SE3": ("line", range(3)),
    "TR3": ("triangle", range(3)),
    "TR6": ("triangle", range(6)),
    "QU4": ("quad", range(4)),
    "QU8": ("quad", range(8)),
    "QU9": ("quad", range(9)),
    "TE4": ("tetra", range(4)),
    "T10": ("tetra", range(10)),
    "PY5": ("pyramid", range(5)),
    "P13": ("pyramid", range(13)),
    "PE6": ("wedge", range(6)),
    "P15": ("wedge", range(15)),
    "P18": ("wedge", range(18)),
    "HE8": ("hexahedron", range(8)),
    "H20": ("hexahedron", range(20)),
    "H27": ("hexahedron", [*range(20), 24, 22, 21, 23, 20, 25, 26]),
}
# The entries that are read or harmless. Those of the file include its result fields, and what these need.
IN_FILE = "ENS_MAA FAS INFOS_GENERALES CHA CHA_INTERNE PROFILS GAUSS INTERP NUM_DATA"
IN_MESH = "NOE MAI FAS"
IN_ELEMENTS = "NOD FAM NUM NOM GLB"
NAME_LENGTH = 80  # bytes
ROUND_FRAMES = (1, 2)  # the codes of cylindrical and spherical coordinates


def read(path: Path) -> Description:
    """Read the file. A family's marker is its number, without the sign."""
    with h5py.File(path, "r") as file:
        _check_entries(file, IN_FILE)
        names = list(file.get("ENS_MAA", ()))
        if len(names) != 1:
            raise InputError(f"it has {len(names)} meshes ({', '.join(names)}); export one alone")
        (name,) = names
        whole = file["ENS_MAA"][name]
        step = _only_step(whole)
        families = step["FAS"] if "FAS" in step else file.get(f"FAS/{name}", {})
        points = _table(step["NOE/COO"], int(whole.attrs["ESP"]))
        mesh = Description(points.astype(float), [])
        groups = _groups_of(families.get("ELEME", {}))
        for kind, elements in step.get("MAI", {}).items():
            _add_elements(mesh, kind, elements, groups)
        family_of_node = np.array(step["NOE"].get("FAM", []))
        node_groups = _groups_of(families.get("NOEUD", {}))
        _add_node_groups(mesh, family_of_node, node_groups)
        return mesh.checked()


def _check_entries(entries: Iterable[str], known: str) -> None:
    """Refuse an entry that is not among the known ones."""
    for entry in entries:
        if entry not in known.split():
            raise InputError(f"its entry {entry} is not read; export one whole mesh, as nodes and elements with groups")


def _only_step(whole: Any) -> Any:
    """Return the part of a mesh that has its nodes and elements. Before MED 3 that is the mesh itself."""
    if whole.attrs.get("TYP", 0):
        raise InputError("its mesh is a structured grid; export it as an unstructured one")
    if whole.attrs.get("REP", 0) in ROUND_FRAMES:
        raise InputError("its nodes are in cylindrical or spherical coordinates; export them in Cartesian ones")
    step = whole
    if "NOE" not in whole:
        if len(whole) != 1:
            raise InputError(f"its mesh has the steps or parts {', '.join(whole)}; export it at one time")
        (step,) = whole.values()
    _check_entries(step, IN_MESH)
    return step


def _add_elements(mesh: Description, kind: str, elements: Any, groups: dict[int, list[str]]) -> None:
    """Add the elements of one type, in a block for each family."""
    if kind not in ELEMENT_TYPES:
        raise unknown_elements(f"type {kind}")
    _check_entries(elements, IN_ELEMENTS)
    shape, order = ELEMENT_TYPES[kind]
    numbers = _table(elements["NOD"], len(order))
    nodes = numbers[:, order].astype(int) - 1
    family_of = elements["FAM"][:] if "FAM" in elements else np.zeros(len(nodes), dtype=int)
    families = np.unique(family_of).tolist()
    for family in families:
        marker = abs(family)
        if family > 0 and -family in families:
            raise InputError(f"its families {family} and {-family} would get one marker; renumber one")
        markers = (marker,) if marker else ()
        block = Block(shape, nodes[family_of == family], markers)
        mesh.blocks.append(block)
        mesh.names += [(block.dimension, marker, name) for name in groups.get(family, ())]


def _add_node_groups(mesh: Description, family_of: Array, groups: dict[int, list[str]]) -> None:
    """Add the groups of nodes, but for those that repeat a group of facets under its name."""
    grouping = Grouping(mesh)
    taken = [marker for block in mesh.blocks for marker in block.groups]
    markers = itertools.count(max(taken, default=0) + 1)
    for name in sorted(set().union(*groups.values())):
        families = [family for family, names in groups.items() if name in names]
        nodes = np.flatnonzero(np.isin(family_of, families))
        if grouping.facets_named(name):
            grouping.compare_node_set(nodes, name)
        else:
            grouping.add_node_set(nodes, next(markers), name)


def _table(data: Any, width: int) -> Array:
    """Read a table that is stored column by column."""
    if data.size != width * data.attrs["NBR"]:
        raise ValueError("it has other nodes or elements than it counts")
    return data[:].reshape(width, -1).T


def _groups_of(families: Any) -> dict[int, list[str]]:
    """Return the names of each family's groups."""
    groups: dict[int, list[str]] = {}
    for family in families.values():
        text = family["GRO/NOM"][:].tobytes() if "GRO/NOM" in family else b""
        fields = [text[start : start + NAME_LENGTH] for start in range(0, len(text), NAME_LENGTH)]
        number = int(family.attrs["NUM"])
        groups[number] = [padded_name(field) for field in fields]
    return groups

"""The formats that meshio reads whole: VTK, XDMF, Medit and Netgen. What it would pass over is refused here."""

from __future__ import annotations

import gzip
import io
import re
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.description import Description, Name
from mlsc_firedrake.mesh_io.files import text_of
from mlsc_firedrake.mesh_io.shapes import CORNERS, Block, node_counts, unknown_elements

from .grouping import Grouping

FORMATS = {
    ".vtk": "vtk",
    ".vtu": "vtu",
    ".xdmf": "xdmf",
    ".xmf": "xdmf",
    ".mesh": "medit",
    ".meshb": "medit",
    ".vol": "netgen",
    ".vol.gz": "netgen",
}
SHAPES = {f"{shape}{n}": shape for shape in CORNERS for n in ("", *node_counts(shape))}  # by meshio's names
MISORDERED_IN_NETGEN = ("pyramid13", "wedge15", "hexahedron20")  # meshio mixes up their middle nodes
MEDIT_KEYWORDS = """
    MeshVersionFormatted Dimension End Vertices Edges Triangles Quadrilaterals Tetrahedra Pyramids Prisms Hexahedra
    Hexaedra
"""
HARMLESS_IN_MEDIT = """
    Identifier Geometry Corners Ridges RequiredVertices RequiredEdges RequiredTriangles Normals NormalAtVertices
    Tangents TangentAtVertices SubDomainFromMesh VertexOnGeometricVertex VertexOnGeometricEdge EdgeOnGeometricEdge
"""
VTK_CELL_TYPES = {1, 3, 5, 9, 10, 12, 13, 14, *range(21, 30), 32}
BINARY_VTK = re.compile(rb"[^\n]*\n[^\n]*\n\s*BINARY", re.IGNORECASE)
CELL_COUNTS = {"vtk": rb"\sCELL_TYPES\s+(\d+)", "vtu": rb'NumberOfCells="\s*(\d+)'}
MARKER_FIELDS = ("gmsh:physical", "medit:ref", "cell_tags", "nastran:ref", "netgen:index", "su2:tag", "CellEntityIds")
LIKELY_MARKERS = re.compile("mat|region|domain|group|marker|block|part|tag|name_to_read", re.IGNORECASE)
NETGEN_NAMES = {"materials": 0, "bcnames": 1}  # by how far their dimension lies below that of the cells
MAX_REASON_LENGTH = 300  # characters, since meshio may quote a whole file


def read(path: Path, suffix: str) -> Description:
    """Read a file whose suffix is one of ``FORMATS``."""
    format = FORMATS[suffix]
    data = path.read_bytes()
    if suffix == ".vol.gz":
        data = gzip.decompress(data)
    is_text_vtk = format == "vtk" and not BINARY_VTK.match(data)
    if format == "netgen" or suffix == ".mesh" or is_text_vtk:
        text = text_of(data)
        _check_text(text, format)
        source = _from_text(text, format)
    else:
        source = _by_meshio(path, format)
    listed = [_block(cells, format) for cells in source.cells]
    mesh = Description(np.asarray(source.points, dtype=float), list(listed))
    _check_count(mesh, data, format)
    markers = _markers(source)
    grouping = Grouping(mesh)
    grouping.add_markers(markers)
    mesh.names = _netgen_names(text, mesh.dimension) if format == "netgen" else _names(source)
    highest = max((int(numbers.max(initial=0)) for numbers in markers), default=0)
    _add_sets(grouping, listed, source, highest + 1)
    return mesh.checked()


def _check_text(text: str, format: str) -> None:
    """Refuse by name what meshio would pass over, or refuse without a name."""
    if format == "medit":
        known = (MEDIT_KEYWORDS + HARMLESS_IN_MEDIT).split()
        for keyword in re.findall(r"(?m)^[ \t]*([A-Za-z]\S*)", text):
            if keyword not in known:
                raise InputError(f"its keyword {keyword} is not read; export it at first order, or as a Gmsh file")
    if format == "netgen" and re.search(r"(?m)^[ \t]*identifications\s+[1-9]", text):
        raise InputError("its identifications join nodes, which is not read; export it as a Gmsh file, or without them")
    if format == "vtk":
        for kinds in re.findall(r"CELL_TYPES\s+\d+([\d\s]*)", text):
            unknown = set(map(int, kinds.split())) - VTK_CELL_TYPES
            if unknown:
                raise unknown_elements(f"VTK type {min(unknown)}")


def _from_text(text: str, format: str) -> Any:
    """Hand meshio a copy of the text in ASCII, since it would open the file in the locale's encoding."""
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "copy")
        copy.write_text(text, encoding="ascii", errors="backslashreplace")
        return _by_meshio(copy, format)


def _by_meshio(path: Path, format: str) -> Any:
    """Read the file, and refuse it if meshio warns of anything that is not harmless."""
    try:
        import meshio
    except ImportError as error:
        raise InputError(f"reading {format} files needs meshio: pip install meshio") from error
    meshio._mesh.topological_dimension.update(wedge15=3, pyramid13=3)  # its readers know them, and its table does not
    output = io.StringIO()
    try:
        with redirect_stdout(output), redirect_stderr(output):
            source = meshio.read(path, format)
    except (Exception, SystemExit) as error:  # it exits if its reader gives up
        complaint = output.getvalue().partition("Error: Couldn't read")[0].strip()
        raise _refusal(complaint or repr(error.__context__ or error)) from error
    for warning in output.getvalue().split("Warning:")[1:]:
        words = re.findall(r"\w+", warning.replace("Gmf", ""))
        if format != "medit" or not set(words) & set(HARMLESS_IN_MEDIT.split()):
            raise _refusal(warning)
    return source


def _refusal(reason: str) -> InputError:
    """Make a refusal that quotes meshio's reason on one line."""
    line = " ".join(reason.split())
    return InputError(f"meshio cannot read all of it ({line[:MAX_REASON_LENGTH]}); export it again, or as a Gmsh file")


def _block(cells: Any, format: str) -> Block:
    """Convert one of meshio's blocks, or refuse its type."""
    if cells.type not in SHAPES:
        raise unknown_elements(f"type {cells.type}")
    if format == "netgen" and cells.type in MISORDERED_IN_NETGEN:
        raise _refusal(f"it has cells of type {cells.type}")
    shape = SHAPES[cells.type]
    if cells.data.shape[1] not in node_counts(shape):
        raise unknown_elements(f"type {cells.type} with {cells.data.shape[1]} nodes")
    return Block(shape, cells.data.astype(int))


def _check_count(mesh: Description, data: bytes, format: str) -> None:
    """Hold the cells against the file's own count, if it has one."""
    if format not in CELL_COUNTS:
        return
    counts = re.findall(CELL_COUNTS[format], data)
    counted = sum(map(int, counts))
    read_count = sum(len(block.nodes) for block in mesh.blocks)
    if counts and counted != read_count:
        raise _refusal(f"it read {read_count} of its {counted} cells")


def _marker_field(source: Any) -> str | None:
    """Choose the field of whole numbers that holds the markers."""
    whole = []
    integers = []
    cell_count = sum(len(cells) for cells in source.cells)
    for name, parts in source.cell_data.items():
        values = np.concatenate([np.ravel(part) for part in parts])
        if len(values) == cell_count and np.all(values == np.round(values)):
            whole.append(name)
            if values.dtype.kind in "iu":
                integers.append(name)
    for name in MARKER_FIELDS:
        if name in whole:
            return name
    for choices in (integers, list(filter(LIKELY_MARKERS.search, whole))):
        if len(choices) == 1:
            return choices[0]
    return None


def _markers(source: Any) -> list[Array]:
    """Return the marker of each cell of each block, with -1 for none."""
    field = _marker_field(source)
    if field is None:
        return []
    markers = [np.ravel(part).astype(int) for part in source.cell_data[field]]
    values = np.unique(np.concatenate(markers))
    if values[0] < -1 or field == "cell_tags":  # MED's families count down
        if len(np.unique(np.abs(values))) < len(values):
            raise InputError(f"two markers in its field {field} differ only in their sign; renumber one")
        markers = [np.abs(part) for part in markers]
    if field in ("gmsh:physical", "cell_tags"):
        markers = [np.where(part, part, -1) for part in markers]
    return markers


def _add_sets(grouping: Grouping, listed: list[Block], source: Any, first_marker: int) -> None:
    """Add the named sets of cells and of points."""
    mesh = grouping.mesh
    known = {name for _, _, name in mesh.names}
    names = dict.fromkeys([*source.cell_sets, *source.point_sets])
    new = [name for name in names if name not in known and not name.startswith("gmsh:")]
    for marker, name in enumerate(new, first_marker):
        if name not in source.cell_sets:
            grouping.add_node_set(source.point_sets[name], marker, name)
            continue
        for block, members in zip(listed, source.cell_sets[name], strict=False):
            if members is not None and len(members):
                mesh.blocks.append(Block(block.shape, block.nodes[members], (marker,)))
                mesh.names.append((block.dimension, marker, name))


def _names(source: Any) -> list[Name]:
    """Return the names that meshio keeps as a marker and a dimension."""
    names = []
    for name, data in source.field_data.items():
        if np.shape(data) == (2,):
            marker, dimension = map(int, data)
            names.append((dimension, marker, name))
    return names


def _netgen_names(text: str, dimension: int) -> list[Name]:
    """Read the names from the text, since meshio keeps one marker of each."""
    lines = [line.strip() for line in text.split("\n")]
    names = []
    for n, heading in enumerate(lines):
        if heading not in NETGEN_NAMES:
            continue
        count = int(lines[n + 1])
        for line in lines[n + 2 : n + 2 + count]:
            marker, *name = line.split(maxsplit=1)
            if name:
                names.append((dimension - NETGEN_NAMES[heading], int(marker), name[0]))
    return names

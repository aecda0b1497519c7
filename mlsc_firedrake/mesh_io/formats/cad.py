"""STEP, IGES and BREP, meshed by Netgen in the file's own unit of length."""

from __future__ import annotations

import math
import tempfile
from collections import Counter
from pathlib import Path
from typing import Any

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.mesh_io.description import Name
from mlsc_firedrake.mesh_io.files import text_of

from .cad_text import iges_in_millimetres, step_in_millimetres

FORMATS = {".step": "step", ".stp": "step", ".iges": "iges", ".igs": "iges", ".brep": "brep"}
TO_ASCII = bytes(range(128)) + 128 * b"?"
SEWING_GAP = 1e-5  # between faces that are joined, relative to the size of the part


def mesh(path: Path, suffix: str) -> tuple[Any, list[Name]]:
    """Mesh the solids, and join those that touch. Faces and solids are numbered from 1, in the file's order."""
    try:
        from netgen import occ
    except ImportError as error:
        raise InputError("CAD files need Netgen: run scripts/setup netgen, or pip install ngsPETSc") from error
    format = FORMATS[suffix]
    text = _prepared(path, format)
    try:
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(folder, f"part.{format}")  # Netgen goes by the suffix
            copy.write_text(text, encoding="utf-8")
            geometry = occ.OCCGeometry(str(copy))
        geometry = _of_solids(geometry, occ)
        meshed = geometry.GenerateMesh()
    except InputError:
        raise
    except Exception as error:
        raise InputError(f"Netgen cannot mesh it ({error}); mesh it with Gmsh") from error
    solid_count = len(geometry.shape.solids)
    meshed_count = len(set(meshed.Elements3D().NumPy()["index"]))
    if meshed_count < solid_count:
        raise InputError(f"Netgen meshed {meshed_count} of its {solid_count} solids; mesh it with Gmsh")
    names = []
    for dimension in (2, 3):
        for marker, name in enumerate(meshed.GetRegionNames(dim=dimension), 1):
            if name not in ("", "default"):
                names.append((dimension, marker, name))
    return meshed, names


def _prepared(path: Path, format: str) -> str:
    """Return the text that Netgen is to read."""
    data = path.read_bytes()
    if format == "iges":  # its columns count bytes, and those beyond ASCII are in notes alone
        return iges_in_millimetres(text_of(data.translate(TO_ASCII)))
    text = text_of(data)
    if format == "step":
        return step_in_millimetres(text)
    if "CASCADE Topology V" not in text:
        raise InputError("it lacks the heading CASCADE Topology of a BREP file; export it again, as text")
    return "".join(f"{line.rstrip()}\n" for line in text.splitlines())


def _of_solids(geometry: Any, occ: Any) -> Any:
    """Return a geometry of solids alone, of which those that touch share their faces."""
    shape = geometry.shape
    solids = list(shape.solids)
    bounding_faces = {face for solid in solids for face in solid.faces}
    if not shape.faces:
        raise InputError("it has no solids and no faces; export the part as a solid")
    if not solids:
        solids = _sewn(shape, occ)
    elif set(shape.faces) - bounding_faces:
        raise InputError("it has faces that bound no solid; export the solids alone")
    elif len(solids) == 1:
        return geometry
    return occ.OCCGeometry(occ.Glue(solids))


def _sewn(shape: Any, occ: Any) -> list[Any]:
    """Make solids of loose faces, as most IGES files have them."""
    low, high = shape.bounding_box
    gap = SEWING_GAP * (high - low).Norm()
    sewn = occ.Sew(list(shape.faces), tolerance=gap)
    uses = Counter(edge for face in sewn.faces for edge in face.edges if edge.mass > gap)
    if not sewn.shells or set(uses.values()) != {2}:
        raise InputError("it has no solids, and its faces do not close up into any; export solids, as STEP")
    solids = [occ.Solid(shell) for shell in sewn.shells]
    solids = [solid if solid.mass > 0 else solid.Reversed() for solid in solids]
    volume = sum(solid.mass for solid in solids)
    joined_volume = sum(solid.mass for solid in occ.Glue(solids).solids)
    if not math.isclose(volume, joined_volume, rel_tol=SEWING_GAP):
        raise InputError("it has no solids, and does not say whether its inner faces bound a cavity; export it as STEP")
    return solids

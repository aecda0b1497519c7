"""A mesh from a file, with its groups by name."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path

import firedrake as fd

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.errors import InputError, unknown_name
from mlsc_firedrake.forms.validation import CellMarker, FacetMarker
from mlsc_firedrake.mesh_io import gmsh
from mlsc_firedrake.mesh_io.description import AMBIGUOUS, Description
from mlsc_firedrake.mesh_io.files import ESCAPE, refusing
from mlsc_firedrake.mesh_io.formats import abaqus, cad, exodus, med, nastran, through_meshio

READERS: dict[str, Callable[[Path], Description]] = {
    ".msh": gmsh.read,
    ".inp": abaqus.read,
    **dict.fromkeys([".bdf", ".nas", ".fem"], nastran.read),
    **dict.fromkeys([".med", ".rmed", ".mmed"], med.read),
    **dict.fromkeys([".e", ".exo", ".ex2", ".exoii", ".g", ".gen"], exodus.read),
    **{suffix: partial(through_meshio.read, suffix=suffix) for suffix in through_meshio.FORMATS},
}


class MeshFile:
    r"""Reads a mesh or CAD file whole, or refuses it with the cause. docs/mesh-files.md lists the formats.

    ``part["name"]`` is a group's marker, or a tuple of its markers, for ``dx``, ``ds``, ``dS`` and ``DirichletBC``.

    Args:
        path: The file, whose suffix tells its format. A relative path starts from the working directory.

    Example:
        >>> import tempfile
        >>> nodes = "*Node\n1, 0, 0\n2, 3, 0\n3, 0, 2\n"
        >>> cells = "*Element, type=CPS3, elset=steel\n1, 1, 2, 3\n"
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "plate.inp")
        ...     _ = path.write_text(nodes + cells)
        ...     part = MeshFile(path)
        >>> print(part["steel"], part.mesh().num_cells())
        1 1
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        # A problem's fingerprint hashes these attributes, with their names and in their order.
        self.path = Path(path).expanduser()
        if not self.path.is_file():
            raise InputError(f"there is no mesh file {self.path}; a relative path starts from {Path.cwd()}")
        self._netgen = None
        with refusing(self.path):
            suffix = _suffix(self.path)
            if suffix in cad.FORMATS:
                self._netgen, names = cad.mesh(self.path, suffix)
                self._dimension = 3
            else:
                self._described = READERS[suffix](self.path)
                self._dimension = self._described.dimension
                names = self._described.names
        self._groups: dict[str, dict[int, set[int]]] = {}  # the markers, by name and dimension
        for dimension, marker, name in names:
            group = self._groups.setdefault(name, {})
            group.setdefault(dimension, set()).add(marker)

    def mesh(self, comm: Comm = fd.COMM_WORLD) -> Mesh:
        """Build the first mesh. Cells of second order and CAD faces keep their curves as it is refined.

        Args:
            comm: The MPI ranks that share the mesh. In a problem's ``mesh`` method, pass on the one that it is given.
        """
        if self._netgen is not None:
            mesh = fd.Mesh(self._netgen, comm=comm)
            if not dmplex.all_markers(mesh, dmplex.CELL_LABEL):  # as for a single solid
                everywhere = fd.Function(fd.FunctionSpace(mesh, "DG", 0)).assign(1)
                mesh.mark_entities(everywhere, 1)
        elif self._described.is_periodic and not (self._described.curved or self._described.has_overlaps()):
            mesh = fd.Mesh(str(self.path), comm=comm)
        else:
            mesh = self._described.mesh(comm)
        mesh.mlsc_from_file = True
        return mesh

    def __getitem__(self, name: str) -> int | tuple[int, ...]:
        """Look up a group. A name of both cells and facets stands for either, if their markers are the same."""
        group = self._group(name)
        if AMBIGUOUS in group:
            raise InputError(f"{self.path.name} gives the name {name!r} to sets or surfaces that differ; rename one")
        usable = {dimension: markers for dimension, markers in group.items() if dimension >= self._dimension - 1}
        if not usable:
            raise InputError(
                f"the group {name!r} holds points or edges that make up no facets, and only cells and facets can be "
                "marked; for a point, use mlsc.at"
            )
        markers = sorted(set().union(*usable.values()))
        if any(len(some) < len(markers) for some in usable.values()):
            raise InputError(f"{self.path.name} gives the name {name!r} to groups of several dimensions; rename one")
        if len(markers) > 1:
            return tuple(markers)
        (marker,) = markers
        if len(usable) > 1:
            return marker
        return CellMarker(marker) if self._dimension in usable else FacetMarker(marker)

    def _group(self, name: str) -> dict[int, set[int]]:
        """Find the group of this name, or the only one that differs from it by capitals alone."""
        if not self._groups:
            raise InputError(f"{self.path.name} names no groups, so there is no {name!r}; use its markers' numbers")
        if name in self._groups:
            return self._groups[name]
        alike = [known for known in self._groups if known.lower() == str(name).lower()]
        if len(alike) == 1:
            return self._groups[alike[0]]
        error = unknown_name("group", name, self._groups)
        if any(ESCAPE in known for known in self._groups):
            raise InputError(f"{error}. The names with {ESCAPE} are not in UTF-8; save {self.path.name} in that")
        raise error


def _suffix(path: Path) -> str:
    """Return the suffix that tells the file's format."""
    known = [*READERS, *cad.FORMATS]
    for suffix in known:
        if path.name.lower().endswith(suffix):
            return suffix
    raise InputError(f"files that end in {path.suffix!r} are not read; convert it to one of {', '.join(known)}")

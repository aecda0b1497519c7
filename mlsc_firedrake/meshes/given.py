"""Takes the user's mesh apart into a straight one, and the map that gives that its true shape."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend import dmplex, patches
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.user_methods import ask_mesh
from mlsc_firedrake.mesh_io import gmsh
from mlsc_firedrake.mesh_io.description import Description
from mlsc_firedrake.mesh_io.files import refusing
from mlsc_firedrake.problem import Problem

from .curving import Curving, straighten
from .flaws import is_faceted, piece_count
from .round import true_shape

FACETED = (
    "the mesh has a curve or surface made of flat facets, and is solved as given: the tolerance does not cover the "
    "difference from the true shape. To follow that, export second-order cells (Gmsh: -order 2) and read them with "
    "mlsc.MeshFile, or use Netgen geometry"
)
APART = "the mesh is in {} pieces that share no node, so nothing passes between them; join those that touch"


class GmshReader:
    """Stands in for PETSc's reader where that would not read a file as ``MeshFile`` does."""

    def __init__(self) -> None:
        self.was_asked = False
        self.to_bend: Description | None = None

    def plex(self, name: str, comm: Comm) -> PETSc.DMPlex | None:
        """Read a file, or return None to leave it to PETSc."""
        self.was_asked = True
        path = Path(name)
        if not path.is_file():
            return None
        with refusing(path):
            described = gmsh.read(path)
        with path.open("rb") as file:
            starts_plainly = file.readline().strip() == b"$MeshFormat"
        if described.has_bends():
            self.to_bend = described
        elif starts_plainly and not (described.has_overlaps() or described.is_repeated):
            return None
        return described.plex(comm)

    def shaped(self, straight: Mesh) -> Mesh:
        """Give the mesh of the file that was just read its curves."""
        described = self.to_bend
        self.to_bend = None
        return described.bent(straight) if described else straight


def given_mesh(problem: Problem, comm: Comm) -> Mesh:
    """Ask for the problem's mesh. One from a Gmsh file gets all its groups and its curves."""
    reader = GmshReader()
    with patches.reading_gmsh(reader.plex), patches.shaping_meshes(reader.shaped):
        mesh = ask_mesh(problem, comm)
    if not mesh.extruded and dmplex.overlapping(mesh):
        dmplex.mark_everywhere(mesh)
    if reader.was_asked:
        mesh.mlsc_from_file = True
    return mesh


def is_periodic(mesh: Mesh) -> bool:
    """Tell whether the mesh is periodic, which its discontinuous coordinates show."""
    element = mesh.coordinates.function_space().finat_element
    return element.is_dg() and not hasattr(mesh, "netgen_mesh")


@dataclass(frozen=True)
class Domain:
    """Holds a straight mesh, and the map that bends it if the true shape is curved."""

    straight: Mesh
    curving: Curving | None
    normals: Array | None = None  # of the cells, if the user has oriented a surface

    @classmethod
    def of(cls, mesh: Mesh) -> Domain:
        """Take apart a mesh that is neither extruded nor periodic. One from a file is not taken for a round one."""
        straight, curving = straighten(mesh)
        has_radius = dmplex.has_radius(mesh)
        is_built_in = not (hasattr(mesh, "netgen_mesh") or hasattr(mesh, "mlsc_from_file"))
        if is_built_in and (has_radius or not curving):
            curving = true_shape(straight, is_sphere=has_radius) or curving
        if dmplex.has_radius(straight):  # its refinements would be moved onto the sphere, and not be nested
            straight = fd.Mesh(straight.coordinates.copy(deepcopy=True))
        flipped = dmplex.orientations(mesh)
        if flipped is None:
            return cls(straight, curving)
        signs = np.where(flipped, -1, 1)
        return cls(straight, curving, dmplex.reference_normals(straight) * signs[:, None])

    def notes(self, given: Mesh) -> list[str]:
        """Say what the user should know about the mesh."""
        notes = []
        if self.curving is None and not hasattr(given, "netgen_mesh") and is_faceted(self.straight):
            notes.append(FACETED)
        if hasattr(given, "mlsc_from_file"):
            count = piece_count(self.straight)
            if count > 1:
                notes.append(APART.format(count))
        return notes


def oriented(mesh: Mesh, straight: Mesh, normals: Array | None, roots: Array) -> Mesh:
    """Hand the first mesh's orientation to a mesh with the cells of a ``straight`` refinement."""
    if normals is not None:
        alignment = np.vecdot(dmplex.reference_normals(straight), normals[roots])
        dmplex.orient(mesh, alignment < 0)
    return mesh

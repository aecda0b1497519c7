"""From the user's mesh to one that can be refined locally."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.errors import NotAdaptable

from .given import Domain, is_periodic
from .nested import BisectedMesh, NestedMesh, PlexMesh
from .round import annulus


def refinable(mesh: Mesh) -> Domain:
    if mesh.extruded and (ring := annulus(mesh)):
        return Domain(*ring)
    if mesh.extruded:
        raise NotAdaptable("an extruded mesh cannot be refined locally, as triangles and tetrahedra can")
    if is_periodic(mesh):
        raise NotAdaptable("a periodic mesh cannot be refined locally, as one with continuous coordinates can")
    return Domain.of(mesh)


def nest(domain: Domain, *, refinement: str = "bisection", hierarchy: bool = False) -> NestedMesh:
    straight, is_simplex = domain.straight, domain.straight.ufl_cell().is_simplex
    nested: NestedMesh
    if refinement == "bisection" and straight.comm.size == 1 and is_simplex:
        nested = BisectedMesh.of(straight)
    else:
        dmplex.copy_coordinates_to_plex(straight)
        nested = PlexMesh(straight)
    nested.roots, nested.curving, nested.normals = np.arange(straight.cell_set.size), domain.curving, domain.normals
    nested.hierarchy = hierarchy and is_simplex
    return nested

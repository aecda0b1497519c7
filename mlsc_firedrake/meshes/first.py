"""Turns the user's mesh into one that can be refined locally."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.arrays import cell_count
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.errors import NotAdaptable

from .given import Domain, is_periodic
from .nested import BisectedMesh, NestedMesh, PlexMesh
from .round import annulus


def refinable(mesh: Mesh) -> Domain:
    """Return the domain of a mesh. Raise ``NotAdaptable`` if it cannot be refined locally."""
    if mesh.extruded:
        ring = annulus(mesh)
        if ring is None:
            raise NotAdaptable("an extruded mesh cannot be refined locally, as triangles and tetrahedra can")
        return Domain(*ring)
    if is_periodic(mesh):
        raise NotAdaptable("a periodic mesh cannot be refined locally, as one with continuous coordinates can")
    return Domain.of(mesh)


def nest(domain: Domain, *, refinement: str = "bisection", hierarchy: bool = False) -> NestedMesh:
    """Return the first of the nested meshes. With ``hierarchy``, each refinement keeps the one before for multigrid."""
    straight = domain.straight
    is_simplex = straight.ufl_cell().is_simplex
    nested: NestedMesh
    if refinement == "bisection" and straight.comm.size == 1 and is_simplex:
        nested = BisectedMesh.of(straight)
    else:
        dmplex.copy_coordinates_to_plex(straight)
        nested = PlexMesh(straight)
    nested.roots = np.arange(cell_count(straight))
    nested.curving = domain.curving
    nested.normals = domain.normals
    nested.hierarchy = hierarchy and is_simplex
    return nested

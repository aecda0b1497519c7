"""A fine first mesh of triangles only tells the domain, which a far coarser one can tell as well."""

from __future__ import annotations

import numpy as np
from ufl import classes as c
from ufl.corealg.traversal import unique_post_traversal

from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.expressions import terminals
from mlsc_firedrake.meshes.nested import BisectedMesh, NestedMesh

from .features import SCAN_POINTS, find_formulas

FEW, WORTH = 128, 3  # cells to aim at; and by how much they must fall
EVEN = 16.0  # cells whose areas differ by more were graded on purpose
KINKS = (c.Condition, c.Abs, c.MinValue, c.MaxValue)


def coarsened_first_mesh(builder: FormBuilder, mesh: NestedMesh, degree: int) -> NestedMesh:
    """The same mesh, if it may tell more: where data jump or are held in cells, or where a narrow feature lies."""
    is_plane = isinstance(mesh, BisectedMesh) and mesh.dimension == mesh.simplices.vertices.shape[1] == 2
    if not is_plane or mesh.curving or mesh.cell_count() < WORTH * FEW or builder.deformation(mesh.mesh) is not None:
        return mesh
    forms = builder.forms(mesh.mesh, degree)
    expressions = [*forms.expressions(), *([forms.guess] if isinstance(forms.guess, c.Expr) else [])]
    kinks = (node for own in expressions for node in unique_post_traversal(own) if isinstance(node, KINKS))
    if forms.functions() or any(isinstance(terminal, c.SpatialCoordinate) for terminal in terminals(kinks)):
        return mesh
    areas = np.abs(np.linalg.det(np.diff(mesh.corners(), axis=1)))
    is_scanned = areas.max() < EVEN * areas.min() and 4 * len(areas) <= SCAN_POINTS[2]
    if any(integral.subdomain_data() for integral in forms.integrals()) or (
        not is_scanned and find_formulas(expressions, 2)
    ):
        return mesh
    assert isinstance(mesh, BisectedMesh)
    coarse = mesh.coarsened(FEW)
    return coarse if WORTH * coarse.cell_count() <= mesh.cell_count() else mesh

"""A fine first mesh of straight simplices only tells the domain, which a far coarser one can tell as well."""

from __future__ import annotations

from ufl import classes as c

from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.formulas.expressions import depends_on_position, nodes_of_type
from mlsc_firedrake.meshes.nested import BisectedMesh, NestedMesh

TARGET_CELLS = 128
MIN_GAIN = {2: 3, 3: 8}  # by which the number of cells must fall; in 3D a box mesh loses its good shapes
KINKS = (c.Condition, c.Abs, c.MinValue, c.MaxValue)


def coarsened_first_mesh(builder: FormBuilder, mesh: NestedMesh, degree: int) -> NestedMesh:
    """Coarsen the mesh, unless it may tell where data jump, or what they are in a cell."""
    if not isinstance(mesh, BisectedMesh) or not 1 < mesh.dimension == mesh.simplices.vertices.shape[1]:
        return mesh
    min_gain = MIN_GAIN[mesh.dimension]
    if mesh.curving or mesh.cell_count() < min_gain * TARGET_CELLS:
        return mesh
    y = builder.parameters.typical()
    if builder.deformation(mesh.mesh, y) is not None:
        return mesh
    forms = builder.forms(mesh.mesh, degree, y)
    expressions = forms.expressions()
    if isinstance(forms.guess, c.Expr):
        expressions.append(forms.guess)
    if forms.functions() or depends_on_position(nodes_of_type(expressions, KINKS)):
        return mesh
    if any(integral.subdomain_data() for integral in forms.integrals()):
        return mesh
    coarse = mesh.coarsened(TARGET_CELLS)
    return coarse if min_gain * coarse.cell_count() <= mesh.cell_count() else mesh

"""Element matrices as sums of matrices of the reference cell: the tensor representation of Kirby and Logg (2006).

It needs data that are constant on a straight cell. On triangles of degree 4 it is several times faster than quadrature.
"""

from __future__ import annotations

import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.checks import is_cellwise_constant

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.formulas.expressions import rewritten, terminals


def by_reference_matrices(form: ufl.BaseForm) -> ufl.BaseForm:
    """Ask for that representation in all integrals of a 2-form that allow it."""
    if not isinstance(form, ufl.Form) or form.empty() or form.base_form_operators():
        return form
    space = form.arguments()[0].function_space()
    if len(space) > 1 or space.ufl_element().family() != "Lagrange" or not _has_straight_triangles(space.mesh()):
        return form
    integrals = expand_derivatives(form).integrals()
    if not any(map(_has_constant_data, integrals)):
        return form
    return rewritten(ufl.Form(list(map(_as_tensor, integrals))), _as_product)


def _as_tensor(integral: ufl.Integral) -> ufl.Integral:
    if not _has_constant_data(integral):
        return integral
    return integral.reconstruct(metadata=integral.metadata() | {"mode": "tensor"})


def _has_straight_triangles(mesh: ufl.Mesh) -> bool:
    """Leave out 3D, where the reference matrices are so many that nothing is gained."""
    return mesh.ufl_cell() == ufl.triangle and mesh.is_piecewise_linear_simplex_domain()


def _has_constant_data(integral: ufl.Integral) -> bool:
    leaves = terminals([integral.integrand()])
    data = (leaf for leaf in leaves if not isinstance(leaf, (c.Argument, c.MultiIndex, c.Label)))
    return integral.integral_type() == "cell" and all(map(is_cellwise_constant, data))


def _as_product(node: Expr) -> Expr:
    """Rewrite a quotient, out of which the form compiler cannot take a basis function in that mode."""
    if not isinstance(node, c.Division):
        return node
    numerator, denominator = node.ufl_operands
    return numerator * (1 / denominator)

"""The largest value of an expression, as a goal."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.dial import Dial
from mlsc_firedrake.backend.elements import elements
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import Draft, current_draft
from mlsc_firedrake.forms.known import PeakMass
from mlsc_firedrake.forms.quadrature import polynomial_degree
from mlsc_firedrake.forms.validation import INTEGRAL_TYPES
from mlsc_firedrake.formulas.expressions import (
    holds,
    in_terms_of,
    integrands,
    is_polynomial,
    is_time_derivative,
    nodes_of_type,
    rewritten,
)
from mlsc_firedrake.peaks.peak import Peaks
from mlsc_firedrake.peaks.polynomials import broken_element
from mlsc_firedrake.transient.builder import TransientFormBuilder

MAX_DEGREE = 7
MIN_BASE = 1e-200  # is added under a root, whose derivative is then finite where a gradient vanishes
NO_WINDOW = "`where` of maximum() may not hold t; for a window in time, take the maximum of conditional(t > 1, e, 0)"
NO_SCALAR = "maximum() takes one scalar UFL expression; for a vector's length write sqrt(inner(w, w))"


def maximum(expression: Expr, measure: ufl.Measure = fd.dx, *, where: Expr | None = None) -> ufl.Form:
    """Return the largest value of an expression as a form: a goal, or a term of one. A minimum is ``-maximum(-e)``.

    Args:
        expression: A scalar UFL expression, such as a stress. On facets it may hold their normal.
        measure: Where to look, as in ``dx(3)`` or ``ds(2)``. Inner facets are looked at from both sides.
        where: A UFL condition on the position, which narrows that further.

    Example:
        >>> x = fd.SpatialCoordinate(fd.UnitSquareMesh(2, 2))
        >>> print(f"{fd.assemble(maximum(x[0] * (1 - x[0]) * x[1], where=x[1] < 0.8)):.6f}")
        0.200000
    """
    draft = current_draft.get()
    if draft and draft.residual is None:
        raise InputError("maximum() belongs in a problem's goal(), and cannot be a part of its equations")
    mesh = _mesh_of(expression)
    _check_measure(measure, mesh, expression)
    where = _checked_condition(where, draft)
    steady = rewritten(expression, lambda node: node.ufl_operands[0] if is_time_derivative(node) else node)
    steady = expand_derivatives(steady)
    degrees = [int(np.max(element.degree())) for element in elements(draft.u.function_space())] if draft else []
    most = min(MAX_DEGREE, 1 + max(degrees, default=MAX_DEGREE))  # any more would show what the solution does not know
    power = _under_root(expression)[1]
    radicand = steady if power == 1 else _under_root(steady)[0]
    is_exact = is_polynomial(radicand) and polynomial_degree(radicand) <= most
    degree = max(polynomial_degree(steady), 1) if is_exact and power == 1 else most
    components = 2 if power == 1 else 3
    mass = PeakMass(fd.VectorFunctionSpace(mesh, broken_element(mesh.ufl_cell(), degree), dim=components))
    mass.degree = degree
    mass.power = power
    mass.measure = measure
    mass.where = where
    mass.is_exact = is_exact
    order = max(map(_order, nodes_of_type([steady], c.Grad)), default=0)
    mass.has_derivatives = order > 0
    mass.solved_degree = min(min(degrees, default=0) - order, degree)
    if nodes_of_type([expression], c.FacetNormal):
        mass.normal = Dial(np.ones(mesh.topological_dimension), "normal")
        outwards = ufl.JacobianInverse(mesh).T * mass.normal
        expression = ufl.replace(expression, {fd.FacetNormal(mesh): outwards / ufl.sqrt(ufl.dot(outwards, outwards))})
    integrand = rewritten(expression, _with_safe_root) * mass[0] + mass[1]
    if power != 1:
        integrand += rewritten(_under_root(expression)[0], _with_safe_root) * mass[2]
    form = integrand / abs(ufl.JacobianDeterminant(mesh)) * fd.dx(domain=mesh, degree=2 * degree)
    if draft is None:
        Peaks.by_firedrake([form]).locate(0)
    return form


def _under_root(expression: Expr) -> tuple[Expr, float]:
    """Write a root as f^power. Anything else is its own first power."""
    if isinstance(expression, c.Sqrt):
        return expression.ufl_operands[0], 0.5
    if isinstance(expression, c.Power | c.Product):
        first, second = expression.ufl_operands
        if isinstance(expression, c.Power) and isinstance(second, c.ScalarValue) and 0 < float(second) < 1:
            return first, float(second)
        if isinstance(expression, c.Product) and isinstance(first, c.ScalarValue) and float(first) > 0:
            radicand, power = _under_root(second)
            return float(first) ** (1 / power) * radicand, power
    return expression, 1.0


def _order(derivative: Expr) -> int:
    return 1 + _order(derivative.ufl_operands[0]) if isinstance(derivative, c.Grad) else 0


def _mesh_of(expression: Any) -> Mesh:
    if not isinstance(expression, c.Expr) or isinstance(expression, c.Condition):
        raise InputError(f"{NO_SCALAR}, and give the measure as the second argument")
    if expression.ufl_shape or expression.ufl_free_indices or nodes_of_type([expression], c.Argument):
        raise InputError(NO_SCALAR)
    meshes = ufl.domain.extract_domains(expression)
    if len(meshes) != 1:
        raise InputError("maximum() needs an expression on the current mesh, such as one with u in it")
    return meshes[0]


def _check_measure(measure: Any, mesh: Mesh, expression: Expr) -> None:
    kinds = INTEGRAL_TYPES[:1] if mesh.extruded else INTEGRAL_TYPES
    if not isinstance(measure, ufl.Measure) or measure.integral_type() not in kinds or measure.subdomain_data():
        raise InputError(
            "the measure of maximum() must be dx, ds or dS, with or without markers, and dx on an extruded mesh; "
            "give a condition as where="
        )
    if nodes_of_type([expression], c.Restricted):
        raise InputError("maximum() looks at an inner facet from both sides; leave out ('+'), avg and jump")
    if measure.integral_type() == "cell" and nodes_of_type([expression], c.FacetNormal):
        raise InputError("the expression under maximum() holds a facet's normal; give the facets too, as in ds(2)")


def _checked_condition(where: Any, draft: Draft | None) -> Expr | None:
    if where is None:
        return None
    if not isinstance(where, c.Condition):
        raise InputError("`where` of maximum() must be a UFL condition, such as x[0] > 1 or And(x[0] > 1, x[1] < 2)")
    switch = expand_derivatives(ufl.conditional(where, 1, 0))
    if draft:
        form = in_terms_of(draft.u, switch * fd.dx(domain=draft.u.function_space()[0].mesh()))
        if holds(integrands(form.integrals()), draft.u):
            raise InputError("`where` of maximum() may depend on the position and y, but not on the solution")
        if isinstance(draft.builder, TransientFormBuilder) and holds([switch], draft.builder.t):
            raise InputError(NO_WINDOW)
    return switch.ufl_operands[0]


def _with_safe_root(node: Expr) -> Expr:
    if isinstance(node, c.Sqrt | c.Power) and _under_root(node)[1] != 1:
        base, *rest = node.ufl_operands
        return type(node)(base + MIN_BASE, *rest)
    return node

"""Questions about UFL expressions, and their values at many points without a mesh."""

from __future__ import annotations

import operator
import sys
from collections.abc import Callable, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy import special
from ufl import classes as c
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array

ROUGH = (c.MathFunction, c.Atan2, c.BesselFunction, c.Abs, c.Conditional, c.MinValue, c.MaxValue)
SIZES = (c.CellDiameter, c.CellVolume, c.Circumradius, c.MinCellEdgeLength, c.MaxCellEdgeLength)
FUNCTIONS: dict[type, Callable[..., Any]] = {
    c.Sum: operator.add, c.Product: operator.mul, c.Division: operator.truediv, c.Power: np.power, c.Abs: np.abs,
    c.Sqrt: np.sqrt, c.Exp: np.exp, c.Ln: np.log, c.Erf: special.erf, c.Atan2: np.arctan2,
    c.Sin: np.sin, c.Cos: np.cos, c.Tan: np.tan, c.Asin: np.arcsin, c.Acos: np.arccos, c.Atan: np.arctan,
    c.Sinh: np.sinh, c.Cosh: np.cosh, c.Tanh: np.tanh, c.MinValue: np.minimum, c.MaxValue: np.maximum,
    c.BesselJ: special.jv, c.BesselY: special.yv, c.BesselI: special.iv, c.BesselK: special.kv,
    c.LT: operator.lt, c.LE: operator.le, c.GT: operator.gt, c.GE: operator.ge, c.EQ: np.equal, c.NE: np.not_equal,
    c.AndCondition: np.logical_and, c.OrCondition: np.logical_or, c.NotCondition: np.logical_not,
    c.Conditional: np.where, c.Conj: np.conj, c.Real: np.real,
}  # fmt: skip


def terminals(expressions: Iterable[Expr]) -> list[Expr]:
    return list(dict.fromkeys(t for expression in expressions for t in traverse_unique_terminals(expression)))


def is_time_derivative(node: Expr) -> bool:
    return type(node).__name__ == "TimeDerivative"


def has_time_derivative(form: ufl.Form | Expr) -> bool:
    """Irksome is not imported for this: that fails once Firedrake has assembled anything."""
    expressions = [integral.integrand() for integral in form.integrals()] if isinstance(form, ufl.Form) else [form]
    nodes = (node for expression in expressions for node in unique_post_traversal(expression))
    return "irksome" in sys.modules and any(map(is_time_derivative, nodes))


def rewritten(form: ufl.Form, change: Callable[[Expr], Expr]) -> ufl.Form:
    """With ``change`` applied to each node of the integrands, from the leaves up."""
    done: dict[int, tuple[Expr, Expr]] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            operands = [visit(operand) for operand in node.ufl_operands]
            same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
            done[id(node)] = node, change(node if same else node._ufl_expr_reconstruct_(*operands))
        return done[id(node)][1]

    return map_integrands(visit, form)


def without_interpolation(form: ufl.Form, u: fd.Function) -> ufl.Form:
    """Data inside a symbolic ``interpolate`` stand for themselves."""

    def unwrapped(node: Expr) -> Expr:
        if not isinstance(node, c.Interpolate):
            return node
        (data,) = node.ufl_operands
        found = terminals([data])
        return node if any(t is u or isinstance(t, c.Argument) for t in found) else data

    return rewritten(form, unwrapped) if form.base_form_operators() else form


def at_zero(form: ufl.Form, u: fd.Function) -> ufl.Form:
    """For u = 0, so that the terms which hold it drop out."""
    if form.base_form_operators():
        return form
    form, first = ufl.algorithms.expand_derivatives(form), c.Grad(u)
    return ufl.replace(form, {own: ufl.zero(own.ufl_shape) for own in (u, first, c.Grad(first))})


def with_constants(form: ufl.Form) -> ufl.Form:
    """Literal numbers become Constants, so that forms which differ in them alone share their kernels."""

    def held(node: Expr) -> Expr:
        if isinstance(node, c.Power) and isinstance(node.ufl_operands[1], fd.Constant) and node.ufl_operands[1] in made:
            return c.Power(node.ufl_operands[0], made[node.ufl_operands[1]])
        if isinstance(node, c.FloatValue):
            made[constant := fd.Constant(float(node))] = node
            return constant
        return node

    made: dict[fd.Constant, Expr] = {}
    return rewritten(form, held)


def uses_cell_size(form: ufl.Form) -> bool:
    """In an integral over cells, as a stabilisation does. A penalty on facets only grows as cells shrink."""
    return any(type(t) in SIZES for t in terminals(integral.integrand() for integral in form.integrals_by_type("cell")))


def with_scaled_sizes(form: ufl.Form, scale: fd.Constant) -> ufl.Form:
    """As if the cells were ``scale`` times as wide, in the integrals over them."""
    found, dimension = (
        terminals(integral.integrand() for integral in form.integrals()),
        form.ufl_domain().topological_dimension,
    )
    sizes = {t: t * scale ** (dimension if isinstance(t, c.CellVolume) else 1) for t in found if type(t) in SIZES}
    return ufl.Form(
        [
            i.reconstruct(ufl.replace(i.integrand(), sizes)) if i.integral_type() == "cell" else i
            for i in form.integrals()
        ]
    )


def is_rough(node: Expr, varies: Callable[[Expr], bool]) -> bool:
    """Is this operator, applied to something that varies in space, no polynomial?"""
    if isinstance(node, c.Division):
        return varies(node.ufl_operands[1])
    if isinstance(node, c.Power):
        base, exponent = node.ufl_operands
        whole = isinstance(exponent, c.IntValue) and int(exponent) >= 0
        return varies(exponent) or (varies(base) and not whole)
    if isinstance(node, c.Conditional):
        return varies(node.ufl_operands[0])
    return isinstance(node, ROUGH) and varies(node)


def is_polynomial(expression: Expr) -> bool:
    """On each straight cell."""
    varying: set[Expr] = set()
    for node in unique_post_traversal(expression):
        if isinstance(node, (c.SpatialCoordinate, c.FormArgument)):
            if not node.is_cellwise_constant():
                varying.add(node)
        elif any(operand in varying for operand in node.ufl_operands):
            varying.add(node)
            if is_rough(node, varying.__contains__):
                return False
    return True


def has_jump(expression: Expr) -> bool:
    """Does it branch on the position?"""
    conditions = (node for node in unique_post_traversal(expression) if isinstance(node, c.Condition))
    return any(isinstance(terminal, c.SpatialCoordinate) for terminal in terminals(conditions))


class Unsupported(Exception):
    """The expression depends on more than the position and Constants."""


class Pointwise:
    """Evaluates expressions, after ``expand_derivatives``, at points ``x`` of shape (coordinates, ...).

    Scalar Constants may be ``given`` arrays of values too.
    UFL's own ``evaluate`` takes one point at a time, which is far too slow for a scan.
    """

    def __init__(self, x: Array, given: dict[Expr, Array] | None = None) -> None:
        self.x, self.given = x, given or {}
        self._known: dict[tuple[Any, ...], Any] = {}

    def __call__(self, node: Expr, component: tuple[int, ...] = (), bound: dict[int, int] | None = None) -> Any:
        bound = bound or {}
        key = (
            (id(node), component, *(bound[i] for i in node.ufl_free_indices))
            if not isinstance(node, c.Condition)
            else None
        )
        if key is None:
            return self._evaluate(node, component, bound)
        if key not in self._known:
            self._known[key] = self._evaluate(node, component, bound)
        return self._known[key]

    def _evaluate(self, node: Expr, component: tuple[int, ...], bound: dict[int, int]) -> Any:
        operands = node.ufl_operands
        if isinstance(node, c.SpatialCoordinate):
            return self.x[component]
        if isinstance(node, fd.Constant):
            return self.given[node] if node in self.given else node.dat.data_ro.reshape(node.ufl_shape)[component]
        if isinstance(node, (c.ScalarValue, c.Zero, c.Identity)):
            return np.float64(node.evaluate((), {}, component, {}))
        if isinstance(node, c.Indexed):
            indices = (int(i) if isinstance(i, c.FixedIndex) else bound[i.count()] for i in operands[1])
            return self(operands[0], tuple(indices), bound)
        if isinstance(node, c.ComponentTensor):
            return self(operands[0], (), bound | {i.count(): v for i, v in zip(operands[1], component, strict=True)})
        if isinstance(node, c.IndexSum):
            index = operands[1][0].count()
            return sum(self(operands[0], component, bound | {index: v}) for v in range(node.dimension()))
        if isinstance(node, c.ListTensor):
            return self(operands[component[0]], component[1:], bound)
        if isinstance(node, (c.Variable, c.Restricted)):
            return self(operands[0], component, bound)
        if type(node) not in FUNCTIONS:
            raise Unsupported(type(node).__name__)
        shaped = (() if isinstance(o, c.Condition) or not o.ufl_shape else component for o in operands)
        return FUNCTIONS[type(node)](*(self(o, part, bound) for o, part in zip(operands, shaped, strict=True)))

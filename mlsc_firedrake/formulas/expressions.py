"""Questions about UFL expressions, and changes to them."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Iterator

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import traverse_unique_terminals, unique_post_traversal

from mlsc_firedrake.backend.types import Expr

NOT_POLYNOMIAL = (c.MathFunction, c.Atan2, c.BesselFunction, c.Abs, c.Conditional, c.MinValue, c.MaxValue)
CELL_SIZES = (c.CellDiameter, c.CellVolume, c.Circumradius, c.MinCellEdgeLength, c.MaxCellEdgeLength)


def integrands(integrals: Iterable[ufl.Integral]) -> list[Expr]:
    return [integral.integrand() for integral in integrals]


def nodes(expressions: Iterable[Expr]) -> Iterator[Expr]:
    """Yield the subexpressions, each after its operands."""
    for expression in expressions:
        yield from unique_post_traversal(expression)


def nodes_of_type(expressions: Iterable[Expr], types: type | tuple[type, ...]) -> list[Expr]:
    return [node for node in nodes(expressions) if isinstance(node, types)]


def terminals(expressions: Iterable[Expr]) -> list[Expr]:
    """List the leaves, each once."""
    return list(dict.fromkeys(leaf for expression in expressions for leaf in traverse_unique_terminals(expression)))


def holds(expressions: Iterable[Expr], terminal: Expr) -> bool:
    """Tell whether this very Function or Constant occurs."""
    return any(leaf is terminal for leaf in terminals(expressions))


def depends_on_position(expressions: Iterable[Expr]) -> bool:
    return bool(nodes_of_type(expressions, c.SpatialCoordinate))


def is_time_derivative(node: Expr) -> bool:
    """Recognise Irksome's ``Dt`` without importing Irksome, which fails once Firedrake has assembled anything."""
    return type(node).__name__ == "TimeDerivative"


def has_time_derivative(form: ufl.Form | Expr) -> bool:
    expressions = integrands(form.integrals()) if isinstance(form, ufl.Form) else [form]
    return "irksome" in sys.modules and any(map(is_time_derivative, nodes(expressions)))


def rewritten(form: ufl.Form, change: Callable[[Expr], Expr]) -> ufl.Form:
    """Apply a change to each node of the integrands, from the leaves up."""
    done: dict[int, tuple[Expr, Expr]] = {}  # it holds the old node too, so that its id stays taken

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            operands = list(map(visit, node.ufl_operands))
            is_same = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
            rebuilt = node if is_same else node._ufl_expr_reconstruct_(*operands)
            done[id(node)] = node, change(rebuilt)
        return done[id(node)][1]

    return map_integrands(visit, form)


def split_symbols(u: fd.Function) -> list[Expr]:
    """Return a UFL symbol for each part of u."""
    return ufl.split(u) if len(u.subfunctions) > 1 else [u]


def in_terms_of(u: fd.Function, form: ufl.Form) -> ufl.Form:
    """Replace ``u.sub(i)`` and ``u.subfunctions`` by symbols. UFL takes them for Functions other than u."""
    others = [function for function in form.coefficients() if function is not u]
    if others:
        symbols = {}
        for part, symbol in zip(u.subfunctions, split_symbols(u), strict=True):
            symbols[part] = symbol
            if part.function_space().rank:
                symbols |= {part.sub(i): symbol[index] for i, index in enumerate(np.ndindex(part.ufl_shape))}
        used = {function: symbols[function] for function in others if function in symbols}
        if used:
            form = ufl.replace(form, used)
    if form.integrals_by_type("exterior_facet_vert") and not u.function_space().extruded:  # it was, as an annulus
        sides = [i.reconstruct(integral_type=i.integral_type().removesuffix("_vert")) for i in form.integrals()]
        form = ufl.Form(sides)
    return _without_interpolation(form, u)


def _without_interpolation(form: ufl.Form, u: fd.Function) -> ufl.Form:
    """Let data inside a symbolic ``interpolate`` stand for themselves."""

    def unwrapped(node: Expr) -> Expr:
        if not isinstance(node, c.Interpolate):
            return node
        operands = node.ufl_operands
        if holds(operands, u) or nodes_of_type(operands, c.Argument):
            return node
        return operands[0]

    return rewritten(form, unwrapped) if form.base_form_operators() else form


def at_zero(form: ufl.Form, u: fd.Function) -> ufl.Form:
    """Return the form at u = 0, without the terms that vanish there."""
    if form.base_form_operators():
        return form
    gradient = c.Grad(u)
    zeros = {symbol: ufl.zero(symbol.ufl_shape) for symbol in (u, gradient, c.Grad(gradient))}
    return ufl.replace(ufl.algorithms.expand_derivatives(form), zeros)


def _cell_sizes(form: ufl.Form) -> list[Expr]:
    return [leaf for leaf in terminals(integrands(form.integrals_by_type("cell"))) if type(leaf) in CELL_SIZES]


def uses_cell_size(form: ufl.Form) -> bool:
    """Tell whether an integral over cells does, as a stabilisation. A penalty on facets only grows as cells shrink."""
    return bool(_cell_sizes(form))


def with_scaled_sizes(form: ufl.Form, scale: fd.Constant) -> ufl.Form:
    """Return the form as if the cells were ``scale`` times as wide, in the integrals over them."""
    dimension = form.ufl_domain().topological_dimension
    scaled = {size: size * scale ** (dimension if isinstance(size, c.CellVolume) else 1) for size in _cell_sizes(form)}
    return map_integrands(lambda integrand: ufl.replace(integrand, scaled), form, only_integral_type=["cell"])


def is_rough(node: Expr, varies: Callable[[Expr], bool]) -> bool:
    """Tell whether this operator makes something other than a polynomial of an operand that varies."""
    operands = node.ufl_operands
    if isinstance(node, c.Division):
        return varies(operands[1])
    if isinstance(node, c.Power):
        base, exponent = operands
        is_whole = isinstance(exponent, c.IntValue) and int(exponent) >= 0
        return varies(exponent) or (varies(base) and not is_whole)
    if isinstance(node, c.Conditional):
        return varies(operands[0])
    return isinstance(node, NOT_POLYNOMIAL) and varies(node)


def is_polynomial(expression: Expr) -> bool:
    """Tell whether an expression is a polynomial on each straight cell."""
    varying: set[Expr] = set()
    for node in unique_post_traversal(expression):
        if isinstance(node, (c.SpatialCoordinate, c.FormArgument)):
            if not node.is_cellwise_constant():
                varying.add(node)
        elif not varying.isdisjoint(node.ufl_operands):
            varying.add(node)
            if is_rough(node, varying.__contains__):
                return False
    return True


def has_jump(expressions: Iterable[Expr], u: fd.Function) -> bool:
    """Tell whether any expression branches on the position or on the solution."""
    conditions = nodes_of_type(expressions, c.Condition)
    return depends_on_position(conditions) or holds(conditions, u)

"""The plain numbers in forms, taken out of them so that an edit of one compiles nothing."""

from __future__ import annotations

from typing import TypeVar

import firedrake as fd
import ufl
from ufl import classes as c
from ufl.algorithms.map_integrands import map_integrand_dags

from mlsc_firedrake.backend.types import Expr

from .expressions import integrands, nodes

Formula = TypeVar("Formula", ufl.Form, Expr)


class Numbers(fd.Constant):
    """The vector of the numbers that stood in one form."""

    def __repr__(self) -> str:
        """Leave out the values: UFL orders factors by this text, and each new order is a new kernel."""
        return "numbers"

    __str__ = __repr__


def with_constants(formula: Formula) -> Formula:
    """Put a formula's numbers into one Constant, so that those which differ in them alone share their kernels.

    Equal subexpressions share their entries, and so stay equal. Numbers that are equal by chance do not.
    """
    if not isinstance(formula, (ufl.Form, c.Expr)):  # such as a sum with a Cofunction
        return formula
    expressions = integrands(formula.integrals()) if isinstance(formula, ufl.Form) else [formula]
    entries: dict[tuple[Expr, int], int] = {}
    for node in nodes(expressions):
        for position in range(len(node.ufl_operands)):
            if _is_data(node, position):
                entries.setdefault((node, position), len(entries))
    if not entries:
        return formula
    numbers = Numbers([float(node.ufl_operands[position]) for node, position in entries])

    def lifted(node: Expr, *operands: Expr) -> Expr:
        new = [numbers[entries[node, i]] if (node, i) in entries else old for i, old in enumerate(operands)]
        is_same = all(one is other for one, other in zip(new, node.ufl_operands, strict=True))
        return node if is_same else node._ufl_expr_reconstruct_(*new)

    return map_integrand_dags(lifted, formula)


def _is_data(node: Expr, position: int) -> bool:
    """Tell whether an operand is a number, but no minus sign, whole exponent or order of a Bessel function."""
    operand = node.ufl_operands[position]
    if not isinstance(operand, c.RealValue):
        return False
    if isinstance(node, c.Product):
        return not (isinstance(operand, c.IntValue) and int(operand) == -1)
    if isinstance(node, c.Power):
        return position == 0 or not float(operand).is_integer()
    return not isinstance(node, c.BesselFunction)

"""Companions for the goals that test the solution, such as the time that a sensor spends above a limit.

Where a goal's integrand jumps by ΔI as g(u) changes sign, its derivative in u is zero, so its dual sees no error. If
the discrete g never gets to zero, the goal and its estimate are both 0. So the integral

    ∫ ΔI asinh(g / ε) / 2

is controlled beside the goal, and its error counts as the goal's. Its derivative, ΔI / (2 √(g² + ε²)), weighs an error
of g by the distance to the switch. Across a crossing it integrates to more than the ΔI of the true Dirac measure.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial
from itertools import count

import firedrake as fd
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.dial import Dial
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.formulas.expressions import holds, nodes, nodes_of_type, rewritten, terminals
from mlsc_firedrake.formulas.in_unknown import COMPARISONS
from mlsc_firedrake.formulas.numbers import with_constants

from .forms import Forms
from .known import PEAK_IN_TIME, Lifting, PeakMass

WIDTH = 1 / 30  # ε over the mean of |g|: a narrower one costs cells and steps, and a wider one sees less
MIN_BASE = 1e-100  # of a root, which keeps its derivative finite
EXTREMES = (c.MinValue, c.MaxValue)
PARTIAL = (c.Ln, c.Division, c.Power, c.Acos, c.Asin)  # they are not defined for every operand


class Switches:
    """The switches in one problem's goals. ``followed`` has the numbers of the goals that have a companion."""

    def __init__(self) -> None:
        self.followed: list[int] = []
        self._widths: list[Dial] = []  # the ε of each switch

    def accompanied(self, goals: list[ufl.Form], layout: Layout, u: fd.Function) -> tuple[list[ufl.Form], Layout]:
        """Append a companion of the same shape for each goal that has a switch. Companions have no names."""
        widths = map(self._width, count())
        companions = [_companion(goal, u, widths) for goal in goals]
        owners = layout.goal_of_entry.tolist()
        self.followed = sorted({owner for owner, form in zip(owners, companions, strict=True) if not form.empty()})
        added = [
            fd.Constant(0) * goal if companion.empty() else companion
            for goal, companion, owner in zip(goals, companions, owners, strict=True)
            if owner in self.followed
        ]
        shapes = tuple(layout.shapes[goal] for goal in self.followed)
        return goals + added, Layout(layout.names, layout.shapes + shapes)

    def _width(self, number: int) -> Dial:
        if number == len(self._widths):
            self._widths.append(Dial(1.0, f"width {number}"))
        return self._widths[number]

    def calibrate(self, forms: Forms) -> None:
        """Set each ε from the solution that these forms hold."""
        for integral in (integral for goal in forms.goals for integral in goal.integrals()):
            for quotient in set(nodes_of_type([integral.integrand()], c.Division)):
                gap, width = quotient.ufl_operands
                if any(width is own for own in self._widths):
                    size = fd.assemble(with_constants(ufl.Form([integral.reconstruct(abs(gap))])))
                    volume = fd.assemble(ufl.Form([integral.reconstruct(fd.Constant(1))]))
                    width.set(WIDTH * size / volume if size > 0 else 1.0)


def _companion(goal: ufl.Form, u: fd.Function, widths: Iterator[Dial]) -> ufl.Form:
    """Return the companion of one entry, which is empty if that has no switch. A reaction or a maximum gets none."""
    integrals = []
    for integral in goal.integrals():
        is_special = any(isinstance(leaf, (Lifting, PeakMass)) for leaf in terminals([integral.integrand()]))
        if is_special or PEAK_IN_TIME in integral.metadata() or integral.integral_type().startswith("interior"):
            continue
        if not _switches(integral.integrand(), u):
            continue
        integrand = expand_derivatives(integral.integrand())
        for switch in _switches(integrand, u):
            left, right = switch.ufl_operands
            gap = left - right
            jump = _with_sign(integrand, switch, 1) - _with_sign(integrand, switch, -1)
            if _partial_functions(jump, u) <= _partial_functions(gap, u) and not isinstance(jump, c.Zero):
                smooth_step = _asinh(rewritten(gap, _with_safe_root) / next(widths)) / 2
                integrals.append(integral.reconstruct(rewritten(jump, _with_safe_root) * smooth_step))
    return ufl.Form(integrals)


def _switches(integrand: Expr, u: fd.Function) -> list[Expr]:
    candidates = dict.fromkeys(nodes_of_type([integrand], COMPARISONS + EXTREMES))
    return [node for node in candidates if holds([node], u)]


def _with_sign(integrand: Expr, switch: Expr, sign: int) -> Expr:
    """Return the integrand as it is where the switch's left side less its right side has this sign."""
    if isinstance(switch, COMPARISONS):
        decided = type(switch)(ufl.as_ufl(sign), ufl.zero())
    else:
        takes_left = isinstance(switch, c.MaxValue) == (sign > 0)
        decided = switch.ufl_operands[0 if takes_left else 1]
    return rewritten(integrand, partial(_replaced, switch, decided))


def _replaced(old: Expr, new: Expr, node: Expr) -> Expr:
    return new if type(node) is type(old) and node.ufl_operands == old.ufl_operands else node


def _partial_functions(expression: Expr, u: fd.Function) -> set[Expr]:
    """Return the functions of u that a switch may have been written to guard, such as a logarithm."""
    found = set()
    for node in nodes([expression]):
        if not isinstance(node, PARTIAL) or (isinstance(node, c.Power) and _has_positive_exponent(node)):
            continue
        if holds(node.ufl_operands[isinstance(node, c.Division) :], u):
            found.add(node)
    return found


def _has_positive_exponent(power: Expr) -> bool:
    exponent = power.ufl_operands[1]
    return isinstance(exponent, c.ScalarValue) and float(exponent) > 0


def _with_safe_root(node: Expr) -> Expr:
    """Let a root take any base, since the companion looks on both sides of the switch."""
    is_root = isinstance(node, c.Power) and _has_positive_exponent(node) and float(node.ufl_operands[1]) % 1
    if not (is_root or isinstance(node, c.Sqrt)):
        return node
    base, *exponent = node.ufl_operands
    return type(node)(ufl.max_value(base, MIN_BASE), *exponent)


def _asinh(z: Expr) -> Expr:
    root = ufl.sqrt(1 + z**2)
    return ufl.conditional(z > 0, 1, -1) * ufl.ln(root + ufl.conditional(z > 0, z, -z))

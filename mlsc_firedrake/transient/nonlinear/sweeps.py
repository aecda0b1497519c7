"""Narrow features in u, such as a peak of the capacity or a band in which a source burns.

Between two stages they leave no trace in any estimate. So each formula is bounded on the range that a node sweeps.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.backend.vectors import dof_count
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.formulas.expressions import (
    holds,
    integrands,
    is_time_derivative,
    nodes_of_type,
    rewritten,
    terminals,
)
from mlsc_firedrake.formulas.in_unknown import (
    dependents,
    is_plainly_monotone,
    only_component,
    rough_nodes,
    thresholds,
)
from mlsc_firedrake.formulas.intervals import Interval, Ranges
from mlsc_firedrake.formulas.pointwise import NotAFormula

from ..scheme import StepTooLong
from .storage import TRUE

MIN_STEP = 1e-7  # of the whole time: what u crosses faster than this is a jump, as at a sudden start
MAX_MISSED = 0.25  # of what the stages have seen a formula vary by; the estimate takes care of the rest
MIN_HEIGHT = 1e-2  # of a feature, relative to the formula's level
PIECES = 8  # into which a range is cut, in each round of the search for a formula's extreme
MAX_ROUNDS = 10


def features_of(residual: ufl.Form, u: fd.Function) -> list[Expr]:
    """List the largest formulas of one component of u that may have a narrow feature, from the user's own residual.

    What is conserved needs no look: the operand of a ``Dt``, and the steps of a capacity.
    """
    if not rough_nodes(integrands(residual.integrals()), u):
        return []
    other = ufl.Coefficient(u.ufl_function_space())
    at_rest = rewritten(residual, lambda node: 0 * node if is_time_derivative(node) else node)
    moving = rewritten(
        residual, lambda node: ufl.replace(node.ufl_operands[0], {u: other}) if is_time_derivative(node) else node
    )
    capacities = [f for f in _formulas(moving, u) if not _has_only_steps(f, u)]
    return list(dict.fromkeys(_formulas(at_rest, u) + capacities))


def _formulas(form: ufl.Form, u: fd.Function) -> list[Expr]:
    pending = integrands(expand_derivatives(form).integrals())
    varying = dependents(pending, u)
    found = []
    while pending:
        node = pending.pop()
        if node not in varying:
            continue
        varying.remove(node)
        component = only_component(node, u) if _is_scalar_formula(node, u) else None
        if component is None:
            pending += node.ufl_operands
        elif rough_nodes([node], component) and not is_plainly_monotone(node, component):
            found.append(node)
    return found


def _is_scalar_formula(node: Expr, u: fd.Function) -> bool:
    if isinstance(node, c.Condition) or node.ufl_shape or node.ufl_free_indices:
        return False
    if any(isinstance(leaf, (c.FormArgument, c.GeometricQuantity)) for leaf in terminals([node]) if leaf is not u):
        return False
    try:
        Ranges(None, {u: np.ones(u.ufl_shape)}).of(node)
    except NotAFormula:
        return False
    return True


def _has_only_steps(formula: Expr, u: fd.Function) -> bool:
    """Tell whether u enters through comparisons with known thresholds, and otherwise only outside all branches."""

    def without_step(node: Expr) -> Expr:
        return TRUE if thresholds(node, u) else node

    rest = rewritten(formula, without_step)
    return not rough_nodes([rest], u) and not holds(nodes_of_type([rest], c.Conditional), u)


class Sweeps:
    """Looks at these ``features`` after each step, in a march up to the time ``end``."""

    def __init__(self, features: list[Expr], u: fd.Function, end: float) -> None:
        self.u = u
        self.min_step = MIN_STEP * end
        self._entries = {formula: _entries_of(only_component(formula, u), u) for formula in features}

    @np.errstate(all="ignore")
    def check(self, states: list[Array], size: float) -> None:
        """Raise ``StepTooLong`` if a formula takes values between these states that lie far beyond those at them."""
        if size < self.min_step:
            return
        for formula, entries in self._entries.items():
            path = np.array([state[entries] for state in states])
            seen = self._range(formula, path).low
            low = seen.min(axis=0)
            high = seen.max(axis=0)
            allowed = MAX_MISSED * (high - low) + MIN_HEIGHT * np.maximum(high, -low)
            is_missed = self._passes(formula, path, 1, high + allowed) or self._passes(formula, path, -1, allowed - low)
            if on_any_rank(self.u.comm, is_missed):
                raise StepTooLong("u has crossed a narrow feature of the equations")

    def _passes(self, formula: Expr, path: Array, sign: int, limit: Array) -> bool:
        """Tell whether ``sign`` times the formula passes the limit, at any node on its path.

        A bound may be too wide, so only a value counts. The search goes on in the piece with the highest bound.
        """
        ends = np.array([path.min(axis=0), path.max(axis=0)])
        for _ in range(MAX_ROUNDS):
            bounds = self._range(formula, Interval(ends[:-1], ends[1:]))
            highest = bounds.high if sign > 0 else -bounds.low
            nodes = np.flatnonzero(highest.max(axis=0) > limit)
            if not nodes.size:
                break
            best = highest.argmax(axis=0)[nodes]
            ends = np.linspace(ends[best, nodes], ends[best + 1, nodes], PIECES + 1)
            limit = limit[nodes]
            if np.any(sign * self._range(formula, ends).low > limit):
                return True
        return False

    def _range(self, formula: Expr, values: Array | Interval) -> Interval:
        return Ranges(None, {self.u: _EveryComponent(values)}).of(formula)


class _EveryComponent:
    """Stands for u in a formula that holds a single component of it."""

    def __init__(self, values: Array | Interval) -> None:
        self.values = values

    def __getitem__(self, component: tuple[int, ...]) -> Array | Interval:
        return self.values


def _entries_of(component: Expr, u: fd.Function) -> slice:
    """Return where a flat array holds this component's values at the nodes."""
    place = int(np.ravel_multi_index(tuple(map(int, component.ufl_operands[1])), u.ufl_shape)) if u.ufl_shape else 0
    start = 0
    for part in u.function_space():
        end = start + dof_count(part)
        if place < part.value_size:
            has_values = part.block_size == part.value_size
            return slice(start + place, end, part.block_size) if has_values else slice(0)
        place -= part.value_size
        start = end
    raise AssertionError

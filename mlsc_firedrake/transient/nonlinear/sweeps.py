"""Narrow features in u, such as a peak of the capacity or a band in which a source burns.

Between two stages they leave no trace in any estimate. So each formula is bounded on the way that the state at each
point takes through a step.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.backend.vectors import assign
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.forms.quadrature import ordinary_rule
from mlsc_firedrake.formulas.expressions import (
    holds,
    integrands,
    is_time_derivative,
    nodes,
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
from mlsc_firedrake.formulas.intervals import Ranges
from mlsc_firedrake.formulas.pointwise import NotAFormula
from mlsc_firedrake.solvers.bands import Band, States, bands_of, has_states

from ..scheme import StepTooLong
from .storage import TRUE

MIN_STEP = 1e-7  # of the whole time: what u crosses faster than this is a jump, as at a sudden start
MAX_MISSED = 0.25  # of what the stages have seen a formula vary by; the estimate takes care of the rest
MIN_HEIGHT = 1e-2  # of a feature, relative to the formula's level
PIECES = 8  # into which a range is cut, in each round of the search for a formula's extreme
MAX_ROUNDS = 10


def features_of(residual: ufl.Form, u: fd.Function) -> list[Expr]:
    """List the formulas of u that may have a narrow feature, from the user's own residual.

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
    of_one_component = _formulas(at_rest, u) + capacities
    known = set(nodes([*of_one_component, *_formulas(moving, u)]))
    others = [band for form in (at_rest, moving) for band in bands_of(form, u) if band not in known]
    return list(dict.fromkeys(of_one_component + others)) if has_states(u) else []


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
    """Looks at these ``features`` after each step, in a march of ``t`` up to the time ``end``."""

    def __init__(self, features: list[Expr], u: fd.Function, t: Expr, end: float) -> None:
        self.u = u
        self.min_step = MIN_STEP * end
        self.bands = [Band(formula, symbol=t, u=u) for formula in features]
        if features:
            self._states = States(u)
            degree = max(int(np.max(part.ufl_element().degree())) for part in u.function_space())
            self._xi, _ = ordinary_rule(self._states.mesh.ufl_cell(), 2 * degree)

    def check(self, states: list[Array], times: list[float]) -> None:
        """Raise ``StepTooLong`` if a formula takes values between these states that lie far beyond those at them."""
        if not self.bands or times[-1] - times[0] < self.min_step:
            return
        path = np.stack(list(map(self._rows, states, times)), axis=1)
        for band in self.bands:
            seen = band.values(path)
            low = seen.min(axis=1)
            high = seen.max(axis=1)
            allowed = MAX_MISSED * (high - low) + MIN_HEIGHT * np.maximum(high, -low)
            ends = path[:, 0], path[:, -1]
            is_missed = _passes(band, *ends, 1, high + allowed) or _passes(band, *ends, -1, allowed - low)
            if on_any_rank(self.u.comm, is_missed):
                raise StepTooLong("u has crossed a narrow feature of the equations")

    def _rows(self, state: Array, time: float) -> Array:
        """Return a row for each point, and leave this state in u."""
        assign(self.u, state)
        rows = self._states.at(self._xi)
        rows = rows.reshape(-1, rows.shape[-1])
        return np.column_stack([rows, np.full(len(rows), time)])


@np.errstate(all="ignore")
def _passes(band: Band, first: Array, last: Array, sign: int, limit: Array) -> bool:
    """Tell whether ``sign`` times the formula passes the limit, on any line from a first row to a last one.

    A bound may be too wide, so only a value counts. The search goes on in the piece with the highest bound.
    """
    ends = np.array([first, last])
    for _ in range(MAX_ROUNDS):
        corners = (corner(ends[:-1], ends[1:]).reshape(-1, ends.shape[-1]) for corner in (np.minimum, np.maximum))
        bounds = band.range(*corners)
        highest = (bounds.high if sign > 0 else -bounds.low).reshape(len(ends) - 1, -1)
        lines = np.flatnonzero(highest.max(axis=0) > limit)
        if not lines.size:
            break
        best = highest.argmax(axis=0)[lines]
        ends = np.linspace(ends[best, lines], ends[best + 1, lines], PIECES + 1)
        limit = limit[lines]
        if np.any(sign * band.values(ends) > limit):
            return True
    return False

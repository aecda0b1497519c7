"""A sum of modes in the forms, at a compile time that does not depend on their number."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from scipy.interpolate import CubicSpline

from mlsc_firedrake.backend.arrays import cell_count, overwrite
from mlsc_firedrake.backend.elements import node_positions
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.curves import Curve
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import current_draft
from mlsc_firedrake.forms.known import CellPoints, Evaluator, KnownFunction
from mlsc_firedrake.forms.parameter_vector import ParameterVector
from mlsc_firedrake.formulas.expressions import depends_on_position, holds, nodes_of_type
from mlsc_firedrake.formulas.pointwise import NotAFormula, Pointwise
from mlsc_firedrake.formulas.tables import Table
from mlsc_firedrake.random_fields.modes import Modes, Summer
from mlsc_firedrake.transient.builder import TransientFormBuilder

DEGREES = {1: 4, 2: 3, 3: 2}  # of the interpolants that plain Firedrake sees
POINTS_A_MODE = 8  # a truncated field leaves out the modes that quadrature would turn into noise
MIN_MODES = 32
PIECES_A_MODE = 32  # of the splines of a process, which then err by under 1e-6
MAX_OVERHANG = 1e-3  # of the box's size: how far the mesh may extend beyond it, as curved cells do
_tables: weakref.WeakKeyDictionary[Mesh, dict[int, tuple[Modes, Array, Array]]] = weakref.WeakKeyDictionary()


class ModalField(KnownFunction):
    """The sum of y[entries[n]] times the n-th mode. ``to_box`` maps points of the mesh to those of the modes' box."""

    depends_on_y = True
    modes: Modes
    to_box: Callable[[Array], Array]
    entries: Array

    def evaluator(self, points: CellPoints, *, moves: bool) -> Evaluator:
        mesh = self.function_space().mesh()
        count = len(points.xi)
        resolved = max(MIN_MODES, mesh.comm.allreduce(cell_count(mesh)) * count // POINTS_A_MODE)
        can_truncate = resolved < len(self.modes.eigenvalues)

        def new_summer(truncated: bool) -> Summer:
            x = points.positions()
            inside = self.to_box(x.reshape(-1, x.shape[-1]))
            return self.modes.summer(inside, not moves, resolved if truncated else None)

        summer = new_summer if moves else cache(new_summer)
        return lambda y, truncated: summer(truncated and can_truncate)(y[self.entries]).reshape(-1, count)


def tabulated(modes: Modes, box: Array, captured: float, x: Sequence[Expr], y: Any) -> ModalField | None:
    """Return the field as a known Function, if a run is building its forms and x is a formula of the position alone."""
    draft = current_draft.get()
    to_box = _map_to_box(modes, box, x)
    if not (draft and to_box and holds([ufl.as_ufl(y[0])], draft.builder.y)):
        return None
    count = len(modes.eigenvalues)
    entries = _entries_of(draft.builder.y, y, count)
    if entries is None:
        return None
    key = (id(modes), entries.tobytes(), repr(x))
    if key in draft.random_fields:
        return draft.random_fields[key]
    mesh = _mesh_of(x)
    space = fd.FunctionSpace(mesh, "CG", DEGREES[mesh.topological_dimension])
    field = draft.random_fields[key] = ModalField(space)
    field.modes = modes
    field.to_box = to_box
    field.entries = entries
    field.variance_left_out = 1 - captured
    summer = modes.summer(to_box(node_positions(space)), is_reused=False)
    overwrite(field)[:] = summer(draft.y[entries])
    # A fingerprint knows the map and the modes by their values at a few points.
    mapped = to_box(np.random.default_rng(0).random((4, mesh.geometric_dimension)), checked=False)
    inside = box[:, 0] + np.random.default_rng(0).random((8, len(box))) * np.diff(box).T
    unit = np.sqrt(modes.eigenvalues[0] / np.prod(np.diff(box)))
    values = 10 + modes.table(inside) @ np.cos(np.arange(count)) / unit
    field.identity = np.concatenate([entries, mapped, box, modes.eigenvalues, values], axis=None).round(9)
    return field


def in_time(modes: Modes, box: Array, x: Sequence[Expr], y: Any) -> Expr | None:
    """Return the process with a spline for each mode, if a run is building its forms and x is a formula of t alone."""
    draft = current_draft.get()
    if not (draft and isinstance(draft.builder, TransientFormBuilder) and len(x) == 1):
        return None
    builder = draft.builder
    clock = ufl.algorithms.expand_derivatives(ufl.as_ufl(x[0]))
    if depends_on_position([clock]) or holds([clock], builder.y):
        return None
    try:
        reached = Pointwise(None, {builder.t: np.linspace(0, builder.times.max(), 1001)})(clock)
    except NotAFormula:
        return None
    if _leaves(box, np.reshape(reached, (-1, 1))):
        raise InputError(f"the times reach beyond the random process's box {box.tolist()}; enlarge the box")
    count = len(modes.eigenvalues)
    angles = np.linspace(np.pi, 0, PIECES_A_MODE * max(count, MIN_MODES) + 1)
    breaks = np.interp(np.cos(angles), [-1, 1], box[0])
    tables = [Table(Curve(CubicSpline(breaks, mode))) for mode in modes.table(breaks[:, None]).T]
    terms = [y[n] * table.at(clock) for n, table in enumerate(tables)]
    return _balanced_sum(terms)


def _balanced_sum(terms: list[Expr]) -> Expr:
    """Add in pairs, since UFL recurses as deep as a sum is nested."""
    half = len(terms) // 2
    return _balanced_sum(terms[:half]) + _balanced_sum(terms[half:]) if half else terms[0]


def with_interpolated_modes(modes: Modes, box: Array, x: Sequence[Expr], y: Any) -> Expr:
    """Return the field for any y, as a vector Function of all modes times the weights."""
    to_box = _map_to_box(modes, box, x)
    if to_box is None:
        raise InputError(
            "with this covariance, field() takes as x a formula of the SpatialCoordinate, or else one of t for a box "
            "with one axis; the default covariance takes any"
        )
    count = len(modes.eigenvalues)
    mesh = _mesh_of(x)
    space = fd.VectorFunctionSpace(mesh, "CG", DEGREES[mesh.topological_dimension], dim=count)
    points = to_box(node_positions(space))
    tables = _tables.setdefault(mesh, {})
    if id(modes) not in tables or not np.array_equal(tables[id(modes)][1], points):
        tables[id(modes)] = modes, points, modes.table(points)
    function = fd.Function(space)
    overwrite(function).reshape(-1, count)[:] = tables[id(modes)][2]
    if getattr(y, "ufl_shape", None) != (count,):
        y = ufl.as_vector([y[n] for n in range(count)])
    return ufl.dot(function, y)


def _mesh_of(x: Sequence[Expr]) -> Mesh:
    return ufl.domain.extract_unique_domain(ufl.as_vector(x))


def _entries_of(symbol: ParameterVector, weights: Any, count: int) -> Array | None:
    """Return where the weights stand in y, if they are plain entries of it."""
    if weights is symbol:
        return np.arange(count)
    entries = []
    for n in range(count):
        weight = weights[n]
        if not isinstance(weight, ufl.classes.Indexed) or weight.ufl_operands[0] is not symbol:
            return None
        entries.append(int(weight.ufl_operands[1][0]))
    return np.array(entries)


def _leaves(box: Array, points: Array) -> bool:
    low, high = box.T
    overhang = np.maximum(low - points.min(axis=0, initial=np.inf), points.max(axis=0, initial=-np.inf) - high)
    return bool(np.any(overhang > MAX_OVERHANG * (high - low)))


def _map_to_box(modes: Modes, box: Array, x: Sequence[Expr]) -> Callable[..., Array] | None:
    x = [ufl.algorithms.expand_derivatives(ufl.as_ufl(coordinate)) for coordinate in x]
    if not depends_on_position(x) or nodes_of_type(x, ParameterVector):
        return None

    def to_box(points: Array, checked: bool = True) -> Array:
        evaluate = Pointwise(points.T)
        inside = np.array([np.broadcast_to(evaluate(coordinate), len(points)) for coordinate in x], dtype=float).T
        if checked and modes.ends_with_box and _leaves(box, inside):
            raise InputError(f"the domain reaches beyond the random field's box {box.tolist()}; enlarge the box")
        return inside

    try:
        to_box(np.zeros((0, 3)))
    except NotAFormula:
        return None
    return to_box

"""A sum of modes in the forms, at a compile time that does not depend on their number."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend.elements import node_positions
from mlsc_firedrake.backend.types import Expr, Mesh, Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder, being_written
from mlsc_firedrake.forms.expressions import Pointwise, Unsupported, terminals
from mlsc_firedrake.forms.known import Known, Places
from mlsc_firedrake.forms.parameter_vector import ParameterVector
from mlsc_firedrake.random_fields.modes import Modes, Summer

DEGREES = {1: 4, 2: 3, 3: 2}  # of the interpolants that plain Firedrake sees
POINTS_A_MODE, LEAST_MODES = 8, 32  # a truncated field leaves out the modes that quadrature would turn into noise
OUTSIDE = 1e-3  # of the box's size: how far the mesh may reach beyond it, as curved cells do
_interpolants: weakref.WeakKeyDictionary[Mesh, dict[Any, tuple[Modes, Array, Array]]] = weakref.WeakKeyDictionary()


class ModalField(Known):
    """``position`` maps points of the mesh to those of the box. The weights are these ``entries`` of y."""

    varies = True
    modes: Modes
    position: Callable[[Array], Array]
    builder: FormBuilder
    entries: Array

    def weights(self) -> Array:
        return self.builder.y.present[self.entries]

    def sampler(self, places: Places, moves: bool) -> Callable[[], Array]:
        mesh = self.function_space().mesh()
        resolved = max(LEAST_MODES, mesh.comm.allreduce(mesh.cell_set.size) * len(places.xi) // POINTS_A_MODE)

        def summer(is_truncated: bool) -> Summer:
            points = places.positions()
            inside = self.position(points.reshape(-1, points.shape[-1]))
            return self.modes.summer(inside, not moves, resolved if is_truncated else None)

        kept = summer if moves else cache(summer)
        is_long = resolved < len(self.modes.eigenvalues)
        return lambda: kept(is_long and self.builder.is_truncated)(self.weights()).reshape(-1, len(places.xi))


def tabulated(modes: Modes, box: Array, captured: float, x: Sequence[Expr], y: Any) -> ModalField | None:
    """None unless a run is writing its forms, and x is a formula of the position alone."""
    vector = next((t for t in terminals([ufl.as_ufl(y[0])]) if isinstance(t, ParameterVector)), None)
    position = _position(modes, box, x)
    builder, tables = (draft.builder, draft.tables) if (draft := being_written.get()) else (None, {})
    if builder is None or vector is not builder.y or position is None:
        return None
    count, mesh = len(modes.eigenvalues), ufl.domain.extract_unique_domain(ufl.as_vector(x))
    places = np.arange(count) if y is vector else _places(builder.y, [ufl.as_ufl(y[n]) for n in range(count)])
    if places is None:
        return None
    if (key := (id(modes), places.tobytes(), repr(x))) in tables:
        return tables[key]
    field = tables[key] = ModalField(_space(mesh, ()))
    field.modes, field.position, field.builder, field.entries = modes, position, builder, places
    points, generic = position(node_positions(field.function_space())), np.cos(np.arange(count))
    field.dat.data_wo[:] = modes.summer(points, often=False)(field.weights())
    trial = position(np.random.default_rng(0).random((4, mesh.geometric_dimension)), checked=False)
    corners = box[:, 0] + np.random.default_rng(0).random((8, len(box))) * np.diff(box).T
    field.identity = np.concatenate(
        [
            places,
            trial.ravel(),
            box.ravel(),
            modes.eigenvalues,
            10 + modes.table(corners) @ generic / np.sqrt(modes.eigenvalues[0] / np.prod(np.diff(box))),
        ]
    ).round(9)
    field.left_out = 1 - captured
    return field


def with_interpolated_modes(modes: Modes, box: Array, x: Sequence[Expr], y: Any) -> Expr:
    """For any y: a vector Function of all modes, times the weights."""
    if (position := _position(modes, box, x)) is None:
        raise InputError("field() takes the SpatialCoordinate, or a formula of it, as x")
    count, mesh = len(modes.eigenvalues), ufl.domain.extract_unique_domain(ufl.as_vector(x))
    function = fd.Function(_space(mesh, (count,)))
    points, kept = position(node_positions(function.function_space())), _interpolants.setdefault(mesh, {})
    if id(modes) not in kept or not np.array_equal(kept[id(modes)][1], points):
        kept[id(modes)] = modes, points, modes.table(points)
    function.dat.data_wo[...] = kept[id(modes)][2].reshape(function.dat.data_ro.shape)
    return ufl.dot(
        function, y if getattr(y, "ufl_shape", None) == (count,) else ufl.as_vector([y[n] for n in range(count)])
    )


def _space(mesh: Mesh, shape: tuple[int, ...]) -> Space:
    degree = DEGREES[mesh.topological_dimension]
    return fd.VectorFunctionSpace(mesh, "CG", degree, dim=shape[0]) if shape else fd.FunctionSpace(mesh, "CG", degree)


def _places(vector: ParameterVector, entries: list[Expr]) -> Array | None:
    """Where they stand in y, if they are plain entries of it."""
    if not all(isinstance(entry, ufl.classes.Indexed) and entry.ufl_operands[0] is vector for entry in entries):
        return None
    return np.array([int(entry.ufl_operands[1][0]) for entry in entries])


def _position(modes: Modes, box: Array, x: Sequence[Expr]) -> Callable[..., Array] | None:
    x = [ufl.algorithms.expand_derivatives(ufl.as_ufl(coordinate)) for coordinate in x]
    found = terminals(x)
    if not any(isinstance(t, ufl.SpatialCoordinate) for t in found) or any(
        isinstance(t, ParameterVector) for t in found
    ):
        return None

    def position(points: Array, checked: bool = True) -> Array:
        evaluate = Pointwise(points.T)
        inside = np.column_stack([evaluate(coordinate) + 0 * points[:, 0] for coordinate in x])
        slack = OUTSIDE * np.diff(box).ravel()
        if checked and modes.ends_with_box and np.any((inside < box[:, 0] - slack) | (inside > box[:, 1] + slack)):
            raise InputError(f"the domain reaches beyond the random field's box {box.tolist()}; enlarge the box")
        return inside

    try:
        position(np.zeros((0, 3)))
    except Unsupported:
        return None
    return position

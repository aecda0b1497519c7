"""Finds each equation's sign, and a diffusivity, conductivity or stiffness that has the other sign somewhere."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import cache, cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import NEGATIVE_DIFFUSIVITY, NotDefinite, SampleError
from mlsc_firedrake.forms.builder import Draft, FormBuilder
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.formulas.intervals import Interval
from mlsc_firedrake.formulas.pointwise import NotAFormula

from .coefficients import (
    Coefficient,
    Equations,
    boundary_range,
    cell_corners,
    cells_of,
    extreme,
    free_dofs,
    hull,
    nodal_values,
)

ROUND_OFF = 1e-12  # of a coefficient's largest size
UNDERSHOOT = 0.05  # the same for what a discrete u makes of it: beside a front, k = u dips under zero
BOX_SCORES = (8.0, 4.5, 3.0, 1.5)  # normal scores, up to which boxes of y are tried in turn
OFF_CENTRE = 1e-6  # the share of the way to the typical y at which signs are taken, in case the centre gives zero
HALVINGS = 16  # of a cell, or of the time, in search of a narrow dip
PIECES = 32  # that the search follows

_signs: WeakKeyDictionary[FormBuilder, Array] = WeakKeyDictionary()


def signs_of(builder: FormBuilder, central_forms: Callable[[], Forms]) -> Array:
    """Return for each component the sign of its storage term, or else of its leading coefficient, or else 0.

    They are taken once, at the centre of the distribution, from forms that were built there or nearby.
    """
    if builder not in _signs:
        present = builder.y.peek().copy()
        centre = builder.parameters.centre.y
        y = centre + OFF_CENTRE * (builder.parameters.typical() - centre)
        forms = central_forms()
        _signs[builder] = _signs_at(builder, Equations(forms.residual, forms.u), y, partial(_known_range, forms))
        builder.y.set(present)
    return _signs[builder]


def equation_signs(draft: Draft, bcs: list[fd.DirichletBC]) -> Array:
    """Return the same for the forms that are being built. A sample that has other signs is refused."""
    if draft.builder in _signs:
        return _signs[draft.builder]
    equations = Equations(draft.residual, draft.u)
    return _signs_at(draft.builder, equations, draft.y, partial(boundary_range, draft.u, bcs))


def _signs_at(builder: FormBuilder, equations: Equations, y: Array, known_range: Callable[[], Interval]) -> Array:
    u = equations.u
    mesh = u.function_space()[0].mesh()
    known_range = cache(known_range)

    def sign_of(coefficients: list[Coefficient]) -> float:
        values = [np.zeros(0)]
        for coefficient in coefficients:
            cells = cells_of(coefficient, coefficients, mesh)
            functions = {f: nodal_values(f)[1][..., cells] for f in coefficient.functions if f is not u}
            if any(function is u for function in coefficient.functions):
                functions[u] = np.nan_to_num(np.asarray((known_range().low + known_range().high) / 2))
            middles = _middles(_pieces(builder, coefficient, cell_corners(mesh)[cells]))
            with suppress(NotAFormula):
                values.append(_on(cells, coefficient.range(u, y, middles, functions).low).ravel())
        return float(np.sign(extreme(u.comm, np.concatenate(values))))

    return np.array([sign_of(equations.storage(i)) or sign_of(equations.leading(i)) for i in range(equations.size)])


def _known_range(forms: Forms) -> Interval:
    """Return the range of the values that u is known to take: on the boundary, and where it starts."""
    known = boundary_range(forms.u, forms.bcs)
    if forms.guess is None:
        return known
    forms.set_initial_guess()
    low, _, high = nodal_values(forms.u)
    start = hull(forms.u.comm, low, high)
    return Interval(np.fmin(known.low, start.low), np.fmax(known.high, start.high))


def _on(cells: Array, values: Any) -> Array:
    """Give values the shape (directions, cells)."""
    return np.atleast_2d(values) + np.zeros(len(cells))


def _pieces(builder: FormBuilder, coefficient: Coefficient, corners: Array) -> Array:
    """Extend cells over the whole time, with one more coordinate, and one more axis if the time matters."""
    pieces = np.concatenate([corners, np.zeros((*corners.shape[:-1], 1))], axis=-1)
    if not coefficient.holds_dial("t"):
        return pieces
    pieces = np.stack([pieces, pieces], axis=-2)
    pieces[..., 1, -1] = max(np.ravel(builder.facts["times"]))
    return pieces


def _middles(pieces: Array) -> Array:
    return pieces.mean(axis=tuple(range(1, pieces.ndim - 1))).T


def _boxes(pieces: Array) -> Interval:
    axes = tuple(range(1, pieces.ndim - 1))
    return Interval(pieces.min(axis=axes).T, pieces.max(axis=axes).T)


def _halved(pieces: Array) -> Array:
    """Halve along every axis. The pieces keep their order within each block of the result."""
    for axis in range(1, pieces.ndim - 1):
        pieces = np.concatenate([(pieces + pieces.take([end], axis)) / 2 for end in (0, 1)])
    return pieces


def _parameter_box(parameters: Parameters, score: float) -> Interval:
    """Return a box that holds most samples up to this score, also if the parameters depend on each other."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (8, parameters.dimension))
    signs[0] = 1
    y = parameters.joint.parameters(parameters.coordinates(score * np.vstack([signs, -signs])).T)
    return Interval(y.min(axis=1), y.max(axis=1))


class DiffusivityCheck:
    """Checks the samples of one set of forms. If they are ``fixed``, y changes neither the mesh nor a Function.

    A coefficient's range, for any u on a box of y, mostly settles the matter once. Other samples are searched.
    """

    def __init__(self, builder: FormBuilder, forms: Forms, signs: Array, *, is_fixed: bool) -> None:
        self.builder = builder
        self.forms = forms
        self.u = forms.u
        self.comm = forms.u.comm
        self.mesh = forms.u.function_space()[0].mesh()
        self.signs = signs
        self.is_fixed = is_fixed
        self._of_u: list[tuple[Coefficient, Array]] = []  # those that the present sample's u may turn round
        equations = Equations(forms.residual, forms.u)
        self._open: list[tuple[Coefficient, Array, Interval | None]] = []  # with their cells and safe boxes of y
        for component in np.flatnonzero(signs).tolist():
            coefficients = equations.leading(component)
            for coefficient in coefficients:
                with suppress(NotAFormula):
                    box, is_whole = self._safe_box(coefficient)
                    if not (is_whole or equations.is_coupled(component)):
                        self._open.append((coefficient, cells_of(coefficient, coefficients, self.mesh), box))

    def _safe_box(self, coefficient: Coefficient) -> tuple[Interval | None, bool]:
        """Return a box of y on which it has its sign, and whether that is all of the input space."""
        place = _unbounded((self.mesh.geometric_dimension + 1,))
        functions = {function: _unbounded(function.ufl_shape) for function in coefficient.functions}
        anywhere = _unbounded(self.builder.y.ufl_shape)
        if self._has_sign(coefficient, anywhere, place, functions):
            return anywhere, True
        if self.is_fixed:
            place, data = self._extent(coefficient)
            functions |= data
        for score in BOX_SCORES if coefficient.holds_dial("y") else BOX_SCORES[:1]:
            box = _parameter_box(self.builder.parameters, score)
            if self._has_sign(coefficient, box, place, functions):
                return box, not coefficient.holds_dial("y")
        return None, False

    def _has_sign(self, coefficient: Coefficient, y: Interval, place: Interval, functions: dict[Expr, Any]) -> bool:
        return bool(np.all(self._signed(coefficient, y, place, functions).low >= 0))

    def _signed(self, coefficient: Coefficient, y: Any, place: Any, functions: dict[Expr, Any]) -> Interval:
        values = coefficient.range(self.u, y, place, functions)
        return values if self.signs[coefficient.component] > 0 else -values

    @contextmanager
    def checking(self, y: Array) -> Iterator[None]:
        """Raise ``NotDefinite`` before a solve if the data alone show it, or else after it, even if it has failed."""
        of_u = []
        for coefficient, cells, box in self._open:
            if box is not None and np.all((box.low <= y) & (y <= box.high)):
                continue
            if not coefficient.at_rest and any(function is self.u for function in coefficient.functions):
                of_u.append((coefficient, cells))
            else:
                self._search(coefficient, cells, y, None)
        self._y = y
        self._of_u = of_u
        self._sound: Interval | None = None
        try:
            yield
        except SampleError:
            for coefficient, cells in of_u:
                known = _known_range(self.forms)
                for state in (known.low, known.high):
                    self._search(coefficient, cells, y, np.asarray(state))
            raise
        finally:
            self._of_u = []
        for coefficient, cells in of_u:
            self._search_state(coefficient, cells)

    def passing(self) -> None:
        """Look at a state on the way, as after a step in time, unless its range has proved sound."""
        if not self._of_u:
            return
        low, _, high = nodal_values(self.u)
        reach = hull(self.comm, low, high)
        sound = self._sound
        if sound is not None and np.all((sound.low <= reach.low) & (reach.high <= sound.high)):
            return
        # A wider range than this state's spares the look at the next few.
        wider = Interval(reach.low - reach.width / 8, reach.high + reach.width / 2)
        for state in (wider, reach):
            if all(self._is_sound(coefficient, state) for coefficient, _ in self._of_u):
                self._sound = state
                return
        for coefficient, cells in self._of_u:
            self._search_state(coefficient, cells)

    def _is_sound(self, coefficient: Coefficient, state: Interval) -> bool:
        place, functions = self._extent(coefficient)
        return self._has_sign(coefficient, Interval(self._y, self._y), place, functions | {self.u: state})

    def _extent(self, coefficient: Coefficient) -> tuple[Interval, dict[Expr, Any]]:
        """Return the range of the position with the time, and that of each Function but u."""
        boxes = _boxes(_pieces(self.builder, coefficient, cell_corners(self.mesh)))
        functions = {}
        for function in coefficient.functions:
            if function is not self.u:
                low, _, high = nodal_values(function)
                functions[function] = hull(self.comm, low, high)
        return hull(self.comm, boxes.low, boxes.high), functions

    def _search_state(self, coefficient: Coefficient, cells: Array) -> None:
        low, mean, high = nodal_values(self.u)
        held_low, _, held_high = self._held_values()
        states = [mean, *(np.where(np.isnan(held), mean, held) for held in (held_low, held_high))]
        self._search(coefficient, cells, self._y, hull(self.comm, low, high), states)

    @cached_property
    def _is_free(self) -> Array:
        return free_dofs(self.forms)

    def _held_values(self) -> tuple[Array, Array, Array]:
        """Return each cell's Dirichlet values. A discrete u may leap to them, so that no cell's mean comes near."""
        held = fd.Function(self.u.function_space())
        assign(held, np.where(self._is_free, np.nan, flat(self.u)))
        return nodal_values(held)

    def _search(
        self, coefficient: Coefficient, cells: Array, y: Array, any_u: Any, states: Sequence[Array] = ()
    ) -> None:
        """Look for a place where it is negative for ``any_u`` in a range, or clearly so in a cell's own ``states``."""
        data = {function: nodal_values(function) for function in coefficient.functions if function is not self.u}

        def signed(cells: Array, place: Any, state: Any, which: int = 1) -> Interval:
            functions = {function: values[which][..., cells] for function, values in data.items()}
            return self._signed(coefficient, y, place, functions | {self.u: state})

        pieces = _pieces(self.builder, coefficient, cell_corners(self.mesh)[cells])
        middles = _middles(pieces)
        values = _on(cells, signed(cells, middles, any_u).high)
        size = abs(extreme(self.comm, values))
        is_negative = values < -ROUND_OFF * size
        for state in states:
            is_negative |= _on(cells, signed(cells, middles, state[..., cells]).high) < -UNDERSHOOT * size
        if len(data) == 1 and not (coefficient.holds_position or next(iter(data)).ufl_shape):
            for end in (0, 2):  # a lone Function does take its least and its largest value
                is_negative |= _on(cells, signed(cells, middles, any_u, end).high) < -ROUND_OFF * size
        for _ in range(HALVINGS if coefficient.holds_position or coefficient.holds_dial("t") else 0):
            if is_negative.any():
                break
            # With a range of u, a piece can be negative for all of it only if it can be so for one end.
            state = any_u.low if isinstance(any_u, Interval) else any_u
            bounds = _on(cells, signed(cells, _boxes(pieces), state).low).min(axis=0)
            lowest = np.argsort(bounds)[:PIECES]
            lowest = lowest[bounds[lowest] < -ROUND_OFF * size]
            if not len(lowest):
                break
            pieces = _halved(pieces[lowest])
            cells = np.resize(cells[lowest], len(pieces))
            middles = _middles(pieces)
            is_negative = _on(cells, signed(cells, middles, any_u).high) < -ROUND_OFF * size
        if on_any_rank(self.comm, is_negative.any()):
            *x, t = np.hstack(self.comm.allgather(middles[:, is_negative.any(axis=0)][:, :1]))[:, 0]
            where = "x = [" + ", ".join(f"{value:.4g}" for value in x) + "]"
            if coefficient.holds_dial("t"):
                where += f" and t = {t:.4g}"
            raise NotDefinite(NEGATIVE_DIFFUSIVITY.format(where=where))


def _unbounded(shape: tuple[int, ...]) -> Interval:
    return Interval(np.full(shape, -np.inf), np.full(shape, np.inf))

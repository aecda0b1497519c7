"""A transient's forms, as those of one stage: Dt(u) becomes ``shift`` u + ``offset`` + ``initial`` u(0).

So the initial value is data in a form, like any other, and a sudden start is taken weakly.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend import dirichlet, patches
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import MOST_ENTRIES, Draft, FormBuilder, Forms, symbolic
from mlsc_firedrake.forms.expressions import has_time_derivative, is_time_derivative, rewritten, terminals
from mlsc_firedrake.forms.known import Auxiliary
from mlsc_firedrake.forms.parameter_vector import Dial
from mlsc_firedrake.forms.user_methods import ask
from mlsc_firedrake.problem import Problem, Transient

from .readings import Readings, When
from .timeline import Timeline

RUNNING = "mlsc_over_time"  # in the metadata of an integral
SNAPSHOTS = 12  # times at which data are searched for narrow features


@dataclass(frozen=True, kw_only=True)
class StageForms(Forms):
    """The ``goals`` are terms, from which the ``readings`` make the entries of the layout."""

    offset: Auxiliary
    readings: Readings


class TransientFormBuilder(FormBuilder):
    base = Transient
    methods = ("residual", "goal", "boundary_conditions", "deformation", "initial_value")

    def __init__(self, problem: Problem, parameters: Parameters, first: Mesh, field: bool) -> None:
        super().__init__(problem, parameters, first, field)
        self.times = _checked_times(problem)
        end = float(self.times.max())
        self.clock, self._inner_clock = Dial(end / 3, "t"), Dial(0.0, "s")
        self._weights = Dial([16 / end, 0.0, 0.0], "weights")  # the shift, the initial value's, and a lasting zero

    def dial(self, time: float, shift: float, initial: float) -> None:
        self.clock.present[0] = time
        self._weights.present[:2] = shift, initial

    def identity(self) -> list[Any]:
        return [self.times]

    def timeline(self, forms: Forms, varying: bool = False) -> Timeline:
        """With ``varying``, any Constant may hold a copy of y."""
        return Timeline(forms, self.clock, None if varying else self.y, np.unique(self.times))

    def boundary_moves(self, forms: Forms) -> bool:
        return any(t is self.clock for t in terminals(map(dirichlet.boundary_value, forms.bcs)))

    def jacobian_moves(self, forms: Forms) -> bool:
        integrals = expand_derivatives(forms.jacobian()).integrals()
        return any(t is self.clock for t in terminals(integral.integrand() for integral in integrals))

    def snapshots(self, formulas: list[Expr], forms: Forms) -> list[Expr]:
        if not (moving := [f for f in formulas if any(t is self.clock for t in terminals([f]))]):
            return formulas
        times = self.timeline(forms).first_steps().times
        times = np.interp(np.linspace(0.5, len(times) - 1, SNAPSHOTS), np.arange(len(times)), times)
        still = [ufl.replace(formula, {self.clock: fd.Constant(time)}) for formula in moving for time in times]
        return [formula for formula in formulas if all(formula is not other for other in moving)] + still

    def running(self, form: ufl.Form, draft: Draft) -> ufl.Form:
        """Marked for integration over time. Its t is not the goal's own, so it gets another name meanwhile."""
        if any(RUNNING in integral.metadata() for integral in form.integrals()):
            raise InputError("over_time() cannot be nested; weigh the integrand by the time that is left instead")
        inner = ufl.replace(self._ordinary(form, draft), {self.clock: self._inner_clock})
        return ufl.Form([i.reconstruct(metadata={**i.metadata(), RUNNING: True}) for i in inner.integrals()])

    def _ask(self, method: str, *args: Any) -> Any:
        with patches.rewriting_boundary_values(self._boundary_value):
            return ask(self.problem, method, *args, self.y, self.clock)

    def _boundary_value(self, value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return list(map(self._boundary_value, value))
        if isinstance(value, ufl.classes.Expr) and has_time_derivative(value):
            return self._differentiated(value, ())
        return value

    def _differentiated(self, form: ufl.Form | Expr, unknowns: tuple[fd.Function, ...]) -> ufl.Form | Expr:
        """Apply the chain rule, so that ``Dt`` stays on the unknowns alone."""
        from irksome import expand_time_derivatives

        def expanded(node: Expr) -> Expr:  # Irksome would take the variable of a diff for a factor
            is_diff = isinstance(node, ufl.classes.VariableDerivative) and not has_time_derivative(node)
            return expand_derivatives(node) if is_diff else node

        return expand_time_derivatives(rewritten(form, expanded), t=self.clock, timedep_coeffs=unknowns)

    def _written(self, draft: Draft) -> StageForms:
        u, self.clock.was_read = draft.u, False
        start, offset = self._initial_value(u), Auxiliary(u.function_space())
        draft.rate = self._weights[0] * u + offset + self._weights[1] * start
        draft.residual = residual = self._residual(draft)
        if offset not in residual.coefficients():
            raise InputError("residual() has no time derivative; write it as Dt(u), with `from irksome import Dt`")
        (goals, layout), bcs = self._goals(draft), draft.conditions()
        if u.comm.allreduce(int(self.clock.was_read)):
            raise InputError(
                "the forms hold numbers taken from t, but they are written once for all times; keep t symbolic, "
                "without float(t) or Function.interpolate(), and switch with conditional(t < 1, a, b)"
            )
        found = [(n, *term) for n, goal in enumerate(goals) for term in self._terms(goal, u, start, offset)]
        readings = Readings(self.times, layout, [(n, when) for n, when, _ in found])
        terms, layout = [form for *_, form in found], self._with_times(layout)
        return StageForms(u, residual, terms, layout, bcs, start, self._bounds(u), offset=offset, readings=readings)

    def _with_times(self, layout: Layout) -> Layout:
        if layout.size * self.times.size > MOST_ENTRIES:
            raise InputError(f"a goal may have {MOST_ENTRIES:,} entries at all times together; ask for fewer times")
        return Layout(layout.names, tuple(self.times.shape + shape for shape in layout.shapes))

    def _terms(self, goal: ufl.Form, u: fd.Function, start: Expr, offset: Auxiliary) -> list[tuple[When, ufl.Form]]:
        now = ufl.Form([i for i in goal.integrals() if RUNNING not in i.metadata()])
        running = [i for i in goal.integrals() if RUNNING in i.metadata()]
        if any(t is self.clock for t in terminals(i.integrand() for i in running)):
            raise InputError("over_time() cannot be multiplied by t; for an average, divide in derived_goals()")
        plain = [i.reconstruct(metadata={k: v for k, v in i.metadata().items() if k != RUNNING}) for i in running]
        terms = [(When.NOW, now), (When.RUNNING, ufl.replace(ufl.Form(plain), {self._inner_clock: self.clock}))]
        if not now.empty() and self.times.min() == 0:
            if offset in now.coefficients():
                raise InputError("a goal with Dt(u), or a reaction, has no value at t = 0; leave 0 out of times")
            zero = self._weights[2]
            terms.append((When.START, ufl.replace(now, {u: start + zero * u, self.clock: zero})))
        return [(when, form) for when, form in terms if not form.empty()]

    def _ordinary(self, form: ufl.Form, draft: Draft) -> ufl.Form:
        if not has_time_derivative(form := symbolic(form, draft.u)):
            return form

        def as_rate(node: Expr) -> Expr:
            if is_time_derivative(node) and node.ufl_operands[0] is not draft.u:
                raise InputError(
                    "the forms hold a second derivative in time; make the velocity a second unknown w, "
                    "with the equation Dt(u) - w"
                )
            return draft.rate if is_time_derivative(node) else node

        return rewritten(self._differentiated(form, (draft.u,)), as_rate)

    def _initial_value(self, u: fd.Function) -> Expr:
        given = ask(self.problem, "initial_value", u.function_space(), self.y)
        try:
            entries = _entries(0 if given is None else given)
        except (TypeError, ValueError) as error:
            raise InputError(f"initial_value() must return a UFL expression, not {type(given).__name__}") from error
        size = int(np.prod(u.ufl_shape))
        if len(entries) == 1 and isinstance(entries[0], ufl.classes.Zero):
            return ufl.zero(*u.ufl_shape)
        if len(entries) != size:
            raise InputError(f"initial_value() has {len(entries)} components, and u has {size}; give 0 for a pressure")
        if getattr(given, "ufl_shape", None) == u.ufl_shape:
            return given
        return (
            ufl.as_tensor(np.array(entries, dtype=object).reshape(u.ufl_shape).tolist()) if u.ufl_shape else entries[0]
        )


def _entries(value: Any) -> list[Expr]:
    if isinstance(value, (list, tuple, np.ndarray)):
        return [entry for part in value for entry in _entries(part)]
    value = ufl.as_ufl(value)
    if not isinstance(value, ufl.classes.Expr):
        raise TypeError
    return [value[index] if index else value for index in np.ndindex(value.ufl_shape)]


def _checked_times(problem: Any) -> Array:
    try:
        times = np.array(problem.times, dtype=float)
    except (TypeError, ValueError):
        times = np.array(np.nan)
    if not (times.ndim < 2 and times.size and np.isfinite(times).all() and times.min() >= 0 and times.max() > 0):
        raise InputError(
            f"{type(problem).__name__}.times must be the time at which the goal is taken, or a list of such times, "
            f"after the start at 0; it is {problem.times!r}"
        )
    return times

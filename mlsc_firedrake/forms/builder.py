"""The user's forms on one mesh, and the writer that asks for them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from numpy.typing import ArrayLike
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend import dirichlet, dmplex, parloops
from mlsc_firedrake.backend.types import Datum, Expr, Mesh
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.problem import Problem

from .expressions import has_time_derivative, terminals, without_interpolation
from .known import Auxiliary, Known, Lifting
from .members import base_of, defines
from .parameter_vector import Dial, ParameterVector
from .user_methods import FOREIGN_MESH, ask, ask_restricted_space

NO_GOAL = "must be a 0-form, such as u * dx: an integral with no test function, not assembled"
MOST_ENTRIES = 10_000  # of a goal: each is a form to compile
being_written: ContextVar[Draft | None] = ContextVar("being_written", default=None)


@dataclass
class Draft:
    """What is known while the user's methods are called. ``tables`` has the random fields of these forms."""

    builder: FormBuilder
    u: fd.Function
    conditions: Callable[[], list[fd.DirichletBC | fd.EquationBC]]
    residual: ufl.Form | None = None
    tables: dict[Any, Any] = field(default_factory=dict)
    rate: Expr | None = None  # what stands for Dt(u)


@dataclass(frozen=True)
class Forms:
    """``goals`` are the entries of the goal, which has the shape ``layout``."""

    u: fd.Function
    residual: ufl.Form
    goals: list[ufl.Form]
    layout: Layout
    conditions: list[fd.DirichletBC | fd.EquationBC]
    guess: Expr | None
    bounds: tuple[Expr | None, Expr | None] | None = None

    @property
    def bcs(self) -> list[fd.DirichletBC]:
        return [bc for bc in self.conditions if isinstance(bc, fd.DirichletBC)]

    def is_linear(self, form: ufl.Form | None = None) -> bool:
        """In u. Without a form, the question is about the equations."""
        if form is None:
            return len(self.bcs) == len(self.conditions) and self.is_linear(self.residual)
        u = self.u
        return u not in form.coefficients() or u not in expand_derivatives(fd.derivative(form, u)).coefficients()

    def start(self) -> None:
        """Put u where an iteration begins."""
        self.u.zero()
        if self.guess is not None and not isinstance(self.guess, ufl.classes.Zero):
            self._to_guess()

    @cached_property
    def _to_guess(self) -> Callable[[], object]:
        try:
            self.u.interpolate(self.guess)
        except NotImplementedError:  # the element's degrees of freedom cannot be evaluated
            return partial(self.u.project, self.guess)
        is_formula = isinstance(self.guess, ufl.classes.Expr) and not isinstance(self.guess, fd.Function)
        if is_formula and parloops.IS_SUPPORTED and len(self.u.subfunctions) == 1:
            return parloops.interpolator(self.guess, self.u)
        return partial(self.u.interpolate, self.guess)

    def jacobian(self) -> ufl.Form:
        return fd.derivative(self.residual, self.u)

    def integrals(self) -> list[ufl.Integral]:
        return [integral for form in (self.residual, *self.goals) for integral in form.integrals()]

    def expressions(self) -> list[Expr]:
        """Every integrand and every boundary value."""
        return [integral.integrand() for integral in self.integrals()] + list(map(dirichlet.boundary_value, self.bcs))

    def numbers(self) -> list[str]:
        """The literal numbers in the integrals, which are compiled into the kernels."""
        found = terminals(integral.integrand() for integral in self.integrals())
        return sorted(repr(t) for t in found if isinstance(t, ufl.classes.ScalarValue))

    @cached_property
    def _data(self) -> list[Datum]:
        found = (t for t in terminals(self.expressions()) if isinstance(t, Datum) and t is not self.u)
        return sorted((t for t in found if not isinstance(t, Dial)), key=lambda datum: datum.count())

    def known(self) -> list[Known]:
        return [datum for datum in self._data if isinstance(datum, Known)]

    def liftings(self) -> list[Lifting]:
        return [datum for datum in self._data if isinstance(datum, Lifting)]

    def functions(self) -> list[fd.Function]:
        """The user's own that vary in space. They come in the same order on any mesh."""
        own = (d for d in self._data if isinstance(d, fd.Function) and not isinstance(d, (Known, Auxiliary)))
        return [function for function in own if function.ufl_element().family() != "Real"]

    def constants(self) -> list[Datum]:
        return [d for d in self._data if isinstance(d, fd.Constant) or d.ufl_element().family() == "Real"]

    def data(self) -> list[Datum]:
        return self.functions() + self.constants()

    def mapped(self, change: Any) -> Forms:
        """With a change to each form."""
        return replace(self, residual=change(self.residual), goals=list(map(change, self.goals)))


class FormBuilder:
    """Writes a problem's forms on any mesh like ``first``, for the y that it is set to. A ``field`` has no goal."""

    base: type[Problem] = Problem
    methods: tuple[str, ...] = ("residual", "goal", "boundary_conditions", "deformation", "initial_guess")
    least_dofs = 0  # that a mesh must have

    def __init__(self, problem: Problem, parameters: Parameters, first: Mesh, field: bool) -> None:
        if base_of(problem) is not self.base:
            raise InputError(f"this call is for stationary problems; give the {base_of(problem).__name__} to solve")
        self.problem, self.parameters, self.field = problem, parameters, field
        self._overlapping, self.is_truncated = dmplex.overlapping(first), False
        self.y = ParameterVector(parameters.typical(), parameters.keys)

    def set(self, y: ArrayLike, is_truncated: bool = False) -> None:
        """A coarse sample that need only resemble the true one may have its random fields truncated."""
        self.y.present[:], self.is_truncated = y, is_truncated

    def identity(self) -> list[Any]:
        """What a fingerprint must know beside the forms."""
        return []

    def snapshots(self, formulas: list[Expr], forms: Forms) -> list[Expr]:
        """Of data, as functions of the position alone."""
        return formulas

    def deformation(self, mesh: Mesh) -> Expr | None:
        x = fd.SpatialCoordinate(mesh)
        moved = ask(self.problem, "deformation", x, self.y)
        if isinstance(moved, (list, tuple)):
            moved = ufl.as_vector(moved)
        if moved is not None and getattr(moved, "ufl_shape", None) != x.ufl_shape:
            raise InputError(f"deformation() must return a UFL vector of length {len(x)}: the moved position of x")
        return moved

    def forms(self, mesh: Mesh, degree: int, nonzero: bool = False) -> Forms:
        """As the user wrote them, for a u that is zero or holds arbitrary numbers."""
        space, held = ask_restricted_space(self.problem, mesh, degree)
        u = fd.Function(space, name="u")
        for dat in u.dat if nonzero else ():
            dat.data_wo[...] = 2 + np.cos(np.arange(dat.data_ro.size)).reshape(dat.data_ro.shape)
        token = being_written.set(draft := Draft(self, u, lambda: held + self._conditions(u)))
        try:
            forms = self._written(draft)
        finally:
            being_written.reset(token)
        for form in (forms.residual, *forms.goals):
            _check_mesh(form, mesh)
        return forms.mapped(self._counted_once) if self._overlapping else forms

    def _written(self, draft: Draft) -> Forms:
        u = draft.u
        draft.residual = self._residual(draft)
        (goals, layout), bcs = self._goals(draft), draft.conditions()
        guess = ask(self.problem, "initial_guess", u.function_space(), self.y)
        return Forms(u, draft.residual, goals, layout, bcs, guess, self._bounds(u))

    def _ask(self, method: str, *args: Any) -> Any:
        return ask(self.problem, method, *args, self.y)

    def _ordinary(self, form: ufl.Form, draft: Draft) -> ufl.Form:
        """A form of the user's, as one that Firedrake can differentiate and assemble."""
        if has_time_derivative(form):
            raise InputError("the forms hold Dt; derive the problem from mlsc.Transient, and give it times")
        return symbolic(form, draft.u)

    def _counted_once(self, form: ufl.Form) -> ufl.Form:
        """Firedrake adds a term over the whole mesh to each marked one, so twice where two markers overlap."""
        integrals = []
        for integral in form.integrals():
            kind, is_whole = integral.integral_type(), integral.subdomain_id() == "everywhere"
            is_mixed = is_whole and any(i.subdomain_id() != "everywhere" for i in form.integrals_by_type(kind))
            if is_mixed and kind == "interior_facet" and kind in self._overlapping:
                raise InputError(
                    "inner facets bear two markers, which Firedrake miscounts beside a plain dS; give each one"
                )
            integrals.append(
                integral.reconstruct(subdomain_id=dmplex.EVERYWHERE)
                if is_mixed and kind in self._overlapping
                else integral
            )
        return ufl.Form(integrals)

    def _residual(self, draft: Draft) -> ufl.Form:
        residual = self._ask("residual", u := draft.u, fd.TestFunction(u.function_space()))
        if not isinstance(residual, ufl.Form) or len(residual.arguments()) != 1:
            raise InputError(
                "residual() must return one form F that is linear in v and has no TrialFunction, "
                "such as inner(grad(u), grad(v)) * dx - f * v * dx; for a == L return a - L, with u as given"
            )
        residual = self._ordinary(residual, draft)
        if u not in residual.coefficients():
            raise InputError("residual() does not depend on u; write the form with the u that it is given")
        return residual

    def _goals(self, draft: Draft) -> tuple[list[ufl.Form], Layout]:
        if self.field:
            return [], Layout()
        goal = self._ask("goal", draft.u)
        named = goal if isinstance(goal, Mapping) else {"": goal}
        if not (named and all(isinstance(name, str) for name in named)):
            raise InputError("goal() must return a 0-form, a list of them, or a dict from names to those")
        forms, shapes = list[ufl.Form](), []
        for name, part in named.items():
            entries, shape = _flattened(part)
            if not entries or not all(isinstance(f, ufl.Form) and not f.arguments() and not f.empty() for f in entries):
                raise InputError(f"the goal {name!r} {NO_GOAL}" if name else f"the goal {NO_GOAL}")
            if len(forms) + len(entries) > MOST_ENTRIES:
                raise InputError(f"a goal may have {MOST_ENTRIES:,} entries; solve_field gives the whole solution")
            forms += [self._ordinary(form, draft) for form in entries]
            shapes.append(shape)
        return forms, Layout(tuple(named) if isinstance(goal, Mapping) else None, tuple(shapes))

    def _conditions(self, u: fd.Function) -> list[fd.DirichletBC | fd.EquationBC]:
        bcs = self._ask("boundary_conditions", u.function_space()) or []
        bcs = list(bcs) if isinstance(bcs, (list, tuple)) else [bcs]
        if not all(isinstance(bc, (fd.DirichletBC, fd.EquationBC)) for bc in bcs):
            raise InputError(
                "boundary_conditions() must return a list of DirichletBC or EquationBC; write others in the form"
            )
        return [dirichlet.for_unknown(bc, u) for bc in bcs]

    def _bounds(self, u: fd.Function) -> tuple[Expr | None, Expr | None] | None:
        bounds = ask(self.problem, "bounds", u.function_space(), self.y) if defines(self.problem, "bounds") else None
        if bounds is not None and not (isinstance(bounds, (list, tuple)) and len(bounds) == 2):
            raise InputError("bounds() must return a lower and an upper expression, either of which may be None")
        return None if bounds is None or all(bound is None for bound in bounds) else (bounds[0], bounds[1])


def _flattened(part: Any) -> tuple[list[Any], tuple[int, ...]]:
    """The entries of nested lists, and their shape."""
    if not isinstance(part, (list, tuple, np.ndarray)):
        return [part], ()
    rows = [_flattened(row) for row in part]
    if len({shape for _, shape in rows}) > 1:
        raise InputError("the lists in a goal must be of equal length; give each a name in a dict")
    return [entry for entries, _ in rows for entry in entries], (len(rows), *(rows[0][1] if rows else ()))


def symbolic(form: ufl.Form, u: fd.Function) -> ufl.Form:
    """To UFL, ``u.sub(i)`` and ``u.subfunctions`` are other Functions, so a derivative by u would skip them."""
    if any(function is not u for function in form.coefficients()):
        symbols = {}
        for part, symbol in zip(u.subfunctions, ufl.split(u) if len(u.subfunctions) > 1 else [u], strict=True):
            symbols[part] = symbol
            if part.function_space().rank:
                symbols |= {part.sub(i): symbol[index] for i, index in enumerate(np.ndindex(part.ufl_shape))}
        if used := {f: symbols[f] for f in form.coefficients() if f in symbols and f is not u}:
            form = ufl.replace(form, used)
    if form.integrals_by_type("exterior_facet_vert") and not u.function_space().extruded:  # an annulus was
        form = ufl.Form(
            [i.reconstruct(integral_type=i.integral_type().removesuffix("_vert")) for i in form.integrals()]
        )
    return without_interpolation(form, u)


def _check_mesh(form: ufl.Form, mesh: Mesh) -> None:
    found = terminals(integral.integrand() for integral in form.integrals())
    meshes = [part.mesh() for t in found if isinstance(t, fd.Function) for part in t.function_space()]
    meshes += [ufl.domain.extract_unique_domain(t) for t in found if isinstance(t, ufl.classes.GeometricQuantity)]
    if not all(dmplex.is_part_of(other, mesh) for other in (*form.ufl_domains(), *meshes)):
        raise InputError(FOREIGN_MESH)

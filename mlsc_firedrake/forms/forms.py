"""A problem's forms on one mesh, and what can be read off them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.dial import Dial
from mlsc_firedrake.backend.dirichlet import boundary_value
from mlsc_firedrake.backend.types import Datum, Expr
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.formulas.expressions import holds, integrands, nodes_of_type, terminals
from mlsc_firedrake.kernels.interpolation import interpolator

from .known import Auxiliary, KnownFunction, Lifting, PeakMass


@dataclass(frozen=True)
class Forms:
    """The residual F(u; v), the entries J_i(u) of the goal, and the conditions on u."""

    u: fd.Function
    residual: ufl.Form
    goals: list[ufl.Form]
    layout: Layout  # the shape of the goal
    conditions: list[fd.DirichletBC | fd.EquationBC]
    guess: Expr | None
    bounds: tuple[Expr | None, Expr | None] | None = None

    @property
    def bcs(self) -> list[fd.DirichletBC]:
        return [bc for bc in self.conditions if isinstance(bc, fd.DirichletBC)]

    def all_forms(self) -> list[ufl.Form]:
        return [self.residual, *self.goals]

    def mapped(self, change: Callable[[ufl.Form], ufl.Form]) -> Forms:
        """Return these forms with a change made to each."""
        return replace(self, residual=change(self.residual), goals=list(map(change, self.goals)))

    def jacobian(self) -> ufl.Form:
        return fd.derivative(self.residual, self.u)

    def has_linear_equations(self) -> bool:
        return self.bcs == self.conditions and self.is_linear(self.residual)

    def is_linear(self, form: ufl.Form) -> bool:
        """Tell whether a form is affine in u. A term that u switches on has no derivative to show it."""
        if self.u not in form.coefficients():
            return True
        if holds(nodes_of_type(integrands(form.integrals()), ufl.classes.Condition), self.u):
            return False
        derivative = expand_derivatives(fd.derivative(form, self.u))
        return self.u not in derivative.coefficients()

    def set_initial_guess(self) -> None:
        """Put u where an iteration begins."""
        self.u.zero()
        if self.guess is not None and not isinstance(self.guess, ufl.classes.Zero):
            self._interpolate_guess()

    @cached_property
    def _interpolate_guess(self) -> Callable[[], object]:
        try:
            interpolate = interpolator(self.guess, self.u)
            interpolate()
        except NotImplementedError:  # the element's degrees of freedom cannot be evaluated
            return partial(self.u.project, self.guess)
        return interpolate

    def integrals(self) -> list[ufl.Integral]:
        return [integral for form in self.all_forms() for integral in form.integrals()]

    def expressions(self) -> list[Expr]:
        """List every integrand and every boundary value."""
        return [*integrands(self.integrals()), *map(boundary_value, self.bcs)]

    def literals(self) -> list[str]:
        """List the plain numbers in the integrals, which are compiled into the kernels."""
        leaves = terminals(integrands(self.integrals()))
        return sorted(repr(leaf) for leaf in leaves if isinstance(leaf, ufl.classes.ScalarValue))

    @cached_property
    def _inputs(self) -> list[Datum]:
        data = (leaf for leaf in terminals(self.expressions()) if isinstance(leaf, Datum))
        given = (datum for datum in data if datum is not self.u and not isinstance(datum, Dial))
        return sorted(given, key=lambda datum: datum.count())

    def known_functions(self) -> list[KnownFunction]:
        return [datum for datum in self._inputs if isinstance(datum, KnownFunction)]

    def liftings(self) -> list[Lifting]:
        return [datum for datum in self._inputs if isinstance(datum, Lifting)]

    def sensors(self) -> list[KnownFunction]:
        """List the masses of the points at which only the goal takes a value."""
        loads = self.residual.coefficients()
        return [mass for mass in self.known_functions() if mass.support is not None and mass not in loads]

    def peak_masses(self) -> list[PeakMass]:
        return [datum for datum in self._inputs if isinstance(datum, PeakMass)]

    def functions(self) -> list[fd.Function]:
        """List the user's Functions that vary in space. They come in the same order on any mesh."""
        varying = (datum for datum in self._inputs if not _is_constant(datum))
        return [function for function in varying if not isinstance(function, (KnownFunction, Auxiliary))]

    def constants(self) -> list[Datum]:
        """List the user's Constants, and Functions in a Real space."""
        return list(filter(_is_constant, self._inputs))

    def data(self) -> list[Datum]:
        return self.functions() + self.constants()


def _is_constant(datum: Datum) -> bool:
    return isinstance(datum, fd.Constant) or datum.ufl_element().family() == "Real"

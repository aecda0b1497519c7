"""An eigenproblem's two forms, as the one residual stiffness(u, v) - λ mass(u, v)."""

from __future__ import annotations

import numbers
from typing import Any

import firedrake as fd
import ufl
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import Draft, FormBuilder, Forms
from mlsc_firedrake.forms.expressions import terminals
from mlsc_firedrake.forms.parameter_vector import Dial
from mlsc_firedrake.problem import Eigenproblem, Problem

MOST = 200  # eigenvalues


class EigenFormBuilder(FormBuilder):
    base = Eigenproblem
    methods = ("stiffness", "mass", "boundary_conditions", "deformation")

    def __init__(self, problem: Problem, parameters: Parameters, first: Mesh, field: bool) -> None:
        super().__init__(problem, parameters, first, field)
        count: Any = getattr(problem, "count", None)
        if isinstance(count, bool) or not isinstance(count, numbers.Integral) or not 1 <= int(count) <= MOST:
            raise InputError(f"{type(problem).__name__}.count must be a whole number from 1 to {MOST}, not {count!r}")
        self.count, self.eigenvalue = int(count), Dial(-1.0, "lambda")
        self.least_dofs = 4 * self.count + 16

    def parts(self, forms: Forms) -> tuple[ufl.Form, ufl.Form]:
        """Of the residual. With an eigenvalue of -1, they are the stiffness and the mass."""
        found: tuple[list[ufl.Integral], list[ufl.Integral]] = [], []
        for integral in forms.residual.integrals():
            found[any(terminal is self.eigenvalue for terminal in terminals([integral.integrand()]))].append(integral)
        return ufl.Form(found[0]), ufl.Form(found[1])

    def _written(self, draft: Draft) -> Forms:
        residual = self._bilinear("stiffness", draft) - self.eigenvalue * self._bilinear("mass", draft)
        layout = Layout(None, ((self.count,) if self.count > 1 else (),))
        forms = Forms(draft.u, residual, [], layout, draft.conditions(), None)
        if len(forms.bcs) < len(forms.conditions):
            raise InputError("an Eigenproblem takes no EquationBC")
        return forms

    def _bilinear(self, method: str, draft: Draft) -> ufl.Form:
        trial, test = fd.TrialFunction(space := draft.u.function_space()), fd.TestFunction(space)
        form = self._ask(method, trial, test)
        try:
            if not isinstance(form, ufl.Form) or form.arguments() != (test, trial):
                raise ArityMismatch
            check_form_arity(remove_complex_nodes(ufl.algorithms.expand_derivatives(form)), (test, trial))
        except ArityMismatch as error:
            raise InputError(
                f"{method}() must return a form in which each term is linear in u and in v, such as inner(u, v) * dx"
            ) from error
        return self._ordinary(ufl.replace(form, {trial: draft.u}), draft)


def refuse_boundary_values(is_zero: bool) -> None:
    if not is_zero:
        raise InputError("an Eigenproblem's DirichletBC must have the value 0, since a mode has no scale")

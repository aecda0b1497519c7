"""Which degrees the user's function space and quadrature allow."""

from __future__ import annotations

import numpy as np
import ufl

from mlsc_firedrake.backend.elements import elements
from mlsc_firedrake.backend.types import Mesh, Space
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.formulas.expressions import holds, nodes_of_type
from mlsc_firedrake.problem import Problem

from .builder import FormBuilder
from .forms import Forms
from .quadrature import users_rule_degree
from .user_methods import ask_space

USUAL_DEGREES = (2, 3, 4, 5, 1)  # a script is taken to have had the first of these for which there is a space


def space_or_none(problem: Problem, mesh: Mesh, degree: int) -> Space | None:
    try:
        return ask_space(problem, mesh, degree)
    except InputError:
        return None


def too_low_rule(forms: Forms, space: Space) -> int | None:
    """Return the degree of a quadrature rule of the user's that leaves modes of the space without stiffness.

    Gradients of degree p need a rule of degree 2 p - 2 on a simplex (Ciarlet, 1978), and of 2 p on a box.
    """
    degree = max(np.max(element.embedded_superdegree) for element in elements(space))
    for integral in forms.residual.integrals_by_type("cell"):
        rule = users_rule_degree(integral)
        needed = 2 * degree - 2 * integral.ufl_domain().ufl_cell().is_simplex
        if rule is None or np.min(rule) >= needed:
            continue
        if holds(nodes_of_type([integral.integrand()], ufl.classes.Derivative), forms.u):
            return int(np.min(rule))
    return None


def users_degree(builder: FormBuilder, mesh: Mesh) -> int:
    """Return the degree that the user's own script would have had."""

    def has_space(degree: int) -> bool:
        return space_or_none(builder.problem, mesh, degree) is not None

    degree = next(filter(has_space, USUAL_DEGREES), USUAL_DEGREES[0])
    forms = builder.forms(mesh, degree, builder.parameters.typical())
    if too_low_rule(forms, forms.u.function_space()) is not None and has_space(1):
        return 1
    return degree

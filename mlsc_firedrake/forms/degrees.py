"""Which degrees the user's space and quadrature allow."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np
import ufl
from ufl.corealg.traversal import unique_pre_traversal

from mlsc_firedrake.backend.elements import elements
from mlsc_firedrake.backend.types import Mesh, Space
from mlsc_firedrake.errors import InputError

from .builder import FormBuilder, Forms
from .expressions import terminals
from .quadrature import own_degree
from .user_methods import ask_space

USUAL = (2, 3, 4, 5, 1)  # the first of these for which the user's method gives a space is taken for the owner's


def outgrown_rule(forms: Forms, space: Callable[[], Space]) -> int | None:
    """The degree of a rule of the user's that leaves modes of the space without stiffness, if there is one.

    Gradients of degree p need a rule of degree 2 p - 2 on a simplex (Ciarlet, 1978), and of 2 p on a box.
    """
    for integral in forms.residual.integrals_by_type("cell"):
        if (rule := own_degree(integral)) is None:
            continue
        degree = max(int(np.max(element.embedded_superdegree)) for element in elements(space()))
        slopes = [
            node for node in unique_pre_traversal(integral.integrand()) if isinstance(node, ufl.classes.Derivative)
        ]
        needed = 2 * degree - 2 * integral.ufl_domain().ufl_cell().is_simplex
        if np.min(rule) < needed and any(t is forms.u for t in terminals(slopes)):
            return int(np.min(rule))
    return None


def users_degree(builder: FormBuilder, mesh: Mesh) -> int:
    """The degree that a script would have had."""

    def has_space(degree: int) -> bool:
        with suppress(InputError):
            return ask_space(builder.problem, mesh, degree) is not None
        return False

    degree = next(filter(has_space, USUAL), USUAL[0])
    forms = builder.forms(mesh, degree)
    return 1 if outgrown_rule(forms, forms.u.function_space) is not None and has_space(1) else degree

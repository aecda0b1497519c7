"""Which equation of a system balances the flux of an unknown."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import split_form
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from .expressions import integrands, nodes_of_type


def balancing_place(residual: ufl.Form, u: fd.Function, place: tuple[int, ...]) -> tuple[int, ...]:
    """Return the entry of the test function whose equation holds the flux of this entry of u.

    It is the same entry, unless that equation has no flux at all. So in the system Dt(u) = w, Dt(w) = div(grad(u)),
    the force on a support of u stands in the equation of w.
    """
    parts = list(u.function_space())
    if len(parts) == 1:
        return place
    starts = np.cumsum([0] + [part.value_size for part in parts])
    own = int(np.searchsorted(starts, place[0], side="right")) - 1
    jacobian = expand_derivatives(fd.derivative(residual, u))
    blocks = {indices: _differentiated_arguments(block) for indices, block in split_form(jacobian)}
    if any(0 in numbers for (row, _), numbers in blocks.items() if row == own):
        return place
    rows = (row for (row, column), numbers in blocks.items() if column == own and numbers == {0, 1})
    other = next((row for row in rows if parts[row].value_shape == parts[own].value_shape), own)
    return (int(place[0] - starts[own] + starts[other]),)


def _differentiated_arguments(form: ufl.Form) -> set[int]:
    """Return the numbers of the arguments that stand under a gradient: 0 for the test function, 1 for the trial."""
    if form.empty():
        return set()
    gradients = nodes_of_type(integrands(expand_derivatives(form).integrals()), c.Grad)
    return {argument.number() for argument in nodes_of_type(gradients, c.Argument)}

"""The principal part of a second-order operator: its conductivity, diffusivity or stiffness."""

from __future__ import annotations

import firedrake as fd
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.types import Expr

from .expressions import nodes_of_type


def principal_part(residual: ufl.Form, u: fd.Function, gradient: Expr) -> ufl.Form:
    """Return the 0-form of A(x, u) G : G over the cells, for a ``gradient`` G with the shape of grad(u).

    A is what multiplies the gradients of both the trial and the test function in the Jacobian. So for
    k inner(grad(u), grad(v)) the integrand is k |G|². Each integral keeps its subdomain.
    """
    jacobian = expand_derivatives(fd.derivative(ufl.Form(residual.integrals_by_type("cell")), u))
    values: dict[Expr, Expr] = {}
    for argument in jacobian.arguments():
        first = c.Grad(argument)
        second = c.Grad(first)
        values |= {argument: ufl.zero(argument.ufl_shape), first: gradient, second: ufl.zero(second.ufl_shape)}
    integrals = ufl.replace(jacobian, values).integrals()
    return ufl.Form([integral for integral in integrals if not nodes_of_type([integral.integrand()], c.Argument)])

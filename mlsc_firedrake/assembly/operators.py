"""The forms on one mesh as numbers and vectors, for the present y, u and z."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend import parloops
from mlsc_firedrake.backend.elements import CellView
from mlsc_firedrake.backend.kernels import Assembly, Compiled
from mlsc_firedrake.backend.types import Mesh, Space, Vector
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, total
from mlsc_firedrake.forms import quadrature
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.forms.expressions import at_zero

from .stand_ins import StandIns


class Operators:
    """With F the residual and J a weighted sum of the goal's entries. A result is valid until the same next call.

    The Lagrangian J(u) - F(u; z) is stationary at the solution, so its change measures any other error.
    """

    def __init__(
        self, forms: Forms, mesh: Mesh, stand_ins: StandIns, check_degree: int | None, compiled: dict[Any, Compiled]
    ) -> None:
        self.forms, self.mesh, self.stand_ins, self.check_degree = forms, mesh, stand_ins, check_degree
        self.u, self.space = forms.u, forms.u.function_space()
        self.z, self._sum = fd.Function(self.space, name="z"), fd.Cofunction(self.space.dual())
        self._compiled = compiled
        self.of_residual, self.of_goals = self.assembly(forms.residual), list(map(self.assembly, forms.goals))

    def assembly(self, form: ufl.Form) -> Assembly:
        """For this form, and those derived from it."""
        own, for_check = parloops.form_inputs(form), self.stand_ins.for_check
        checks = [for_check[datum] for datum in own if isinstance(datum, fd.Function) and datum in for_check]
        roles = tuple((datum is self.u, getattr(datum, "support", None) is None) for datum in own)
        # The same form has another check rule once reduced quadrature has been given up.
        key = (form.signature(), roles, len(checks), self.check_degree, self.space.ufl_element())
        return Assembly(self.mesh, [self.z, self.u, *own, *checks], self._compiled.setdefault(key, {}))

    @cached_property
    def cells(self) -> CellView:
        return CellView(self.space, self.mesh.cell_set.size)

    @cached_property
    def cell_space(self) -> Space:
        return fd.FunctionSpace(self.mesh, "DG", 0)

    def values(self) -> Array:
        return np.array([self.value(n) for n in range(len(self.of_goals))])

    def value(self, n: int) -> float:
        return self.of_goals[n].scalar("value", partial(self._goal, n))

    def residual(self) -> fd.Cofunction:
        return self.of_residual.vector("residual", lambda: self.forms.residual, self.space)

    def load(self) -> fd.Cofunction:
        """F(0; v), by a kernel without the terms in u."""
        return self.of_residual.vector("load", lambda: at_zero(self.forms.residual, self.u), self.space)

    def checked_residual(self) -> fd.Cofunction:
        self.stand_ins.fill(check=True)
        return self.of_residual.vector("checked residual", lambda: self._checked(self.forms.residual), self.space)

    def tangent(self) -> fd.Cofunction:
        """F'(u; z, v): the Jacobian times z."""
        return self.of_residual.vector(
            "tangent", lambda: fd.derivative(self.forms.residual, self.u, self.z), self.space
        )

    def goal_derivative(self, weights: Array, by: fd.Function | None = None) -> fd.Cofunction:
        """J'(u; w), or the derivative ``by`` the one other Function of that space which the forms may hold."""
        used = np.flatnonzero(weights)
        slopes = (weights[n] * flat(self._slope(self.of_goals[n], partial(self._goal, n), by)) for n in used)
        assign(self._sum, total(slopes) if len(used) else np.zeros_like(flat(self._sum)))
        return self._sum

    def adjoint(self, by: fd.Function | None = None) -> fd.Cofunction:
        """F'(u; w, z), or likewise."""
        return self._slope(self.of_residual, self._weighted_residual, by)

    def dual_residual(self, weights: Array) -> fd.Cofunction:
        """J'(u; w) - F'(u; w, z). At Dirichlet nodes it is the goal's sensitivity to the data."""
        assign(self._sum, flat(self.goal_derivative(weights)) - flat(self.adjoint()))
        return self._sum

    def weighted_residuals(self, check: bool = False) -> Array:
        """F(u; z) on each cell, by the ordinary rule or by the check rule."""
        return self._by_cell(self.of_residual, self._weighted_residual, check)

    def lagrangians(self, weights: Array, check: bool = False) -> Array:
        """On each cell."""
        found = -self.weighted_residuals(check)
        for n in np.flatnonzero(weights):
            found += weights[n] * self._by_cell(self.of_goals[n], partial(self._goal, n), check)
        return found

    def dot(self, left: Vector, right: Vector) -> float:
        """The sum of the products of two vectors' entries, over all ranks."""
        comm, parts = self.mesh.comm, enumerate(zip(left.dat, right.dat, strict=True))
        # Every rank has a copy of a Real part.
        return float(
            comm.allreduce(
                sum(np.vdot(a.data_ro, b.data_ro) for i, (a, b) in parts if i in self.cells.maps or not comm.rank)
            )
        )

    def _by_cell(self, assembly: Assembly, functional: Callable[[], ufl.Form], check: bool) -> Array:
        def derive() -> ufl.Form:
            form = quadrature.by_cell(functional(), fd.TestFunction(self.cell_space))
            return self._checked(form) if check else form

        return assembly.vector("checked by cell" if check else "by cell", derive, self.cell_space).dat.data_ro

    def _goal(self, n: int | np.integer) -> ufl.Form:
        return self.forms.goals[n]

    def _checked(self, form: ufl.Form) -> ufl.Form:
        return self.stand_ins.checked(form, self.check_degree)

    def _weighted_residual(self) -> ufl.Form:
        return ufl.replace(self.forms.residual, {self.forms.residual.arguments()[0]: self.z})

    def _slope(self, assembly: Assembly, functional: Callable[[], ufl.Form], by: fd.Function | None) -> fd.Cofunction:
        def derive() -> ufl.Form:
            form, variable = functional(), self.u if by is None else by
            return fd.derivative(form, variable) if variable in form.coefficients() else ufl.Form([])

        return assembly.vector("derivative" if by is None else "other derivative", derive, self.space)

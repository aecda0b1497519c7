"""SOLVE: the primal and dual problems on one mesh, with everything kept that does not depend on y."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
import ufl

from ..errors import SampleError
from ..sample import Array
from . import internals, quadrature
from .assembly import Assembly, Derive
from .boundary import Boundary
from .details import CellView
from .geometry import Geometry
from .linear import SINGULAR, LinearSolver
from .matrices import matrix_assembler
from .meshes import NestedMesh
from .newton import Newton
from .variational import VariationalSolvers

if TYPE_CHECKING:
    from .model import Model


class Discretisation:
    """The problem on one mesh at one degree. Solving it for another y repeats no symbolic work."""

    def __init__(self, model: Model, mesh: NestedMesh, degree: int, geometry: Geometry | None = None) -> None:
        self.model, self.mesh, self.degree = model, mesh, degree
        self.geometry = geometry or Geometry(model.problem, mesh, model.y, model.geometry_degree)
        self.forms = model.forms(self.geometry.mesh, degree)
        self.u, self.space, self.comm = self.forms.u, self.forms.u.function_space(), model.comm
        self.z = fd.Function(self.space, name="z")
        written = (self.forms.residual, *self.forms.goals)
        self.assembly = Assembly(
            self.geometry.mesh,
            [self.z, *(thing for form in written for thing in internals.form_inputs(form))],
            model.compiled.setdefault(tuple(form.signature() for form in written), {}),
        )
        self.boundary = Boundary(self.space, self.forms.bcs)
        self.is_factored = False  # for the present y and u
        self._right = fd.Cofunction(self.space.dual())
        self._variational = VariationalSolvers(model, mesh, self.forms, self._right)

    @cached_property
    def residual(self) -> Callable[[], Any]:
        return self.assembly.vector("residual", lambda: self.forms.residual, self.space)

    @cached_property
    def goals(self) -> list[Callable[[], float]]:
        return [self.assembly.scalar(f"goal {n}", partial(self._goal, n)) for n in range(len(self.forms.goals))]

    @cached_property
    def cells(self) -> CellView:
        return CellView(self.space, self.geometry.mesh.cell_set.size)

    @cached_property
    def matrix(self) -> Callable[[], Any]:
        return self.matrix_on(self.boundary.free)

    def matrix_on(self, mask: Any) -> Callable[[], Any]:
        """For the Jacobian among the dofs where the Function ``mask`` is nonzero, as a PETSc matrix."""
        return matrix_assembler(self.assembly, self.forms.jacobian, mask)

    @cached_property
    def linear_solver(self) -> LinearSolver:
        hierarchy = self.mesh if self.model.settings.linear_solver == "multigrid" else None
        return LinearSolver(self.matrix, self.space, self.model.definite, hierarchy)

    @cached_property
    def newton(self) -> Newton:
        return Newton(self)

    def solve(self) -> None:
        """Find u for the present y."""
        self.geometry.move()
        self.is_factored = False
        if self.model.uses_firedrake_solvers:
            self._variational.solve()
        elif self.model.linear:
            self._solve_linear()
        else:
            self.newton.solve()
        if self.comm.allreduce(sum(not np.isfinite(dat.data_ro).all() for dat in self.u.dat)):
            raise SampleError("the solution is NaN or infinite; look for a root, logarithm or division in the forms")

    def _solve_linear(self) -> None:
        for dat in self.u.dat:
            dat.data_wo[...] = 0
        self.impose_boundary_values()
        self.solve_linearised(self.residual(), self.z)
        for u, step in zip(self.u.dat, self.z.dat, strict=True):
            u.data[...] -= step.data_ro
        # A factorisation may survive a singular matrix by round-off, but the equations then stay unsolved.
        load = self.dot(self._right, self._right)
        self._keep_free(self.residual())
        if self.dot(self._right, self._right) > 1e-4 * load > 0:
            raise SampleError(SINGULAR)

    def impose_boundary_values(self) -> None:
        if self.model.has_boundary_data:
            self.boundary.impose(self.u)

    def solve_linearised(self, right: Any, solution: Any, transpose: bool = False) -> None:
        """Solve with the Jacobian at u, or with its transpose, and zero Dirichlet values."""
        self._keep_free(right)
        if self.model.uses_firedrake_solvers:
            self._variational.solve_linearised(solution, transpose)
            return
        if not self.is_factored:
            self.linear_solver.update()
            self.is_factored = True
        self.linear_solver.solve(self._right, solution, transpose)

    def _keep_free(self, vector: Any) -> None:
        for target, source, free in zip(self._right.dat, vector.dat, self.boundary.free.dat, strict=True):
            target.data_wo[...] = np.where(free.data_ro, source.data_ro, 0)

    def solve_dual(self, goal: int) -> Any:
        """Find z with F'(u; w, z) = J'(u; w) for all w, and return J'(u)."""
        source = self.goal_derivatives[goal]()
        self.solve_linearised(source, self.z, transpose=True)
        return source

    def values(self) -> Array:
        return np.array([goal() for goal in self.goals], dtype=float)

    @cached_property
    def goal_derivatives(self) -> list[Callable[[], Any]]:
        return self._derivatives("goal", self._goal)

    @cached_property
    def dual_residuals(self) -> list[Callable[[], Any]]:
        """For each goal, J'(u; w) - F'(u; w, z). At Dirichlet nodes it is the goal's sensitivity to the data."""
        return self._derivatives("lagrangian", self._lagrangian)

    @cached_property
    def checked_lagrangians(self) -> list[tuple[Callable[[], Any], Callable[[], Any]]]:
        """For each goal, the Lagrangian of each cell: by the ordinary rule and by the check rule."""
        pairs, cells = [], self.cell_space
        for n in range(len(self.forms.goals)):
            name, derive = f"lagrangian {n} by cell", partial(self.by_cell, partial(self._lagrangian, n))
            pairs.append((self.assembly.vector(name, derive, cells), self._checked(name, derive, cells)))
        return pairs

    @cached_property
    def checked_residual(self) -> Callable[[], Any]:
        return self._checked("residual", lambda: self.forms.residual, self.space)

    @cached_property
    def cell_space(self) -> Any:
        return fd.FunctionSpace(self.geometry.mesh, "DG", 0)

    def by_cell(self, functional: Derive) -> Any:
        """A 0-form split over the cells, as a 1-form on ``cell_space``."""
        return quadrature.by_cell(functional(), fd.TestFunction(self.cell_space))

    def weighted_residual(self) -> Any:
        """The form F(u; z)."""
        return ufl.replace(self.forms.residual, {self.forms.residual.arguments()[0]: self.z})

    def _goal(self, goal: int) -> Any:
        return self.forms.goals[goal]

    def _lagrangian(self, goal: int) -> Any:
        """J(u) - F(u; z), which is stationary at the solution: its change measures any other error."""
        return self.forms.goals[goal] - self.weighted_residual()

    def _checked(self, name: str, derive: Derive, space: Any) -> Callable[[], Any]:
        degree = self.model.check_degree
        return self.assembly.vector(f"checked {name}", lambda: quadrature.with_check_rule(derive(), degree), space)

    def _derivatives(self, name: str, functional: Callable[[int], Any]) -> list[Callable[[], Any]]:
        def derive(goal: int) -> Any:
            form = functional(goal)
            return fd.derivative(form, self.u) if self.u in form.coefficients() else ufl.Form([])

        goals = range(len(self.forms.goals))
        return [self.assembly.vector(f"derivative of {name} {n}", partial(derive, n), self.space) for n in goals]

    def dot(self, left: Any, right: Any) -> float:
        """The sum of the products of two vectors' entries, over all ranks."""
        parts = enumerate(zip(left.dat, right.dat, strict=True))  # every rank has a copy of a Real part
        local = sum(np.vdot(a.data_ro, b.data_ro) for i, (a, b) in parts if i in self.cells.maps or not self.comm.rank)
        return float(self.comm.allreduce(local))

"""Firedrake's own solvers, kept between samples: for Real spaces and ``solver_parameters``."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING, Any

import firedrake as fd
import petsctools

from ..errors import SampleError
from . import multigrid, newton
from .forms import Forms
from .meshes import NestedMesh

if TYPE_CHECKING:
    from .model import Model


class VariationalSolvers:
    """``right`` is the Cofunction that holds the right-hand side of the linearised problems."""

    def __init__(self, model: Model, mesh: NestedMesh, forms: Forms, right: Any) -> None:
        self.model, self.mesh, self.forms, self.right = model, mesh, forms, right
        self.u, self.space = forms.u, forms.u.function_space()

    def solve(self) -> None:
        """Find u, from the initial guess or from zero."""
        given = self.model.solver_parameters
        fixed = self.model.linear or "snes_linesearch_type" in given or "snes_type" in given
        for search in [None] if fixed else newton.LINE_SEARCHES:
            self.forms.start()
            if search:
                self._primal_solver.snes.getLineSearch().setType(search)
            try:
                self._run(self._primal_solver, "the solve" if self.model.linear else "Newton's method")
                return
            except SampleError:
                if search in (None, newton.LINE_SEARCHES[-1]):
                    raise

    def solve_linearised(self, solution: Any, transpose: bool) -> None:
        """Solve for the present ``right``."""
        solver, result = self._adjoint_solver if transpose else self._tangent_solver
        result.zero()
        self._run(solver, "the dual solve")
        solution.assign(result)

    def _run(self, solver: Any, what: str) -> None:
        try:
            solver.solve()
        except fd.ConvergenceError as error:
            reason = str(error).split()[-1]
            remedy = "check solver_parameters" if self.model.linear else "give initial_guess() or solver_parameters"
            raise newton.not_converged(what, reason, remedy) from error

    @cached_property
    def _primal_solver(self) -> Any:
        problem = fd.NonlinearVariationalProblem(self.forms.residual, self.u, bcs=self.forms.bcs)
        defaults = {"snes_type": "ksponly"} if self.model.linear else newton.OPTIONS
        # As in ``Newton``, the first step lifts the boundary values.
        return self._solver(problem, {**defaults, **self.model.solver_parameters}, pre_apply_bcs=False)

    @cached_property
    def _adjoint_solver(self) -> tuple[Any, Any]:
        return self._linearised(fd.adjoint(self.forms.jacobian()))

    @cached_property
    def _tangent_solver(self) -> tuple[Any, Any]:
        return self._linearised(self.forms.jacobian())

    def _linearised(self, operator: Any) -> tuple[Any, Any]:
        result = fd.Function(self.space)
        problem = fd.LinearVariationalProblem(operator, self.right, result, bcs=fd.homogenize(self.forms.bcs))
        linear = {key: value for key, value in self.model.solver_parameters.items() if not key.startswith("snes")}
        return self._solver(problem, {**linear, "snes_type": "ksponly"}), result

    def _solver(self, problem: Any, parameters: dict[str, Any], pre_apply_bcs: bool = True) -> Any:
        use_multigrid = parameters.get("pc_type") == "mg"
        if use_multigrid:
            smoothers = {} if any(key.startswith("mg_") for key in parameters) else multigrid.OPTIONS
            parameters = {"ksp_rtol": 1e-11, **smoothers, **parameters, "pc_mg_galerkin": "both"}
        solver = fd.NonlinearVariationalSolver(
            problem, solver_parameters=parameters, options_prefix="mlsc_", pre_apply_bcs=pre_apply_bcs
        )
        if use_multigrid:
            solver.snes.ksp.pc.setDM(fd.PETSc.DMShell().create(comm=self.space.comm))
            multigrid.install(solver.snes.ksp, self.mesh, self.space)
            with petsctools.inserted_options(parameters=solver.parameters, options_prefix="mlsc_"):
                solver.snes.ksp.pc.setFromOptions()
        return solver

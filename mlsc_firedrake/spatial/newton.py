"""Newton's method: PETSc's SNES on a discretisation's kept assemblers and kept factorisation."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..errors import SampleError

if TYPE_CHECKING:
    from .discretisation import Discretisation

OPTIONS = {"snes_rtol": 1e-10, "snes_stol": 1e-10, "snes_atol": 1e-30, "snes_max_it": 50}
LINE_SEARCHES = ("bt", "nleqerr", "basic")  # tried in turn
REASONS = {number: name for name, number in vars(PETSc.SNES.ConvergedReason).items() if isinstance(number, int)}


def not_converged(what: str, reason: str, remedy: str = "give initial_guess() or solver_parameters") -> SampleError:
    return SampleError(f"{what} did not converge ({reason}); if a solution exists here, {remedy}")


class Newton:
    """The first step lifts the boundary values. Set beforehand, they would be a steep layer."""

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.data = problem, fd.Function(problem.space)
        with problem.boundary.free.dat.vec_ro as free:
            self.fixed = free.array_r == 0
        forms = problem.forms
        self.lifting = problem.assembly.vector(
            "lifting", lambda: fd.derivative(forms.residual, forms.u, problem.z), problem.space
        )

    def solve(self) -> None:
        """Find u for the present y, from the initial guess or from zero."""
        self.problem.boundary.impose(self.data)
        for search in LINE_SEARCHES:
            if (reason := self._attempt(search)) > 0:
                return
        raise not_converged("Newton's method", REASONS[reason])

    def _attempt(self, search: str) -> int:
        problem = self.problem
        problem.forms.start()
        with problem.u.dat.vec_ro as start:
            x = start.copy()
        snes = PETSc.SNES().create(comm=problem.comm)
        snes.setTolerances(**{name.removeprefix("snes_"): value for name, value in OPTIONS.items()})
        snes.setFunction(self._residual, x.duplicate())
        snes.setJacobian(self._jacobian, problem.matrix())
        snes.ksp.setType("preonly")  # a SNES resets the KSP that it holds, so the kept one stays outside
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        snes.getLineSearch().setType(search)
        try:
            snes.solve(None, x)
            self._adopt(x)
            return int(snes.getConvergedReason())
        except SampleError:
            return int(PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE)
        finally:
            snes.destroy()

    def apply(self, _: Any, right: Any, step: Any) -> None:
        """PETSc calls this to solve with the Jacobian."""
        self.problem.linear_solver.ksp.solve(right, step)

    def _adopt(self, x: Any) -> None:
        with self.problem.u.dat.vec_wo as u:
            x.copy(u)

    def _residual(self, _: Any, x: Any, result: Any) -> None:
        """F(u) - F'(u) e at the free dofs and e at the others, where e is what u lacks of its boundary values."""
        problem = self.problem
        self._adopt(x)
        with self.data.dat.vec_ro as data:
            gap = np.where(self.fixed, x.array_r - data.array_r, 0)
        with problem.residual().dat.vec_ro as residual:
            values = residual.array_r.copy()
        if problem.comm.allreduce(int(gap.any())):
            with problem.z.dat.vec_wo as z:
                z.array_w = gap
            with self.lifting().dat.vec_ro as lifting:
                values -= lifting.array_r
        result.array_w = np.where(self.fixed, gap, values)

    def _jacobian(self, _: Any, x: Any, *matrices: Any) -> None:
        self._adopt(x)
        self.problem.linear_solver.update()

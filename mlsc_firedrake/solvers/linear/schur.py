"""A Real space's dense rows fit no sparse matrix, so Firedrake's own solver eliminates them by a Schur complement."""

from __future__ import annotations

from typing import Any

import firedrake as fd

from mlsc_firedrake.backend.elements import elements
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import SampleError

from .direct import LinearSolver, System


def has_real_part(space: Space) -> bool:
    return any(element.family() == "Real" for element in elements(space))


def _options(space: Space) -> dict[str, Any]:
    is_real = [element.family() == "Real" for element in elements(space)]
    return {
        "snes_type": "ksponly",
        "mat_type": "matfree",
        "ksp_type": "fgmres",
        "ksp_rtol": 1e-11,
        "pc_type": "fieldsplit",
        "pc_fieldsplit_type": "schur",
        "pc_fieldsplit_0_fields": ",".join(str(i) for i, real in enumerate(is_real) if not real),
        "pc_fieldsplit_1_fields": ",".join(str(i) for i, real in enumerate(is_real) if real),
        "fieldsplit_0_ksp_type": "preonly",
        "fieldsplit_0_pc_type": "python",
        "fieldsplit_0_pc_python_type": "firedrake.AssembledPC",
        "fieldsplit_0_assembled_pc_type": "lu",
        "fieldsplit_0_assembled_pc_factor_mat_solver_type": "mumps",
        "fieldsplit_1_pc_type": "none",
    }


class Schur(LinearSolver):
    """Firedrake assembles at every solve, so the state that ``update`` saw is put back for it."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        space = system.operators.space
        self.right, self.result = fd.Cofunction(space.dual()), fd.Function(space)
        self.solvers: dict[bool, fd.NonlinearVariationalSolver] = {}

    def update(self) -> None:
        self.state = flat(self.system.operators.u)

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if transpose not in self.solvers:
            self.solvers[transpose] = self._solver(transpose)
        assign(self.right, right)
        self.result.zero()
        present = flat(u := self.system.operators.u)
        assign(u, self.state)
        try:
            self.solvers[transpose].solve()
        except fd.ConvergenceError as error:
            reason = str(error).split()[-1]
            raise SampleError(f"the linear solve did not converge ({reason}); is the system singular?") from error
        finally:
            assign(u, present)
        return flat(self.result)

    def _solver(self, transpose: bool) -> fd.NonlinearVariationalSolver:
        forms, space = self.system.operators.forms, self.system.operators.space
        operator = fd.adjoint(forms.jacobian()) if transpose else forms.jacobian()
        problem = fd.LinearVariationalProblem(operator, self.right, self.result, bcs=fd.homogenize(forms.bcs))
        return fd.NonlinearVariationalSolver(problem, solver_parameters=_options(space), options_prefix="mlsc_")

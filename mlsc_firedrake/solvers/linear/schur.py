"""A Real space's dense rows fit no sparse matrix, so Firedrake's own solver eliminates them by a Schur complement."""

from __future__ import annotations

from typing import Any

import firedrake as fd

from mlsc_firedrake.backend.elements import elements
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import SampleError

from .direct import OPTIONS_PREFIX, LinearSolver, System

OPTIONS = {  # the Real parts are field 1, and all others field 0
    "mat_type": "matfree",
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-11,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0_ksp_type": "preonly",
    "fieldsplit_0_pc_type": "python",
    "fieldsplit_0_pc_python_type": "firedrake.AssembledPC",
    "fieldsplit_0_assembled_pc_type": "lu",
    "fieldsplit_0_assembled_pc_factor_mat_solver_type": "mumps",
    # That field may float. A pivot of round-off is replaced, which the outer iteration makes up for.
    "fieldsplit_0_assembled_mat_mumps_cntl_4": 1e-9,  # static pivoting, on the scaled matrix
    "fieldsplit_1_pc_type": "none",
}


def has_real_part(space: Space) -> bool:
    """Tell whether a part of the space is a single number for the whole domain."""
    return any(element.family() == "Real" for element in elements(space))


def _parts(space: Space, *, real: bool) -> str:
    """List for PETSc the parts that are Real, or those that are not."""
    return ",".join(str(n) for n, part in enumerate(space) if has_real_part(part) == real)


def schur_options(space: Space) -> dict[str, Any]:
    """Return the options of Firedrake's linear solver for a space that has Real parts beside others."""
    return OPTIONS | {f"pc_fieldsplit_{int(real)}_fields": _parts(space, real=real) for real in (False, True)}


class Schur(LinearSolver):
    """Solves through Firedrake, which assembles at every solve. So the u that ``update`` saw is put back for it."""

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.u = system.operators.u
        self.right = fd.Cofunction(system.space.dual())
        self.result = fd.Function(system.space)
        self.solvers: dict[bool, fd.NonlinearVariationalSolver] = {}  # by whether they are for the transpose

    def update(self) -> None:
        self.linearised_at = flat(self.u)

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if transpose not in self.solvers:
            self.solvers[transpose] = self._solver(transpose)
        assign(self.right, right)
        self.result.zero()
        present = flat(self.u)
        assign(self.u, self.linearised_at)
        try:
            self.solvers[transpose].solve()
        except fd.ConvergenceError as error:
            reason = str(error).split()[-1]
            raise SampleError(f"the linear solve did not converge ({reason}); is the system singular?") from error
        finally:
            assign(self.u, present)
        return flat(self.result)

    def _solver(self, transpose: bool) -> fd.NonlinearVariationalSolver:
        """Make Firedrake's solver for the Jacobian or its transpose."""
        forms = self.system.operators.forms
        space = self.system.space
        operator = forms.jacobian()
        if transpose:
            operator = fd.adjoint(operator)
        problem = fd.LinearVariationalProblem(operator, self.right, self.result, bcs=fd.homogenize(forms.bcs))
        options = schur_options(space) | {"snes_type": "ksponly"}
        return fd.NonlinearVariationalSolver(problem, solver_parameters=options, options_prefix=OPTIONS_PREFIX)

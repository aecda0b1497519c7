"""A linear solver that keeps its matrix and symbolic factorisation from one sample to the next."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import firedrake as fd
import petsctools

from ..errors import SampleError
from . import multigrid
from .meshes import NestedMesh

ZERO_PIVOT = (71, 81)  # PETSc's error codes for LU and for Cholesky
NEGATIVE_PIVOTS = 12  # the entry of MUMPS's INFOG that counts them
NOT_DEFINITE = (
    "the operator is not positive definite here, though it is at the centre of the distribution: "
    "does a coefficient turn negative? Narrow the distribution, or take the exponential"
)
SINGULAR = "the linear system is singular; check that the coefficients are positive and that boundary conditions fix u"


def schur_options(is_real: list[bool]) -> dict[str, Any]:
    """A Real space's dense rows fit no sparse matrix, so they are eliminated by a Schur complement."""
    return {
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


class LinearSolver:
    """Solves with a matrix and its transpose. ``hierarchy`` asks for multigrid instead of a factorisation."""

    def __init__(self, assemble: Callable[[], Any], space: Any, definite: bool, hierarchy: NestedMesh | None) -> None:
        self.assemble, self.definite = assemble, definite
        serial = space.comm.size == 1
        options: dict[str, Any]
        if hierarchy is not None:
            krylov = {"ksp_type": "cg" if definite else "gmres", "ksp_rtol": 1e-11, "ksp_max_it": 500}
            options = {**krylov, "pc_type": "mg", **multigrid.OPTIONS}
        elif definite and serial:  # without final_ll, CHOLMOD factors small indefinite matrices in silence
            options = {"pc_type": "cholesky", "pc_factor_mat_solver_type": "cholmod", "mat_cholmod_final_ll": True}
            options |= {"mat_cholmod_final_asis": False, "mat_cholmod_print": 0}
            options["mat_cholmod_supernodal_switch"] = 80  # flops an entry; supernodes do not pay from the default 40
        elif serial and space.mesh().topological_dimension < 3:
            options = {"pc_type": "lu", "pc_factor_mat_solver_type": "umfpack"}
        else:
            options = {"pc_type": "cholesky" if definite else "lu", "pc_factor_mat_solver_type": "mumps"}
            options |= {"mat_mumps_icntl_14": 200, "mat_mumps_icntl_13": 1}
        self.counts_pivots = hierarchy is None and definite and not serial
        self.ksp = fd.PETSc.KSP().create(comm=space.comm)
        self.ksp.setOptionsPrefix("mlsc_")  # now, so that multigrid's levels inherit it
        self.options = petsctools.OptionsManager({"ksp_type": "preonly", **options}, "mlsc_")
        if hierarchy is not None:
            self.ksp.pc.setType("mg")
            multigrid.install(self.ksp, hierarchy, space)
        self.options.set_from_options(self.ksp)
        self.ready = False

    def update(self) -> None:
        """Assemble the matrix for the present y and u, and factor it."""
        self.ksp.setOperators(self.assemble())
        try:
            with nullcontext() if self.ready else self.options.inserted_options():
                self.ksp.setUp()
        except fd.PETSc.Error as error:
            if error.ierr not in ZERO_PIVOT:
                raise
            raise SampleError(NOT_DEFINITE if self.definite else SINGULAR) from error
        self.ready = True
        if self.ksp.pc.getFailedReason() or (
            self.counts_pivots and self.ksp.pc.getFactorMatrix().getMumpsInfog(NEGATIVE_PIVOTS)
        ):
            raise SampleError(NOT_DEFINITE if self.definite else SINGULAR)

    def solve(self, right: Any, solution: Any, transpose: bool = False) -> None:
        with right.dat.vec_ro as b, solution.dat.vec_wo as x:
            if not transpose or self.definite:
                self.ksp.solve(b, x)
            elif self.ksp.pc.getType() == "mg":  # its smoother has no transpose
                matrix = self.ksp.getOperators()[0]
                self.ksp.setOperators(matrix.transpose(fd.PETSc.Mat()))
                self.ksp.solve(b, x)
                self.ksp.setOperators(matrix)
            else:
                self.ksp.solveTranspose(b, x)
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise SampleError(f"the linear solver diverged (PETSc reason {reason}); is a coefficient negative or NaN?")

    @property
    def iterations(self) -> int:
        return int(self.ksp.getIterationNumber())

"""The LU factorisation of the plain solver, for a user who has chosen none."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.solvers.linear.direct import MAX_UMFPACK_DOFS
from mlsc_firedrake.solvers.linear.scaling import as_vec, equilibrate, fields_of, has_empty_rows

# MUMPS's controls. A free constant, which round-off hid on the user's mesh, may show as a null pivot on another.
NULL_PIVOTS = 24
SPARE_MEMORY = 14  # in percent, for delayed pivots


class ScaledFactor:
    """A preconditioner for PETSc that scales the fields of a space to one size, and factors.

    Only if that fails are null pivots passed over, since beside a penalty a sound pivot looks like one.
    """

    def __init__(self, space: Space, free: Array) -> None:
        self.comm = space.comm
        self.fields = fields_of(space, free)
        self.dimension = space.mesh().unique().topological_dimension
        self._is_mixed = len(space) > 1
        self._kept: tuple[int, PETSc.KSP] | None = None  # with the number of the matrix that it has analysed
        self._has_failed = False

    def setUp(self, pc: PETSc.PC) -> None:  # noqa: N802
        matrix = pc.getOperators()[0]
        comm = self.comm
        self._rows = self._columns = None
        if self._is_mixed and not on_any_rank(comm, matrix.local_size[0] < len(self.fields)):  # bounds leave dofs out
            self._rows, self._columns = equilibrate(matrix, self.fields)
            matrix = matrix.copy()
            matrix.diagonalScale(as_vec(self._rows, matrix), as_vec(self._columns, matrix))
        is_small = comm.size == 1 and self.dimension < 3 and matrix.size[0] < MAX_UMFPACK_DOFS
        self._has_failed = not self._factor(matrix, "umfpack" if is_small else "mumps", {})
        if self._has_failed and not has_empty_rows(matrix):
            self._has_failed = not self._factor(matrix, "mumps", {NULL_PIVOTS: 1})
            self._kept = None

    def _factor(self, matrix: PETSc.Mat, package: str, controls: dict[int, int]) -> bool:
        """Factor, with the symbolic work of the last time if the matrix is the same object. Tell whether it worked."""
        kept = self._kept
        self._kept = None
        with suppress(PETSc.Error):
            if kept and kept[0] == matrix.id:
                self._ksp = kept[1]
                self._ksp.setUp()
            else:
                self._ksp = _factored(matrix, package, controls)
            if not self._ksp.pc.getFailedReason():
                self._kept = matrix.id, self._ksp
        return self._kept is not None

    def apply(self, pc: PETSc.PC, load: PETSc.Vec, solution: PETSc.Vec) -> None:
        if self._has_failed:
            pc.setFailedReason(PETSc.PC.FailedReason.FACTOR_NUMERIC_ZEROPIVOT)
            solution.set(np.inf)
        elif self._rows is None:
            self._ksp.pc.apply(load, solution)
        else:
            self._ksp.pc.apply(as_vec(self._rows * load.array_r, load), solution)
            solution.array *= self._columns


def _factored(matrix: PETSc.Mat, package: str, controls: dict[int, int]) -> PETSc.KSP:
    """Factor without PETSc's database of options, which takes longer than a small matrix does."""
    ksp = PETSc.KSP().create(comm=matrix.comm)
    ksp.setOperators(matrix)
    ksp.setType("preonly")
    ksp.pc.setType("lu")
    ksp.pc.setFactorSolverType(package)
    if package == "mumps":
        ksp.pc.setFactorSetUpSolverType()
        for control, value in ({SPARE_MEMORY: 200} | controls).items():
            ksp.pc.getFactorMatrix().setMumpsIcntl(control, value)
    ksp.setUp()
    return ksp

"""The LU factorisation of the plain solver, for a user who has chosen none."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.factoring import PACKAGE_OPTIONS, set_up
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.solvers.linear.direct import MAX_UMFPACK_DOFS, OPTIONS_PREFIX
from mlsc_firedrake.solvers.linear.scaling import as_vec, equilibrate, has_empty_rows

NULL_PIVOTS = {"mat_mumps_icntl_24": 1}  # a free constant, which round-off hid on the user's mesh, may show on another


class ScaledFactor:
    """A preconditioner for PETSc that scales the ``fields`` to one size, and factors.

    Only if that fails are null pivots passed over, since beside a penalty a sound pivot looks like one.
    """

    def __init__(self, fields: Array, dimension: int) -> None:
        self.fields = fields
        self.dimension = dimension
        self._kept: tuple[int, PETSc.KSP] | None = None  # with the number of the matrix that it has analysed
        self._has_failed = False

    def setUp(self, pc: PETSc.PC) -> None:  # noqa: N802
        matrix = pc.getOperators()[0]
        comm = matrix.comm.tompi4py()
        self._rows = self._columns = None
        is_whole = all(comm.allgather(matrix.local_size[0] == len(self.fields)))  # active bounds leave dofs out
        if is_whole and max(comm.allgather(self.fields.max(initial=0))):
            self._rows, self._columns = equilibrate(matrix, self.fields)
            matrix = matrix.copy()
            matrix.diagonalScale(as_vec(self._rows, matrix), as_vec(self._columns, matrix))
        is_small = comm.size == 1 and self.dimension < 3 and matrix.size[0] < MAX_UMFPACK_DOFS
        self._has_failed = not self._factor(matrix, "umfpack" if is_small else "mumps", {})
        if self._has_failed and not has_empty_rows(matrix):
            self._has_failed = not self._factor(matrix, "mumps", NULL_PIVOTS)
            self._kept = None

    def _factor(self, matrix: PETSc.Mat, package: str, options: dict[str, int]) -> bool:
        """Factor, with the symbolic work of the last time if the matrix is the same object. Tell whether it worked."""
        kept = self._kept
        self._kept = None
        with suppress(PETSc.Error):
            if kept and kept[0] == matrix.id:
                self._ksp = kept[1]
                self._ksp.setUp()
            else:
                self._ksp = PETSc.KSP().create(comm=matrix.comm)
                self._ksp.setOperators(matrix)
                chosen = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": package}
                chosen |= PACKAGE_OPTIONS.get(package, {})
                set_up(self._ksp, petsctools.OptionsManager(chosen | options, OPTIONS_PREFIX))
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

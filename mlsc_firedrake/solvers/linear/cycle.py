"""One cycle of p-multigrid, as a preconditioner."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array

from .direct import PetscSolver, System, factor_options
from .free_motions import rigid_motions
from .multigrid import GAUSS_SEIDEL, degree_prolongation

MAX_FACTORED_DOFS = {2: 300_000, 3: 30_000}  # dofs of degree 1, by dimension, up to which that level is factored
ALGEBRAIC_MULTIGRID = {"pc_type": "gamg", "pc_gamg_threshold": 0.01, **GAUSS_SEIDEL}
TWO_LEVELS = {"pc_type": "mg", "mg_levels_ksp_max_it": 1, **GAUSS_SEIDEL}


def has_cycle(space: Space) -> bool:
    """Tell whether this is a single Lagrange space, as the cycle needs."""
    return len(space) == 1 and space.ufl_element().family() in ("Lagrange", "Q")


class Cycle(PetscSolver):
    """Smooths by Gauss-Seidel at the solution's degree, and corrects at degree 1 on the same mesh.

    That level is factored if it is small, and else goes to algebraic multigrid, which is told of rigid motions.
    The cycle is for the whole system, or for the block of one ``space`` with these ``free`` dofs.
    """

    def __init__(self, system: System, space: Space | None = None, free: Array | None = None) -> None:
        if space is None:
            space = system.space
            free = system.free
        element = space.ufl_element()
        self.coarse_space = fd.FunctionSpace(system.operators.mesh, element.reconstruct(degree=1))
        self.is_algebraic = self.coarse_space.dim() > MAX_FACTORED_DOFS[system.dimension]
        self.is_two_level = element.degree() > 1
        self._galerkin: PETSc.Mat | None = None
        super().__init__(system, self._options(system))
        if self.is_two_level:
            self.prolongation = degree_prolongation(system.mesh, space, free)
            pc = self.ksp.pc
            pc.setType("mg")
            pc.setMGLevels(2)
            pc.setMGInterpolation(1, self.prolongation)

    def _options(self, system: System) -> dict[str, Any]:
        """Return PETSc's options for the cycle."""
        if self.is_algebraic:
            options = ALGEBRAIC_MULTIGRID
        elif system.definite and system.comm.size == 1:
            options = factor_options(system, "cholmod")
        else:
            options = factor_options(system, "mumps")
        if self.is_two_level:
            options = TWO_LEVELS | {f"mg_coarse_{name}": value for name, value in options.items()}
        return options

    def set_matrix(self, matrix: PETSc.Mat) -> None:
        coarse_matrix = matrix
        if self.is_two_level:
            coarse_matrix = self._coarse_matrix(matrix)
            self.ksp.pc.getMGCoarseSolve().setOperators(coarse_matrix)
        if self.is_algebraic:
            coarse_matrix.setNearNullSpace(self._near_null_space)
        super().set_matrix(matrix)

    def _coarse_matrix(self, matrix: PETSc.Mat) -> PETSc.Mat:
        """Return Pᵀ A P for the prolongation P, with ones on the diagonal at the fixed dofs, which P leaves out."""
        if self._galerkin and self.matrix != matrix:  # the symbolic product holds for one matrix only
            self._galerkin = None
        galerkin = self._galerkin = matrix.ptap(self.prolongation, result=self._galerkin)
        is_fixed = galerkin.getDiagonal()
        is_fixed.array_w = is_fixed.array_r == 0
        coarse = PETSc.Mat()
        coarse.createAIJ(galerkin.sizes, bsize=self.coarse_space.block_size, nnz=1, comm=matrix.comm)
        coarse.setDiagonal(is_fixed)
        coarse.assemble()
        coarse.axpy(1, galerkin, coarse.Structure.DIFFERENT_NONZERO_PATTERN)
        return coarse

    @cached_property
    def _near_null_space(self) -> PETSc.NullSpace:
        """Return the rigid motions at degree 1, made orthonormal."""
        space = self.coarse_space
        comm = space.comm
        motions = rigid_motions(space)
        gram = comm.allreduce(motions @ motions.T)
        orthonormal = np.linalg.solve(np.linalg.cholesky(gram), motions)
        vectors = [PETSc.Vec().createWithArray(row.copy(), bsize=space.block_size, comm=comm) for row in orthonormal]
        return PETSc.NullSpace().create(vectors=vectors, comm=comm)

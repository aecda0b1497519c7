"""One cycle of p-multigrid, as a preconditioner."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array

from . import multigrid
from .direct import PetscSolver, System
from .free_motions import rigid_motions

COARSE_DIRECT = {2: 300_000, 3: 30_000}  # dofs of degree 1 up to which that level is factored


def has_cycle(space: Space) -> bool:
    return len(space) == 1 and space.ufl_element().family() in ("Lagrange", "Q")


class Cycle(PetscSolver):
    """Gauss-Seidel at the solution's degree, over degree 1 on the same mesh.

    That level is factored if it is small, and else goes to algebraic multigrid, which is told of rigid motions.
    It is for the whole system, or for a ``block`` of it with these ``free`` dofs.
    """

    def __init__(self, system: System, block: Space | None = None, free: Array | None = None) -> None:
        space, mesh = system.operators.space if block is None else block, system.operators.mesh
        self.coarse = fd.FunctionSpace(mesh, space.ufl_element().reconstruct(degree=1))
        self.is_algebraic = self.coarse.dim() > COARSE_DIRECT[mesh.topological_dimension]
        self.is_two_level = space.ufl_element().degree() > 1
        factored = {"pc_type": "cholesky" if system.definite else "lu"}
        factored["pc_factor_mat_solver_type"] = "cholmod" if system.definite and mesh.comm.size == 1 else "mumps"
        algebraic = {
            "pc_type": "gamg",
            "pc_gamg_threshold": 0.01,
            "mg_levels_pc_type": "sor",
            "mg_levels_ksp_type": "richardson",
        }
        lowest = algebraic if self.is_algebraic else factored
        smoothing = {
            "pc_type": "mg",
            "mg_levels_ksp_type": "richardson",
            "mg_levels_ksp_max_it": 1,
            "mg_levels_pc_type": "sor",
        }
        options = (
            smoothing | {f"mg_coarse_{name}": value for name, value in lowest.items()} if self.is_two_level else lowest
        )
        super().__init__(system, {"ksp_type": "preonly", **options})
        self._galerkin: PETSc.Mat | None = None
        if self.is_two_level:
            self.prolongation = multigrid.degree_prolongation(system.mesh, space, system.free if free is None else free)
            self.ksp.pc.setType("mg")
            self.ksp.pc.setMGLevels(2)
            self.ksp.pc.setMGInterpolation(1, self.prolongation)

    def adopt(self, matrix: PETSc.Mat) -> None:
        self.matrix = lowest = matrix
        if self.is_two_level:
            is_same = self._galerkin and self.ksp.getOperators()[0] == matrix
            self._galerkin = matrix.ptap(self.prolongation, result=self._galerkin if is_same else None)
            fixed = self._galerkin.getDiagonal()
            fixed.array[:] = fixed.array_r == 0
            lowest = PETSc.Mat().createAIJ(self._galerkin.sizes, bsize=self.coarse.block_size, nnz=1, comm=matrix.comm)
            lowest.setDiagonal(fixed)
            lowest.assemble()
            lowest.axpy(1, self._galerkin, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
            self.ksp.pc.getMGCoarseSolve().setOperators(lowest)
        if self.is_algebraic:
            lowest.setNearNullSpace(self._motions)
        super().adopt(matrix)

    @cached_property
    def _motions(self) -> PETSc.NullSpace:
        comm, motions = self.coarse.comm, rigid_motions(self.coarse)
        orthonormal = np.linalg.solve(np.linalg.cholesky(comm.allreduce(motions @ motions.T)), motions)
        vectors = [
            PETSc.Vec().createWithArray(row.copy(), bsize=self.coarse.block_size, comm=comm) for row in orthonormal
        ]
        return PETSc.NullSpace().create(vectors=vectors, comm=comm)

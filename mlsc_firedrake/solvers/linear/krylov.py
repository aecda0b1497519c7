"""GMRES for large systems that are not definite: convection, flow, and solids with a pressure."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import SampleError

from .cycle import Cycle, has_cycle
from .direct import Direct, LinearSolver, System, factored
from .scaling import equilibrate, fields_of, is_symmetric

RESTART, LEAST_FALL = 80, 10.0  # it has stalled if so many iterations do not divide the residual by this
STRICTER = 0.1  # the preconditioned residual only stands for the error
NEWTON_ACCURACY = 1e-3  # of a step, which the next corrects, and of its dual
Apply = Callable[[Array], Array]


def has_blocks(space: Space) -> bool:
    """One Lagrange space, alone or with a pressure."""
    first, *others = space
    if len(others) != 1 or not has_cycle(first):
        return not others and has_cycle(first)
    return (
        first.block_size > 1
        and not others[0].value_shape
        and others[0].finat_element.degree < first.finat_element.degree
    )


class Krylov(LinearSolver):
    """The preconditioner is block triangular: a multigrid cycle for the first field, and for the pressure's Schur
    complement its mass matrix, with the diagonal of B diag(A)⁻¹ Bᵀ for the viscosity (Silvester and Wathen, 1994).

    If it stalls, a factorisation takes over: for this sample, or for all if it is told to ``keep`` that.
    """

    iterates = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.space, self.assemble = system.operators.space, system.assembler()
        self.velocity = self.space[0].collapse() if len(self.space) > 1 else self.space
        self.split = self.velocity.dof_dset.size * self.velocity.block_size
        self._cycles: dict[bool, Cycle] = {}
        self._fallback: Direct | None = None
        self._gave_up = False

    def aim(self, accuracy: float) -> None:
        self.accuracy = accuracy if self.system.is_linear else self.accuracy

    def keep(self) -> None:
        self._gave_up = self._fallback is not None

    def update(self) -> None:
        if self._gave_up and self._fallback:
            return self._fallback.update()
        self.matrix, self._fallback, self._solvers = self.assemble(), None, dict[bool, PETSc.KSP]()
        self.rows, self.units = equilibrate(self.matrix, fields_of(self.space, self.system.free))
        self.matrix.diagonalScale(self._vector(self.rows), self._vector(self.units))
        self._blocks, self._fresh = dict[tuple[int, int], PETSc.Mat](), set[bool]()

    def solve(self, right: Array, transpose: bool = False) -> Array:
        before, after = (self.units, self.rows) if transpose else (self.rows, self.units)
        found = None if self._fallback else self._iterate(before * right, transpose)
        self.was_direct = found is None
        if found is not None:
            return after * found
        if self._fallback is None:
            self._solvers, self._blocks, self._cycles, self._fresh = {}, {}, {}, set()
            self._fallback = factored(self.system)
        return self._fallback.solve(right, transpose)

    def _iterate(self, right: Array, transpose: bool) -> Array | None:
        try:
            ksp = self._solvers[transpose] = self._solvers.get(transpose) or self._gmres(transpose)
        except SampleError:
            return None
        load, x, self.iterations = self._vector(right), self._vector(0 * right), 0
        ksp.setTolerances(rtol=STRICTER * self.accuracy if self.system.is_linear else NEWTON_ACCURACY)
        while True:
            between_iterations.get()()
            ksp.setConvergenceHistory(reset=True)
            ksp.solve(load, x)
            self.iterations, norms = self.iterations + ksp.its, ksp.getConvergenceHistory()
            if ksp.is_converged:
                return x.array_r.copy()
            if ksp.reason != ksp.ConvergedReason.DIVERGED_MAX_IT or not LEAST_FALL * norms[-1] < norms[0]:
                return None

    def _gmres(self, transpose: bool) -> PETSc.KSP:
        ksp = PETSc.KSP().create(comm=self.matrix.comm)
        ksp.setOperators(PETSc.Mat().createTranspose(self.matrix) if transpose else self.matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(max_it=RESTART)
        ksp.setInitialGuessNonzero(True)
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_Preconditioner(self._triangular(transpose)))
        return ksp

    def _triangular(self, transpose: bool) -> Apply:
        cycle, split = self._cycle(transpose), self.split
        if len(self.space) == 1:
            return cycle.solve
        gradient = self._block(1, 0).transpose(PETSc.Mat()) if transpose else self._block(0, 1)
        pressure, force = gradient.createVecs()
        diagonal = self._schur_diagonal()
        scale, mass = np.sqrt(ratio(self._mass.getOperators()[0].getDiagonal().array_r, np.abs(diagonal))), self._mass
        is_free, load = self.system.free[split:], pressure.duplicate()

        def apply(right: Array) -> Array:
            """It must not refer to the solver: no collector sees a circle through PETSc."""
            load.array_w = scale * is_free * right[split:]
            mass.solve(load, pressure)
            pressure.array_w = np.where(is_free, np.sign(diagonal) * scale * pressure.array_r, right[split:])
            gradient.mult(pressure, force)
            return np.concatenate([cycle.solve(right[:split] - force.array_r), pressure.array_r])

        return apply

    def _cycle(self, transpose: bool) -> Cycle:
        block, free = self._block(0, 0), self.system.free[: self.split]
        if self.matrix.comm.tompi4py().allreduce(int(not block.getDiagonal().array_r.all())):
            raise SampleError("Gauss-Seidel needs a diagonal without zeros")
        is_own = transpose and not is_symmetric(block, np.where(free, 0, -1))
        if is_own not in self._cycles:
            self._cycles[is_own] = Cycle(self.system, self.velocity, free)
        if is_own not in self._fresh:
            self._cycles[is_own].take(block.transpose(PETSc.Mat()) if is_own else block)
            self._fresh.add(is_own)
        return self._cycles[is_own]

    def _block(self, row: int, column: int) -> PETSc.Mat:
        if len(self.space) == 1:
            return self.matrix
        if (row, column) not in self._blocks:
            start, stop = self.matrix.getOwnershipRange()
            ranges = (self.split, start), (stop - start - self.split, start + self.split)
            rows, columns = (PETSc.IS().createStride(*ranges[n], 1, self.matrix.comm) for n in (row, column))
            if row == column == 0:  # so that smoothers take a node's components together
                rows.setBlockSize(self.velocity.block_size)
            self._blocks[row, column] = self.matrix.createSubMatrix(rows, rows if row == column else columns)
        return self._blocks[row, column]

    def _schur_diagonal(self) -> Array:
        diagonal, scaled = self.matrix.getDiagonal().array_r, self._block(0, 1).copy()
        scaled.diagonalScale(self._vector(ratio(1.0, diagonal[: self.split])))
        left, right = (
            sparse.csr_array(own.getValuesCSR()[::-1], (own.local_size[0], own.size[1]))
            for own in (self._block(1, 0), scaled.transpose())
        )
        return diagonal[self.split :] - left.multiply(right).sum(axis=1)

    @cached_property
    def _mass(self) -> PETSc.KSP:
        """Two symmetric Gauss-Seidel sweeps with the pressure's mass matrix."""
        space = fd.FunctionSpace(self.system.mesh.mesh, self.space[1].ufl_element())
        self._mass_matrix = fd.assemble(fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx, mat_type="aij")
        ksp = PETSc.KSP().create(comm=self.matrix.comm)
        ksp.setOperators(self._mass_matrix.petscmat)
        ksp.setType("richardson")
        ksp.setNormType(PETSc.KSP.NormType.NONE)
        ksp.setTolerances(max_it=2)
        ksp.pc.setType("sor")
        return ksp

    def _vector(self, values: Array) -> PETSc.Vec:
        return PETSc.Vec().createWithArray(np.array(values, dtype=float), comm=self.matrix.comm)


class _Preconditioner:
    def __init__(self, apply: Apply) -> None:
        self._apply = apply

    def apply(self, _: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        """PETSc takes NaN for a failure, and an exception for a crash."""
        try:
            result.array_w = self._apply(right.array_r)
        except SampleError:
            result.array_w = np.nan

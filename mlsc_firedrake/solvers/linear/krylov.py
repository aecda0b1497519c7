"""GMRES for large systems that are not definite: convection, flow, and solids with a pressure."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from scipy import sparse

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.backend.vectors import dof_count
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import SampleError

from .cycle import Cycle, has_cycle
from .direct import Direct, LinearSolver, System, factored
from .scaling import NO_FIELD, Scaling, as_vec, is_symmetric, on_any_rank

RESTART = 80  # iterations
MIN_REDUCTION = 10.0  # it has stalled if the iterations up to a restart do not divide the residual by this
SAFETY = 0.1  # on the accuracy, since the preconditioned residual only stands for the error
NEWTON_ACCURACY = 1e-3  # of a step, which the next corrects, and of its dual
VELOCITY = 0  # the numbers of the fields
PRESSURE = 1
Apply = Callable[[Array], Array]


def has_blocks(space: Space) -> bool:
    """Tell whether this is one Lagrange space, or one of vectors with a pressure of lower degree."""
    if len(space) != 2:
        return len(space) == 1 and has_cycle(space[0])
    velocity, pressure = space
    if not has_cycle(velocity) or velocity.block_size == 1 or pressure.value_shape:
        return False
    return pressure.finat_element.degree < velocity.finat_element.degree


class Krylov(LinearSolver):
    """Solves by GMRES, with a multigrid cycle as the preconditioner of the first field, which is called the velocity.

    For a saddle point [[A, G], [B, C]] the preconditioner is [[A, G], [0, S]]. The Schur complement S is the pressure's
    mass matrix (Silvester and Wathen, 1994), scaled to the diagonal of C - B diag(A)⁻¹ G, which holds the viscosity.

    If it stalls, a factorisation takes over: for this sample, or for all if it is told to ``keep`` that.
    """

    iterates = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.space = system.space
        self.assemble = system.assembler()
        self.has_pressure = len(self.space) > 1
        self.velocity_space = self.space[VELOCITY].collapse() if self.has_pressure else self.space
        self.split = dof_count(self.velocity_space)  # this rank's velocity dofs come before its pressure dofs
        self._cycles: dict[bool, Cycle] = {}  # by whether they are for the transpose
        self._fallback: Direct | None = None
        self._gave_up = False

    def aim(self, accuracy: float) -> None:
        if self.system.is_linear:
            self.accuracy = accuracy

    def keep(self) -> None:
        self._gave_up = self._fallback is not None

    def update(self) -> None:
        if self._gave_up and self._fallback:
            self._fallback.update()
            return
        self._fallback = None
        self._forget_matrix()
        self.matrix = self.assemble()
        self._scaling = Scaling(self.matrix, self.space, self.system.free)
        self.units = self._scaling.columns

    def _forget_matrix(self) -> None:
        """Drop what was made from the last matrix. The cycles stay, but must be set up again."""
        self._solvers: dict[bool, PETSc.KSP] = {}
        self._blocks: dict[tuple[int, int], PETSc.Mat] = {}
        self._ready_cycles: set[bool] = set()

    def solve(self, right: Array, transpose: bool = False) -> Array:
        self.was_direct = True
        if self._fallback is None:
            of_load, of_solution = self._scaling.factors(transpose=transpose)
            solution = self._iterate(of_load * right, transpose)
            if solution is not None:
                self.was_direct = False
                return of_solution * solution
            self._forget_matrix()  # the factor needs the memory
            self._cycles.clear()
            self._fallback = factored(self.system)
        return self._fallback.solve(right, transpose)

    def _iterate(self, right: Array, transpose: bool) -> Array | None:
        """Run GMRES from one restart to the next. Return None if it stalls, or has no preconditioner."""
        if transpose not in self._solvers:
            try:
                self._solvers[transpose] = self._gmres(transpose)
            except SampleError:
                return None
        ksp = self._solvers[transpose]
        ksp.setTolerances(rtol=SAFETY * self.accuracy if self.system.is_linear else NEWTON_ACCURACY)
        load = as_vec(right, self.matrix)
        x = as_vec(0 * right, self.matrix)
        checkpoint = between_iterations.get()
        self.iterations = 0
        while True:
            checkpoint()
            ksp.setConvergenceHistory(reset=True)
            ksp.solve(load, x)
            self.iterations += ksp.its
            if ksp.is_converged:
                return x.array_r.copy()
            if ksp.reason != ksp.ConvergedReason.DIVERGED_MAX_IT:
                return None
            norms = ksp.getConvergenceHistory()
            if not MIN_REDUCTION * norms[-1] < norms[0]:
                return None

    def _gmres(self, transpose: bool) -> PETSc.KSP:
        """Make a KSP that runs up to the next restart."""
        matrix = self.matrix
        ksp = PETSc.KSP().create(comm=matrix.comm)
        ksp.setOperators(PETSc.Mat().createTranspose(matrix) if transpose else matrix)
        ksp.setType("gmres")
        ksp.setGMRESRestart(RESTART)
        ksp.setTolerances(max_it=RESTART)
        ksp.setInitialGuessNonzero(True)
        cycle = self._cycle(transpose)
        apply = self._block_triangular(cycle, transpose) if self.has_pressure else cycle.solve
        ksp.pc.setType("python")
        ksp.pc.setPythonContext(_PythonPreconditioner(apply))
        return ksp

    def _block_triangular(self, cycle: Cycle, transpose: bool) -> Apply:
        """Return the function that solves with [[A, G], [0, S]] roughly: first for the pressure, then the velocity.

        It must not refer to this solver, since the garbage collector sees no circle that leads through PETSc.
        """
        if transpose:
            gradient = self._block(PRESSURE, VELOCITY).transpose(PETSc.Mat())
        else:
            gradient = self._block(VELOCITY, PRESSURE)
        pressure, force = gradient.createVecs()
        load = pressure.duplicate()
        mass_solver = self._mass_solver
        mass, _ = mass_solver.getOperators()
        diagonal = self._schur_diagonal()
        scale = np.sqrt(ratio(mass.getDiagonal().array_r, abs(diagonal)))
        signed_scale = np.sign(diagonal) * scale
        split = self.split
        is_free = self.system.free[split:]

        def apply(right: Array) -> Array:
            pressure_right = right[split:]
            load.array_w = scale * is_free * pressure_right
            mass_solver.solve(load, pressure)
            pressure.array_w = np.where(is_free, signed_scale * pressure.array_r, pressure_right)
            gradient.mult(pressure, force)
            velocity = cycle.solve(right[:split] - force.array_r)
            return np.append(velocity, pressure.array_r)

        return apply

    def _cycle(self, transpose: bool) -> Cycle:
        """Return the cycle for A or its transpose, set up for the present matrix. One serves both if A is symmetric."""
        block = self._block(VELOCITY, VELOCITY)
        free = self.system.free[: self.split]
        if on_any_rank(block, not block.getDiagonal().array_r.all()):
            raise SampleError("Gauss-Seidel needs a diagonal without zeros")
        transpose = transpose and not is_symmetric(block, np.where(free, VELOCITY, NO_FIELD))
        if transpose not in self._cycles:
            self._cycles[transpose] = Cycle(self.system, self.velocity_space, free)
        cycle = self._cycles[transpose]
        if transpose not in self._ready_cycles:
            cycle.set_up_for(block.transpose(PETSc.Mat()) if transpose else block)
            self._ready_cycles.add(transpose)
        return cycle

    def _block(self, row: int, column: int) -> PETSc.Mat:
        """Return the block of the matrix that has the rows of one field and the columns of another."""
        if not self.has_pressure:
            return self.matrix
        key = row, column
        if key not in self._blocks:
            rows = self._dofs(row)
            if row == column:  # so that smoothers take a node's components together
                rows.setBlockSize(self.space[row].block_size)
            columns = rows if row == column else self._dofs(column)
            self._blocks[key] = self.matrix.createSubMatrix(rows, columns)
        return self._blocks[key]

    def _dofs(self, field: int) -> PETSc.IS:
        """Return the global numbers of this rank's dofs in one field."""
        first, _ = self.matrix.getOwnershipRange()
        if field == PRESSURE:
            first += self.split
        return PETSc.IS().createStride(dof_count(self.space[field]), first, 1, self.matrix.comm)

    def _schur_diagonal(self) -> Array:
        """Return the diagonal of C - B diag(A)⁻¹ G."""
        of_velocity, of_pressure = np.split(self.matrix.getDiagonal().array_r, [self.split])
        gradient = self._block(VELOCITY, PRESSURE).copy()
        gradient.diagonalScale(as_vec(ratio(1.0, of_velocity), gradient))
        divergence = _local_rows(self._block(PRESSURE, VELOCITY))
        products = divergence * _local_rows(gradient.transpose())
        return of_pressure - products.sum(axis=1)

    @cached_property
    def _mass_solver(self) -> PETSc.KSP:
        """Return a KSP that makes two symmetric Gauss-Seidel sweeps with the pressure's mass matrix."""
        space = fd.FunctionSpace(self.system.mesh.mesh, self.space[PRESSURE].ufl_element())
        form = fd.TrialFunction(space) * fd.TestFunction(space) * fd.dx
        self._mass_matrix = fd.assemble(form, mat_type="aij")
        ksp = PETSc.KSP().create(comm=self.matrix.comm)
        ksp.setOperators(self._mass_matrix.petscmat)
        ksp.setType("richardson")
        ksp.setNormType(ksp.NormType.NONE)
        ksp.setTolerances(max_it=2)
        ksp.pc.setType("sor")
        return ksp


def _local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """Copy this rank's rows of a matrix."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = matrix.local_size[0], matrix.size[1]
    return sparse.csr_array((values, columns, pointers), shape)


class _PythonPreconditioner:
    """Lets PETSc use a function of arrays as a preconditioner."""

    def __init__(self, apply: Apply) -> None:
        self._apply = apply

    def apply(self, _: PETSc.PC, right: PETSc.Vec, result: PETSc.Vec) -> None:
        """Apply the function. PETSc takes NaN for a failure, and an exception for a crash."""
        try:
            result.array_w = self._apply(right.array_r)
        except SampleError:
            result.array_w = np.nan

"""The interface of the linear solvers, and the solver that factors its matrix.

A solver keeps its matrix, and what it can of its work, from one sample to the next.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import petsctools
from firedrake.petsc import PETSc
from ufl import H1

from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.backend.factoring import NEGATIVE_PIVOTS, PACKAGE_OPTIONS, set_up
from mlsc_firedrake.backend.types import Comm, Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import NOT_DEFINITE, NotDefinite, SampleError
from mlsc_firedrake.meshes.nested import NestedMesh

from .scaling import Scaling, has_empty_rows

OPTIONS_PREFIX = "mlsc_"
ZERO_PIVOT_CODES = (71, 81)  # PETSc's error codes for LU and for Cholesky
NO_MEMORY_CODES = (55, 76)  # PETSc's own, and the one of CHOLMOD and UMFPACK for a matrix that is too large
MUMPS_NO_MEMORY_CODES = (-5, -7, -13, -19)  # values of its first INFOG
MAX_UMFPACK_DOFS = 500_000  # its 32-bit indices may run out from there on
MAX_PETSC_DOFS = 10_000  # below, PETSc's own Cholesky factorisation takes a quarter less time than CHOLMOD's
SUPERNODAL_FLOPS = 80  # for each entry, from which CHOLMOD uses supernodes; they do not pay from its default of 40
EXACT = 1e-9  # the accuracy of a solve that counts as exact
SINGULAR = "the linear system is singular; check that the coefficients are positive and that boundary conditions fix u"


@dataclass(frozen=True)
class System:
    """Describes the linear systems on one mesh.

    Attributes:
        operators: The forms on this mesh.
        mesh: The straight mesh, from which multigrid takes its levels.
        assembler: Makes a new matrix, and returns the function that fills it with the Jacobian among the free dofs.
        free: Tells for each dof whether it is solved for.
        definite: Whether the Jacobian is taken to be symmetric and positive definite.
        is_linear: Whether the equations are linear.
        locks: Whether elements of low degree lock, in which case multigrid stalls.
    """

    operators: Operators
    mesh: NestedMesh
    assembler: Callable[[], Callable[[], PETSc.Mat]]
    free: Array
    definite: bool
    is_linear: bool
    locks: bool = False

    @property
    def space(self) -> Space:
        return self.operators.space

    @property
    def comm(self) -> Comm:
        return self.operators.mesh.comm

    @property
    def dimension(self) -> int:
        return self.mesh.dimension


class LinearSolver(ABC):
    """Solves with the Jacobian of a system, or with its transpose."""

    iterates = False
    iterations = 0  # of the last solve
    was_direct = False  # whether the last solve was by a factorisation of its own matrix
    residual: Array | None = None  # of the last solve, if the solver knows it
    units: Array | float = 1.0  # of each dof, in which all fields are of like weight
    accuracy = EXACT  # at which an iteration stops, in the energy norm

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def update(self) -> None:
        """Take up the Jacobian for the present y and u."""

    def aim(self, accuracy: float) -> None:  # noqa: B027
        """Let an iteration stop at this relative accuracy."""

    def keep(self) -> None:  # noqa: B027
        """Let later samples reuse the work that was done for this one."""

    @abstractmethod
    def solve(self, right: Array, transpose: bool = False) -> Array:
        """Solve for a right-hand side that is zero where the dofs are not free."""


class PetscSolver(LinearSolver):
    """Runs a KSP on the assembled matrix. Unless its options say otherwise, that applies the preconditioner once."""

    matrix: PETSc.Mat

    def __init__(self, system: System, options: dict[str, Any]) -> None:
        super().__init__(system)
        self._create_ksp(options)

    def _create_ksp(self, options: dict[str, Any]) -> None:
        self.ksp = PETSc.KSP().create(comm=self.system.comm)
        self.ksp.setOptionsPrefix(OPTIONS_PREFIX)  # now, so that multigrid's levels inherit it
        self.options = petsctools.OptionsManager({"ksp_type": "preonly", **options}, OPTIONS_PREFIX)
        self.is_set_up = False

    @cached_property
    def assemble(self) -> Callable[[], PETSc.Mat]:
        """Return the function that fills this solver's matrix, which is made on first use."""
        return self.system.assembler()

    def failure(self) -> SampleError:
        """Make the error that a zero or negative pivot stands for."""
        if self.system.definite:
            return NotDefinite(NOT_DEFINITE)
        return SampleError(SINGULAR)

    def set_matrix(self, matrix: PETSc.Mat) -> None:
        """Hand a matrix to the KSP."""
        self.matrix = matrix
        self.ksp.setOperators(matrix)

    def update(self) -> None:
        self.set_up_for(self.assemble())

    def set_up_for(self, matrix: PETSc.Mat) -> None:
        """Build the preconditioner of this matrix."""
        self.set_matrix(matrix)
        try:
            if self.is_set_up:
                self.ksp.setUp()
            else:
                self._x, self._b = matrix.createVecs()
                set_up(self.ksp, self.options)
        except PETSc.Error as error:
            if error.ierr in NO_MEMORY_CODES:
                raise MemoryError from error
            if error.ierr in ZERO_PIVOT_CODES:
                raise self.failure() from error
            raise
        self.is_set_up = True

    def update_matrix(self) -> None:
        """Assemble the matrix again, and leave the preconditioner as it is."""
        self.ksp.pc.setReusePreconditioner(True)
        self.assemble()

    def times(self, vector: Array) -> Array:
        """Multiply by the matrix."""
        self._x.array_w = vector
        self.matrix.mult(self._x, self._b)
        return self._b.array_r.copy()

    def solve(self, right: Array, transpose: bool = False) -> Array:
        self._b.array_w = right
        if transpose and not self.system.definite:
            self._solve_transposed()
        else:
            self.ksp.solve(self._b, self._x)
        self.iterations = self.ksp.getIterationNumber()
        reason = self.ksp.getConvergedReason()
        if reason < 0:
            raise SampleError(f"the linear solver diverged (PETSc reason {reason}); is a coefficient negative or NaN?")
        return self._x.array_r.copy()

    def _solve_transposed(self) -> None:
        self.ksp.solveTranspose(self._b, self._x)


class Direct(PetscSolver):
    """Factors by PETSc, CHOLMOD, UMFPACK or MUMPS, and keeps the symbolic work.

    Where pivots are chosen, the fields are scaled to one size first.
    """

    was_direct = True
    _scaling: Scaling | None = None

    def __init__(self, system: System) -> None:
        self.package = _fastest_package(system)
        super().__init__(system, _tuned_options(system, self.package))

    def set_matrix(self, matrix: PETSc.Mat) -> None:
        system = self.system
        if self.package == "mumps" and has_empty_rows(matrix):  # it would delay their pivots until its memory is full
            raise self.failure()
        if len(system.space) > 1 and not system.definite:
            self._scaling = Scaling(matrix, system.space, system.free)
            self.units = self._scaling.columns
        super().set_matrix(matrix)

    def update(self) -> None:
        try:
            super().update()
            self._check_factor()
        except (MemoryError, SampleError) as error:
            needs_wider_indices = self.package == "umfpack" and isinstance(error, MemoryError)
            # PETSc skips every MUMPS factorisation after a failed one, so that needs a new KSP too.
            if needs_wider_indices or self.package == "mumps":
                self.package = "mumps"
                self._create_ksp(_tuned_options(self.system, "mumps"))
            if not needs_wider_indices:
                raise
            self.update()

    def _check_factor(self) -> None:
        """Raise the errors that PETSc only records."""
        pc = self.ksp.pc
        reason = pc.getFailedReason()
        if reason == pc.FailedReason.FACTOR_OUTMEMORY:
            raise MemoryError
        if self.package == "mumps" and pc.getFactorMatrix().getMumpsInfog(1) in MUMPS_NO_MEMORY_CODES:
            raise MemoryError
        if reason or (self.system.definite and self._has_negative_pivots()):
            raise self.failure()

    def _has_negative_pivots(self) -> bool:
        """Tell whether a Cholesky factorisation went past a pivot that is not positive. CHOLMOD stops by itself."""
        if self.package == "cholmod":
            return False
        factor = self.ksp.pc.getFactorMatrix()
        if self.package == "mumps":
            return factor.getMumpsInfog(NEGATIVE_PIVOTS) != 0
        _, _, positive = factor.getInertia()
        return positive < len(self.system.free)

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if self._scaling is None:
            return super().solve(right, transpose)
        of_load, of_solution = self._scaling.factors(transpose=transpose)
        return of_solution * super().solve(of_load * right, transpose)


def factored(system: System) -> Direct:
    """Return a solver that is ready, or raise an error: one whose factorisation has failed must not be kept."""
    solver = Direct(system)
    solver.update()
    return solver


def factor_options(system: System, package: str) -> dict[str, Any]:
    """Return PETSc's options for factoring with this package."""
    return {"pc_type": "cholesky" if system.definite else "lu", "pc_factor_mat_solver_type": package}


def _fastest_package(system: System) -> str:
    """Choose among the packages that can factor this system."""
    if system.comm.size > 1:
        return "mumps"
    dofs = len(system.free)
    if system.dimension == 3:
        return "cholmod" if system.definite else "mumps"
    if system.definite:
        return "petsc" if dofs < MAX_PETSC_DOFS else "cholmod"
    return "umfpack" if dofs < MAX_UMFPACK_DOFS else "mumps"


def _tuned_options(system: System, package: str) -> dict[str, Any]:
    """Return the options with which a package is fast, and shows whether the matrix is definite."""
    options = factor_options(system, package) | PACKAGE_OPTIONS.get(package, {})
    if package == "cholmod":
        options["mat_cholmod_supernodal_switch"] = SUPERNODAL_FLOPS
    if package == "umfpack" and all(part.ufl_element() in H1 for part in system.space):
        # A pressure's zero diagonal makes it order by columns alone, which doubles the fill and loses digits.
        options["mat_umfpack_strategy"] = "SYMMETRIC"
    return options

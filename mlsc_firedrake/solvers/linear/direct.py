"""Linear solvers, which keep their matrix and what they can of their work from one sample to the next."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import petsctools
from firedrake.petsc import PETSc
from ufl import H1

from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.backend.factoring import NEGATIVE_PIVOTS, PACKAGE_OPTIONS, set_up
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import NOT_DEFINITE, NotDefinite, SampleError
from mlsc_firedrake.meshes.nested import NestedMesh

from .scaling import equilibrate, fields_of, has_empty_rows

ZERO_PIVOT = (71, 81)  # PETSc's error codes for LU and for Cholesky
NO_MEMORY = (55, 76)  # its own, and the one that CHOLMOD and UMFPACK fail with for a matrix that is too large
MUMPS_NO_MEMORY = (-5, -7, -13, -19)  # values of its first INFOG
UMFPACK_DOFS = 500_000  # its 32-bit indices may run out from there on
OWN_DOFS = 10_000  # below, PETSc's own Cholesky factorisation takes a quarter less time than CHOLMOD's
EXACT = 1e-9
SINGULAR = "the linear system is singular; check that the coefficients are positive and that boundary conditions fix u"


@dataclass(frozen=True)
class System:
    """What a linear solver is given. ``assembler`` makes a new matrix, and the function that fills it with the Jacobian
    among the ``free`` dofs."""

    operators: Operators
    mesh: NestedMesh
    assembler: Callable[[], Callable[[], PETSc.Mat]]
    free: Array
    definite: bool
    is_linear: bool
    locks: bool = False  # then multigrid stalls


class LinearSolver(ABC):
    iterates, iterations = False, 0
    was_direct = False  # the last solve
    residual: Array | None = None  # that it left, if it knows
    units: Array | float = 1.0  # of each dof, in which all fields are of like weight
    accuracy = EXACT  # at which it stops, in the energy norm

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def update(self) -> None:
        """Take up the Jacobian for the present y and u."""

    def aim(self, accuracy: float) -> None:  # noqa: B027
        """One that iterates may stop there."""

    def keep(self) -> None:  # noqa: B027
        """Later samples may lean on what was done for this one."""

    @abstractmethod
    def solve(self, right: Array, transpose: bool = False) -> Array:
        """For a flat right-hand side that is zero where the dofs are not free."""


class PetscSolver(LinearSolver):
    """A KSP on the assembled matrix."""

    def __init__(self, system: System, options: dict[str, Any]) -> None:
        super().__init__(system)
        self.ksp = PETSc.KSP().create(comm=system.operators.mesh.comm)
        self.ksp.setOptionsPrefix("mlsc_")  # now, so that multigrid's levels inherit it
        self.options, self.is_set_up = petsctools.OptionsManager(options, "mlsc_"), False
        self.failure = partial(NotDefinite, NOT_DEFINITE) if system.definite else partial(SampleError, SINGULAR)

    @cached_property
    def assemble(self) -> Callable[[], PETSc.Mat]:
        return self.system.assembler()

    def adopt(self, matrix: PETSc.Mat) -> None:
        self.matrix = matrix
        self.ksp.setOperators(matrix)

    def update(self) -> None:
        self.take(self.assemble())

    def take(self, matrix: PETSc.Mat) -> None:
        self.adopt(matrix)
        if not self.is_set_up:
            self.vectors = self._x, self._b = self.matrix.createVecs()
        try:
            self.ksp.setUp() if self.is_set_up else set_up(self.ksp, self.options)
        except PETSc.Error as error:
            if error.ierr in NO_MEMORY:
                raise MemoryError from error
            if error.ierr in ZERO_PIVOT:
                raise self.failure() from error
            raise
        self.is_set_up = True

    def update_matrix(self) -> None:
        """And leave the preconditioner as it is."""
        self.ksp.pc.setReusePreconditioner(True)
        self.assemble()

    def solve(self, right: Array, transpose: bool = False) -> Array:
        self._b.array_w = right
        self._solve(transpose and not self.system.definite)
        self.iterations = self.ksp.getIterationNumber()
        if (reason := self.ksp.getConvergedReason()) < 0:
            raise SampleError(f"the linear solver diverged (PETSc reason {reason}); is a coefficient negative or NaN?")
        return self._x.array_r.copy()

    def _solve(self, transpose: bool) -> None:
        (self.ksp.solveTranspose if transpose else self.ksp.solve)(self._b, self._x)


class Direct(PetscSolver):
    """PETSc, CHOLMOD, UMFPACK or MUMPS, with the symbolic work kept. Where pivots are chosen, fields are scaled."""

    was_direct = True
    _rows: Array | None = None

    def __init__(self, system: System, package: str = "") -> None:
        mesh, options = system.operators.mesh, dict[str, Any]()
        is_alone, is_flat = not package and mesh.comm.size == 1, mesh.topological_dimension < 3
        if is_alone and system.definite and is_flat and len(system.free) < OWN_DOFS:
            package = "petsc"
        elif is_alone and system.definite:
            package = "cholmod"
            options["mat_cholmod_supernodal_switch"] = 80  # flops an entry; supernodes do not pay from the default 40
        elif is_alone and is_flat and len(system.free) < UMFPACK_DOFS:
            package = "umfpack"
            if all(part.ufl_element() in H1 for part in system.operators.space):
                # A pressure's zero diagonal makes it order by columns alone, which doubles the fill and loses digits.
                options["mat_umfpack_strategy"] = "SYMMETRIC"
        else:
            package = "mumps"
        kind = {"pc_type": "cholesky" if system.definite else "lu", "pc_factor_mat_solver_type": package}
        super().__init__(system, {"ksp_type": "preonly", **kind, **PACKAGE_OPTIONS.get(package, {}), **options})
        self.package = package

    def adopt(self, matrix: PETSc.Mat) -> None:
        if self.package == "mumps" and has_empty_rows(matrix):  # it would delay their pivots until its memory is full
            raise self.failure()
        if len(space := self.system.operators.space) > 1 and not self.system.definite:
            self._rows, self.units = equilibrate(matrix, fields_of(space, self.system.free))
            matrix.diagonalScale(*(PETSc.Vec().createWithArray(a, comm=matrix.comm) for a in (self._rows, self.units)))
        super().adopt(matrix)

    def update(self) -> None:
        try:
            self._factor()
        except (MemoryError, SampleError) as error:
            is_too_narrow = self.package == "umfpack" and isinstance(error, MemoryError)
            if self.package == "mumps" or is_too_narrow:  # PETSc skips every MUMPS factorisation after a failed one
                Direct.__init__(self, self.system, "mumps")
            if not is_too_narrow:
                raise
            self.update()

    def _factor(self) -> None:
        super().update()
        reason = self.ksp.pc.getFailedReason()
        mumps = self.package == "mumps" and self.ksp.pc.getFactorMatrix().getMumpsInfog
        if reason == PETSc.PC.FailedReason.FACTOR_OUTMEMORY or (mumps and mumps(1) in MUMPS_NO_MEMORY):
            raise MemoryError
        if reason or (mumps and self.system.definite and mumps(NEGATIVE_PIVOTS)):
            raise self.failure()
        if self.package == "petsc" and self.ksp.pc.getFactorMatrix().getInertia()[2] < len(self.system.free):
            raise self.failure()

    def solve(self, right: Array, transpose: bool = False) -> Array:
        if self._rows is None:
            return super().solve(right, transpose)
        before, after = (self.units, self._rows) if transpose else (self._rows, self.units)
        return after * super().solve(before * right, transpose)


def factored(system: System) -> Direct:
    """A solver that is ready, or an error: one whose factorisation has failed must not be kept."""
    (solver := Direct(system)).update()
    return solver

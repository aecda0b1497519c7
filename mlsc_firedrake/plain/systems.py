"""PETSc's nonlinear solver, set up for the forms: by Firedrake if the user has configured it, and else directly."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from typing import Any

import firedrake as fd
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.errors import InputError, reason_of
from mlsc_firedrake.forms.members import defines
from mlsc_firedrake.forms.user_methods import ask
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.solvers.linear.scaling import as_vec
from mlsc_firedrake.solvers.linear.schur import has_real_part, schur_options

from .assemblers import FiredrakeAssembler, KernelAssembler
from .factor import NULL_PIVOTS, ScaledFactor

UNKNOWN_TYPE = 86  # PETSc's error code
NULL_SPACES = ("nullspace", "near_nullspace")
Bounds = tuple[fd.Function, fd.Function] | None


def options_of(problem: Problem) -> dict[str, Any]:
    """Return the user's ``solver_parameters`` as a flat dict."""
    return petsctools.flatten_parameters(dict(problem.solver_parameters or {}))


class System(ABC):
    """Holds a ``snes`` whose solution is the forms' u."""

    snes: PETSc.SNES

    @property
    @abstractmethod
    def is_factored(self) -> bool:
        """Whether the preconditioner is a factorisation of the Jacobian."""

    @abstractmethod
    def solve(self, bounds: Bounds) -> None:
        """Solve from where u is. The ``snes`` then tells whether that has worked."""

    @abstractmethod
    def keep_next_jacobian(self) -> None:
        """Assemble the Jacobian once more, and then keep it with its preconditioner."""

    @abstractmethod
    def last_jacobian(self) -> AbstractContextManager[None]:
        """Solve for a while with the Jacobian and the preconditioner of the last solve."""


def system_for(problem: Problem, assembler: FiredrakeAssembler, defaults: dict[str, Any]) -> System:
    """Set the solver up, with these options for its SNES unless the user has others."""
    is_configured = options_of(problem) or problem.appctx is not None or any(defines(problem, n) for n in NULL_SPACES)
    if isinstance(assembler, KernelAssembler) and not is_configured:
        return DirectSystem(assembler, defaults)
    return FiredrakeSystem(problem, assembler, defaults)


class FiredrakeSystem(System):
    """Where the user chose no kind of SNES, a linear problem is solved as ``solve(a == L)`` would solve it."""

    def __init__(self, problem: Problem, assembler: FiredrakeAssembler, defaults: dict[str, Any]) -> None:
        forms = assembler.lifted
        options = options_of(problem)
        like = fd.LinearVariationalSolver if defaults["snes_type"] == "ksponly" else fd.NonlinearVariationalSolver
        null_pivots = {f"mat_mumps_icntl_{NULL_PIVOTS}": 1} if options.get("pc_type", "lu") == "lu" else {}

        class SolverWithDefaults(fd.NonlinearVariationalSolver):
            """Ours are defaults and not options, so that they give way to any of the user's."""

            DEFAULT_KSP_PARAMETERS = like.DEFAULT_KSP_PARAMETERS | null_pivots
            DEFAULT_SNES_PARAMETERS = fd.NonlinearVariationalSolver.DEFAULT_SNES_PARAMETERS | defaults

        space = forms.u.function_space()
        if not options and 0 < sum(map(has_real_part, space)) < len(space):
            options = schur_options(space)
        keywords = {name: ask(problem, name, space) for name in NULL_SPACES if defines(problem, name)}
        if problem.appctx is not None:
            keywords["appctx"] = dict(problem.appctx)
        try:
            equations = fd.NonlinearVariationalProblem(forms.residual, forms.u, bcs=forms.conditions)
            self.solver = SolverWithDefaults(equations, solver_parameters=options, **keywords)
        except PETSc.Error as error:
            raise _unusable_options(error) from error
        self.snes = self.solver.snes

    @property
    def is_factored(self) -> bool:
        return self.snes.ksp.pc.type in ("lu", "cholesky")

    def solve(self, bounds: Bounds) -> None:
        try:
            with suppress(fd.ConvergenceError):
                self.solver.solve(bounds=bounds)
        except PETSc.Error as error:
            if error.ierr == UNKNOWN_TYPE:
                raise _unusable_options(error) from error
            raise

    def keep_next_jacobian(self) -> None:
        dirichlet.keep_next_jacobian(self.solver)

    def last_jacobian(self) -> AbstractContextManager[None]:
        return dirichlet.last_jacobian(self.solver)


class DirectSystem(System):
    """Takes full Newton steps by a factorisation, as Firedrake would, without its set-up for each solve."""

    is_factored = True

    def __init__(self, assembler: KernelAssembler, defaults: dict[str, Any]) -> None:
        self.assembler = assembler
        self.u = u = assembler.forms.u
        assemble = assembler.derivative(assembler.forms.residual)
        matrix = assemble()
        self._solution, residual = matrix.createVecs()
        # The callbacks must not hold this object, or PETSc would keep it alive.
        jacobian = self._jacobian = {"is_kept": False, "is_stale": True}

        def form_residual(snes: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
            assign(u, x.array_r)
            result.array_w = assembler.residual()

        def form_jacobian(snes: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
            if jacobian["is_stale"] or not jacobian["is_kept"]:
                assign(u, x.array_r)
                assemble()
            jacobian["is_stale"] = False

        self.snes = PETSc.SNES().create(comm=u.comm)
        self.snes.setFunction(form_residual, residual)
        self.snes.setJacobian(form_jacobian, matrix)
        self.snes.ksp.setType("preonly")
        self.snes.ksp.pc.setType("python")
        self.snes.ksp.pc.setPythonContext(ScaledFactor(assembler.space, assembler.free > 0))
        options = {"snes_linesearch_type": "basic"} | defaults
        petsctools.OptionsManager(options, "mlsc_plain_").set_from_options(self.snes)

    def solve(self, bounds: Bounds) -> None:
        self.assembler.impose_conditions()
        self._solution.array_w = flat(self.u)
        if bounds:
            matrix = self.snes.getJacobian()[0]
            self._bounds = [as_vec(flat(bound), matrix) for bound in bounds]
            self.snes.setVariableBounds(*self._bounds)
        self.snes.solve(None, self._solution)
        assign(self.u, self._solution.array_r)

    def keep_next_jacobian(self) -> None:
        self._jacobian.update(is_kept=True, is_stale=True)

    @contextmanager
    def last_jacobian(self) -> Iterator[None]:
        was_kept = self._jacobian["is_kept"]
        self._jacobian["is_kept"] = True
        try:
            yield
        finally:
            self._jacobian["is_kept"] = was_kept


def _unusable_options(error: PETSc.Error) -> InputError:
    return InputError(f"solver_parameters cannot be used: {reason_of(error)}")

"""The user's equations on one mesh, as a script would hand them to Firedrake."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.arrays import euclidean_norm
from mlsc_firedrake.backend.snes_monitor import SnesMonitor
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.errors import InputError, SampleError, reason_of
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.members import defines
from mlsc_firedrake.forms.user_methods import ask
from mlsc_firedrake.problem import Problem

MAX_RESIDUAL = 0.5  # of a linear problem's first one. Less may be left by design, as by one cycle of multigrid
MAX_CHANGE = 0.01  # of u, in a second solve. A stiff system keeps much of its residual although u is right
BACKWARD_ERROR = 1e-12  # that a factorisation may leave
NULL_PIVOTS = {"mat_mumps_icntl_24": 1}  # a free constant, which round-off hid on the user's mesh, may show on another
UNKNOWN_TYPE = 86  # PETSc's error code


def options_of(problem: Problem) -> dict[str, Any]:
    """Return the user's ``solver_parameters`` as a flat dict."""
    return petsctools.flatten_parameters(dict(problem.solver_parameters or {}))


class FiredrakeSolver:
    """Where the user chose no kind of SNES, a linear problem is solved as ``solve(a == L)`` would solve it."""

    def __init__(self, problem: Problem, forms: Forms) -> None:
        self.forms = forms
        self.is_linear = forms.has_linear_equations() and not forms.bounds
        options = options_of(problem)
        like = fd.NonlinearVariationalSolver
        snes_type = "vinewtonrsls" if forms.bounds else "newtonls"
        if self.is_linear:
            like = fd.LinearVariationalSolver
            snes_type = "ksponly"
        null_pivots = NULL_PIVOTS if options.get("pc_type", "lu") == "lu" else {}

        class SolverWithDefaults(fd.NonlinearVariationalSolver):
            """Ours are defaults and not options, since Firedrake solves for a Real space only if it gets none."""

            DEFAULT_KSP_PARAMETERS = like.DEFAULT_KSP_PARAMETERS | null_pivots
            DEFAULT_SNES_PARAMETERS = fd.NonlinearVariationalSolver.DEFAULT_SNES_PARAMETERS | {"snes_type": snes_type}

        keywords = {}
        for name in ("nullspace", "near_nullspace"):
            if defines(problem, name):
                keywords[name] = ask(problem, name, forms.u.function_space())
        if problem.appctx is not None:
            keywords["appctx"] = dict(problem.appctx)
        try:
            equations = fd.NonlinearVariationalProblem(forms.residual, forms.u, bcs=forms.conditions)
            self.solver = SolverWithDefaults(equations, solver_parameters=options, **keywords)
        except PETSc.Error as error:
            raise _unusable_options(error) from error
        self.snes = self.solver.snes
        self._monitor = SnesMonitor(self.snes)

    def residual(self) -> fd.Cofunction:
        return fd.assemble(self.forms.residual, bcs=self.forms.bcs)

    def solve(self) -> None:
        """Solve from where u is."""
        norms = self._run()
        if not self.is_linear or not norms or norms[-1] <= MAX_RESIDUAL * norms[0]:
            return
        left = norms[-1] / norms[0]
        if not self._has_settled():
            raise SampleError(
                f"the linear solver left {left:.0%} of the residual: the system is singular, "
                "or solver_parameters ask for too little"
            )

    def _has_settled(self) -> bool:
        """Refine iteratively, which also shows a u that is all null mode. A factor may leave round-off alone."""
        if self.snes.ksp.its <= 1 and not self._residual_is_round_off():
            return False
        u = self.forms.u
        change = u.copy(deepcopy=True)
        try:
            self._run()
        except SampleError:
            return False
        change -= u
        return euclidean_norm(change) < MAX_CHANGE * euclidean_norm(u)

    def _residual_is_round_off(self) -> bool:
        """Compare each field's residual with the size of its terms, which signs at random keep from cancelling."""
        u = self.forms.u
        values = flat(u)
        residual = self.residual()
        assign(u, values * np.random.default_rng(0).choice([0, 2], len(values)))
        terms = self.residual()
        assign(u, values)
        pairs = zip(residual.subfunctions, terms.subfunctions, strict=True)
        return all(euclidean_norm(left) <= BACKWARD_ERROR * euclidean_norm(whole) for left, whole in pairs)

    def _run(self) -> list[float]:
        """Run Firedrake's solver, and return the norms of the residuals on the way."""
        bounds = None
        if self.forms.bounds:
            lower, upper = self.forms.bounds
            bounds = self._bound(lower, PETSc.NINFINITY), self._bound(upper, PETSc.INFINITY)
        try:
            with self._monitor as norms:
                self.solver.solve(bounds=bounds)
        except fd.ConvergenceError as error:
            raise SampleError(
                f"Firedrake's solver did not converge ({_reasons(self.snes)}); if a solution exists here, "
                "give initial_guess() or other solver_parameters"
            ) from error
        except PETSc.Error as error:
            if error.ierr == UNKNOWN_TYPE:
                raise _unusable_options(error) from error
            raise
        return norms

    def _bound(self, expression: Expr | None, default: float) -> fd.Function:
        bound = fd.Function(self.forms.u.function_space())
        expression = fd.as_ufl(default if expression is None else expression)
        if expression.ufl_shape or expression.ufl_domains():
            return bound.interpolate(expression)
        return bound.assign(expression)


def _unusable_options(error: PETSc.Error) -> InputError:
    return InputError(f"solver_parameters cannot be used: {reason_of(error)}")


def _reasons(snes: PETSc.SNES) -> str:
    """Name PETSc's reasons for a failure, from the outside in."""
    reasons = {PETSc.SNES.ConvergedReason: snes.reason}
    if snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        reasons[PETSc.KSP.ConvergedReason] = snes.ksp.reason
        reasons[PETSc.PC.FailedReason] = snes.ksp.pc.getFailedReason()
    names = (name for kind, code in reasons.items() for name, value in vars(kind).items() if code and value == code)
    return ", ".join(names)

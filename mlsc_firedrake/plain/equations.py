"""The user's equations on one mesh, as a script would hand them to Firedrake."""

from __future__ import annotations

from contextlib import nullcontext
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.arrays import euclidean_norm, petsc_entries
from mlsc_firedrake.backend.dirichlet import last_jacobian
from mlsc_firedrake.backend.snes_monitor import SnesMonitor
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import UNSTABLE, InputError, NotDefinite, SampleError, reason_of
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.members import defines
from mlsc_firedrake.forms.user_methods import ask
from mlsc_firedrake.problem import Problem, Transient
from mlsc_firedrake.solvers.stability import energy_sign

from .stability import Stability, can_check
from .stopping import SMALL_RESIDUAL, Reason, Steps

MAX_RESIDUAL = 0.5  # of a linear problem's first one. A factorisation that leaves more is in doubt
MAX_CHANGE = 0.01  # of u, in a second solve. A stiff system keeps much of its residual although u is right
BACKWARD_ERROR = 1e-12  # that a factorisation may leave
NULL_PIVOTS = {"mat_mumps_icntl_24": 1}  # a free constant, which round-off hid on the user's mesh, may show on another
FACTORISATIONS = ("lu", "cholesky")
REFINEMENT_RTOL = 1e-3  # of the solves after the first, which need only correct it
MAX_REFINEMENTS = 50
SOLVED = 1e-6  # the share of the residual under which a further solve may fail
LAST_STEP = 1e-3  # the same for the size of Newton's last step
NEWTON_STEPS = 50  # PETSc's default
RESTARTS = 4  # of an iteration that is slow but has met the user's tolerance
MIN_KSP_RTOL = 1e-12  # stands in for an absolute tolerance
UNKNOWN_TYPE = 86  # PETSc's error code


def options_of(problem: Problem) -> dict[str, Any]:
    """Return the user's ``solver_parameters`` as a flat dict."""
    return petsctools.flatten_parameters(dict(problem.solver_parameters or {}))


class FiredrakeSolver:
    """Where the user chose no kind of SNES, a linear problem is solved as ``solve(a == L)`` would solve it."""

    def __init__(self, problem: Problem, forms: Forms, signs: Array) -> None:
        self.forms = forms
        self.is_linear = forms.has_linear_equations() and not forms.bounds
        options = options_of(problem)
        like = fd.NonlinearVariationalSolver
        snes_type = "vinewtonrsls" if forms.bounds else "newtonls"
        if self.is_linear:
            like = fd.LinearVariationalSolver
            snes_type = "ksponly"
        snes_defaults: dict[str, Any] = {"snes_type": snes_type}
        if forms.bounds:
            space = forms.u.function_space()
            nodes_across = space.dim() ** (1 / space[0].mesh().topological_dimension)
            snes_defaults["snes_vi_zero_tolerance"] = 0.0
            snes_defaults["snes_max_it"] = NEWTON_STEPS + int(nodes_across)  # contact spreads by one node a step
        null_pivots = NULL_PIVOTS if options.get("pc_type", "lu") == "lu" else {}

        class SolverWithDefaults(fd.NonlinearVariationalSolver):
            """Ours are defaults and not options, since Firedrake solves for a Real space only if it gets none."""

            DEFAULT_KSP_PARAMETERS = like.DEFAULT_KSP_PARAMETERS | null_pivots
            DEFAULT_SNES_PARAMETERS = fd.NonlinearVariationalSolver.DEFAULT_SNES_PARAMETERS | snes_defaults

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
        self._steps = Steps(forms.u.function_space())
        self.snes.atol = 0
        if self.snes.type != "ksponly":
            self.snes.setConvergenceTest(self._steps.test)
        if "ksp_atol" in options:  # in other units it may be met at once
            self.snes.ksp.setTolerances(rtol=max(self.snes.ksp.rtol, MIN_KSP_RTOL), atol=0)
        sign = energy_sign(problem, signs, is_linear=forms.has_linear_equations())
        self._stability = Stability(forms, sign) if sign and can_check(forms) else None
        self._may_descend = not (isinstance(problem, Transient) or forms.bounds)  # in time, a shorter step is the cure

    def residual(self) -> fd.Cofunction:
        return fd.assemble(self.forms.residual, bcs=self.forms.bcs)

    def solve(self) -> None:
        """Solve from where u is, for a state that is stable."""
        if self._stability is None:
            self._converge()
            return
        start = flat(self.forms.u)
        try:
            self._converge()
        except SampleError:
            if not (self._may_descend and self._stability.descend(start)):
                raise
        else:
            if self._stability.holds(self.snes, self._last_bounds):
                return
            if not (self._may_descend and self._stability.descend(start)):
                raise NotDefinite(UNSTABLE)
        self._converge()
        if not self._stability.holds(self.snes, self._last_bounds):
            raise NotDefinite(UNSTABLE)

    def _converge(self) -> None:
        """Solve until the solver's own error is negligible, since all levels may share it."""
        if self.snes.type != "ksponly":
            self._iterate()
            return
        self._steps.begin(petsc_entries(self.forms.u))
        norms = self._run()
        if not norms or not norms[0]:
            return
        left = norms[-1] / norms[0]
        is_exact = self.is_linear and self.snes.ksp.type == "preonly" and self.snes.ksp.pc.type in FACTORISATIONS
        if is_exact and left <= MAX_RESIDUAL:
            return
        has_settled = self._factor_has_settled() if is_exact else self._refine(left)
        if not has_settled:
            raise SampleError(
                f"the linear solver left {100 * left:.2g}% of the residual: the system is singular, "
                "or solver_parameters ask for too little"
            )

    def _iterate(self) -> None:
        """Go on beyond the most steps that were allowed, if those have met the user's own tolerance."""
        steps = self._steps
        goal = None
        for _ in range(RESTARTS):
            try:
                self._run()
            except SampleError:
                if self.snes.reason != Reason.DIVERGED_MAX_IT:
                    if steps.has_small_residual and steps.least < LAST_STEP:  # round-off has foiled one more step
                        return
                    raise
                goal = goal or self.snes.rtol * steps.first_residual
                if not self.snes.norm <= goal:
                    raise
            else:
                return
        self._run()

    def _refine(self, left: float) -> bool:
        """Repeat an inexact solve until u no longer changes. Its matrix and its preconditioner are kept."""
        steps = self._steps
        u = self.forms.u
        ksp = self.snes.ksp
        rtol = ksp.rtol
        ksp.rtol = max(rtol, REFINEMENT_RTOL)
        try:
            with last_jacobian(self.solver) if self.is_linear else nullcontext():
                for _ in range(MAX_REFINEMENTS):
                    if steps.has_settled(petsc_entries(u)):
                        return True
                    values = flat(u)
                    norms = self._run()
                    left *= float(ratio(norms[-1], norms[0]))
                    steps.has_small_residual = left <= SMALL_RESIDUAL
        except SampleError:  # as where round-off is all that is left of a singular system's residual
            assign(u, values)
            return left <= SOLVED
        finally:
            ksp.rtol = rtol
        return False

    def _factor_has_settled(self) -> bool:
        """Refine iteratively, which also shows a u that is all null mode. A factor may leave round-off alone."""
        if not self._residual_is_round_off():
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
        self._last_bounds = self._bounds()
        try:
            with self._monitor as norms:
                self.solver.solve(bounds=self._last_bounds)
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

    def _bounds(self) -> tuple[fd.Function, fd.Function] | None:
        if not self.forms.bounds:
            return None
        lower, upper = self.forms.bounds
        return self._bound(lower, PETSc.NINFINITY), self._bound(upper, PETSc.INFINITY)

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

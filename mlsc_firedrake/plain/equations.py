"""The user's equations on one mesh, as a script would hand them to Firedrake."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.snes_monitor import Watch
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError, SampleError, reason_of
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.forms.members import defines
from mlsc_firedrake.forms.user_methods import ask
from mlsc_firedrake.problem import Problem

from .meshes import prolong

UNSOLVED = 0.5  # of a linear problem's first residual. Less may be left by design, as by one cycle of multigrid
SETTLED = 0.01  # of u, that a second solve may change. A stiff system keeps much of its residual although u is right
NULL_PIVOTS = {"mat_mumps_icntl_24": 1}  # a free constant, which round-off hid on the user's mesh, may show on another
BACKWARD_ERROR = 1e-12  # that a factorisation may leave
UNKNOWN_TYPE = 86  # PETSc's error code


def options_of(problem: Problem) -> dict[str, Any]:
    if not isinstance(options := problem.solver_parameters or {}, Mapping):
        raise InputError("solver_parameters must be a dict, as in Firedrake")
    return petsctools.flatten_parameters(dict(options))


class Solver(Protocol):
    forms: Forms
    iterates: bool  # from a start that a coarser solution would improve

    def solve(self, coarser: fd.Function | None = None) -> Array:
        """For the present y. Returns the goal's integrals."""


class PlainSolver:
    """Where the user chose no kind of SNES, a linear problem is solved as ``solve(a == L)`` would solve it."""

    def __init__(self, problem: Problem, forms: Forms) -> None:
        self.forms, space, options = forms, forms.u.function_space(), options_of(problem)
        self.is_linear = forms.is_linear() and not forms.bounds
        self.iterates = not self.is_linear
        kind = "vinewtonrsls" if forms.bounds else "ksponly" if self.is_linear else "newtonls"
        null_pivots = NULL_PIVOTS if options.get("pc_type", "lu") == "lu" else {}
        model = fd.LinearVariationalSolver if self.is_linear else fd.NonlinearVariationalSolver

        class SolverWithDefaults(fd.NonlinearVariationalSolver):
            """Ours are defaults and not options, since Firedrake solves for a Real space only if it gets none."""

            DEFAULT_KSP_PARAMETERS = model.DEFAULT_KSP_PARAMETERS | null_pivots
            DEFAULT_SNES_PARAMETERS = fd.NonlinearVariationalSolver.DEFAULT_SNES_PARAMETERS | {"snes_type": kind}

        keywords = {
            name: ask(problem, name, space) for name in ("nullspace", "near_nullspace") if defines(problem, name)
        }
        keywords |= {"appctx": dict(problem.appctx or {})} if defines(problem, "appctx") else {}
        try:
            self.solver = SolverWithDefaults(
                fd.NonlinearVariationalProblem(forms.residual, forms.u, bcs=forms.conditions),
                solver_parameters=options,
                **keywords,
            )
        except PETSc.Error as error:
            raise InputError(f"solver_parameters cannot be used: {reason_of(error)}") from error
        self.watch = Watch(self.solver.snes)

    def solve(self, coarser: fd.Function | None = None) -> Array:
        """For the present y, from a ``coarser`` solution if that works. Returns the goal's integrals."""
        forms = self.forms
        if coarser is None or not self._solve_from(coarser):
            forms.u.zero() if self.is_linear else forms.start()
            self.find_u()
        values = np.array([fd.assemble(goal) for goal in forms.goals], dtype=float)
        if not np.isfinite(values).all():
            raise SampleError("the goal is NaN or infinite; look for a root, logarithm or division in the forms")
        return values

    def _solve_from(self, coarser: fd.Function) -> bool:
        """To the residual that a solve from the user's guess would stop at. Not every space can be prolonged."""
        forms, snes, atol = self.forms, self.solver.snes, self.solver.snes.atol
        try:
            forms.start()
            for bc in forms.bcs:
                bc.apply(forms.u)
            snes.atol = max(
                atol, snes.rtol * np.nan_to_num(fd.assemble(forms.residual, bcs=forms.bcs).dat.norm, posinf=0)
            )
            prolong(coarser, forms.u)
            self.find_u()
        except Exception:
            return False
        finally:
            snes.atol = atol
        return True

    def find_u(self) -> None:
        """From where it is."""
        norms = self._run()
        if self.is_linear and norms and not norms[-1] <= UNSOLVED * norms[0]:
            left = norms[-1] / norms[0]
            if not self._has_settled():
                raise SampleError(
                    f"the linear solver left {left:.0%} of the residual: the system is singular, "
                    "or solver_parameters ask for too little"
                )

    def _has_settled(self) -> bool:
        """By iterative refinement, which also shows a u that is all null mode. A factor may leave round-off alone."""
        if self.solver.snes.ksp.its <= 1 and not self._residual_is_round_off():
            return False
        u, before = self.forms.u, self.forms.u.copy(deepcopy=True)
        try:
            self._run()
        except SampleError:
            return False
        return bool(before.assign(u - before).dat.norm < SETTLED * u.dat.norm)

    def _residual_is_round_off(self) -> bool:
        """Compare each field's residual with the size of its terms, which signs at random keep from cancelling."""
        forms = self.forms
        u = flat(forms.u)
        residual = fd.assemble(forms.residual, bcs=forms.bcs)
        assign(forms.u, u * np.random.default_rng(0).choice([0, 2], len(u)))
        terms = fd.assemble(forms.residual, bcs=forms.bcs)
        assign(forms.u, u)
        pairs = zip(residual.subfunctions, terms.subfunctions, strict=True)
        return all(left.dat.norm <= BACKWARD_ERROR * whole.dat.norm for left, whole in pairs)

    def _run(self) -> list[float]:
        """Returns the norms of the residuals on the way."""
        forms, snes = self.forms, self.solver.snes
        bounds = forms.bounds and tuple(map(self._bound, forms.bounds, (PETSc.NINFINITY, PETSc.INFINITY)))
        try:
            with self.watch as norms:
                self.solver.solve(bounds=bounds)
        except fd.ConvergenceError as error:
            raise SampleError(
                f"Firedrake's solver did not converge ({_why(snes)}); if a solution exists here, "
                "give initial_guess() or other solver_parameters"
            ) from error
        except PETSc.Error as error:
            if error.ierr == UNKNOWN_TYPE:
                raise InputError(f"solver_parameters cannot be used: {reason_of(error)}") from error
            raise
        return norms

    def _bound(self, expression: Expr | None, default: float) -> fd.Function:
        bound = fd.Function(self.forms.u.function_space())
        if expression is None or not (expression := fd.as_ufl(expression)).ufl_shape and not expression.ufl_domains():
            return bound.assign(default if expression is None else expression)
        return bound.interpolate(expression)


def _why(snes: PETSc.SNES) -> str:
    """PETSc's reasons, from the outside in."""
    found = [(PETSc.SNES.ConvergedReason, snes.reason)]
    if snes.reason == PETSc.SNES.ConvergedReason.DIVERGED_LINEAR_SOLVE:
        found += [(PETSc.KSP.ConvergedReason, snes.ksp.reason), (PETSc.PC.FailedReason, snes.ksp.pc.getFailedReason())]
    return ", ".join(
        name for names, reason in found for name, number in vars(names).items() if reason and number == reason
    )

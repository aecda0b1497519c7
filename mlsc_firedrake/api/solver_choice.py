"""Which solver a problem gets: the adaptive one if that can take it, and else the plain one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError, NotAdaptable, NotDefinite, StopRun, StoreError, is_own_bug, reason_of
from mlsc_firedrake.plain.systems import options_of
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Spatial

T = TypeVar("T")
Solve = Callable[[list[str]], T]  # is given the notes on the choice
NEWTON_TYPES = ("newtonls", "ksponly")
UNUSED = "took the adaptive solver, whose own methods stand in for solver_parameters; method='plain' would use those"


def with_best_solver(
    problem: Problem,
    settings: Spatial,
    adaptive: Solve[T],
    plain: Solve[T],
    try_plainly: Callable[[Array | None], object],
) -> T:
    """Call one of the two solvers. ``try_plainly`` solves a sample at which the adaptive one has failed."""
    if settings.road == "plain":
        return plain([])
    if settings.road == "adaptive" or settings.estimator != Spatial.estimator:  # the plain solver has no estimator
        return adaptive([])
    try:
        _refuse_users_solver(problem)
        return adaptive([UNUSED] if options_of(problem) else [])
    except NotAdaptable as error:
        why = str(error)
    except (InputError, StoreError, StopRun, NotDefinite):  # Firedrake would solve the last, to no purpose
        raise
    except Exception as error:
        if is_own_bug(error):
            raise
        y = getattr(error, "y", None)
        try:
            try_plainly(y and np.array(y))
        except Exception:
            raise error from error.__cause__
        why = f"the adaptive one failed where Firedrake's own solver does not ({error if y else reason_of(error)})"
    return plain([f"took the plain solver, which refines uniformly and is slower than the adaptive one: {why}"])


def _refuse_users_solver(problem: Problem) -> None:
    """Refuse code that was written for the user's discretisation, or a way to a solution that may be one of many."""
    for key, value in options_of(problem).items():
        if key.endswith("python_type") and not str(value).startswith("firedrake."):
            raise NotAdaptable(
                "solver_parameters name a Python class of yours; without it, the adaptive solver would do"
            )
        if key.startswith("npc_") or (key == "snes_type" and value not in NEWTON_TYPES):
            raise NotAdaptable("solver_parameters choose a nonlinear solver; without that, Newton's method would do")
    if problem.appctx is not None:
        raise NotAdaptable("the problem has an appctx; without it, the adaptive solver would do")

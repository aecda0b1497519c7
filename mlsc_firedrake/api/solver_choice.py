"""Which road a problem takes: the adaptive one if that can, and else the plain one."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import (
    InputError,
    NotAdaptable,
    NotDefinite,
    StopRun,
    StoreError,
    is_own_bug,
    reason_of,
)
from mlsc_firedrake.forms.members import defines
from mlsc_firedrake.plain.equations import options_of
from mlsc_firedrake.problem import Problem

T = TypeVar("T")
Road = Callable[[list[str]], T]  # is given the notes on the choice
NEWTON = ("newtonls", "ksponly")
UNUSED = "took the adaptive road, whose own solvers stand in for solver_parameters; method='plain' would use those"


def with_best_solver(
    problem: Problem, road: str, adaptive: Road[T], plain: Road[T], solve_plainly: Callable[[Array | None], object]
) -> T:
    """``solve_plainly`` tries one sample on the coarsest mesh, at a typical y if it is given none."""
    if road != "auto":
        return {"adaptive": adaptive, "plain": plain}[road]([])
    if why := _own_solver(problem):
        return plain([_took_plain(why)])
    try:
        return adaptive([UNUSED] if options_of(problem) else [])
    except NotAdaptable as error:
        why = str(error)
    except (InputError, StoreError, StopRun, NotDefinite):  # Firedrake would solve the last, to no purpose
        raise
    except Exception as error:
        y = getattr(error, "y", None)
        if is_own_bug(error):
            raise
        try:
            solve_plainly(y and np.array(y))
        except Exception:
            raise error from error.__cause__
        why = f"the adaptive one failed where Firedrake's own solver does not ({error if y else reason_of(error)})"
    return plain([_took_plain(why)])


def _took_plain(why: str) -> str:
    return f"took the plain road, which refines uniformly and is slower than the adaptive one: {why}"


def _own_solver(problem: Problem) -> str:
    """Code that was written for the user's own discretisation, or a way to a solution that may not be the only one."""
    options = options_of(problem)
    if any(key.endswith("python_type") and not str(value).startswith("firedrake.") for key, value in options.items()):
        return "solver_parameters name a Python class of the user's; without it, the adaptive road's solvers would do"
    if options.get("snes_type", NEWTON[0]) not in NEWTON or any(key.startswith("npc_") for key in options):
        return "solver_parameters choose a nonlinear solver; without that, the adaptive road's Newton method would do"
    return "the problem has an appctx; without it, the adaptive road's solvers would do" * defines(problem, "appctx")

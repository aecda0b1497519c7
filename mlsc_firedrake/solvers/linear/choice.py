"""Chooses the linear solver of a system by its size and structure, and never by a clock."""

from __future__ import annotations

from collections.abc import Callable

from .cycle import Cycle, has_cycle
from .direct import Direct, LinearSolver, System
from .iterative import Iterative
from .krylov import Krylov, has_blocks
from .multigrid import Multigrid
from .schur import Schur, has_real_part

SHARED_FACTOR_FROM = 2_000  # dofs in 3D from which a factorisation costs more than iterating with another sample's
CYCLE_FROM = {2: 500_000, 3: 50_000}  # dofs, by dimension, from which p-multigrid beats a factorisation
FOR_MAXIMA = 2  # times that in 3D, since their solves are tight
KRYLOV_FROM = {2: 500_000, 3: 30_000}  # the same, for a system that is not definite


def choose_solver(system: System, name: str) -> LinearSolver:
    """Make the solver that the setting ``linear_solver`` names. A Real space has only one."""
    if has_real_part(system.space):
        return Schur(system)
    return SOLVERS[name](system)


def _automatic(system: System) -> LinearSolver:
    """Make the solver that is likely to be the fastest."""
    space = system.space
    dofs = space.dim()
    dimension = system.dimension
    if dimension == 1:
        return Direct(system)
    if not system.definite:
        if dofs > KRYLOV_FROM[dimension] and has_blocks(space):
            return Krylov(system)
    elif system.is_linear:  # only a factorisation shows that a nonlinear problem's state is unstable
        cycle_from = CYCLE_FROM[dimension] * (FOR_MAXIMA if dimension == 3 and system.operators.peaks.exist else 1)
        if dofs > cycle_from and has_cycle(space) and not system.locks:
            return Iterative(system, Cycle)
        if dimension == 3 and dofs > SHARED_FACTOR_FROM:
            return Iterative(system, Direct)
    return Direct(system)


SOLVERS: dict[str, Callable[[System], LinearSolver]] = {"auto": _automatic, "direct": Direct, "multigrid": Multigrid}

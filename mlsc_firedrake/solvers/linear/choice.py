"""Which linear solver a system gets: by its size and structure, never by a clock."""

from __future__ import annotations

from collections.abc import Callable

from .cycle import Cycle, has_cycle
from .direct import Direct, LinearSolver, System
from .iterative import Iterative
from .krylov import Krylov, has_blocks
from .multigrid import Multigrid
from .schur import Schur, has_real_part

KEPT_FROM = 2_000  # dofs in 3D from which a factorisation costs more than iterating with another sample's
CYCLE_FROM = {2: 500_000, 3: 50_000}  # and from which p-multigrid beats it
KRYLOV_FROM = {2: 500_000, 3: 30_000}  # the same, for a system that is not definite


def _automatic(system: System) -> LinearSolver:
    space, dimension = system.operators.space, system.operators.mesh.topological_dimension
    if dimension == 1:
        return Direct(system)
    if not system.definite:
        return Krylov(system) if space.dim() > KRYLOV_FROM[dimension] and has_blocks(space) else Direct(system)
    if not system.is_linear:  # only a factorisation shows an unstable state
        return Direct(system)
    if space.dim() > CYCLE_FROM[dimension] and has_cycle(space) and not system.locks:
        return Iterative(system, Cycle)
    return Iterative(system, Direct) if dimension == 3 and space.dim() > KEPT_FROM else Direct(system)


SOLVERS: dict[str, Callable[[System], LinearSolver]] = {"auto": _automatic, "direct": Direct, "multigrid": Multigrid}


def choose_solver(system: System, name: str) -> LinearSolver:
    return Schur(system) if has_real_part(system.operators.space) else SOLVERS[name](system)

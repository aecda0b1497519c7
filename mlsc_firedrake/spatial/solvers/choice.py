"""Which linear solver a system gets."""

from __future__ import annotations

from collections.abc import Callable

from .linear import Direct, LinearSolver, System
from .multigrid import Multigrid
from .variational import Variational

SOLVERS: dict[str, Callable[[System], LinearSolver]] = {"direct": Direct, "multigrid": Multigrid}


def choose_solver(system: System, name: str) -> LinearSolver:
    return Variational(system) if system.options else SOLVERS[name](system)

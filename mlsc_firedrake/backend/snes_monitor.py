"""Lets a limit or a signal stop PETSc's nonlinear solver between two steps."""

from __future__ import annotations

from firedrake.petsc import PETSc

from mlsc_firedrake.core.samples import between_iterations


class SnesMonitor:
    """A context for each solve, which gives the norms of its residuals.

    An exception must not pass through PETSc, so it waits while the solver is told that its steps are used up.
    """

    def __init__(self, snes: PETSc.SNES) -> None:
        # The callback holds these lists and not this object, which the solver must not keep alive.
        norms = self._norms = list[float]()
        waiting = self._waiting = list[BaseException]()

        def monitor(snes: PETSc.SNES, step: int, norm: float) -> None:
            norms.append(norm)
            try:
                between_iterations.get()()
            except BaseException as error:
                waiting.append(error)
                snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)

        snes.setMonitor(monitor)

    def __enter__(self) -> list[float]:
        self._norms.clear()
        self._waiting.clear()
        return self._norms

    def __exit__(self, *_: object) -> None:
        if self._waiting:
            raise self._waiting.pop(0)

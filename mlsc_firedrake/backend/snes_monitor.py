"""Lets a limit or a signal stop PETSc's nonlinear solver between two steps."""

from __future__ import annotations

from firedrake.petsc import PETSc

from mlsc_firedrake.core.samples import between_iterations


class Watch:
    """A context for each solve, which gives the norms of its residuals.

    An exception must not pass through PETSc, so it waits while the solver is told that its steps are used up.
    """

    def __init__(self, snes: PETSc.SNES) -> None:
        self.norms: list[float] = []
        self.stop: list[BaseException] = []
        norms, stop = self.norms, self.stop  # the solver must not keep this object alive

        def monitor(snes: PETSc.SNES, step: int, norm: float) -> None:
            norms.append(norm)
            try:
                between_iterations.get()()
            except BaseException as error:
                stop.append(error)
                snes.setConvergedReason(PETSc.SNES.ConvergedReason.DIVERGED_MAX_IT)

        snes.setMonitor(monitor)

    def __enter__(self) -> list[float]:
        self.norms.clear()
        return self.norms

    def __exit__(self, *_: object) -> None:
        if self.stop:
            error, self.stop[:] = self.stop[0], []
            raise error

"""PETSc's nonlinear solver with a line search, on this package's kernels and factors."""

from __future__ import annotations

from contextlib import suppress
from typing import Any

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.snes_monitor import SnesMonitor
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import SampleError

from .jacobian import JacobianSolver

REASONS = {number: name for name, number in vars(PETSc.SNES.ConvergedReason).items() if isinstance(number, int)}


class LineSearch:
    """The equations as PETSc calls them: ``mult`` is the Jacobian, and ``apply`` its inverse."""

    def __init__(self, jacobian: JacobianSolver, boundary_values: Array) -> None:
        self.jacobian = jacobian
        self.boundary_values = boundary_values
        self.free = jacobian.free
        self.is_singular = False

    def solve(self, start: Array, options: dict[str, Any]) -> tuple[Array, int]:
        """Return the last iterate, and PETSc's reason for stopping there."""
        comm = self.jacobian.comm
        sizes = (len(start), None)
        x = PETSc.Vec().createWithArray(start.copy(), comm=comm)
        matrix = PETSc.Mat().createPython((sizes, sizes), self, comm=comm)
        snes = PETSc.SNES().create(comm=comm)
        snes.setFunction(self._residual, x.duplicate())
        snes.setJacobian(self._linearise, matrix)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        manager = petsctools.OptionsManager(options, "mlsc_")
        manager.set_from_options(snes)
        try:
            with manager.inserted_options(), SnesMonitor(snes):
                snes.solve(None, x)
            return x.array_r.copy(), snes.getConvergedReason()
        finally:
            snes.destroy()

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        product = self.jacobian.tangent_at(self.u, x.array_r * self.free)
        result.array_w = np.where(self.free, product, x.array_r)

    def apply(self, _: PETSc.PC, right: PETSc.Vec, step: PETSc.Vec) -> None:
        step.array_w = np.nan  # PETSc takes NaN for a failure, and an exception for a crash
        if not self.is_singular:
            with suppress(SampleError):
                step.array_w = self.jacobian.solve(right.array_r) + right.array_r * ~self.free

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        u = x.array_r
        gap = np.where(self.free, 0, u - self.boundary_values)
        result.array_w = self.jacobian.residual_at(u) - self.jacobian.tangent_at(u, gap) + gap

    def _linearise(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.u = x.array_r.copy()
        try:
            self.jacobian.factor_at(self.u)
        except SampleError:
            self.is_singular = True

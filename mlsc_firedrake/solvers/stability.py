"""Tells whether an equilibrium is stable, and descends to one that is.

If the Jacobian is symmetric, the residual is the gradient of an energy. If the principal part is positive too, that
energy has minima, and they are the stable states. A Cholesky factorisation fails at any other.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.factoring import NEGATIVE_PIVOTS, PACKAGE_OPTIONS, set_up
from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.core.numerics import Array, largest, over_ranks
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.problem import Problem, Transient

from .linear.direct import MAX_PETSC_DOFS, OPTIONS_PREFIX, ZERO_PIVOT_CODES
from .linear.scaling import as_vec

NEUTRAL = 1e-13  # the shift, relative to the diagonal, that covers round-off in a free motion
MAX_SHIFT = 1e6
CLAMP = 1e30  # relative to the largest entry: a diagonal that holds a dof in place
MAX_STEPS = 300  # enough for an imperfection of round-off's size to grow
MAX_MISFIT = 0.5  # of the energy's slope after a step from its linear model, relative to the slope before
MIN_FRACTION = 1e-9  # of a step
RTOL = 1e-9  # of the last step, relative to u
STALLED_STEP = 1e-6  # steps below this that do not shrink are round-off
LIFT = 1e-6  # the share of the boundary values over which the residual is differenced


def energy_sign(problem: Problem, signs: Array, *, is_linear: bool) -> int:
    """Return the sign with which a symmetric Jacobian must be definite, or 0 if it need not be.

    A saddle point has fields of no sign or of both. A linear, stationary problem may be one of waves, and has only
    one solution. In time, a Jacobian is indefinite only if the step is too long for a growing mode.
    """
    if is_linear and not isinstance(problem, Transient):
        return 0
    return int(signs[0]) if np.all(signs == signs[0]) else 0


class Energy:
    """Has the gradient ``sign`` times the residual, in the dofs that are ``free``. Vectors are flat arrays."""

    def __init__(
        self,
        residual_at: Callable[[Array], Array],
        matrix_at: Callable[[Array], PETSc.Mat],
        free: Array,
        sign: int,
        comm: Comm,
    ) -> None:
        self.residual_at = residual_at
        self.matrix_at = matrix_at
        self.free = free
        self.sign = sign
        self.comm = comm
        self._ksp: PETSc.KSP | None = None

    def is_stable(self, jacobian: PETSc.Mat, held: Array | bool = False) -> bool:
        """Tell whether no motion lowers the energy, apart from those of further dofs that are ``held``."""
        return self._factor(jacobian, NEUTRAL, self.free & np.logical_not(held))

    @np.errstate(all="ignore")
    def descend(self, start: Array, lifted: Array) -> Array | None:
        """Go downhill from a start to a minimum with the Dirichlet values of ``lifted``, or return None.

        Each step is Newton's, with the diagonal raised by twice what makes the Jacobian definite. So an unstable mode
        grows the way that the load pushes it, as in a slow motion (Kelley and Keyes, 1998). A state that nothing
        pushes either way stays where it is.
        """
        shift = self._least_shift(start, NEUTRAL)
        if shift is None:
            return None
        gradient = self._gradient(start)
        u = start
        if largest(self.comm, np.abs(lifted - start)):
            gradient += (self._gradient(start + LIFT * (lifted - start)) - gradient) / LIFT
            u = lifted - self._solve(gradient)
        last_size = np.inf
        for _ in range(MAX_STEPS):
            between_iterations.get()()
            shift = self._least_shift(u, shift)
            if shift is None:
                return None
            gradient = self._gradient(u)
            step = self._solve(gradient)
            size = largest(self.comm, np.abs(step))
            scale = largest(self.comm, np.abs(u))
            if shift == NEUTRAL and (size <= RTOL * scale or last_size / 2 < size < STALLED_STEP * scale):
                return u - step
            fraction = self._trusted_fraction(u, step, gradient) if size else 0
            if not fraction:
                return None
            u = u - fraction * step
            last_size = size
        return None

    def _gradient(self, u: Array) -> Array:
        return self.sign * self.residual_at(u) * self.free

    def _trusted_fraction(self, u: Array, step: Array, gradient: Array) -> float:
        """Shorten a step until its linear model holds, so that it leaps over no ridge."""
        slope = over_ranks(self.comm, gradient @ step)
        curvature = slope - over_ranks(self.comm, self._added @ step**2)
        fraction = 1.0
        while fraction > MIN_FRACTION:
            new_slope = over_ranks(self.comm, self._gradient(u - fraction * step) @ step)
            if abs(new_slope - slope + fraction * curvature) <= MAX_MISFIT * slope:
                return fraction
            fraction /= 2
        return 0.0

    def _least_shift(self, u: Array, last: float) -> float | None:
        """Factor the Jacobian with no shift if it can be, and else with two to four times the least that will do."""
        jacobian = self.matrix_at(u)
        if self.is_stable(jacobian):
            return NEUTRAL
        shift = max(last / 8, NEUTRAL)
        while not self._factor(jacobian, shift, self.free):
            shift *= 2
            if shift > MAX_SHIFT:
                return None
        self._factor(jacobian, 2 * shift, self.free)
        return 2 * shift

    def _factor(self, jacobian: PETSc.Mat, shift: float, free: Array) -> bool:
        """Factor the Jacobian plus ``shift`` times the size of its diagonal, and tell whether that is definite."""
        diagonal = self.sign * jacobian.getDiagonal().array_r
        scale = largest(self.comm, np.abs(diagonal[free]))
        if not 0 < scale < np.inf:
            return scale < 0  # then no dof is free
        self._added = shift * np.where(diagonal, np.abs(diagonal), scale)
        if self._ksp is None:
            self._matrix = jacobian.copy()
        else:
            jacobian.copy(self._matrix, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        self._matrix.scale(self.sign)
        self._matrix.setDiagonal(as_vec(np.where(free, diagonal + self._added, CLAMP * scale), jacobian))
        is_definite = self._cholesky()
        if not is_definite:  # PETSc may skip every factorisation after a failed one
            self._ksp = None
        return is_definite

    def _cholesky(self) -> bool:
        dofs = self._matrix.size[0]
        package = "petsc" if self.comm.size == 1 and dofs < MAX_PETSC_DOFS else "mumps"
        try:
            if self._ksp is None:
                self._ksp = PETSc.KSP().create(comm=self.comm)
                self._ksp.setOperators(self._matrix)
                options = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_solver_type": package}
                set_up(self._ksp, petsctools.OptionsManager(options | PACKAGE_OPTIONS[package], OPTIONS_PREFIX))
            else:
                self._ksp.setOperators(self._matrix)
                self._ksp.setUp()
        except PETSc.Error as error:
            if error.ierr in ZERO_PIVOT_CODES:
                return False
            raise
        if self._ksp.pc.getFailedReason():
            return False
        factor = self._ksp.pc.getFactorMatrix()
        if package == "mumps":
            return bool(factor.getMumpsInfog(NEGATIVE_PIVOTS) == 0)
        _, _, positive = factor.getInertia()
        return bool(positive == dofs)

    def _solve(self, right: Array) -> Array:
        assert self._ksp
        solution = np.zeros_like(right)
        self._ksp.solve(as_vec(right, self._matrix), as_vec(solution, self._matrix))
        return solution * self.free

"""Newton's method, kept on the path that slow loading takes."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import petsctools
from firedrake.petsc import PETSc

from mlsc_firedrake.backend.snes_monitor import Watch
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import SampleError

ACCURACY = 1e-10  # of the last step, relative to u
ON_THE_WAY = 0.03  # the same for the points of a continuation, relative to their first step
STALLED = 1e-7  # steps below this that do not shrink are round-off
CONTRACTION = 0.6  # if a step is followed by one of more than this share of it, the iteration wanders
FAST = 0.2  # while steps shrink by this share, the factorisation is kept
CHORD, MOST_CHORDS = 0.55, 40  # the same for the factor of another sample, over two steps; and the most of those
LEAST_LOAD_STEP = 2.0**-12
MOST_STEPS = 50
LINE_SEARCHES = ("bt", "nleqerr", "basic")  # tried in turn
REASONS = {number: name for name, number in vars(PETSc.SNES.ConvergedReason).items() if isinstance(number, int)}


class NotConverged(SampleError):
    """There may be no solution, or none on so coarse a mesh."""


class Equations(Protocol):
    """On flat arrays. The residual is that of the ``free`` dofs; the others have boundary values."""

    free: Array
    comm: Any
    is_definite: bool

    def residual_at(self, u: Array) -> Array: ...
    def tangent_at(self, u: Array, direction: Array) -> Array: ...
    def linearise_at(self, u: Array) -> None: ...
    def settle_at(self, u: Array) -> None: ...

    def norm(self, vector: Array) -> float: ...
    def solve_linearised(self, right: Array) -> Array: ...


def contracted(
    step_at: Callable[[Array], Array], x: Array, norm: Callable[[Array], float], accuracy: float
) -> Array | None:
    """Where these steps lead, to a relative accuracy; None unless they shrink so fast as to cost less than a factor."""
    scale, sizes = norm(x), [math.inf, math.inf]
    for _ in range(MOST_CHORDS):
        between_iterations.get()()
        x, sizes = x - (step := step_at(x)), [*sizes[-2:], norm(step)]
        if sizes[-1] <= accuracy * scale:
            return x
        if not sizes[-1] < CHORD**2 * sizes[0]:
            break
    return None


class Newton:
    """``data`` holds the boundary values. Each first step lifts them: set beforehand, they would be a steep layer."""

    def __init__(self, equations: Equations, data: Array) -> None:
        self.equations, self.data, self.free = equations, data, equations.free

    def from_nearby(self, start: Array, accuracy: float) -> Array | None:
        """Plain steps, as long as each is far shorter than the one before."""
        return self._correct(start, 0.0, self.data, accuracy)[0]

    def by_kept_factor(self, start: Array, accuracy: float) -> Array | None:
        """The chord method, with the Jacobian of another sample. An unstable state repels it."""
        equations, gap = self.equations, np.where(self.free, 0, start - self.data)
        with suppress(SampleError), np.errstate(all="ignore"):
            u = (
                start
                - gap
                - equations.solve_linearised(equations.residual_at(start) - equations.tangent_at(start, gap))
            )
            return contracted(
                lambda own: equations.solve_linearised(equations.residual_at(own)), u, equations.norm, accuracy
            )
        return None

    def by_loading(self, start: Array) -> Array | None:
        """Follow F(u) = (1 - t) F(start), with the boundary values in proportion, from t = 0 to 1.

        From rest, that applies loads and boundary values slowly. The first try goes all the way. A definite Jacobian
        must stay so, since loading passes no unstable state. None if the path ends at a fold.
        """
        u, reached, step, unloaded = start, 0.0, 1.0, self.equations.residual_at(start)
        while reached < 1 and step >= LEAST_LOAD_STEP:
            t = min(1.0, reached + step)
            found, contraction = self._correct(
                u, (1 - t) * unloaded, start + t * (self.data - start), ACCURACY * (t == 1)
            )
            # The first contraction grows in proportion to the step.
            step = (t - reached) * float(
                np.clip(ratio(CONTRACTION / 1.5, contraction), 0.1, 0.5 if found is None else 3)
            )
            if found is not None:
                u, reached = found, t
        return u if reached == 1 else None

    def _correct(self, u: Array, offset: Array | float, data: Array, accuracy: float) -> tuple[Array | None, float]:
        """Solve F(u) = offset. Also returns how the first step contracted."""
        equations, gap, first, contraction = self.equations, np.where(self.free, 0, u - data), list[Any](), math.inf
        with suppress(SampleError), np.errstate(all="ignore"):
            right = equations.residual_at(u) - offset - equations.tangent_at(u, gap)
            equations.linearise_at(u)
            step = equations.solve_linearised(right) + gap
            for _ in range(MOST_STEPS):
                between_iterations.get()()
                u, size = u - step, equations.norm(step)
                right = equations.residual_at(u) - offset
                step = equations.solve_linearised(right)
                contraction, scale = float(ratio(length := equations.norm(step), size)), equations.norm(u)
                first = first or [contraction, size]
                if length <= (accuracy * scale or ON_THE_WAY * first[1]) or (
                    size < STALLED * scale and contraction > FAST
                ):
                    equations.settle_at(u - step)
                    return u - step, first[0]
                if not contraction <= CONTRACTION:
                    break
                if contraction > FAST:
                    equations.linearise_at(u)
                    step = equations.solve_linearised(right)
        return None, first[0] if first and np.isfinite(first[0]) else math.inf

    def by_line_search(self, start: Array) -> Array:
        """PETSc's SNES, which may jump to another branch."""
        own = {"snes_rtol": ACCURACY, "snes_stol": ACCURACY, "snes_atol": 1e-30, "snes_max_it": MOST_STEPS}
        for search in LINE_SEARCHES:
            u, reason = Snes(self.equations, self.data).solve(start, own | {"snes_linesearch_type": search})
            if reason > 0:
                return u
        raise NotConverged(
            f"Newton's method did not converge ({REASONS[reason]}), nor did continuation; "
            "if a solution exists here, give initial_guess() or solver_parameters"
        )


class Snes:
    """The equations as PETSc calls them: ``mult`` is the Jacobian, and ``apply`` its inverse."""

    def __init__(self, equations: Equations, data: Array) -> None:
        self.equations, self.data, self.free = equations, data, equations.free

    def solve(self, start: Array, options: dict[str, Any]) -> tuple[Array, int]:
        comm, sizes = self.equations.comm, (len(start), None)
        x, jacobian = (
            PETSc.Vec().createWithArray(start.copy(), comm=comm),
            PETSc.Mat().createPython((sizes, sizes), self, comm=comm),
        )
        snes = PETSc.SNES().create(comm=comm)
        snes.setFunction(self._residual, x.duplicate())
        snes.setJacobian(self._jacobian, jacobian)
        snes.ksp.setType("preonly")
        snes.ksp.pc.setType("python")
        snes.ksp.pc.setPythonContext(self)
        manager = petsctools.OptionsManager(options, "mlsc_")
        manager.set_from_options(snes)
        self.failed = False
        try:
            with manager.inserted_options(), Watch(snes):
                snes.solve(None, x)
            return x.array_r.copy(), int(snes.getConvergedReason())
        finally:
            snes.destroy()

    def _guarded(self, result: PETSc.Vec, compute: Callable[[], Array]) -> None:
        """PETSc takes NaN for a failure, and an exception for a crash."""
        try:
            result.array_w = np.nan if self.failed else compute()
        except SampleError:
            result.array_w = np.nan

    def mult(self, _: PETSc.Mat, x: PETSc.Vec, result: PETSc.Vec) -> None:
        result.array_w = np.where(self.free, self.equations.tangent_at(self.u, x.array_r * self.free), x.array_r)

    def apply(self, _: PETSc.PC, right: PETSc.Vec, step: PETSc.Vec) -> None:
        self._guarded(step, lambda: self.equations.solve_linearised(right.array_r) + right.array_r * ~self.free)

    def _residual(self, _: PETSc.SNES, x: PETSc.Vec, result: PETSc.Vec) -> None:
        u, gap = x.array_r, np.where(self.free, 0, x.array_r - self.data)
        result.array_w = self.equations.residual_at(u) - self.equations.tangent_at(u, gap) + gap

    def _jacobian(self, _: PETSc.SNES, x: PETSc.Vec, *matrices: PETSc.Mat) -> None:
        self.u = x.array_r.copy()
        try:
            self.equations.linearise_at(self.u)
        except SampleError:
            self.failed = True

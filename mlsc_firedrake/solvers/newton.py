"""Newton's method, kept on the path that slow loading takes."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import SampleError

from .chord import chord_method
from .jacobian import JacobianSolver
from .line_search import REASONS, LineSearch
from .linear.schur import has_real_part

RTOL = 1e-10  # of the last step, relative to u
PATH_RTOL = 0.03  # the same for the points of a continuation, relative to their first step
STALLED_STEP = 1e-7  # relative to u: steps below this that do not shrink are round-off
MAX_RATE = 0.6  # if a step is followed by one of more than this share of it, the iteration wanders
FAST_RATE = 0.2  # while steps shrink by this share, the factorisation is kept
MIN_LOAD_STEP = 2.0**-12
MAX_STEPS = 50
DISTURBANCE = 1e-4  # relative to u: far above where chords stop, and under the error of their start
LINE_SEARCHES = ("bt", "nleqerr", "basic")  # tried in turn


class NotConverged(SampleError):
    """There may be no solution, or none on so coarse a mesh."""


class Iterate(NamedTuple):
    """Newton's method has come to ``u`` by a step of ``last_size``, and would take off ``step`` next."""

    u: Array
    step: Array
    size: float
    last_size: float


def newton_iterates(
    jacobian: JacobianSolver, u: Array, step: Array, fast_rate: float, load: Array | float = 0.0
) -> Iterator[Iterate]:
    """Iterate u -= F'⁻¹ (F(u) - load) from a first step. The caller decides when to stop.

    The Jacobian is factored anew only after a step that has not shrunk by ``fast_rate``.
    """
    size = jacobian.norm(step)
    for _ in range(MAX_STEPS):
        between_iterations.get()()
        u = u - step
        residual = jacobian.residual_at(u) - load
        step = jacobian.solve(residual)
        last_size = size
        size = jacobian.norm(step)
        yield Iterate(u, step, size, last_size)
        if not size <= fast_rate * last_size:
            jacobian.factor_at(u)
            step = jacobian.solve(residual)
            size = jacobian.norm(step)


class Newton:
    """Solves F(u) = 0 with these Dirichlet values. Each first step lifts them: set at once, they are a steep layer."""

    def __init__(self, jacobian: JacobianSolver, boundary_values: Array) -> None:
        self.jacobian = jacobian
        self.boundary_values = boundary_values

    def from_nearby(self, start: Array, rtol: float) -> Array | None:
        """Take plain steps, as long as each is far shorter than the one before."""
        u, _ = self._correct(start, 0.0, self.boundary_values, rtol)
        return u

    def by_chords(self, start: Array, rtol: float) -> Array | None:
        """Iterate with the factor at hand, which is another sample's. An unstable state repels this iteration.

        For that, the start is disturbed: a symmetric one, such as a straight column, would stay symmetric.
        """
        jacobian = self.jacobian
        with suppress(SampleError), np.errstate(all="ignore"):
            residual, gap = self._lifted_residual(start, self.boundary_values)
            u = start - gap - jacobian.solve(residual)
            if jacobian.is_definite:
                size = jacobian.norm(u)
                if not size:
                    return None
                u += DISTURBANCE * size * jacobian.soft_mode
            return chord_method(lambda u: jacobian.solve(jacobian.residual_at(u)), u, jacobian.norm, rtol)
        return None

    def by_loading(self, start: Array) -> Array | None:
        """Follow F(u) = (1 - t) F(start), with the boundary values in proportion, from t = 0 to 1.

        From rest, that applies loads and boundary values slowly. The first try goes all the way. A definite Jacobian
        must stay so, since loading passes no unstable state. Return None if the path ends at a fold.
        """
        unloaded = self.jacobian.residual_at(start)
        u = start
        reached = 0.0
        step = 1.0
        while reached < 1 and step >= MIN_LOAD_STEP:
            t = min(1.0, reached + step)
            boundary_values = start + t * (self.boundary_values - start)
            corrected, rate = self._correct(u, (1 - t) * unloaded, boundary_values, RTOL if t == 1 else None)
            # The first rate of contraction grows in proportion to the step.
            growth = np.clip(ratio(MAX_RATE / 1.5, rate), 0.1, 0.5 if corrected is None else 3)
            step = (t - reached) * growth
            if corrected is not None:
                u = corrected
                reached = t
        return u if reached == 1 else None

    def by_line_search(self, start: Array) -> Array:
        """Use PETSc's SNES, which may jump to another branch."""
        options = {"snes_rtol": RTOL, "snes_stol": RTOL, "snes_atol": 1e-30, "snes_max_it": MAX_STEPS}
        for search in LINE_SEARCHES:
            solver = LineSearch(self.jacobian, self.boundary_values)
            u, reason = solver.solve(start, options | {"snes_linesearch_type": search})
            if reason > 0:
                return u
        raise NotConverged(
            f"Newton's method did not converge ({REASONS[reason]}), nor did continuation; "
            "if a solution exists here, give initial_guess() or solver_parameters"
        )

    def _lifted_residual(self, u: Array, boundary_values: Array) -> tuple[Array, Array]:
        """Return the linearised residual once u has taken these boundary values, and its gap from them."""
        jacobian = self.jacobian
        gap = np.where(jacobian.free, 0, u - boundary_values)
        return jacobian.residual_at(u) - jacobian.tangent_at(u, gap), gap

    def _correct(
        self, u: Array, load: Array | float, boundary_values: Array, rtol: float | None
    ) -> tuple[Array | None, float]:
        """Solve F(u) = load, or with no ``rtol`` come near. Also return the rate at which the first step contracted."""
        jacobian = self.jacobian
        rates = []
        with suppress(SampleError), np.errstate(all="ignore"):
            residual, gap = self._lifted_residual(u, boundary_values)
            jacobian.factor_at(u)
            first_step = jacobian.solve(residual - load) + gap
            on_path = PATH_RTOL * jacobian.norm(first_step)
            for iterate in newton_iterates(jacobian, u, first_step, FAST_RATE, load):
                rate = ratio(iterate.size, iterate.last_size)
                rates.append(rate)
                scale = jacobian.norm(iterate.u)
                has_stalled = iterate.last_size < STALLED_STEP * scale and rate > FAST_RATE
                if has_stalled or iterate.size <= (rtol * scale if rtol and scale else on_path):
                    u = iterate.u - iterate.step
                    self._settle_at(u)
                    return u, rates[0]
                if not rate <= MAX_RATE:
                    break
        return None, rates[0] if rates and np.isfinite(rates[0]) else math.inf

    def _settle_at(self, u: Array) -> None:
        """Factor a definite Jacobian at the solution, since an unstable state fails there. Others stay lagged."""
        jacobian = self.jacobian
        if jacobian.is_definite or has_real_part(jacobian.operators.space):
            jacobian.factor_at(u)
        else:
            jacobian.is_lagged = True

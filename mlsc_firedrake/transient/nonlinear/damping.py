"""Newton's method for a stage with a stored amount. Full steps would cycle between the two sides of a latent heat."""

from __future__ import annotations

import math

import numpy as np

from mlsc_firedrake.core.numerics import Array, over_ranks
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.solvers.jacobian import JacobianSolver

MAX_ITERATIONS = 40  # a front may advance by as little as one cell in each
FAST_RATE = 0.1  # while the residual shrinks by this share, the factor is kept
GOOD_RATE = 0.5  # and a step that shrinks it by this share is taken whole
FLAT_SLOPE = 0.25  # of the slope at a line's start: it ends the search along that line
MAX_BISECTIONS = 40
STALLED_STEP = 1e-11  # relative to u: round-off may keep the residual from falling below this


@np.errstate(all="ignore")
def damped_newton(jacobian: JacobianSolver, u: Array, before: Array, rtol: float) -> Array:
    """Solve F(u) = 0, to ``rtol`` of both the first residual and the change from ``before``.

    A short step alone proves nothing: where the capacity is large, it stands for much heat.
    """
    residual = jacobian.residual_at(u)
    size = _length(jacobian, residual)
    allowed = rtol * size
    is_fresh = not jacobian.is_factored
    for _ in range(MAX_ITERATIONS):
        between_iterations.get()()
        step = jacobian.solve(residual)
        left = jacobian.norm(step)
        if size <= allowed and left <= rtol * jacobian.norm(u - before):
            return u - step
        if is_fresh and left <= STALLED_STEP * jacobian.norm(u):
            return u - step
        if not left < math.inf:
            break
        last_size = size
        whole = jacobian.residual_at(u - step)
        if _length(jacobian, whole) <= GOOD_RATE * size:
            u = u - step
            residual = whole
        elif is_fresh:
            u, residual = _along(jacobian, u, step, residual, whole)
        size = _length(jacobian, residual)
        is_fresh = not size <= FAST_RATE * last_size
        if is_fresh:
            jacobian.factor_at(u)
    raise SampleError("Newton's method did not converge")


def _along(jacobian: JacobianSolver, u: Array, step: Array, first: Array, residual: Array) -> tuple[Array, Array]:
    """Bisect for the zero of step · F, where a convex energy is least. The given residuals are those at both ends."""
    first_slope = over_ranks(jacobian.comm, step @ first)
    low = 0.0
    high = share = 1.0
    for _ in range(MAX_BISECTIONS):
        slope = np.divide(over_ranks(jacobian.comm, step @ residual), first_slope)
        if abs(slope) <= FLAT_SLOPE or (slope > 0 and share == 1):
            return u - share * step, residual
        if slope > 0:
            low = share
        else:
            high = share
        share = (low + high) / 2
        residual = jacobian.residual_at(u - share * step)
    raise SampleError("Newton's method found no better state; if the equations jump in u, spread that over a range")


def _length(jacobian: JacobianSolver, residual: Array) -> float:
    return math.sqrt(over_ranks(jacobian.comm, residual @ residual))

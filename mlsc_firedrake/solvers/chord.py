"""The chord method: an iteration with the factor of a matrix nearby, for as long as that is cheaper than a new one."""

from __future__ import annotations

import math
from collections.abc import Callable

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import between_iterations

MAX_RATE = 0.55  # by which steps must shrink, on average over two
MAX_STEPS = 40


def chord_method(
    correction: Callable[[Array], Array], x: Array, norm: Callable[[Array], float], rtol: float
) -> Array | None:
    """Iterate x -= correction(x). Return None if that is too slow."""
    tolerance = rtol * norm(x)
    sizes = [math.inf, math.inf]
    for _ in range(MAX_STEPS):
        between_iterations.get()()
        step = correction(x)
        x = x - step
        sizes.append(norm(step))
        if sizes[-1] <= tolerance:
            return x
        contracts = sizes[-1] < MAX_RATE**2 * sizes[-3]
        if not contracts:
            break
    return None

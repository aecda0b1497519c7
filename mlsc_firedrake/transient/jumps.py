"""What the steps damp away. A wave that is far too fast for them is gone whether they are halved or not.

It shows as a *jump*: the state at a stride's start, less what the later states extrapolate to there. Jumps are taken
times the mass operator, which leaves out pressures and other algebraic parts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mlsc_firedrake.backend.arrays import node_count
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, over_ranks, ratio

from .march import Stride
from .scheme import GAMMA, JUST_BEFORE, Instant, Stepper

MAX_RESOLVED = 0.3  # the root of a tenth: steps follow a solution if their jumps, in squares, stay below this share
MIN_MOTION = 1e-7  # of a field, relative to its level
MIN_RELATIVE_MOTION = 1e-10  # and to another field's motion
FILTERS = 4  # each takes a power of the step from the part of a jump that the steps resolve


class Jumps:
    """``solve`` is with the matrix of the half steps, if that is at hand."""

    def __init__(self, stepper: Stepper, space: Space, solve: Callable[[Array], Array] | None = None) -> None:
        self.stepper = stepper
        self.solve = solve
        self.comm = space.comm
        self._field_ends = np.cumsum([node_count(part) * part.block_size for part in space])[:-1]
        self._jumps: list[Array] = []
        self._motion = np.zeros(len(space))

    def add(self, stride: Stride) -> None:
        before, middle, after, _, size = stride
        assert after.rate is not None

        def residual(vector: Array, initial: float) -> Array:
            instant = Instant(JUST_BEFORE * after.time, 0.0, vector / size, initial / size)
            return self.stepper.residual(instant, after.u)

        def mass_times(vector: Array, initial: float = 0.0) -> Array:
            """Multiply ``vector`` + ``initial`` u(0) by the mass operator."""
            return size * (residual(vector, initial) - at_rest)

        at_rest = residual(0 * after.u, 0)
        extrapolated = 4 * middle.u - 3 * after.u + size * after.rate
        if before.time == 0:
            jump = mass_times(-extrapolated, 1)
            self._motion = MIN_MOTION * self._norms(mass_times(after.u))
        else:
            jump = mass_times(before.u - extrapolated)
        if self.solve:
            for _ in range(FILTERS):
                jump -= mass_times(self.solve(jump) * 2 / (GAMMA * size))
        self._jumps.append(self._norms(jump))
        self._motion = np.maximum(self._norms(mass_times(after.u, -1)), self._motion)

    def shares(self) -> Array:
        """For each stride, return its jump over the furthest that the field has moved from its initial value."""
        motion = np.maximum(self._motion, MIN_RELATIVE_MOTION * self._motion.max())
        return ratio(np.array(self._jumps), motion).max(axis=1)

    def _norms(self, vector: Array) -> Array:
        squares = np.array([field.dot(field) for field in np.split(vector, self._field_ends)])
        return np.sqrt(over_ranks(self.comm, squares))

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
from .scheme import GAMMA, JUST_BEFORE, Instant, Past, Stepper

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
        assert after.rate is not None and after.last_stage
        time = JUST_BEFORE * after.time

        def mass_times(vector: Array, initial: float = 0.0, *past: Past) -> Array:
            """Multiply ``vector`` + ``initial`` u(0) by the mass operator. Of the ``past``, take what it stores."""
            past = (Past(0.0, time, after.u), *(state._replace(weight=state.weight / size) for state in past))
            instant = Instant(time, 0.0, vector / size, initial / size, past)
            return size * (self.stepper.residual(instant, after.u) - at_rest)

        def stored(weights: list[float], initial: float, rest: Array | float = 0.0) -> Array:
            """Do so for a weighted sum of the stride's states, from the last one back."""
            past = [Past(w, JUST_BEFORE * s.time, s.u) for w, s in zip(weights, (after, middle, before), strict=False)]
            return mass_times(np.dot(weights, [state.u for state in past]) + rest, initial, *past)

        at_rest = self.stepper.residual(Instant(time, 0.0, 0 * after.u), after.u)
        is_first = before.time == 0
        weights = [3.0, -4.0, float(not is_first)]
        if self.stepper.stores:
            jump = stored(weights, is_first) - size * (self.stepper.residual(after.last_stage, after.u) - at_rest)
        else:
            jump = stored(weights, is_first, -size * after.rate)
        if is_first:
            self._motion = MIN_MOTION * self._norms(stored([1.0], 0))
        if self.solve:
            for _ in range(FILTERS):
                jump -= mass_times(self.solve(jump) * 2 / (GAMMA * size))
        self._jumps.append(self._norms(jump))
        self._motion = np.maximum(self._norms(stored([1.0], -1)), self._motion)

    def shares(self) -> Array:
        """For each stride, return its jump over the furthest that the field has moved from its initial value."""
        motion = np.maximum(self._motion, MIN_RELATIVE_MOTION * self._motion.max())
        return ratio(np.array(self._jumps), motion).max(axis=1)

    def _norms(self, vector: Array) -> Array:
        squares = np.array([field.dot(field) for field in np.split(vector, self._field_ends)])
        return np.sqrt(over_ranks(self.comm, squares))

"""What the steps damp away. A wave that is far too fast for them is gone whether they are halved or not.

It shows as a *jump*: the state at a stride's start, less what the later states extrapolate to there. Jumps are taken
times the mass operator, which leaves out pressures and other algebraic parts.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, over_ranks, ratio

from .march import Stride
from .scheme import BEFORE, GAMMA, Instant, Stepper

RESOLVED = 0.3  # the root of a tenth: steps follow a solution if their jumps, in squares, stay below this share
STILL, FAINT = 1e-7, 1e-10  # a field does not move by less than these shares of its level, and of another's motion
FILTERS = 4  # each takes a power of the step from the part of a jump that the steps resolve


class Jumps:
    """``solve`` is with the matrix of the half steps, if it is at hand."""

    def __init__(self, stepper: Stepper, space: Space, solve: Callable[[Array], Array] | None = None) -> None:
        self.stepper, self.solve, self.comm = stepper, solve, space.comm
        ends = np.cumsum([0, *(part.dof_dset.size * part.block_size for part in space)]).tolist()
        self._fields = list(map(slice, ends, ends[1:]))
        self._jumps: list[Array] = []
        self._motion = np.zeros(len(space))

    def add(self, stride: Stride) -> None:
        before, middle, after, _, size = stride
        assert after.rate is not None

        def residual(vector: Array, initial: float) -> Array:
            return self.stepper.residual(Instant(BEFORE * after.time, 0.0, vector / size, initial / size), after.u)

        def inertia(vector: Array, initial: float = 0.0) -> Array:
            return size * (residual(vector, initial) - at_rest)

        at_rest, is_first = residual(0 * after.u, 0), before.time == 0
        jump = inertia((not is_first) * before.u - 4 * middle.u + 3 * after.u - size * after.rate, is_first)
        for _ in range(FILTERS if self.solve else 0):
            jump = jump - inertia(self.solve(jump) * 2 / (GAMMA * size))  # type: ignore[misc]
        self._jumps.append(self._norms(jump))
        least = STILL * self._norms(inertia(after.u)) if is_first else self._motion
        self._motion = np.maximum(self._norms(inertia(after.u, -1)), least)

    def shares(self) -> Array:
        """For each stride: its jump, over the furthest that the field has moved from its initial value."""
        return ratio(np.array(self._jumps), np.maximum(self._motion, FAINT * self._motion.max())).max(axis=1)

    def _norms(self, vector: Array) -> Array:
        return np.sqrt(over_ranks(self.comm, np.array([vector[field].dot(vector[field]) for field in self._fields])))

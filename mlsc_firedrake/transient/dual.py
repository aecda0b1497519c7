"""The dual of a weighted sum of the goal's entries, marched backwards over whole steps on the primal's factors."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, over_ranks

from .readings import When
from .scheme import BEFORE, GAMMA, STARTING, Instant
from .stages import StageSolver


class Interval(NamedTuple):
    """One whole step. Each pair is for its two ends."""

    times: tuple[float, float]
    size: float
    u: tuple[Array, Array]
    errors: tuple[Array, Array]  # the half steps' u, less the whole steps'
    gained: Array  # the same for each of the goal's terms: its value at the end, or its integral over this step

    @property
    def shift(self) -> float:
        return 1 / (GAMMA * self.size)

    def at(self, share: float, shift: float) -> tuple[Instant, Array]:
        """The state so far through it, with its mean rate. The first step is taken at its end."""
        is_first = self.times[0] == 0
        u = self.u[1] if is_first else self.u[0] + share * (self.u[1] - self.u[0])
        rate, time = (self.u[1] - (not is_first) * self.u[0]) / self.size, self.times[0] + share * self.size
        return Instant(min(time, BEFORE * self.times[1]), shift, rate - shift * u, -is_first / self.size), u


class Dual:
    """After a step back, ``z`` is its integral over that step, and ``weights`` are those of the goal's terms there.

    ``shares`` lists, from the last step on, each step's part of what halving the steps changes. They sum to that
    exactly, however rough the dual is.
    """

    def __init__(self, stages: StageSolver, of_entries: Array) -> None:
        self.stages, self.readings, self.of_entries = stages, stages.forms.readings, of_entries
        self._table, self._running = self.readings.weights(of_entries), np.zeros(self.readings.shape[1])
        self._slope = np.zeros(len(stages.discretisation.free))  # of the later readings, by the present state
        self.shares: list[float] = []
        self.gross = 0.0  # what the sum would be without cancellation

    def step_back(self, interval: Interval) -> None:
        """It is the adjoint of the starting scheme, with the Jacobian frozen in the step's middle."""
        stages, discretisation, of, size = self.stages, self.stages.discretisation, self.readings.of, interval.size
        row = self._table[self.readings.times == interval.times[1]].sum(axis=0)
        now, self._running = row * of[When.NOW], self._running + row * of[When.RUNNING]
        last, throughout = self._sources(interval, 1, now), size * self._sources(interval, 0.5, self._running)
        stages.hold(*interval.at(0.5, interval.shift))
        inverse, later = STARTING.inverse / size, self._slope
        by_offset, self.z = np.zeros((len(inverse), len(later))), 0 * later
        for i in reversed(range(len(inverse))):
            sources = STARTING.implicit[-1, i] * throughout
            sources = sources + last + [later, 0 * later] if i + 1 == len(inverse) else sources
            z = discretisation.solve_linearised(sources[0] + inverse[:, i] @ by_offset, transpose=True)
            assign(discretisation.z, z)
            by_offset[i], self.z = sources[1] - flat(stages.operators.adjoint(stages.forms.offset)), self.z + z
        self._slope = -inverse.sum(axis=1) @ by_offset * discretisation.free
        carried = later @ interval.errors[1] - self._slope @ interval.errors[0]
        gross = (np.abs(last[0]) + np.abs(throughout[0])) @ np.abs(interval.u[1])
        carried, gross = over_ranks(discretisation.comm, np.array([carried, gross]))
        self.shares.append(carried + (now + self._running) @ interval.gained)
        self.weights = now + size * self._running + self._table[0] * of[When.START] * (interval.times[0] == 0)
        self.gross += gross

    def _sources(self, interval: Interval, share: float, weights: Array) -> Array:
        """The derivatives of these terms by u, and by the offset."""
        stages = self.stages
        if not weights.any():
            return np.zeros((2, len(self._slope)))
        stages.hold(*interval.at(share, interval.shift))
        return np.array([flat(stages.operators.goal_derivative(weights, by)) for by in (None, stages.forms.offset)])

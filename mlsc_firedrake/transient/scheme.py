"""One step in time, by L-stable Runge-Kutta schemes of order 4 whose five stages all have the same matrix.

A step starts from the rate at the end of the last, by the implicit part of Kennedy and Carpenter's ARK4(3)6L[2]SA
(2003). Its stages are of second order, which keeps pressures and moving boundary values accurate. At the start and
after a switch there is no such rate, and Hairer and Wanner's SDIRK (1996, table 6.5) makes the step.
"""

from __future__ import annotations

from typing import NamedTuple, Protocol

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .readings import When

GAMMA = 1 / 4
BEFORE = 1 - 1e-12  # the last stage is taken just before its step's end, where data may switch


class Tableau:
    """Each row starts with its weight on the rate at the step's start, and leaves out the diagonal."""

    def __init__(self, *rows: list[float]) -> None:
        whole = np.array([[*row, GAMMA, *[0] * (len(rows) - len(row))] for row in rows])
        self.explicit, self.implicit, self.nodes = whole[:, :1], whole[:, 1:], whole.sum(axis=1).tolist()
        self.inverse = np.tril(np.linalg.inv(self.implicit))


STARTING = Tableau(
    [0],
    [0, 1 / 2],
    [0, 17 / 50, -1 / 25],
    [0, 371 / 1360, -137 / 2720, 15 / 544],
    [0, 25 / 24, -49 / 48, 125 / 16, -85 / 12],
)
GOING_ON = Tableau(
    [1 / 4],
    [8611 / 62500, -1743 / 31250],
    [5012029 / 34652500, -654441 / 2922500, 174375 / 388108],
    [15267082809 / 155376265600, -71443401 / 120774400, 730878875 / 902184768, 2285395 / 8070912],
    [82889 / 524892, 0, 15625 / 83664, 69875 / 102672, -2260 / 8211],
)


class Instant(NamedTuple):
    """Dt(u) is ``shift`` u + ``offset`` + ``initial`` u(0)."""

    time: float
    shift: float
    offset: Array
    initial: float = 0.0


class State(NamedTuple):
    """The last three have an entry for each of the goal's terms.

    At time 0, ``u`` is only near to the initial value. So the ``rate`` is first known after two steps.
    """

    time: float
    u: Array
    rate: Array | None
    integrands: Array
    integrals: Array
    values: Array


class StepTooLong(Exception):
    """A stage could not be solved, for this reason."""


class Stepper(Protocol):
    """The stationary problem of a stage, on flat arrays."""

    def solve(self, instant: Instant, guess: Array, before: Array) -> Array:
        """``before`` is u at the step's start. May raise ``StepTooLong``."""

    def terms(self, when: When) -> Array:
        """Of the goal, at the stage that was last solved; zero for the other kinds."""

    def residual(self, instant: Instant, u: Array) -> Array:
        """Zero at Dirichlet nodes."""


def step(stepper: Stepper, state: State, end: float, size: float, is_fresh: bool, reads: bool) -> State:
    """The ``size`` is that up to the ``end``, but for round-off. Only a step that ``reads`` has ``values``."""
    is_first, is_fresh = state.time == 0, is_fresh or state.rate is None
    tableau, rate = (STARTING, 0 * state.u) if is_fresh or state.rate is None else (GOING_ON, state.rate)
    bases = size * tableau.explicit * rate + (0 if is_first else state.u)
    inverse, shift, u, node = tableau.inverse / size, 1 / (GAMMA * size), state.u, 0.0
    changes, integrands = -bases, []  # of the stages, from their bases; an unsolved one counts as u = 0
    for i, (weights, later) in enumerate(zip(inverse, tableau.nodes, strict=True)):
        offset, initial = weights.dot(changes), -weights.sum() if is_first else 0.0
        instant = Instant(min(state.time + size * later, BEFORE * end), shift, offset, initial)
        u, node = stepper.solve(instant, u + size * (later - node) * rate, state.u), later
        changes[i] += u
        latest = shift * u + offset
        rate = rate if is_fresh else latest
        integrands.append(stepper.terms(When.RUNNING))
    integrals = state.integrals + size * (
        tableau.explicit[-1] * state.integrands + tableau.implicit[-1].dot(integrands)
    )
    values = stepper.terms(When.NOW) if reads else 0 * integrals
    return State(end, u, None if is_first else latest, integrands[-1], integrals, values)

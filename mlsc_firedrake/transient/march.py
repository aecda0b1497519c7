"""From the start to the last output time. Each of the given steps is made in two halves, and if asked also whole."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import between_iterations
from mlsc_firedrake.errors import SampleError

from .readings import Readings, When
from .scheme import Instant, State, Stepper, StepTooLong, step
from .timeline import Steps

SHORTEST = 1e-9  # of the whole time: a step that fails is halved down to this
RETRIES, SAME_TIME = 6, 0.01  # of a march that got stuck, with shorter steps, unless that happens at the same time
T = TypeVar("T")


class Stuck(SampleError):
    """No step goes on from this ``time``."""

    time: float

    @classmethod
    def at(cls, time: float, error: Exception) -> Stuck:
        stuck = cls(f"no step goes on from t = {time:.6g}; does the solution blow up there? ({error})")
        stuck.time = time
        return stuck


class Stride(NamedTuple):
    """The states of two half steps. ``coarse`` ends a run of whole steps, which never looks at the halves."""

    before: State
    middle: State
    after: State
    coarse: State | None
    size: float


class March:
    """``start`` is near to the initial value. With ``reads_all``, the goal's terms are read after every stride."""

    def __init__(
        self, stepper: Stepper, steps: Steps, readings: Readings, start: Array, reads_all: bool = False
    ) -> None:
        self.stepper, self.steps, self.readings, self.reads_all = stepper, steps, readings, reads_all
        self._rows, self._switches = {time: k for k, time in enumerate(readings.times)}, set(steps.switches)
        self._sizes: dict[str, float] = {}
        zeros = np.zeros(readings.shape[1])
        stepper.residual(Instant(0.0, 0.0, 0 * start), start)
        self.state = State(0.0, start, None, zeros, zeros, stepper.terms(When.NOW) if reads_all else zeros)
        self.tables = np.tile(stepper.terms(When.START), (2, len(readings.times), 1))  # of the halves, and the wholes

    def entries(self) -> Array:
        """Of the goal, by half steps alone."""
        for _ in self.strides(doubled=False):
            pass
        return self.readings.entries(self.tables[0])

    def strides(self, doubled: bool) -> Iterator[Stride]:
        """Afterwards, ``steps`` are those that were made."""
        pending, done, coarse = self.steps.times[:0:-1].tolist(), [0.0], self.state
        while pending:
            between_iterations.get()()
            before, end = self.state, pending[-1]
            size = self._sizes.setdefault(f"{end - before.time:.8e}", end - before.time)  # so that factors can be kept
            reads = self.reads_all or end in self._rows
            try:
                whole = self._step(coarse, end, size, end in self._rows) if doubled else None
                middle = self._step(before, before.time + size / 2, size / 2, False)
                self.state, coarse = self._step(middle, end, size / 2, reads), whole or coarse
            except StepTooLong as error:
                if size < SHORTEST * pending[0]:
                    raise Stuck.at(before.time, error) from error
                pending.append(before.time + size / 2)
                continue
            done.append(pending.pop())
            if end in self._rows:
                self.tables[:, self._rows[end]] = [own.values + own.integrals for own in (self.state, coarse)]
            yield Stride(before, middle, self.state, whole, size)
        self.steps = self.steps if len(done) == len(self.steps.times) else replace(self.steps, times=np.array(done))

    def _step(self, state: State, end: float, size: float, reads: bool) -> State:
        return step(self.stepper, state, end, size, state.time in self._switches, reads)


def persistently(run: Callable[[Steps], T], steps: Steps) -> T:
    """Long steps may lead to a state that blows up, as a negative one does. A true blow-up keeps its time."""
    before = np.inf
    for _ in range(RETRIES):
        try:
            return run(steps)
        except Stuck as stuck:
            if abs(stuck.time - before) <= SAME_TIME * stuck.time:
                raise
            steps, before = steps.halved(2 * (steps.times[:-1] <= stuck.time)), stuck.time
    return run(steps)

"""What the layers say to each other: a point, an accuracy, and the sample that they determine."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from .numerics import Array
from .opened_files import files_read

COARSE_SLACK = 16.0  # of a level that is never the finest. It must stay on its shared mesh: a jump there is costly
BARE_WORK = 0.35  # of a sample without an error estimate
Checkpoint = Callable[[], None]  # called between steps; it raises if the run is over

# Called after each call into the user's problem, so that a team of ranks can see whether all came through.
after_user_code: ContextVar[Callable[[], None]] = ContextVar("after_user_code", default=lambda: None)
# Called between the steps of an iteration, which may be too long to wait for.
between_iterations: ContextVar[Checkpoint] = ContextVar("between_iterations", default=lambda: None)


class Point(NamedTuple):
    """A parameter vector. The label, made of integers, identifies it; the floats never do.

    ``x`` holds its independent coordinates, which are y itself unless parameters depend on each other.
    Far in the tail of a law a node has almost no weight, so its sample may err ``leeway`` times more. With
    infinite leeway it stays on its level's shared mesh, and need have no error estimate.
    """

    label: str
    y: Array
    x: Array
    leeway: float = 1.0

    def strict(self) -> Point:
        """The same y without its leeway, which ends the label."""
        return Point(self.label.partition(" within ")[0], self.y, self.x)


class Accuracy(NamedTuple):
    """A spatial level: one tolerance per goal. Its shared mesh is ``slack`` times more accurate.

    A ``bare`` sample is solved on that mesh and no more: it has no error estimate, and costs a third.
    A solver that cannot aim at a tolerance is asked for one of its own ``resolution``s instead, by name.
    """

    tolerance: tuple[float, ...]
    slack: float = 1.0
    bare: bool = False
    resolution: str = ""


class Request(NamedTuple):
    """Asks for one sample, or for its ``audit``. ``level`` serves messages and tables alone.

    If it ``may_fail``, an error in it is an answer, and not the end of the run.
    """

    point: Point
    accuracy: Accuracy
    level: int
    audit: bool = False
    may_fail: bool = False


@dataclass(frozen=True)
class Sample:
    """One adaptive solve: a pure function of the problem, the settings, the point and the accuracy.

    ``value`` is an array with an entry per goal, or a ``PiecewiseField`` for the whole solution.
    ``signed_error`` has the same type: the signed error estimate, which varies with y as the error does.
    ``error_estimate`` estimates the size of the error, per goal.
    """

    value: Any
    signed_error: Any
    error_estimate: Array
    dofs: int = 0
    work: float = 1.0  # a cost in dofs, so that decisions never depend on a clock
    own_mesh: bool = False  # it left the level's shared mesh, so its error jumps with y
    limit: str = ""  # why it stopped short of its tolerance
    serves: tuple[float, float] = (1.0, 1.0)  # multiples of the tolerance that give this same sample
    seconds: float = 0.0
    steps: int = 1  # in time
    is_cramped: bool = False  # this machine's memory may have shaped it, so it is not stored
    mismatch: Array | None = None  # of an audit: what plain Firedrake finds beyond the estimate, per goal
    files: Mapping[str, str] = field(default_factory=files_read)  # the digests of those that the model has read

    @classmethod
    def failure(cls, cause: str) -> Sample:
        return cls(None, None, np.zeros(0), limit=cause)

    @property
    def size(self) -> float:
        """Of its discretisation. For the user's own solver, and for steps in time, that shows in its cost alone."""
        return self.dofs if self.dofs and self.steps == 1 else self.work

    @property
    def has_failed(self) -> bool:
        return self.value is None


class Sampler(Protocol):
    """Computes samples; every team of ranks has one."""

    def __call__(self, request: Request, checkpoint: Checkpoint) -> Sample: ...

    def prepare(self, accuracy: Accuracy, checkpoint: Checkpoint) -> None:
        """Do now what the samples of a level share."""


class Derived(Protocol):
    """Goals that are a function of a solver's values."""

    def derived(self, integrals: Array, y: Array) -> Array: ...

    def slopes(self, integrals: Array, errors: Array, y: Array, for_any_y: bool = False) -> Array: ...


Evaluate = Callable[[Sequence[Request]], list[Sample]]


def columns(samples: Sequence[Sample]) -> Iterator[tuple[Array, Array]]:
    """Values and drifts in blocks of shape (samples, goals, columns).

    The Euclidean norm over the columns of all blocks is the norm that the tolerance refers to.
    """
    first = samples[0].value
    if isinstance(first, np.ndarray):
        yield np.array([s.value for s in samples])[:, :, None], np.array([s.signed_error for s in samples])[:, :, None]
    else:
        for block in first.columns([s.value for s in samples] + [s.signed_error for s in samples]):
            yield block[: len(samples), None], block[len(samples) :, None]


def goal_values(samples: Sequence[Sample]) -> Array:
    return np.array([sample.value for sample in samples])


def distance(first: Sample, second: Sample) -> Array:
    """The norm of the difference of two values, per goal."""
    return np.sqrt(sum(np.sum((values[0] - values[1]) ** 2, axis=-1) for values, _ in columns([first, second])))


def magnitude(sample: Sample) -> Array:
    """The norm of a sample's value, per goal."""
    return np.sqrt(sum(np.sum(values[0] ** 2, axis=-1) for values, _ in columns([sample])))

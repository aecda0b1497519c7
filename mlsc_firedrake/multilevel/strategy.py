"""What every way of splitting the error budget is given, and what it hands back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Checkpoint, Evaluate
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.settings import Limits
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.indices import Index

from .target import Target
from .telescope import Telescope

MOST_BIAS = 0.5  # of the tolerance: the largest spatial error that sampling can work with


@dataclass(frozen=True)
class Task:
    """One run."""

    parameters: Parameters
    evaluate: Evaluate
    checkpoint: Checkpoint  # for long work between batches
    target: Target
    limits: Limits
    exact: bool = False  # samples have no spatial error, as for a plain function
    bare: bool = False  # coarse samples may go without an estimate: none is needed to find a kink
    is_code: bool = True  # the goal is a function of the user's, and not just an integral
    is_audited: bool = False  # the samples come by short cuts, which plain Firedrake must confirm
    after_round: Callable[[], None] = lambda: None  # called when there is a new answer
    meanwhile: Callable[[Iterator[bool]], None] = lambda _: None  # offers steps for idle moments of the next batch


class Stalled(StopRun):
    """The fast way will not get there: a sparse grid, or a model of the goal."""


class LevelOutcome(NamedTuple):
    spatial_tolerance: Array
    stochastic_tolerance: Array
    points: int
    contribution: Array
    dofs: int
    rule: str = "sparse grid"


@dataclass
class Outcome:
    """The best answer so far. Arrays have an entry per goal."""

    levels: list[LevelOutcome]
    tolerance: Array
    spatial_error: Array
    stochastic_error: Array
    accuracies: list[Accuracy]  # a level may have been solved more accurately than its tolerance says
    surrogate_error: Array | None = None
    variance: Array | None = None  # from samples, if there is no interpolant
    interpolant: tuple[Telescope, list[list[Index]]] | None = None  # and the indices that each level uses
    history: list[tuple[int, Array, Array]] = field(default_factory=list)  # points, mean, error estimate
    constants: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    variance_error: Array | None = None
    surrogate: Callable[[], tuple[Expansion, Array]] | None = (
        None  # makes one with its error, if there is no interpolant
    )
    draws: Array | None = None  # the sorted values of each goal at random points
    failure: Array | None = None  # the normal scores of the most likely one
    goal_tolerance: Array | None = None  # in the goal's own units, if ``tolerance`` is not

    def is_within_tolerance(self, control: str) -> bool:
        error = self.variance_error if control == "variance" else self.spatial_error + self.stochastic_error
        return error is not None and bool(np.all(error <= self.tolerance))


def variance_error(variance: Array, l2_error: Array) -> Array:
    """An error in L2 changes a standard deviation by no more than itself."""
    with np.errstate(invalid="ignore", over="ignore"):
        return l2_error * (2 * np.sqrt(variance) + l2_error)


class Strategy(ABC):
    """Chooses the points of each level."""

    @abstractmethod
    def run(self) -> None:
        """Work until the tolerance is met, or raise ``StopRun`` with the reason why it cannot be."""

    @abstractmethod
    def outcome(self) -> Outcome | None:
        """The answer from what has been computed, also after ``StopRun``; None if that is nothing."""

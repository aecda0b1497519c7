"""The interface of a strategy: the task that it is given, and the outcome that it hands back."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator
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

MAX_BIAS_SHARE = 0.75  # of the tolerance: the largest spatial error that sampling can work with


@dataclass(frozen=True)
class Task:
    """All that a strategy knows of a run."""

    parameters: Parameters
    evaluate: Evaluate
    checkpoint: Checkpoint  # to be called during long work between batches
    target: Target
    limits: Limits
    exact: bool = False  # samples have no spatial error, as for a Python function
    bare: bool = False  # coarse samples may go without an estimate: none is needed to find a kink
    is_code: bool = True  # the goal is a function of the user's, and not just an integral
    has_maxima: bool = False  # then the goal may have kinks in y, however smooth the solution is
    is_function: bool = False  # a sample is a call of the user's, whose cost cannot be counted
    derived: Callable[[Array, Array], Array] | None = None  # makes the goals of a sample's integrals and its y
    integrals: int = 0  # how many of them that takes
    unchecked: float | None = None  # the share of the input space that the user lets the check leave unvisited
    is_audited: bool = False  # the samples come by short cuts, which plain Firedrake must confirm
    after_round: Callable[[], None] = lambda: None  # to be called when there is a new answer
    meanwhile: Callable[[Iterator[bool]], None] = lambda _: None  # offers steps for idle moments of the next batch


class Stalled(StopRun):
    """A sparse grid, or a model of the goal, will not get to the tolerance. Sampling still may."""


class LevelOutcome(NamedTuple):
    """One level's part in the answer. In the paper's notation the tolerances are eta_X[k] and eta_Y[K-k]."""

    spatial_tolerance: Array
    stochastic_tolerance: Array
    points: int
    contribution: Array
    dofs: int
    rule: str = "sparse grid"

    @classmethod
    def of_grid(
        cls, telescope: Telescope, level: int, indices: Collection[Index], spatial: Array, stochastic: Array
    ) -> LevelOutcome:
        """Describe a level of a telescope that uses these indices and has these tolerances."""
        contribution = telescope.contribution(level, indices)
        return cls(spatial, stochastic, telescope.points(indices), contribution, telescope.dofs(level))


@dataclass
class Outcome:
    """The best answer so far. Arrays have an entry for each goal."""

    levels: list[LevelOutcome]
    tolerance: Array
    spatial_error: Array
    stochastic_error: Array
    accuracies: list[Accuracy]  # a level may have been solved more accurately than its tolerance says
    surrogate_error: Array | None = None  # in L2
    variance: Array | None = None  # from samples, if there is no interpolant
    interpolant: tuple[Telescope, list[list[Index]]] | None = None  # with the indices that each level uses
    history: list[tuple[int, Array, Array]] = field(default_factory=list)  # points, mean, error estimate
    constants: dict[str, float] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    variance_error: Array | None = None
    surrogate: Callable[[], tuple[Expansion, Array]] | None = None  # without an interpolant, fits one with its error
    draws: Array | None = None  # the sorted values of each goal at random points
    failure: Array | None = None  # the normal scores of the most likely failure
    goal_tolerance: Array | None = None  # in the goal's units, if ``tolerance`` is not
    quantiles: Array | None = None  # with further axes for the probabilities, which tolerance and errors then have too

    def is_within_tolerance(self, control: str) -> bool:
        """Tell whether the estimated error of what is controlled meets the tolerance, for every goal."""
        if control == "variance":
            return self.variance_error is not None and all(self.variance_error <= self.tolerance)
        return bool(np.all(self.spatial_error + self.stochastic_error <= self.tolerance))


def variance_error(variance: Array, l2_error: Array) -> Array:
    """Return the most that an error e in L2 can change a variance s^2.

    It changes the standard deviation s by no more than e, and (s + e)^2 - s^2 = e (2 s + e).
    """
    with np.errstate(invalid="ignore", over="ignore"):
        return l2_error * (2 * np.sqrt(variance) + l2_error)


class Strategy(ABC):
    """A way to choose the levels, and the points of each."""

    @abstractmethod
    def run(self) -> None:
        """Work until the tolerance is met, or raise ``StopRun`` with the reason why it cannot be."""

    @abstractmethod
    def outcome(self) -> Outcome | None:
        """Return the answer from what has been computed, also after ``StopRun``, or None if that is nothing."""

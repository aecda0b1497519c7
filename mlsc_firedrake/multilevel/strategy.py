"""What every way of splitting the error budget is given, and what it hands back."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import NamedTuple

from mlsc_firedrake.numerics import Array
from mlsc_firedrake.settings import Limits
from mlsc_firedrake.stochastic.laws.parameters import Parameters
from mlsc_firedrake.stochastic.sparse.indices import Index
from mlsc_firedrake.vocabulary import Accuracy, Evaluate

from .target import Target
from .telescope import Telescope

progress = logging.getLogger("mlsc_firedrake")


@dataclass(frozen=True)
class Task:
    """One run. ``exact`` says that samples have no spatial error, as for a plain function."""

    parameters: Parameters
    evaluate: Evaluate
    target: Target
    limits: Limits
    exact: bool = False


class LevelOutcome(NamedTuple):
    spatial_tolerance: Array
    stochastic_tolerance: Array
    points: int
    contribution: Array
    dofs: int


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


class Strategy(ABC):
    """Chooses the points of each level."""

    @abstractmethod
    def run(self) -> None:
        """Work until the tolerance is met, or raise ``StopRun`` with the reason why it cannot be."""

    @abstractmethod
    def outcome(self) -> Outcome | None:
        """The answer from what has been computed, also after ``StopRun``; None if that is nothing."""

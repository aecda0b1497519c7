"""The spatial error of a transient: the stationary estimate of each step, for the dual's integral over it."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from mlsc_firedrake.backend.elements import on_cells
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.estimators.decay import DecayEstimator, Term
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.estimators.estimator import Weighed

from .builder import StageForms


class StepEstimator(DecayEstimator):
    """For a state whose offset is its whole rate. It solves no equation, so its own residual is taken off."""

    def prepare(self) -> None:
        super().prepare()
        forms, cells = self.discretisation.forms, self.cells
        assert isinstance(forms, StageForms)
        rate, own = cells.gather(forms.offset), cells.gather(self.operators.residual())
        cells.scatter(self.lowered, forms.u)
        cells.scatter({i: part - on_cells(self.details[i][0], part) for i, part in rate.items()}, forms.offset)
        self.lowered_residual = {i: part - own[i] for i, part in cells.gather(self.operators.residual()).items()}
        cells.scatter(self.u, forms.u)
        cells.scatter(rate, forms.offset)


class Tally:
    """Sums the steps' terms on each cell. They may cancel, but no further than terms of random sign would."""

    def __init__(self) -> None:
        self._sums: dict[tuple[int, Part], Any] = defaultdict(int)
        self._changes: dict[Part, Any] = defaultdict(int)

    def add(self, terms: list[Term], changes: dict[Part, Array]) -> None:
        for place, (name, gain, share) in enumerate(reversed(terms)):
            error = gain * share
            self._sums[place, name] += np.array([error, error**2, np.abs(error), np.abs(error) * share])
        for name, change in changes.items():
            self._changes[name] += change

    def weighed(self, estimator: DecayEstimator, size: Any) -> Weighed:
        terms = []
        for (_, name), (signed, squares, gross, shared) in self._sums.items():
            share, error = ratio(shared, gross), np.copysign(np.maximum(np.abs(signed), np.sqrt(squares)), signed)
            terms.append((name, ratio(error, share), share))
        return estimator.summed(terms, self._changes, lambda: size)

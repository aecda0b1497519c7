"""The spatial error of a transient: the stationary estimate of each step, for the dual's integral over it."""

from __future__ import annotations

from collections import defaultdict
from typing import Any

import numpy as np

from mlsc_firedrake.backend.elements import on_cells
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.estimators.decay import DecayEstimator, Term, difference
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.estimators.estimator import FunctionalError
from mlsc_firedrake.estimators.rivals import Rivalry

from .builder import StageForms


class StepEstimator(DecayEstimator):
    """For a state whose offset is its whole rate. It solves no equation, so its own residual is taken off."""

    def prepare(self) -> None:
        super().prepare()
        cells = self.cells
        forms = self.operators.forms
        assert isinstance(forms, StageForms)
        earlier = {function: cells.gather(function) for function in forms.rates.earlier()}
        residual = cells.gather(self.operators.residual())
        cells.scatter(self.lowered, forms.u)
        for function, parts in earlier.items():
            cells.scatter({i: part - on_cells(self.details[i][0], part) for i, part in parts.items()}, function)
        self.lowered_residual = difference(cells.gather(self.operators.residual()), residual)
        cells.scatter(self.u, forms.u)
        for function, parts in earlier.items():
            cells.scatter(parts, function)


class SpatialError:
    """Sums the steps' terms on each cell. They may cancel, but no further than terms of random sign would."""

    def __init__(self) -> None:
        self._sums: dict[tuple[int, Part], Any] = defaultdict(int)
        self._changes: dict[Part, Any] = defaultdict(int)
        self._rivalry = Rivalry()

    def add(self, terms: list[Term], changes: dict[Part, Array], rivalry: Rivalry) -> None:
        for place, (part, gain, discount) in enumerate(reversed(terms)):
            error = gain * discount
            size = np.abs(error)
            self._sums[place, part] += np.array([error, error**2, size, size * discount])
        for part, change in changes.items():
            self._changes[part] += change
        self._rivalry += rivalry

    def summed(self, estimator: DecayEstimator, size: Any) -> FunctionalError:
        terms = []
        for (_, part), (signed, squares, gross, discounted) in self._sums.items():
            discount = ratio(discounted, gross)
            error = np.copysign(np.maximum(np.abs(signed), np.sqrt(squares)), signed)
            terms.append(Term(part, ratio(error, discount), discount))
        return estimator.summed(terms, self._changes, lambda: size, self._rivalry)

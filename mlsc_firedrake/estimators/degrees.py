"""The estimator for elements that lock, as they do in a thin sheet or in rubber."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.elements import Parts, apply, elements, interpolation_matrix
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.solvers.discretisation import Discretisation

from .decay import DecayEstimator, Term
from .estimate import Part

SETTLED = 0.15  # a degree that changes the goal by more than this share may only have begun to unlock


class DegreeEstimator(DecayEstimator):
    """For linear, definite problems. An interpolant breaks the constraint that locks, so its residual is far too big.

    The Galerkin solutions one degree lower keep it. With du and dz the differences from those, a(du, dz) is what the
    top degree gained. The error is taken to fall as 1 / degree^2, as it does at a crack (Babuška and Suri, 1987).
    Until the goal has settled, the interpolant's estimate stands.
    """

    def __init__(self, quantity: Quantity, discretisation: Discretisation) -> None:
        super().__init__(quantity, discretisation)
        self.low = Discretisation(discretisation.traits, discretisation.mesh, discretisation.degree - 1)
        pairs = zip(elements(self.low.space), elements(discretisation.space), strict=True)
        self.embedding = [interpolation_matrix(low, high) for low, high in pairs]
        self.left = max(self.low.degree**2 / (2 * discretisation.degree - 1), 1)  # of the error, over the last gain
        self.is_settled, self.inflation = False, 0.0  # of all functionals of the last sample; and the least of them

    def prepare(self) -> None:
        super().prepare()
        self.low.solve()
        self.u_low, self.is_settled, self.inflation = self._embedded(self.low.u), True, np.inf

    def _embedded(self, function: fd.Function) -> Parts:
        return apply(self.embedding, self.low.operators.cells.gather(function))

    def terms(self, weights: Array, source: fd.Cofunction | None = None) -> list[Term]:
        terms, gain = super().terms(weights, source), self._gain(weights)
        row = next(n for n, term in enumerate(terms) if term[0] is Part.APPROXIMATION)
        gained, inflated = self.total(np.abs(gain)), self.total(np.abs(terms[row][1]) * terms[row][2])
        self.inflation = min(self.inflation, inflated / (self.left * gained) if gained else np.inf)
        if gained > SETTLED * np.abs(weights) @ np.abs(self.operators.values()) and inflated > self.left * gained:
            self.is_settled = False
        else:
            terms[row] = Part.APPROXIMATION, self.left * gain[None], np.ones((1, len(gain)))
        return terms

    def _gain(self, weights: Array) -> Array:
        """On each cell. It leaves u and z as they were."""
        discretisation, cells, z = self.discretisation, self.cells, flat(self.discretisation.z)
        self.low.solve_dual(weights)
        z_low = self._embedded(self.low.z)
        cells.scatter({i: own - z_low[i] for i, own in cells.gather(discretisation.z).items()}, discretisation.z)
        gain = self.operators.weighted_residuals().copy()
        cells.scatter(self.u_low, discretisation.u)
        gain -= self.operators.weighted_residuals()
        cells.scatter(self.u, discretisation.u)
        assign(discretisation.z, z)
        return gain[: cells.owned]

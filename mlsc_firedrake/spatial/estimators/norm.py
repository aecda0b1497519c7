"""ESTIMATE for the whole solution: an error function in the next degree, measured in H1 cell by cell."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ...errors import SampleError
from ..details import Parts
from ..transfer import Transfer
from .classical import HierarchicalEstimator
from .decay import DecayEstimator, discount
from .estimate import Estimate


class FieldEstimator:
    """Wraps a goal estimator, and uses its way of finding the error function without any dual."""

    def __init__(self, estimator: Any) -> None:
        self.estimator, self.problem = estimator, estimator.problem
        self.is_decay = isinstance(estimator, DecayEstimator)
        self.high = self.problem if self.is_decay else estimator.high
        self.transfer = Transfer(self.problem.mesh, self.high.space)
        self.response = fd.Function(self.high.space)

    def __call__(self) -> Estimate:
        roughness = np.zeros(self.high.cells.owned)
        if self.is_decay:
            u = self.high.cells.gather(self.problem.u)
            du, decay = self.estimator.decay(u)
            shares = discount(decay**2)
            roughness = shares[0]
            error = {i: 1.3 * np.sqrt(share)[:, None, None] * du[i] for i, share in zip(du, shares, strict=True)}
            extras = self._consistency()
        else:
            u = self.estimator.embed(self.problem.u, self.high.u)
            error, extras = self._next_degree(u), []
        value, drift = self.transfer.field(u), self.transfer.field(error)
        squares = drift.cell_norms() ** 2 + sum(self.transfer.field(extra).cell_norms() ** 2 for extra in extras)
        if not np.isfinite(squares).all():
            raise SampleError(
                "the error estimate is NaN or infinite; look for a root, logarithm or division in the forms"
            )
        round_off = np.array([1e-14 * value.norm()])
        return Estimate(value, drift, np.sqrt(squares.sum()) + round_off, squares[None], roughness, round_off)

    def _respond(self, residual: Any) -> Parts:
        """The change of u that would remove this residual."""
        if isinstance(self.estimator, HierarchicalEstimator):
            self.estimator.bubbles(residual, self.response)
        else:
            self.high.solve_linearised(residual, self.response)
        return {i: -part for i, part in self.high.cells.gather(self.response).items()}

    def _next_degree(self, u: Parts) -> Parts:
        data_error = self.estimator.boundary_error(u)
        return {i: part + data_error.get(i, 0) for i, part in self._respond(self.high.residual()).items()}

    def _consistency(self) -> list[Parts]:
        """What a better quadrature rule, a tighter solve and a finer boundary would change."""
        model, extras = self.problem.model, []
        if not model.exact_quadrature or model.uses_firedrake_solvers:
            extras.append({i: 2 * part for i, part in self._respond(self.problem.checked_residual()).items()})
        if model.curved:
            with self.estimator.cruder_boundary:
                residual = self.problem.residual()
            extras.append({i: part / 2 for i, part in self._respond(residual).items()})
        return extras

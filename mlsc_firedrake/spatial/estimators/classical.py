"""Dual-weighted residuals whose weight comes from the space of the next degree."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np

from ...errors import SampleError
from ...sample import Array
from ..details import Parts, apply, detail_matrix, elements, interpolation_matrix
from ..discretisation import Discretisation
from .estimate import Estimate


class EnrichedEstimator:
    """The classical estimate -F(u; z+), with the dual z+ solved one degree higher on the same mesh."""

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.comm = problem, problem.comm
        self.high = Discretisation(problem.model, problem.mesh, problem.degree + 1, problem.geometry)
        pairs = list(zip(elements(problem.space), elements(self.high.space), strict=True))
        self.embedding = [interpolation_matrix(low, high) for low, high in pairs]
        self.detail = [detail_matrix(high, low) for low, high in pairs]

    def embed(self, low: Any, high: Any) -> Parts:
        parts = apply(self.embedding, self.problem.cells.gather(low))
        self.high.cells.scatter(parts, high)
        for i, (source, target) in enumerate(zip(low.dat, high.dat, strict=True)):
            if i not in parts:  # a Real space has no cells
                target.data[...] = source.data_ro
        self.high.is_factored = False
        return parts

    def boundary_error(self, u: Parts) -> Parts:
        """The higher degree's Dirichlet values less those of u."""
        if not self.problem.model.has_boundary_data:
            return {}
        self.high.impose_boundary_values()
        error = {i: values - u[i] for i, values in self.high.cells.gather(self.high.u).items()}
        self.high.cells.scatter(u, self.high.u)
        return error

    def weigh(self, goal: int) -> tuple[Array, float]:
        """The signed indicators and the estimate."""
        high = self.high
        high.solve_dual(goal)
        residual = high.residual()
        weight = apply(self.detail, high.cells.gather(high.z))
        return -high.cells.products(high.cells.gather(residual), weight).sum(axis=0), -high.dot(residual, high.z)

    def error(self, estimate: float, indicators: Array) -> float:
        """Signed indicators may cancel by chance, so only so much cancellation is believed."""
        return max(abs(estimate), 0.1 * self.comm.allreduce(indicators.sum()))

    def __call__(self) -> Estimate:
        values, high = self.problem.values(), self.high
        data_error = self.boundary_error(self.embed(self.problem.u, high.u))
        rows = []
        for goal in range(len(values)):
            signed, estimate = self.weigh(goal)
            size = np.abs(signed)
            if data_error:
                boundary = high.cells.products(high.cells.gather(high.dual_residuals[goal]()), data_error).sum(axis=0)
                estimate, size = estimate + self.comm.allreduce(boundary.sum()), size + np.abs(boundary)
            rows.append((estimate, self.error(estimate, size), size))
        drift, error, indicators = map(np.array, zip(*rows, strict=True))
        if not np.isfinite(error + values).all():
            raise SampleError("the goal or its estimate is NaN or infinite; look for a root, logarithm or division")
        return Estimate(values, drift, error, indicators, np.zeros(indicators.shape[1]), 0 * error)


class HierarchicalEstimator(EnrichedEstimator):
    """The published estimate: the dual's error phi in the quadratic edge bubbles, and -F(u; phi) cell by cell."""

    def bubbles(self, residual: Any, target: Any, transpose: bool = False) -> None:
        """Solve in the bubbles alone. Their matrix is well conditioned on any mesh, so Jacobi serves."""
        ksp = fd.PETSc.KSP().create(comm=self.comm)
        ksp.setType("cg" if self.problem.model.definite else "bcgs")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-3, max_it=200)
        ksp.setOperators(self._bubble_matrix())
        with self._is_bubble.dat.vec_ro as mask, residual.dat.vec_ro as right, target.dat.vec_wo as solution:
            (ksp.solveTranspose if transpose else ksp.solve)(right * mask, solution)
        ksp.destroy()

    def weigh(self, goal: int) -> tuple[Array, float]:
        self.problem.solve_dual(goal)
        self.embed(self.problem.z, self.high.z)
        # From here on, high.z holds phi.
        self.bubbles(self.high.dual_residuals[goal](), self.high.z, transpose=not self.problem.model.definite)
        signed = -self._weighted_residual().dat.data_ro
        return signed, self.comm.allreduce(signed.sum())

    def error(self, estimate: float, indicators: Array) -> float:
        return abs(estimate)

    @cached_property
    def _is_bubble(self) -> Any:
        mask, free = fd.Function(self.high.space), self.high.cells.gather(self.high.boundary.free)
        self.high.cells.scatter({i: free[i] * (np.diag(self.detail[i]) > 0.5)[:, None] for i in free}, mask)
        return mask

    @cached_property
    def _bubble_matrix(self) -> Any:
        return self.high.matrix_on(self._is_bubble)

    @cached_property
    def _weighted_residual(self) -> Any:
        high = self.high
        return high.assembly.vector("weighted residual", lambda: high.by_cell(high.weighted_residual), high.cell_space)

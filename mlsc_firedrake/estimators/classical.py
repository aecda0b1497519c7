"""Dual-weighted residuals whose weight comes from the space of the next degree."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.elements import Parts, apply, detail_matrix, elements, interpolation_matrix
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.solvers.discretisation import Discretisation

from .estimate import Part
from .estimator import ErrorFunction, Estimator, Weighed


class EnrichedEstimator(Estimator):
    """The classical estimate -F(u; z+), with the dual z+ solved one degree higher on the same mesh."""

    least_share = 0.1  # signed indicators may cancel by chance, so the error is at least this share of their sizes

    def __init__(self, quantity: Quantity, discretisation: Discretisation) -> None:
        super().__init__(quantity, discretisation)
        self.high = Discretisation(
            discretisation.traits, discretisation.mesh, discretisation.degree + 1, discretisation.geometry
        )
        self.cells = self.high.operators.cells
        pairs = list(zip(elements(discretisation.space), elements(self.high.space), strict=True))
        self.embedding = [interpolation_matrix(low, high) for low, high in pairs]
        self.detail = [detail_matrix(high, low) for low, high in pairs]

    def embed(self, low: fd.Function, high: fd.Function) -> Parts:
        parts = apply(self.embedding, self.discretisation.operators.cells.gather(low))
        self.cells.scatter(parts, high)
        for i, (source, target) in enumerate(zip(low.dat, high.dat, strict=True)):
            if i not in parts:  # a Real space has no cells
                target.data[...] = source.data_ro
        return parts

    def prepare(self) -> None:
        """``data_error`` is the higher degree's Dirichlet values less those of u."""
        high = self.high
        high.follow()
        high.is_definite &= self.discretisation.is_definite and self.discretisation.equation.linear
        self.u, self.data_error = self.embed(self.discretisation.u, high.u), {}
        if high.boundary.has_data:
            high.boundary.impose(high.u)
            self.data_error = {i: values - self.u[i] for i, values in self.cells.gather(high.u).items()}
            self.cells.scatter(self.u, high.u)

    def weigh(self, weights: Array) -> Weighed:
        signed, estimate = self.weighted_residual(weights)
        size = np.abs(signed)
        if self.data_error:
            flux = self.cells.gather(self.high.operators.dual_residual(weights))
            boundary = self.cells.products(flux, self.data_error).sum(axis=0)
            estimate, size = estimate + self.total(boundary), size + np.abs(boundary)
        error = max(abs(estimate), self.least_share * self.total(size))
        return Weighed(estimate, {Part.APPROXIMATION: error}, size, 0 * size)

    def weighted_residual(self, weights: Array) -> tuple[Array, float]:
        """The signed indicators and the estimate."""
        high, cells = self.high, self.cells
        high.solve_dual(weights)
        residual, weight = high.operators.residual(), apply(self.detail, cells.gather(high.z))
        return -cells.products(cells.gather(residual), weight).sum(axis=0), -high.operators.dot(residual, high.z)

    def respond(self, load: Array) -> Array:
        return self.high.solve_linearised(load)

    def error_function(self) -> ErrorFunction:
        assign(self.high.z, self.respond(flat(self.high.operators.residual())))
        error = {i: self.data_error.get(i, 0) - part for i, part in self.cells.gather(self.high.z).items()}
        return ErrorFunction(self.u, {Part.APPROXIMATION: error}, np.zeros(self.cells.owned))


class HierarchicalEstimator(EnrichedEstimator):
    """The published estimate: the dual's error phi in the quadratic edge bubbles, and -F(u; phi) cell by cell."""

    least_share = 0.0

    def respond(self, load: Array, transpose: bool = False) -> Array:
        """Solve in the bubbles alone. Their matrix is well conditioned on any mesh, so Jacobi serves."""
        ksp, matrix = PETSc.KSP().create(comm=self.comm), self._bubble_matrix()
        ksp.setType("cg" if self.high.is_definite else "bcgs")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-3, max_it=200)
        ksp.setOperators(matrix)
        solution, right = matrix.createVecs()
        right.array_w = load * self._is_bubble
        (ksp.solveTranspose if transpose else ksp.solve)(right, solution)
        ksp.destroy()
        return solution.array_r.copy()

    def weighted_residual(self, weights: Array) -> tuple[Array, float]:
        high = self.high
        self.discretisation.solve_dual(weights)
        self.embed(self.discretisation.z, high.z)
        assign(high.z, self.respond(flat(high.operators.dual_residual(weights)), not high.is_definite))  # phi
        signed = -high.operators.weighted_residuals()
        return signed, self.total(signed)

    @cached_property
    def _is_bubble(self) -> Array:
        mask, free = fd.Function(self.high.space), self.cells.gather(self.high.boundary.free)
        self.cells.scatter({i: free[i] * (np.diag(self.detail[i]) > 0.5)[:, None] for i in free}, mask)
        return flat(mask) > 0

    @cached_property
    def _bubble_matrix(self) -> Callable[[], PETSc.Mat]:
        return self.high.matrix_on(self._is_bubble)

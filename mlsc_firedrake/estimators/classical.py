"""Dual-weighted residuals whose weight comes from the space of the next degree (Becker and Rannacher, 2001)."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.assembly.matrices import Assembler
from mlsc_firedrake.backend.arrays import modify, read_parts
from mlsc_firedrake.backend.elements import Parts, apply, detail_matrix, elements, interpolation_matrix
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.solvers.discretisation import Discretisation

from .estimate import Part
from .estimator import ErrorFunction, Estimator, FunctionalError


class EnrichedEstimator(Estimator):
    """The classical estimate J(exact) - J(u) ≈ -F(u; z+), with the dual z+ solved one degree higher."""

    min_share = 0.1  # signed indicators may cancel by chance, so the error is at least this share of their sizes

    def __init__(self, quantity: Quantity, discretisation: Discretisation) -> None:
        super().__init__(quantity, discretisation)
        degree = discretisation.degree + 1
        y = self.operators.y
        self.high = Discretisation(discretisation.traits, discretisation.mesh, degree, y, self.operators.geometry)
        self.cells = self.high.operators.cells
        low_elements = elements(discretisation.space)
        high_elements = elements(self.high.space)
        self.embedding = list(map(interpolation_matrix, low_elements, high_elements))
        self.detail = list(map(detail_matrix, high_elements, low_elements))

    def embed(self, low: fd.Function, high: fd.Function) -> Parts:
        """Copy a Function into the higher degree's space, and return its values on the cells there."""
        parts = apply(self.embedding, self.operators.cells.gather(low))
        self.cells.scatter(parts, high)
        for i, values in enumerate(read_parts(low)):
            if i not in parts:  # a Real space has no cells
                modify(high.subfunctions[i])[...] = values
        return parts

    def prepare(self) -> None:
        high = self.high
        low = self.discretisation
        high.update(self.operators.y)
        high.jacobian.is_definite &= low.jacobian.is_definite and low.traits.equation.is_linear
        self.u = self.embed(low.u, high.u)
        self.boundary_error = {}  # the higher degree's Dirichlet values, less those of u
        if high.operators.boundary.has_data:
            high.operators.boundary.impose(high.u)
            self.boundary_error = {i: values - self.u[i] for i, values in self.cells.gather(high.u).items()}
            self.cells.scatter(self.u, high.u)

    def functional_error(self, weights: Array) -> FunctionalError:
        by_cell, signed_error = self.weighted_residual(weights)
        indicators = np.abs(by_cell)
        if self.boundary_error:
            flux = self.cells.gather(self.high.operators.dual_residual(weights))
            on_boundary = self.cells.products(flux, self.boundary_error).sum(axis=0)
            signed_error += self.total(on_boundary)
            indicators += np.abs(on_boundary)
        error = max(abs(signed_error), self.min_share * self.total(indicators))
        return FunctionalError(signed_error, {Part.APPROXIMATION: error}, indicators, 0 * indicators)

    def weighted_residual(self, weights: Array) -> tuple[Array, float]:
        """Return the signed indicators -F(u; z+ - I z+), and the estimate."""
        high = self.high
        cells = self.cells
        high.solve_dual(weights)
        residual = high.operators.residual()
        weight = apply(self.detail, cells.gather(high.z))
        by_cell = -cells.products(cells.gather(residual), weight).sum(axis=0)
        return by_cell, -high.operators.dot(residual, high.z)

    def response(self, load: Array) -> Array:
        return self.high.jacobian.solve(load)

    def error_function(self) -> ErrorFunction:
        high = self.high
        assign(high.z, self.response(flat(high.operators.residual())))
        error = {i: self.boundary_error.get(i, 0) - part for i, part in self.cells.gather(high.z).items()}
        return ErrorFunction(self.u, {Part.APPROXIMATION: error}, np.zeros(self.cells.owned))


class HierarchicalEstimator(EnrichedEstimator):
    """The estimate of Lang, Scheichl and Silvester: -F(u; φ), with φ the dual's error in the quadratic edge bubbles."""

    is_published = True
    min_share = 0.0

    def response(self, load: Array, transpose: bool = False) -> Array:
        """Solve in the bubbles alone. Their matrix is well conditioned on any mesh, so Jacobi serves."""
        matrix = self._bubble_matrix()
        ksp = PETSc.KSP().create(comm=self.comm)
        ksp.setType("cg" if self.high.jacobian.is_definite else "bcgs")
        ksp.pc.setType("jacobi")
        ksp.setTolerances(rtol=1e-3, max_it=200)
        ksp.setOperators(matrix)
        solution, right = matrix.createVecs()
        right.array_w = load * self._is_bubble
        solve = ksp.solveTranspose if transpose else ksp.solve
        solve(right, solution)
        ksp.destroy()
        return solution.array_r.copy()

    def weighted_residual(self, weights: Array) -> tuple[Array, float]:
        high = self.high
        self.discretisation.solve_dual(weights)
        self.embed(self.operators.z, high.z)
        dual_residual = flat(high.operators.dual_residual(weights))
        assign(high.z, self.response(dual_residual, transpose=not high.jacobian.is_definite))
        by_cell = -high.operators.weighted_residuals()
        return by_cell, self.total(by_cell)

    @cached_property
    def _is_bubble(self) -> Array:
        mask = fd.Function(self.high.space)
        free = self.cells.gather(self.high.operators.boundary.free)
        self.cells.scatter({i: free[i] * (np.diag(self.detail[i]) > 0.5)[:, None] for i in free}, mask)
        return flat(mask) > 0

    @cached_property
    def _bubble_matrix(self) -> Assembler:
        return self.high.operators.jacobian_assembler(self._is_bubble)

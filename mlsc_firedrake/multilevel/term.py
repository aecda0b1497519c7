"""One term of the telescoping sum: the hierarchical surpluses of one multi-index on one level.

With I_l the interpolation operator of level l in one parameter, the surplus of a function f at the multi-index i is

    D_i f = (I_(i_1) - I_(i_1 - 1)) x ... x (I_(i_N) - I_(i_N - 1)) f,

a tensor product in which I_(-1) = 0. A sparse grid's interpolant is the sum of the surpluses over its index set
(Gerstner and Griebel, 2003).
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Sample, columns
from mlsc_firedrake.sparse_grids.grid import SparseGrid
from mlsc_firedrake.sparse_grids.indices import ROOT, Index


class Surplus:
    """The mean of a surplus and two norms of it, for each goal.

    With c_0, c_1, ... its coefficients in orthonormal polynomials, ``mean`` is c_0, ``mean_norm`` is |c_0|, and ``l2``
    is sqrt(sum |c_j|^2). For a field, |.| is the norm of H1, and ``mean`` has no meaning.
    """

    def __init__(self, goals: int) -> None:
        self.mean, self.mean_norm, self.l2 = np.zeros((3, goals))

    def add(self, coefficients: Array) -> None:
        """Take in one block of the goal space's columns, with the shape (polynomials, goals, columns)."""
        squares = np.einsum("pgc,pgc->pg", coefficients, coefficients)
        self.mean = coefficients[0, :, 0]
        self.mean_norm = np.sqrt(self.mean_norm**2 + squares[0])
        self.l2 = np.sqrt(self.l2**2 + squares.sum(axis=0))

    def size(self, norm: str) -> Array:
        """Return the size in a target's norm, which is "mean" or "l2"."""
        return self.mean_norm if norm == "mean" else self.l2


class SpatialError(NamedTuple):
    """The spatial error of a surplus. One of its two parts is zero."""

    smooth: Array  # on a shared mesh the error is smooth in y
    noise: Array  # where samples have meshes of their own, it jumps from point to point


class Term:
    """The surpluses of a multi-index i on a level k.

    Attributes:
        samples: psi_k at the index's points.
        value: D_i psi_k.
        difference: D_i (psi_k - psi_(k-1)), where psi_(-1) = 0.
        signed_error: D_i of the samples' signed error estimates.
        spatial_error: The estimated error of ``value``, in each norm.
    """

    def __init__(self, grid: SparseGrid, index: Index, samples: list[Sample]) -> None:
        """Take psi_k at the index's points, followed by psi_(k-1) at the same points unless k = 0."""
        self._grid = grid
        self._index = index
        self._both_levels = samples
        count = len(grid.entries(index))
        self.samples = samples[:count]
        goals = len(samples[0].error_estimate)
        self.value = Surplus(goals)
        has_coarser = len(samples) > count
        self.difference = Surplus(goals) if has_coarser else self.value
        self.signed_error = Surplus(goals)
        for values, signed_errors in columns(samples):
            self.value.add(grid.surplus(index, values[:count]))
            if has_coarser:
                self.difference.add(self._surplus_of_difference(values))
            self.signed_error.add(grid.surplus(index, signed_errors[:count]))
        self.spatial_error = {norm: self._spatial_error(norm) for norm in ("mean", "l2")}

    def _surplus_of_difference(self, values: Array) -> Array:
        """Return the coefficients of D_i (psi_k - psi_(k-1)), from a block of both levels' values."""
        count = len(self.samples)
        if len(values) > count:
            values = values[:count] - values[count:]
        return self._grid.surplus(self._index, values)

    def _spatial_error(self, norm: str) -> SpatialError:
        """Estimate the error of the surplus as the surplus of the signed errors, if those are smooth in y.

        Otherwise the samples' errors e_j count as independent. With w_j the effect on the surplus of a unit error at
        the point j, the noise is sqrt(sum (w_j e_j)^2).
        """
        smooth = self.signed_error.size(norm)
        zero = np.zeros_like(smooth)
        if self._index == ROOT:
            smooth = np.maximum(smooth, self.samples[0].error_estimate)
        elif any(sample.own_mesh for sample in self.samples):
            estimates = np.array([sample.error_estimate for sample in self.samples])
            weights = self._grid.sensitivity(self._index, norm)
            noise = np.linalg.norm(weights[:, None] * estimates, axis=0)
            return SpatialError(zero, noise)
        return SpatialError(smooth, zero)

    @cached_property
    def peak(self) -> Array:
        """The largest norm of ``difference`` at a point of the index. Only the pointwise profit asks for it."""
        squares: Array = np.zeros(())
        for values, _ in columns(self._both_levels):
            at_points = self._grid.nodal_surplus(self._index, self._surplus_of_difference(values))
            squares = squares + np.sum(at_points**2, axis=-1)
        return np.sqrt(squares.max(axis=0))

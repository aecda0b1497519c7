"""Modes as sums of products of one-dimensional functions, which are cheap at any point."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from mlsc_firedrake.numerics import Array

TABLE_BYTES = 150e6  # the modes at a mesh's points are kept as a table if it takes no more
CHUNK = 2_000_000  # numbers at a time


@dataclass(frozen=True)
class Modes:
    """Mode n is the sum of ``coefficients[n]`` times the products of each axis's basis, in C order.

    It has the mean square ``eigenvalues[n]`` over the box, times the box's volume.
    """

    eigenvalues: Array
    coefficients: Array | sparse.csr_array
    bases: Sequence[Callable[[Array], Array]]  # from coordinates to a table of shape (points, functions)

    def table(self, points: Array) -> Array:
        """Shape (points, modes)."""
        factors = [basis(x) for basis, x in zip(self.bases, points.T, strict=False)]
        if not isinstance(self.coefficients, np.ndarray):  # each mode is a single product
            places = np.unravel_index(self.coefficients.indices, [factor.shape[1] for factor in factors])
            table = np.tile(self.coefficients.data, (len(points), 1))
            for factor, place in zip(factors, places, strict=True):
                table *= factor[:, place]
            return table
        parts, step = [np.zeros((0, len(self.eigenvalues)))], max(1, CHUNK // self.coefficients.shape[1])
        for start in range(0, len(points), step):
            products = np.ones((len(points[start : start + step]), 1))
            for factor in factors:
                products = (products[:, :, None] * factor[start : start + step, None]).reshape(len(products), -1)
            parts.append(products @ self.coefficients.T)
        return np.vstack(parts)

    def summer(self, points: Array, often: bool) -> Callable[[Array], Array]:
        """The function from the modes' weights to the field at these points."""
        factors = [basis(x) for basis, x in zip(self.bases, points.T, strict=False)]
        shape = [factor.shape[1] for factor in factors]
        if (
            often
            and 8 * len(self.eigenvalues) < np.prod(shape)
            and 8 * len(points) * len(self.eigenvalues) < TABLE_BYTES
        ):
            return self.table(points).__matmul__

        def field(weights: Array) -> Array:
            tensor, values = (weights @ self.coefficients).reshape(shape[0], -1), np.empty(len(points))
            step = max(1, CHUNK // tensor.shape[1])
            for start in range(0, len(points), step):
                part = factors[0][start : start + step] @ tensor
                for factor in factors[1:]:
                    part = np.einsum(
                        "pa,pab->pb", factor[start : start + step], part.reshape(len(part), factor.shape[1], -1)
                    )
                values[start : start + step] = part[:, 0]
            return values

        return field

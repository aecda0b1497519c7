"""Modes that are sums over all products of a basis on each axis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .modes import Modes, Summer

BLOCK_ENTRIES = 2_000_000  # that are in memory at a time
STEPS_PER_ENTRY = 8  # a product of matrices does so many steps while one entry of a table is read


@dataclass
class TensorModes(Modes):
    """In three dimensions, mode n is sum_abc coefficients[n, abc] f_a(x_1) g_b(x_2) h_c(x_3), for bases f, g and h."""

    eigenvalues: Array
    coefficients: Array  # a row for each mode, and a column for each product, in C order
    bases: Sequence[Callable[[Array], Array]]  # from coordinates to a table of shape (points, functions)
    ends_with_box = True

    def table(self, points: Array, count: int | None = None) -> Array:
        """Return the values of the first ``count`` modes, or of all, with shape (points, modes)."""
        coefficients = self.coefficients[:count]
        table = np.empty((len(points), len(coefficients)))
        for block in _blocks(len(points), coefficients.shape[1]):
            *others, last = self._factors(points[block])
            products = np.ones((len(last), 1))
            for factor in others:
                products = (products[:, :, None] * factor[:, None]).reshape(len(last), -1)
            if len(coefficients) < products.shape[1]:  # then the products of all axes would be the largest array
                by_product = coefficients.reshape(len(coefficients), products.shape[1], -1).swapaxes(0, 1)
                sums = (products @ by_product.reshape(len(by_product), -1)).reshape(len(last), len(coefficients), -1)
                table[block] = np.einsum("pma,pa->pm", sums, last)
            else:
                table[block] = (products[:, :, None] * last[:, None]).reshape(len(last), -1) @ coefficients.T
        return table

    @property
    def _cost(self) -> float:
        return self.coefficients.shape[1] / STEPS_PER_ENTRY

    def _without_table(self, points: Array) -> Summer:
        first, *others = self._factors(points)

        def field(weights: Array) -> Array:
            """Sum the coefficients over the modes, and then contract them with one axis after another."""
            tensor = np.reshape(weights @ self.coefficients, (first.shape[1], -1))
            values = np.empty(len(points))
            for block in _blocks(len(points), tensor.shape[1]):
                sums = first[block] @ tensor
                for factor in others:
                    sums = sums.reshape(len(sums), factor.shape[1], -1)
                    sums = np.einsum("pa,pab->pb", factor[block], sums)
                values[block] = sums[:, 0]
            return values

        return field

    def _factors(self, points: Array) -> list[Array]:
        """Tabulate the basis of each axis."""
        return [basis(x) for basis, x in zip(self.bases, points.T, strict=False)]


def _blocks(count: int, width: int) -> list[slice]:
    """Split so many rows of this width into blocks that fit in memory."""
    size = max(1, BLOCK_ENTRIES // width)
    return [slice(start, start + size) for start in range(0, count, size)]

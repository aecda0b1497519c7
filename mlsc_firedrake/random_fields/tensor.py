"""Modes that are sums over all products of a basis on each axis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .modes import Modes, Summer

BLOCK_ENTRIES = 1_000_000  # that are in memory at a time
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
            products = np.ones((1, last.shape[1]))
            for factor in others:
                products = _outer(products, factor)
            if len(coefficients) < len(products):  # then the products of all axes would be the largest array
                by_last = coefficients.reshape(len(coefficients), len(products), -1).mT.reshape(-1, len(products))
                sums = (by_last @ products).reshape(len(coefficients), *last.shape)
                table[block] = np.einsum("map,ap->mp", sums, last).T
            else:
                table[block] = _outer(products, last).T @ coefficients.T
        return table

    @property
    def _cost(self) -> float:
        return self.coefficients.shape[1] / STEPS_PER_ENTRY

    def _without_table(self, points: Array) -> Summer:
        blocks = _blocks(len(points), self.coefficients.shape[1])
        by_block = [self._factors(points[block]) for block in blocks]

        def field(weights: Array) -> Array:
            """Sum the coefficients over the modes, and then contract them with one axis after another."""
            tensor = weights @ self.coefficients
            values = np.empty(len(points))
            for block, (first, *others) in zip(blocks, by_block, strict=True):
                sums = tensor.reshape(len(first), -1).T @ first
                for factor in others:
                    sums = np.einsum("ap,abp->bp", factor, sums.reshape(len(factor), -1, factor.shape[1]))
                values[block] = sums[0]
            return values

        return field

    def _factors(self, points: Array) -> list[Array]:
        """Tabulate the basis of each axis, with a column for each point."""
        return [basis(x).T for basis, x in zip(self.bases, points.T, strict=False)]


def _outer(first: Array, second: Array) -> Array:
    """Return the product of each row of the first with each of the second, in C order."""
    return (first[:, None] * second).reshape(-1, second.shape[1])


def _blocks(count: int, width: int) -> list[slice]:
    """Split so many rows of this width into blocks that fit in memory."""
    size = max(1, BLOCK_ENTRIES // width)
    return [slice(start, start + size) for start in range(0, count, size)]

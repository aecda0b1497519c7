"""Modes that are sums over all products of a basis on each axis."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .modes import Modes, Summer

CHUNK = 2_000_000  # numbers at a time
PRODUCTS = 8  # a product of matrices does so many steps while one entry of a table is read


@dataclass
class TensorModes(Modes):
    eigenvalues: Array
    coefficients: Array  # a row for each mode, and a column for each product, in C order
    bases: Sequence[Callable[[Array], Array]]  # from coordinates to a table of shape (points, functions)
    ends_with_box = True

    def _factors(self, points: Array) -> list[Array]:
        return [basis(x) for basis, x in zip(self.bases, points.T, strict=False)]

    def table(self, points: Array, count: int | None = None) -> Array:
        parts, step = [np.zeros((0, len(self.eigenvalues[:count])))], max(1, CHUNK // self.coefficients.shape[1])
        for start in range(0, len(points), step):
            products = np.ones((len(points[start : start + step]), 1))
            for factor in self._factors(points[start : start + step]):
                products = (products[:, :, None] * factor[:, None]).reshape(len(products), -1)
            parts.append(products @ self.coefficients[:count].T)
        return np.vstack(parts)

    @property
    def _cost(self) -> float:
        return self.coefficients.shape[1] / PRODUCTS

    def _without_table(self, points: Array) -> Summer:
        first, *others = self._factors(points)

        def field(weights: Array) -> Array:
            tensor, values = (weights @ self.coefficients).reshape(first.shape[1], -1), np.empty(len(points))
            step = max(1, CHUNK // tensor.shape[1])
            for rows in (slice(start, start + step) for start in range(0, len(points), step)):
                part = first[rows] @ tensor
                for factor in others:
                    part = np.einsum("pa,pab->pb", factor[rows], part.reshape(len(part), factor.shape[1], -1))
                values[rows] = part[:, 0]
            return values

        return field

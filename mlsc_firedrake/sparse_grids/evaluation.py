"""The values of products of orthonormal polynomials at many points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.distributions.marginal import Marginal

from .indices import Index

CACHED_ENTRIES = 100_000  # a table of this size stays in the processor's cache
MIN_BLOCK = 128  # points; with fewer at a time, Python's overhead would dominate


class Basis:
    """The polynomials P_k(x) = prod_n p_(n, k_n)(x_n) for each k in ``degrees``, whose n-th entry is below counts[n].

    The factors p_(n, j) are the rows of one table. Its row 0 holds ones, and pads the products that have few factors.
    Coordinates with the same polynomials are tabulated together.
    """

    def __init__(self, marginals: Sequence[Marginal], counts: Sequence[int], degrees: Sequence[Index]) -> None:
        self.groups: dict[tuple[Marginal, int], list[int]] = defaultdict(list)
        for n, count in enumerate(counts):
            if count > 1:
                self.groups[marginals[n], count].append(n)
        pairs = []
        for (_, count), coordinates in self.groups.items():
            pairs += [(n, degree) for degree in range(1, count) for n in coordinates]
        rows = {pair: row for row, pair in enumerate(pairs, 1)}
        max_factors = max(1, *map(len, degrees))
        self.factors = np.zeros((max_factors, len(degrees)), dtype=int)  # column k: the rows that P_k multiplies
        for k, term in enumerate(degrees):
            self.factors[: len(term), k] = [rows[pair] for pair in term]
        height = max(len(rows), len(degrees))
        self.block_size = max(CACHED_ENTRIES // height, MIN_BLOCK)

    def combine(self, coefficients: Array, x: Array) -> Array:
        """Return sum_k coefficients[k] P_k(x), with shape (columns, count), for x of shape (coordinates, count).

        The points are taken in blocks, so that only the result grows with their number.
        """
        count = x.shape[1]
        values = np.empty((coefficients.shape[1], count))
        for start in range(0, count, self.block_size):
            block = slice(start, start + self.block_size)
            table = self._table(x[:, block])
            products = table[self.factors[0]]
            for rows in self.factors[1:]:
                products *= table[rows]
            values[:, block] = coefficients.T @ products
        return values

    def _table(self, x: Array) -> Array:
        """Return the table of factors, with a column for each point."""
        width = x.shape[1]
        parts: list[Array] = [np.ones(width)]
        for (marginal, count), coordinates in self.groups.items():
            t = marginal.variable(x[coordinates].ravel())
            polynomials = marginal.polynomials(t, count)
            parts.append(polynomials[1:].reshape(-1, width))
        return np.vstack(parts)

"""The values of a sum of products of polynomials at many points."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.distributions.marginal import Marginal

from .indices import Index

IN_CACHE, LEAST_BLOCK = 100_000, 128  # entries of a table that stays in the processor's cache, and points in one
FEW_COLUMNS = 3  # for more, one dense product with all terms is faster than Horner's scheme


class Evaluation:
    """Coordinate n needs ``counts[n]`` polynomials. They are tabulated below a row of ones, like coordinates together.

    With few columns, terms that differ in their first factor alone are summed before they are multiplied by the rest,
    as in Horner's scheme.
    """

    def __init__(
        self, marginals: Sequence[Marginal], counts: Sequence[int], degrees: Sequence[Index], coefficients: Array
    ) -> None:
        self.groups: dict[tuple[Marginal, int], list[int]] = defaultdict(list)
        for n, count in enumerate(counts):
            if count > 1:
                self.groups[marginals[n], count].append(n)
        names = [(n, degree) for (_, count), own in self.groups.items() for degree in range(1, count) for n in own]
        rows = {name: row for row, name in enumerate(names, 1)}
        most = max(2, *map(len, degrees))
        self.factors = np.zeros((most, len(degrees)), dtype=int)  # the rows that a term multiplies
        for place, term in enumerate(degrees):
            self.factors[: len(term), place] = [rows[name] for name in term]
        self.height, self.coefficients, self.first_sums = 1 + len(rows), coefficients, None
        if (columns := coefficients.shape[1]) <= FEW_COLUMNS:
            first, (self.factors, rest) = self.factors[0], np.unique(self.factors[1:], axis=1, return_inverse=True)
            places = np.add.outer(rest, self.factors.shape[1] * np.arange(columns)).ravel(), first.repeat(columns)
            self.first_sums = csr_array((coefficients.ravel(), places), (self.factors.shape[1] * columns, self.height))

    def __call__(self, y: Array) -> Array:
        """At points of shape (N, count), with shape (columns, count)."""
        values = np.empty((self.coefficients.shape[1], y.shape[1]))
        width = max(IN_CACHE // max(self.height, self.factors.shape[1]), LEAST_BLOCK)
        for block in (np.s_[:, start : start + width] for start in range(0, y.shape[1], width)):
            table = self._table(y[block])
            products = table[self.factors[0]]
            for factor in self.factors[1:]:
                products *= table[factor]
            if self.first_sums is None:
                values[block] = self.coefficients.T @ products
            else:
                sums = (self.first_sums @ table).reshape(-1, *products.shape)
                values[block] = np.einsum("crp,rp->cp", sums, products)
        return values

    def _table(self, y: Array) -> Array:
        table, start = np.empty((self.height, y.shape[1])), 1
        table[0] = 1
        for (marginal, count), own in self.groups.items():
            rows = table[start : (start := start + (count - 1) * len(own))]
            marginal.fill(marginal.variable(y[own].ravel()), rows.reshape(count - 1, -1))
        return table

"""A surrogate from values at scattered points: least squares on the polynomials that stand out of the noise."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import lru_cache, reduce

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.distributions.marginal import Marginal
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.indices import ROOT, Index

MIN_SIGNIFICANCE = 3.0  # standard errors by which a term must stand out of the noise
POINTS_PER_TERM = 8  # with fewer, the fit would follow the noise
MAX_TERMS = 300  # keeps the fit cheap beside the samples
MAX_FITTED_POINTS = 8192  # more are not worth keeping for a fit
COUPLED_COORDINATES = 8  # so many of the weightiest coordinates are tried in products with each other
MAX_DEGREE = 4  # the total degree of those products


class Polynomials:
    """The orthonormal polynomials at the points ``x``, one at a time: a table of all candidates would be large."""

    def __init__(self, marginals: Sequence[Marginal], x: Array) -> None:
        self.marginals = marginals
        self.ones = np.ones(len(x))
        columns = np.ascontiguousarray(x.T)
        variables = [marginal.variable(column) for marginal, column in zip(marginals, columns, strict=True)]

        @lru_cache(COUPLED_COORDINATES * MAX_DEGREE)
        def factor(axis: int, degree: int) -> Array:
            return marginals[axis].polynomials(variables[axis], degree + 1)[-1]

        self._factor = factor

    def __call__(self, term: Index) -> Array:
        """Return the values of one product of polynomials."""
        if not term:
            return self.ones
        return reduce(np.multiply, itertools.starmap(self._factor, term))

    def exists(self, term: Index) -> bool:
        """Tell whether there is such a term. A distribution with few values has few polynomials."""
        return all(degree < len(self.marginals[axis].alpha) for axis, degree in term)

    def along_axes(self, degree: int) -> list[Index]:
        """Return the term of this degree in each coordinate, or the constant where there is none."""
        terms = [((axis, degree),) for axis in range(len(self.marginals))]
        return [term if self.exists(term) else ROOT for term in terms]

    def products(self, axes: list[int], max_degree: int) -> Iterator[Index]:
        """Yield the terms in these coordinates whose total degree is from 2 to ``max_degree``."""
        for degree in range(2, max_degree + 1):
            for factors in itertools.combinations_with_replacement(axes, degree):
                term = tuple(Counter(factors).items())
                if self.exists(term):
                    yield term

    def significance(self, terms: list[Index], values: Array) -> Array:
        """Return each term's coefficient in standard errors, for the goal where that is largest."""
        centred = values - values.mean(axis=0)
        projections = np.abs([self(term) @ centred for term in terms])
        return ratio(projections, np.linalg.norm(centred, axis=0)).max(axis=1)

    def weightiest_first(self, values: Array) -> Array:
        """Return the coordinates on which the values depend significantly, by weight, and then the rest in order."""
        linear = self.significance(self.along_axes(1), values)
        quadratic = self.significance(self.along_axes(2), values)
        weights = np.maximum(linear, quadratic)
        return np.argsort(-weights * (weights > MIN_SIGNIFICANCE), kind="stable")


def fit(marginals: Sequence[Marginal], x: Array, values: Array, max_degree: int = MAX_DEGREE) -> Expansion:
    """Fit an expansion to ``values``, which has a row of goals for each row of coordinates in ``x``.

    Linear terms, squares and products are tried in turn. Each joins if it is significant in what the fit so far leaves.
    Linear terms are tried twice, since a weighty one hides the others at first.
    """
    polynomials = Polynomials(marginals, x)
    leading = polynomials.weightiest_first(values)[:COUPLED_COORDINATES]
    products = polynomials.products(sorted(leading.tolist()), max_degree)
    max_terms = min(MAX_TERMS, len(values) // POINTS_PER_TERM)
    table = np.empty((max(max_terms, 1), len(values)))
    table[0] = 1
    terms = [ROOT]
    residuals = values
    linear = polynomials.along_axes(1)
    for family in (linear, linear, polynomials.along_axes(2), products):
        candidates = [term for term in family if term not in terms]
        if candidates:
            weights = polynomials.significance(candidates, residuals)
            room = len(table) - len(terms)
            for n in np.argsort(-weights, kind="stable")[:room]:
                if weights[n] > MIN_SIGNIFICANCE:
                    table[len(terms)] = polynomials(candidates[n])
                    terms.append(candidates[n])
        basis = table[: len(terms)]
        # The normal equations will do, since the basis is nearly orthogonal.
        coefficients = np.linalg.lstsq(basis @ basis.T, basis @ values)[0]
        residuals = values - basis.T @ coefficients
    return Expansion(marginals, terms, coefficients)

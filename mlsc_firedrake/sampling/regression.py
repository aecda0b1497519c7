"""A surrogate from values at scattered points: least squares on the polynomials that stand out of the noise."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from functools import lru_cache, reduce

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.distributions.marginal import Marginal
from mlsc_firedrake.sparse_grids.expansion import Expansion
from mlsc_firedrake.sparse_grids.indices import ROOT, Index

SIGNIFICANT = 3.0  # standard errors
POINTS_A_TERM, MOST_TERMS = 8, 300
MOST_POINTS = 8192  # that are worth keeping for a fit
COUPLED, DEGREE = 8, 4  # the weightiest coordinates are tried together, up to this total degree


class _Columns:
    """The orthonormal polynomials at the points ``x``, one at a time: a table of all candidates would be large."""

    def __init__(self, marginals: Sequence[Marginal], x: Array) -> None:
        self.marginals, self.ones = marginals, np.ones(len(x))
        t = [marginal.variable(own) for marginal, own in zip(marginals, np.ascontiguousarray(x.T), strict=True)]
        self._factor = lru_cache(COUPLED * DEGREE)(lambda n, degree: marginals[n].polynomials(t[n], degree + 1)[-1])

    def __call__(self, term: Index) -> Array:
        return reduce(np.multiply, itertools.starmap(self._factor, term)) if term else self.ones

    def axes(self, degree: int) -> list[Index]:
        """A law with few values has few polynomials; a fixed one has the constant alone."""
        return [((n, degree),) if degree < len(own.alpha) else ROOT for n, own in enumerate(self.marginals)]

    def significance(self, terms: list[Index], values: Array) -> Array:
        """For each term: its share of the values in standard errors, for the goal where that is largest."""
        centred = values - values.mean(axis=0)
        return ratio(np.abs([self(term) @ centred for term in terms]), np.linalg.norm(centred, axis=0)).max(axis=1)

    def weightiest_first(self, values: Array) -> Array:
        weights = np.max([self.significance(self.axes(degree), values) for degree in (1, 2)], axis=0)
        return np.argsort(-weights * (weights > SIGNIFICANT), kind="stable")


def weightiest_first(marginals: Sequence[Marginal], x: Array, values: Array) -> Array:
    """The coordinates on which the values depend significantly, by weight; then the others in their order."""
    return _Columns(marginals, x).weightiest_first(values)


def fit(marginals: Sequence[Marginal], x: Array, values: Array) -> Expansion:
    """``x`` has a row of coordinates, and ``values`` one of goals, for each point."""
    columns = _Columns(marginals, x)
    leading = sorted(columns.weightiest_first(values)[:COUPLED].tolist())
    products = (itertools.combinations_with_replacement(leading, degree) for degree in range(2, DEGREE + 1))
    coupled = [tuple((n, chosen.count(n)) for n in dict.fromkeys(chosen)) for chosen in itertools.chain(*products)]
    coupled = [term for term in coupled if all(degree < len(marginals[n].alpha) for n, degree in term)]
    terms, left = [ROOT], values
    rows = np.empty((max(min(MOST_TERMS, len(values) // POINTS_A_TERM), 1), len(values)))
    rows[0] = 1
    for candidates in (columns.axes(1), columns.axes(2), coupled):
        if candidates := [term for term in dict.fromkeys(candidates) if term not in terms]:
            weights = columns.significance(candidates, left)
            for n in np.argsort(-weights, kind="stable")[: len(rows) - len(terms)]:
                if weights[n] > SIGNIFICANT:
                    rows[len(terms)] = columns(candidates[n])
                    terms.append(candidates[n])
        basis = rows[: len(terms)]
        coefficients = np.linalg.lstsq(basis @ basis.T, basis @ values)[0]  # the columns are nearly orthogonal
        left = values - basis.T @ coefficients
    return Expansion(marginals, terms, coefficients)

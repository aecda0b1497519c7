"""A surrogate from values at scattered points: least squares on the polynomials that stand out of the noise."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from mlsc_firedrake.numerics import Array, ratio
from mlsc_firedrake.stochastic.laws.marginal import Marginal
from mlsc_firedrake.stochastic.sparse.expansion import Expansion
from mlsc_firedrake.stochastic.sparse.indices import ROOT, Index

SIGNIFICANT = 3.0  # standard errors
POINTS_A_TERM, MOST_POINTS, MOST_TERMS = 8, 8192, 300
COUPLED, DEGREE = 8, 4  # the weightiest coordinates are tried together, up to this total degree


def significance(columns: Array, values: Array) -> Array:
    """For each orthonormal column: its share of the values in standard errors, for the goal where that is largest."""
    centred = values - values.mean(axis=0)
    return ratio(np.abs(columns.T @ centred), np.linalg.norm(centred, axis=0)).max(axis=1)


def weightiest_first(marginals: Sequence[Marginal], x: Array, values: Array) -> Array:
    """The coordinates on which the values depend significantly, by weight; then the others in their order."""
    weights = np.max(
        [significance(_columns(marginals, x, _axes(marginals, degree)), values) for degree in (1, 2)], axis=0
    )
    return np.argsort(-weights * (weights > SIGNIFICANT), kind="stable")


def fit(marginals: Sequence[Marginal], x: Array, values: Array) -> Expansion:
    """``x`` has a row of coordinates, and ``values`` one of goals, for each point."""
    x, values = np.asfortranarray(x[:MOST_POINTS]), values[:MOST_POINTS]
    leading = sorted(weightiest_first(marginals, x, values)[:COUPLED].tolist())
    products = (itertools.combinations_with_replacement(leading, degree) for degree in range(2, DEGREE + 1))
    coupled = [tuple((n, chosen.count(n)) for n in dict.fromkeys(chosen)) for chosen in itertools.chain(*products)]
    coupled = [term for term in coupled if all(degree < len(marginals[n].alpha) for n, degree in term)]
    terms, basis, left = [ROOT], np.ones((len(x), 1)), values
    for candidates in (_axes(marginals, 1), _axes(marginals, 2), coupled):
        if candidates := [term for term in dict.fromkeys(candidates) if term not in terms]:
            columns = _columns(marginals, x, candidates)
            weights, room = significance(columns, left), min(MOST_TERMS, len(x) // POINTS_A_TERM) - len(terms)
            chosen = [n for n in np.argsort(-weights, kind="stable")[: max(room, 0)] if weights[n] > SIGNIFICANT]
            terms, basis = terms + [candidates[n] for n in chosen], np.hstack([basis, columns[:, chosen]])
        coefficients = np.linalg.lstsq(basis.T @ basis, basis.T @ values)[0]  # the columns are nearly orthogonal
        left = values - basis @ coefficients
    return Expansion(marginals, terms, coefficients)


def _axes(marginals: Sequence[Marginal], degree: int) -> list[Index]:
    """A law with few values has few polynomials; a fixed one has the constant alone."""
    return [((n, degree),) if degree < len(marginal.alpha) else ROOT for n, marginal in enumerate(marginals)]


def _columns(marginals: Sequence[Marginal], x: Array, terms: list[Index]) -> Array:
    counts: dict[int, int] = {}
    for n, degree in itertools.chain(*terms):
        counts[n] = max(counts.get(n, 0), degree + 1)
    tables = {n: marginals[n].polynomials(marginals[n].variable(x[:, n]), count) for n, count in counts.items()}
    rows = np.ones((len(terms), len(x)))
    for row, term in zip(rows, terms, strict=True):
        for n, degree in term:
            row *= tables[n][degree]
    return rows.T

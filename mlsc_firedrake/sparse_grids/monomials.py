"""An expansion in orthonormal polynomials, rewritten in powers of its variables as chaospy has them."""

from __future__ import annotations

import math
from collections import defaultdict
from typing import Any

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.distributions.marginal import Marginal
from mlsc_firedrake.distributions.univariate import EPSILON

from .expansion import Expansion
from .indices import Index, box

TAIL_SCORES = np.array([-3.0, 3.0])  # a polynomial is expected to hold between these normal scores
TRIAL_POINTS = 200  # at which the two forms are compared


def in_monomials(expansion: Expansion) -> tuple[Any, Array]:
    """Return a numpoly polynomial in q0, q1, ... for each column, and its root-mean-square distance from the column."""
    import numpoly

    coefficients = _monomial_coefficients(expansion)
    coordinates = range(len(expansion.marginals))
    exponents = [[dict(monomial).get(n, 0) for n in coordinates] for monomial in coefficients]
    names = tuple(f"q{n}" for n in coordinates)
    polynomials = numpoly.polynomial_from_attributes(exponents, list(coefficients.values()), names, retain_names=True)
    return polynomials, _distance(expansion, coefficients)


def _monomial_coefficients(expansion: Expansion) -> dict[Index, Array]:
    """Multiply out each term prod_n p_(k_n)(q_n), where p_k(q) = sum_j T[k, j] q^j.

    Powers cancel each other, and so magnify round-off. A term that would be all round-off is left out.
    """
    tables = list(map(Marginal.monomials, expansion.marginals, expansion.counts))
    gains = list(map(_round_off_gains, expansion.marginals, tables))
    coefficients: dict[Index, Any] = defaultdict(float)
    for term, coefficient in zip(expansion.degrees, expansion.coefficients, strict=True):
        gain = math.prod(gains[n][degree] for n, degree in term)
        if not gain * EPSILON < 1:
            continue
        for monomial in box(term):
            powers = dict(monomial)
            weight = math.prod(tables[n][degree, powers.get(n, 0)] for n, degree in term)
            coefficients[monomial] += weight * coefficient
    return coefficients


def _round_off_gains(marginal: Marginal, table: Array) -> Array:
    """Return sum_j |T[k, j]| |q|^j in the farther tail. By this factor the powers in p_k magnify round-off."""
    tails = _variable(marginal, marginal.quantile(TAIL_SCORES))
    farthest = np.abs(tails).max()
    return np.abs(table) @ farthest ** np.arange(len(table))


def _variable(marginal: Marginal, x: Array) -> Array:
    """Return q at these values of a coordinate. It is the coordinate itself, or else its normal score."""
    if marginal.scale == "score":
        return marginal.variable(x)
    return x


def _distance(expansion: Expansion, coefficients: dict[Index, Array]) -> Array:
    """Return the root-mean-square difference between the expansion and these monomials, at random points."""
    points = expansion.draw(TRIAL_POINTS, np.random.default_rng(0))
    q = list(map(_variable, expansion.marginals, points))
    difference = expansion(points)
    for monomial, coefficient in coefficients.items():
        values = math.prod(q[n] ** power for n, power in monomial)
        difference -= np.outer(coefficient, values)
    return np.sqrt(np.mean(difference**2, axis=1))

"""An expansion in orthonormal polynomials, rewritten in powers of its variables as chaospy has them."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .expansion import Expansion
from .indices import Index

TAIL_SCORE = 3.0  # how far out a polynomial is expected to hold
TRIAL_POINTS = 200


def in_monomials(expansion: Expansion) -> tuple[Any, Array]:
    """Return a numpoly polynomial in q0, q1, ... for each column, and its root-mean-square distance from that column.

    Powers cancel each other, and so magnify round-off. A term that would be all round-off is left out.
    """
    import numpoly

    marginals = expansion.marginals
    tables = [marginal.monomials(count) for marginal, count in zip(marginals, expansion.counts, strict=True)]
    tails = np.array([marginal.quantile(np.array([-TAIL_SCORE, TAIL_SCORE])) for marginal in marginals])
    farthest = np.abs(_variables(expansion, tails)).max(axis=1)
    gains = [np.abs(table) @ far ** np.arange(len(table)) for table, far in zip(tables, farthest, strict=True)]
    coefficients: dict[Index, Array] = {}
    for term, coefficient in zip(expansion.degrees, expansion.coefficients, strict=True):
        if not math.prod(gains[n][degree] for n, degree in term) * np.finfo(float).eps < 1:
            continue
        for powers in np.ndindex(*(degree + 1 for _, degree in term)):
            factors = list(zip(term, powers, strict=True))
            monomial = tuple((n, power) for (n, _), power in factors if power)
            weight = math.prod(tables[n][degree, power] for (n, degree), power in factors)
            coefficients[monomial] = coefficients.get(monomial, 0.0) + weight * coefficient
    exponents = [[dict(monomial).get(n, 0) for n in range(len(marginals))] for monomial in coefficients]
    names = tuple(f"q{n}" for n in range(len(marginals)))
    polynomials = numpoly.polynomial_from_attributes(exponents, list(coefficients.values()), names, retain_names=True)
    return polynomials, _distance(expansion, coefficients)


def _variables(expansion: Expansion, points: Array) -> Array:
    """Return q0, q1, ... at these points. Each is a parameter, or else its normal score."""
    pairs = zip(expansion.marginals, points, strict=True)
    return np.array([marginal.variable(row) if marginal.scale == "score" else row for marginal, row in pairs])


def _distance(expansion: Expansion, coefficients: dict[Index, Array]) -> Array:
    points = expansion.draw(TRIAL_POINTS, np.random.default_rng(0))
    variables = _variables(expansion, points)
    difference = expansion(points)
    for monomial, coefficient in coefficients.items():
        difference -= np.outer(coefficient, math.prod(variables[n] ** power for n, power in monomial))
    return np.sqrt(np.mean(difference**2, axis=1))

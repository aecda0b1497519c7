"""Parameters as functions of independent sources of chance."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .definition import mapped
from .univariate import Function, Univariate, from_quantiles

ZERO_EIGENVALUE = 1e-13  # an eigenvalue of a correlation matrix under this share of the largest is round-off


@dataclass(frozen=True, eq=False)
class Source:
    """Independent coordinates, with a distribution for each.

    A dependent distribution is a ``transform`` of them. It and its ``inverse`` act on shape (coordinates, count).
    """

    distributions: list[Univariate]
    transform: Function | None = None
    inverse: Function | None = None


@dataclass(frozen=True, eq=False)
class Variable:
    """A random number, whose ``value`` is a function of the transformed rows of its ``sources``.

    If it merely picks one row of one source, ``row`` says which.
    """

    sources: tuple[Source, ...]
    value: Callable[[Mapping[Source, Array]], Array | float]
    row: int | None = None

    def is_coordinate(self) -> bool:
        """Say whether the variable is itself one of the independent coordinates."""
        return self.row == 0 and not self.sources[0].transform

    def distribution(self) -> Univariate | None:
        """Return the distribution of a function of one coordinate, or None if it is not known."""
        if len(self.sources) != 1:
            return None
        (source,) = self.sources
        if source.transform:
            return None
        (distribution,) = source.distributions
        if self.row == 0:
            return distribution
        return mapped(distribution, lambda x: self.value({source: x[None]}) + 0 * x)


def sources_of(variables: Iterable[Variable]) -> tuple[Source, ...]:
    """Return the distinct sources of these variables, in order of appearance."""
    return tuple(dict.fromkeys(source for variable in variables for source in variable.sources))


def _row_of(source: Source, n: int) -> Variable:
    return Variable((source,), lambda rows: rows[source][n], n)


def single(distribution: Univariate) -> Variable:
    """Return a new variable with this distribution, which is independent of all others."""
    return _row_of(Source([distribution]), 0)


def constant(value: float) -> Variable:
    """Return a variable that is not random."""
    return Variable((), lambda _: value)


def formula(operation: Callable[..., Array], *operands: Variable) -> Variable:
    """Return the variable operation(*operands)."""

    def value(rows: Mapping[Source, Array]) -> Array:
        arguments = [operand.value(rows) for operand in operands]
        return operation(*arguments)

    return Variable(sources_of(operands), value)


def of_scores(count: int, transform: Function, inverse: Function) -> list[Variable]:
    """Return the variables y = transform(z), where z has ``count`` independent standard normal coordinates."""
    source = Source([standard_normal()] * count, transform, inverse)
    return [_row_of(source, n) for n in range(count)]


def of_normal(mean: Array, covariance: Array) -> list[Variable]:
    """Return the normal variables y = mean + R z, where R R^T is the covariance."""
    root, inverse = _square_root(covariance)
    column = mean[:, None]
    return of_scores(len(mean), lambda z: column + root @ z, lambda y: inverse @ (y - column))


def _square_root(covariance: Array) -> tuple[Array, Array]:
    """Return a matrix R with R R^T = covariance, and its inverse. R is the Cholesky factor if there is one.

    A covariance may be singular, as that of a field which was conditioned on data. Then R = D V sqrt(L), where D
    holds the deviations, and V L V^T is the correlation matrix. The columns that are zero come last.
    """
    variances = np.diag(covariance)
    units = np.sqrt(np.where(variances > 0, variances, 1))
    correlation = covariance / np.outer(units, units)
    values, vectors = np.linalg.eigh(correlation)
    is_positive = values > ZERO_EIGENVALUE * values[-1]
    if is_positive.all():
        root = np.linalg.cholesky(covariance)
        return root, np.linalg.inv(root)
    roots = np.sqrt(np.where(is_positive, values, 0))[::-1]
    vectors = vectors[:, ::-1]
    probe = np.cos(np.arange(len(units)))  # fixes the signs, which LAPACK leaves open
    vectors = vectors * np.sign(probe @ vectors)
    return units[:, None] * vectors * roots, np.linalg.pinv(vectors * roots) / units


@cache
def standard_normal() -> Univariate:
    """Return the distribution whose quantiles are the normal scores themselves."""
    return from_quantiles(np.asarray)

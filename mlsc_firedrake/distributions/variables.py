"""Parameters as functions of independent sources of chance."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cache

import numpy as np

from mlsc_firedrake.core.numerics import Array

from .definition import mapped
from .univariate import Function, Univariate, from_quantiles

SINGULAR = 1e-13  # an eigenvalue of a correlation matrix, relative to the largest, that is round-off


@dataclass(frozen=True, eq=False)
class Source:
    """Independent coordinates. A dependent law has a ``transform`` of them, on arrays of shape (laws, count)."""

    laws: list[Univariate]
    transform: Function | None = None
    inverse: Function | None = None


@dataclass(frozen=True, eq=False)
class Variable:
    """``value`` is given the transformed rows of each source. If it merely picks a row, ``row`` says which."""

    sources: tuple[Source, ...]
    value: Callable[[Mapping[Source, Array]], Array | float]
    row: int | None = None

    def law(self) -> Univariate | None:
        """Its own law, if it is a function of a single coordinate that has one."""
        if len(self.sources) != 1 or self.sources[0].transform:
            return None
        (law,) = self.sources[0].laws
        return law if self.row == 0 else mapped(law, lambda x: self.value({self.sources[0]: x[None]}) + 0 * x)


def rows_of(source: Source) -> list[Variable]:
    def row(n: int) -> Variable:
        return Variable((source,), lambda rows: rows[source][n], n)

    return [row(n) for n in range(len(source.laws))]


def single(law: Univariate) -> Variable:
    return rows_of(Source([law]))[0]


def constant(value: float) -> Variable:
    return Variable((), lambda _: value)


def formula(operation: Callable[..., Array], *operands: Variable) -> Variable:
    sources = tuple(dict.fromkeys(source for operand in operands for source in operand.sources))
    return Variable(sources, lambda rows: operation(*(operand.value(rows) for operand in operands)))


def of_scores(count: int, transform: Function, inverse: Function) -> list[Variable]:
    """A dependent law, as a transform of independent standard normal coordinates."""
    return rows_of(Source([standard_normal()] * count, transform, inverse))


def of_normal(mean: Array, covariance: Array) -> list[Variable]:
    """A singular covariance, as of a field that was conditioned on data, has idle coordinates at the end."""
    deviations = np.sqrt(np.maximum(np.diag(covariance), 0))
    units = np.where(deviations > 0, deviations, 1)
    values, vectors = np.linalg.eigh(covariance / np.outer(units, units))
    if values[0] > SINGULAR * values[-1]:
        root = np.linalg.cholesky(covariance)
        inverse = np.linalg.inv(root)
    else:
        roots = np.sqrt(np.where(values > SINGULAR * values[-1], values, 0))[::-1]
        vectors = vectors[:, ::-1] * np.sign(np.cos(np.arange(len(mean))) @ vectors[:, ::-1])
        root, inverse = units[:, None] * vectors * roots, np.linalg.pinv(vectors * roots) / units
    return of_scores(len(mean), lambda z: mean[:, None] + root @ z, lambda y: inverse @ (y - mean[:, None]))


@cache
def standard_normal() -> Univariate:
    return from_quantiles(np.asarray)

"""An interpolant in orthonormal polynomials, and the statistics that follow from it."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.distributions.marginal import Marginal
from mlsc_firedrake.distributions.univariate import Function
from mlsc_firedrake.errors import InputError

from .evaluation import Basis
from .indices import Index

DRAWN_AT_ONCE = 50_000  # points, which bounds the memory of a large sample
ZERO_DEVIATION = 1e-13  # a standard deviation under this share of the mean is round-off
SHOWN_ENTRIES = 8  # of y, in a warning


@dataclass(eq=False, repr=False)
class Expansion:
    """The polynomial f(x) = sum_k c_k prod_n p_(n, k_n)(x_n) of the independent coordinates x.

    The p_(n, j) are the orthonormal polynomials of coordinate n. So the mean is c_0, and the variance is the sum of
    the other c_k^2.

    Attributes:
        marginals: The distribution and the polynomials of each coordinate.
        degrees: The multi-index k of each term, as (coordinate, degree) pairs. The first term is the constant.
        coefficients: A row c_k for each term, with a column for each goal, or for each nodal value of a field.
        coordinates_of: The coordinates of each parameter, or None if the coordinates are the parameters.
        parameters: The map from coordinates to parameters, if they differ. It cannot be saved.
        coordinates: The inverse of that map, if it has one.
    """

    marginals: Sequence[Marginal]
    degrees: Sequence[Index]
    coefficients: Array
    coordinates_of: list[list[int]] | None = None
    parameters: Function | None = None
    coordinates: Function | None = None

    @cached_property
    def counts(self) -> list[int]:
        """How many polynomials each coordinate uses."""
        counts = [1] * len(self.marginals)
        for term in self.degrees:
            for n, degree in term:
                counts[n] = max(counts[n], degree + 1)
        return counts

    @cached_property
    def _basis(self) -> Basis:
        return Basis(self.marginals, self.counts, self.degrees)

    @property
    def sources(self) -> list[list[int]]:
        """The coordinates of each parameter."""
        return self.coordinates_of or [[n] for n in range(len(self.marginals))]

    def __call__(self, x: Array) -> Array:
        """Return the values, with shape (columns, count), at coordinates of shape (N, count)."""
        return self._basis.combine(self.coefficients, x)

    def columns(self, x: Array, columns: Array | slice) -> Array:
        """Return the same for some of the columns."""
        return self._basis.combine(self.coefficients[:, columns], x)

    def points(self, y: ArrayLike) -> tuple[Array, bool]:
        """Return the coordinates of the user's ``y`` with shape (N, count), and whether it was a single point."""
        array = np.asarray(y, dtype=float)
        dimension = len(self.coordinates_of or self.marginals)
        is_single = array.ndim <= 1 and array.size == dimension
        if is_single or array.ndim == dimension == 1:
            array = array.reshape(dimension, -1)
        if array.ndim != 2 or len(array) != dimension:
            raise InputError(f"y has shape {array.shape}; give ({dimension},) for a point or ({dimension}, count)")
        x = array
        if self.coordinates:
            x = self.coordinates(array)
        elif self.coordinates_of:
            raise InputError(
                "the surrogate is a function of the independent sources of these parameters, which y does not tell "
                "for a sum of distributions, nor after loading; its statistics and sample() still work"
            )
        self._warn_if_outside(x, array)
        return x, is_single

    def _warn_if_outside(self, x: Array, y: Array) -> None:
        """Warn of points where the distribution does not go, since no sample has held the polynomials there."""
        is_covered = list(map(Marginal.covers, self.marginals, x))
        is_inside = np.all(is_covered, axis=0)
        if is_inside.all():
            return
        outside = y[:SHOWN_ENTRIES, is_inside.argmin()]
        warnings.warn(
            f"y = {outside.tolist()} lies outside the distribution, or too far in its tails: "
            "the surrogate knows nothing of the goal there, and may be far off",
            stacklevel=4,
        )

    def variance(self) -> Array:
        """Return the sum of c_k^2 over k > 0, for each column."""
        varying = self.coefficients[1:]
        return np.einsum("ij,ij->j", varying, varying)

    def sobol(self, variance: Array, inputs: list[list[int]]) -> tuple[Array, Array]:
        """Return the first-order and the total Sobol indices, each with shape (columns, inputs).

        Each coordinate belongs to one of the ``inputs``. An input's first-order index is the sum of c_k^2 over the
        terms that involve it alone, and its total index that over all terms that involve it, divided by the variance
        (Sudret, 2008). The goal's ``variance`` may exceed the expansion's. If it is only round-off, all indices are 0.
        """
        input_of = {n: number for number, coordinates in enumerate(inputs) for n in coordinates}
        mean = self.coefficients[0]
        first, total = np.zeros((2, len(inputs), len(mean)))
        for term, squares in zip(self.degrees, self.coefficients**2, strict=True):
            involved = list({input_of[n] for n, _ in term})
            total[involved] += squares
            if len(involved) == 1:
                first[involved] += squares
        variance = np.fmax(variance, self.variance())
        variance[variance <= (ZERO_DEVIATION * mean) ** 2] = np.inf
        return (first / variance).T, (total / variance).T

    def sample(self, count: int, seed: int) -> Array:
        """Return the values at seeded random points, with shape (columns, count)."""
        generator = np.random.default_rng(seed)
        parts = []
        for start in range(0, count, DRAWN_AT_ONCE):
            x = self.draw(min(DRAWN_AT_ONCE, count - start), generator)
            parts.append(self(x))
        return np.hstack(parts)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Return random coordinates, with shape (N, count)."""
        return np.array([marginal.quantile(generator.standard_normal(count)) for marginal in self.marginals])

    def to_json(self) -> dict[str, Any]:
        """Return plain data, in which coordinates with the same distribution share it."""
        distinct = list(dict.fromkeys(self.marginals))
        count = max(self.counts)
        return {
            "laws": [marginal.to_json(count) for marginal in distinct],
            "law_of_parameter": list(map(distinct.index, self.marginals)),
            "owners": self.coordinates_of,
            "degrees": self.degrees,
            "coefficients": self.coefficients.tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Expansion:
        """Undo ``to_json``."""
        distinct = list(map(Marginal.from_json, data["laws"]))
        marginals = [distinct[number] for number in data["law_of_parameter"]]
        degrees = [tuple(map(tuple, term)) for term in data["degrees"]]
        coefficients = np.array(data["coefficients"])
        return cls(marginals, degrees, coefficients, data["owners"])

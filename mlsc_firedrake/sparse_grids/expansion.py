"""An interpolant in orthonormal polynomials, and the statistics that follow from it."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.distributions.marginal import Marginal
from mlsc_firedrake.errors import InputError

from .evaluation import Basis
from .indices import Index

FARTHEST_SCORE = 5.0  # that the nodes of an unbounded distribution can be trusted to cover


class Expansion:
    """The sum over terms of ``coefficients[term]`` times a product of orthonormal polynomials.

    ``degrees[term]`` lists (parameter, degree) pairs; the first term is the constant.
    The coefficients have one column for each goal, or for each nodal value of a field.
    The variables are the independent coordinates. Where those are not the parameters, ``owners`` lists each
    parameter's, ``parameters`` maps them to those, and ``coordinates`` is its inverse if there is one.
    """

    def __init__(
        self,
        marginals: Sequence[Marginal],
        degrees: Sequence[Index],
        coefficients: Array,
        owners: list[list[int]] | None = None,
    ) -> None:
        self.marginals, self.degrees, self.coefficients, self.owners = marginals, degrees, coefficients, owners
        self.coordinates: Callable[[Array], Array] | None = None
        self.parameters: Callable[[Array], Array] | None = None

    @cached_property
    def counts(self) -> list[int]:
        """How many polynomials each parameter uses."""
        counts = [1] * len(self.marginals)
        for term in self.degrees:
            for n, degree in term:
                counts[n] = max(counts[n], degree + 1)
        return counts

    @cached_property
    def _basis(self) -> Basis:
        return Basis(self.marginals, self.counts, self.degrees)

    def __call__(self, y: Array) -> Array:
        """Values at points of shape (N, count), with shape (columns, count)."""
        return self._basis.combine(self.coefficients, y)

    def points(self, y: ArrayLike) -> tuple[Array, bool]:
        """The coordinates of ``y`` with shape (N, count), and whether it was a single point."""
        array, dimension = np.asarray(y, dtype=float), len(self.owners or self.marginals)
        single = array.ndim <= 1 and array.size == dimension
        if single or (array.ndim == 1 and dimension == 1):
            array = array.reshape(dimension, -1)
        if array.ndim != 2 or len(array) != dimension:
            raise InputError(f"y has shape {array.shape}; give ({dimension},) for a point or ({dimension}, count)")
        if self.owners and not self.coordinates:
            raise InputError(
                "the surrogate is a function of the independent sources of these parameters, which y does not tell "
                "for a sum of laws, nor after loading; its statistics and sample() still work"
            )
        coordinates = self.coordinates(array) if self.coordinates else array
        self._warn_if_outside(coordinates, array)
        return coordinates, single

    def _warn_if_outside(self, coordinates: Array, y: Array) -> None:
        """Warn of points that the distribution does not reach, since no sample has held the polynomials there."""
        inside = np.all([_reaches(*pair) for pair in zip(self.marginals, coordinates, strict=True)], axis=0)
        if not inside.all():
            warnings.warn(
                f"y = {y[:8, inside.argmin()].tolist()} lies outside the distribution, or too far in its tails: "
                "the surrogate knows nothing of the goal there, and may be far off",
                stacklevel=4,
            )

    def variance(self) -> Array:
        return np.einsum("ij,ij->j", self.coefficients[1:], self.coefficients[1:])

    @property
    def sources(self) -> list[list[int]]:
        """The coordinates of each parameter."""
        return self.owners or [[n] for n in range(len(self.marginals))]

    def sobol(self, variance: Array, inputs: list[list[int]]) -> tuple[Array, Array]:
        """First-order and total indices, shape (columns, inputs). All are 0 if the variance is only round-off.

        The goal's ``variance`` may be more than the expansion's own. Each coordinate belongs to one of the ``inputs``.
        """
        parameter = {coordinate: n for n, owned in enumerate(inputs) for coordinate in owned}
        first, total = np.zeros((2, len(inputs), self.coefficients.shape[1]))
        for term, squares in zip(self.degrees, self.coefficients**2, strict=True):
            involved = list({parameter[coordinate] for coordinate, _ in term})
            total[involved] += squares
            if len(involved) == 1:
                first[involved] += squares
        variance = np.fmax(variance, self.variance())
        variance[variance <= (1e-13 * self.coefficients[0]) ** 2] = np.inf
        return (first / variance).T, (total / variance).T

    def sample(self, count: int, seed: int) -> Array:
        """Values at seeded random points, with shape (columns, count)."""
        generator = np.random.default_rng(seed)
        parts = []
        for start in range(0, count, 50_000):
            parts.append(self(self.draw(min(50_000, count - start), generator)))
        return np.hstack(parts)

    def draw(self, count: int, generator: np.random.Generator) -> Array:
        """Random coordinates, with shape (N, count)."""
        return np.array([marginal.quantile(generator.standard_normal(count)) for marginal in self.marginals])

    def to_json(self) -> dict[str, Any]:
        distinct = list(dict.fromkeys(self.marginals))
        return {
            "laws": [marginal.to_json(max(self.counts)) for marginal in distinct],
            "law_of_parameter": [distinct.index(marginal) for marginal in self.marginals],
            "owners": self.owners,
            "degrees": self.degrees,
            "coefficients": self.coefficients.tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Expansion:
        laws = [Marginal.from_json(law) for law in data["laws"]]
        degrees = [tuple((n, degree) for n, degree in term) for term in data["degrees"]]
        return cls([laws[i] for i in data["law_of_parameter"]], degrees, np.array(data["coefficients"]), data["owners"])


def _reaches(marginal: Marginal, values: Array) -> Array:
    """Tell which values the distribution takes. The margins cover the ends of a density that fades out."""
    if marginal.atoms:
        atoms = marginal.atoms.values
        nearest = atoms[np.searchsorted((atoms[1:] + atoms[:-1]) / 2, values)]
        return np.isclose(values, nearest, rtol=1e-9, atol=0)
    tails = marginal.quantile(np.array([-FARTHEST_SCORE, FARTHEST_SCORE]))
    width = np.ptp(tails)
    margins = np.minimum(2 * np.abs(marginal.quantiles[[0, -1]] - tails) + 1e-9 * width, width / 20)
    return (tails[0] - margins[0] <= values) & (values <= tails[1] + margins[1])

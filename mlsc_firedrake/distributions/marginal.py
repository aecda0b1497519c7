"""The distribution of one coordinate and its orthonormal polynomials, in a form that can be saved."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.polynomial.polynomial import polyfit
from scipy.interpolate import CubicSpline

from mlsc_firedrake.core.numerics import TINY, Array

from .univariate import Discrete, Function

MAX_POLYNOMIALS = 109  # the number of nodes on the last level of a Leja rule
MANY_ATOMS = 50_000  # far more than the degree squared, so that the plain recurrence is stable
MAX_POWERS = 13  # of y, which stand in for the polynomials in log y
TRUSTED_SCORE = 5.0  # the nodes of an unbounded distribution can be trusted to cover this normal score
SECANT_STEPS = 8  # to invert the quantiles, which are nearly linear between two rows of their table
ARRAYS = ("scores", "quantiles", "alpha", "beta")  # the stored keys that hold arrays, in the order of the fields


@dataclass(frozen=True, eq=False)
class Marginal:
    """A distribution, given by its ``quantiles`` at standard normal ``scores``, or by its ``atoms`` if it is discrete.

    Its polynomials are taken in a variable t, which ``scale`` names:

    - "y" is the coordinate itself.
    - "log" is its logarithm, for a distribution that spreads over decades.
    - "score" is its normal score, for skewed unbounded tails, where polynomials in y converge slowly or not at all.

    They are orthonormal, E[p_m p_n] = delta_mn, and follow from p_0 = 1 and beta[0] = 0 by the recurrence

        beta[n + 1] p_(n+1)(t) = (t - alpha[n]) p_n(t) - beta[n] p_(n-1)(t).
    """

    scores: Array
    quantiles: Array
    alpha: Array
    beta: Array
    scale: str
    atoms: Discrete | None = None

    def polynomials(self, t: Array, count: int) -> Array:
        """Return the first ``count`` polynomials at ``t``, with shape (count, len(t))."""
        table = np.ones((count, len(t)))
        for n in range(count - 1):
            row = (t - self.alpha[n]) * table[n]
            row -= self.beta[n] * table[n - 1]
            table[n + 1] = row / self.beta[n + 1]
        atoms = self.atoms
        if atoms and len(atoms.values) <= MANY_ATOMS:  # at the atoms, the recurrence loses all its digits
            nearest = atoms.nearest(t)
            is_atom = np.isclose(atoms.values[nearest], t, rtol=1e-12, atol=0)
            table[:, is_atom] = self._at_atoms[:count, nearest[is_atom]]
        return table

    @cached_property
    def _at_atoms(self) -> Array:
        """The values of all polynomials at the atoms, from Lanczos's vectors."""
        assert self.atoms
        _, _, vectors = lanczos(*self.atoms.measure())
        return vectors / np.sqrt(self.atoms.masses)

    def variable(self, y: Array) -> Array:
        """Return the polynomials' variable t at the values ``y``."""
        if self.scale == "score":
            return self._score(_within(self.quantiles, y))
        if self.scale == "log":
            return np.log(np.maximum(y, TINY))
        return y

    def quantile(self, scores: Array) -> Array:
        """Return the values that have these normal scores."""
        if self.atoms:
            return self.atoms.quantile(scores)
        values = self._spline(_within(self.scores, scores))
        return _within(self.quantiles, values)

    def covers(self, y: Array) -> Array:
        """Tell which values the distribution takes. The margins cover the ends of a density that fades out."""
        if self.atoms:
            nearest = self.atoms.nearest(y)
            return np.isclose(y, self.atoms.values[nearest], rtol=1e-9, atol=0)
        tails = self.quantile(np.array([-TRUSTED_SCORE, TRUSTED_SCORE]))
        width = np.ptp(tails)
        gaps = np.abs(self.quantiles[[0, -1]] - tails)
        below, above = np.minimum(2 * gaps + 1e-9 * width, width / 20)
        low, high = tails
        return (low - below <= y) & (y <= high + above)

    def monomials(self, count: int) -> Array:
        """Return in row n the coefficients of 1, t, t^2, ... in p_n. If t = log y, they are those of a fit in y."""
        rows = np.zeros((count, count))
        if self.scale == "log":
            powers = min(count, MAX_POWERS)
            rows[:, :powers] = self._fitted_powers(count, powers)
            return rows
        rows[0, 0] = 1
        for n in range(count - 1):
            row = np.roll(rows[n], 1) - self.alpha[n] * rows[n]
            row -= self.beta[n] * rows[n - 1]
            rows[n + 1] = row / self.beta[n + 1]
        return rows

    def _fitted_powers(self, count: int, powers: int) -> Array:
        """Fit so many powers of y to each polynomial, by least squares under the distribution."""
        weights = np.exp(-(self.scores**2) / 4)
        unit = self.quantile(np.array(2.0))
        table = self.polynomials(self.variable(self.quantiles), count)
        fit, _ = polyfit(self.quantiles / unit, table.T, powers - 1, w=weights, full=True)  # full: no rank warning
        return fit.T / unit ** np.arange(powers)

    @cached_property
    def _spline(self) -> Function:
        return CubicSpline(self.scores, self.quantiles)

    def _score(self, y: Array) -> Array:
        """Invert the spline of the quantiles, by steps with the slope of the table's secant around each value."""
        left = np.searchsorted(self.quantiles[1:-1], y)
        low = self.scores[left]
        high = self.scores[left + 1]
        rise = np.diff(self.quantiles)[left]
        slope = (high - low) / np.where(rise > 0, rise, np.inf)
        t = low
        for _ in range(SECANT_STEPS):
            miss = y - self._spline(t)
            t = np.clip(t + slope * miss, low, high)
        return t

    def to_json(self, count: int) -> dict[str, Any]:
        """Return plain data, which are enough for ``count`` polynomials."""
        return {
            "scores": self.scores.tolist(),
            "quantiles": self.quantiles.tolist(),
            "scale": self.scale,
            "alpha": self.alpha[:count].tolist(),
            "beta": self.beta[:count].tolist(),
            "atoms": self.atoms and np.array(self.atoms.measure()).tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Marginal:
        """Undo ``to_json``."""
        scores, quantiles, alpha, beta = (np.array(data[key]) for key in ARRAYS)
        atoms = data["atoms"] and Discrete(*np.array(data["atoms"]))
        return cls(scores, quantiles, alpha, beta, data["scale"], atoms)


def _within(table: Array, values: Array) -> Array:
    """Clip values to the range of an ascending table."""
    return np.clip(values, table[0], table[-1])


def lanczos(t: Array, masses: Array) -> tuple[Array, Array, Array]:
    """Return the recurrence (alpha, beta) of a discrete measure, and the vectors q_n = sqrt(masses) p_n(t).

    This is Lanczos's method on the matrix diag(t), from q_0 = sqrt(masses). Each vector is orthogonalised twice
    against all earlier ones. For a very fine measure the last two are enough, and only they are kept.
    """
    mean = masses @ t
    count = min(len(t), MAX_POLYNOMIALS)
    is_fine = len(t) > MANY_ATOMS
    rows = 2 if is_fine else count
    passes = 1 if is_fine else 2
    alpha, beta = np.zeros((2, count))
    vectors = np.zeros((rows, len(t)))
    vectors[0] = np.sqrt(masses)
    for n in range(count):
        last = vectors[n % rows]
        vector = (t - mean) * last
        alpha[n] = mean + vector @ last
        if n + 1 == count:
            break
        earlier = vectors[: n + 1]
        for _ in range(passes):
            vector -= (earlier @ vector) @ earlier
        norm = np.linalg.norm(vector)
        beta[n + 1] = norm
        vectors[(n + 1) % rows] = vector / norm
    return alpha, beta, vectors

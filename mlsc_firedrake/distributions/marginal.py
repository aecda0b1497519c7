"""The law of one coordinate and its orthonormal polynomials, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from mlsc_firedrake.core.numerics import TINY, Array

from .univariate import Discrete

MOST_POLYNOMIALS = 109
MANY_ATOMS = 50_000  # far more than the degree squared, so that the plain recurrence is stable
MOST_POWERS = 13  # of y, that stand in for polynomials in its logarithm


@dataclass(frozen=True, eq=False)
class Marginal:
    """A law, given by its ``quantiles`` at standard normal ``scores``, or by its ``atoms`` if it is discrete.

    Polynomials are taken in a variable t, which ``scale`` names: y itself; its logarithm, for a law over decades;
    or its normal score, for skewed unbounded tails, on which polynomials in y converge slowly or not at all.
    They obey ``beta[n+1] p[n+1] = (t - alpha[n]) p[n] - beta[n] p[n-1]``, with p[0] = 1.
    """

    scores: Array
    quantiles: Array
    scale: str
    alpha: Array
    beta: Array
    atoms: Discrete | None = None

    def polynomials(self, t: Array, count: int) -> Array:
        """The first ``count`` orthonormal polynomials at ``t``, with shape (count, len(t))."""
        table = np.empty((count, len(t)))
        table[0] = 1
        self.fill(t, table[1:])
        return table

    def fill(self, t: Array, table: Array) -> None:
        """With the polynomials from degree 1 on, a row for each."""
        for n, row in enumerate(table):
            np.subtract(t, self.alpha[n], out=row)
            if n:
                row *= table[n - 1]
                row -= self.beta[n] * table[n - 2] if n > 1 else self.beta[n]
            row /= self.beta[n + 1]
        if self.atoms and len(self.atoms.values) <= MANY_ATOMS:  # there the recurrence loses all its digits
            values = self.atoms.values
            nearest = np.searchsorted((values[1:] + values[:-1]) / 2, t)
            hit = np.isclose(values[nearest], t, rtol=1e-12, atol=0)
            table[:, hit] = self._at_atoms[1 : 1 + len(table), nearest[hit]]

    @cached_property
    def _at_atoms(self) -> Array:
        assert self.atoms is not None
        return lanczos(self.atoms.values, self.atoms.masses)[2] / np.sqrt(self.atoms.masses)

    def variable(self, y: Array) -> Array:
        """The polynomials' variable t at the parameter values ``y``."""
        if self.scale == "score":
            return self._score(np.clip(y, self.quantiles[0], self.quantiles[-1]))
        return np.log(np.maximum(y, TINY)) if self.scale == "log" else y

    def quantile(self, scores: Array) -> Array:
        """The parameter values with these normal scores."""
        if self.atoms:
            return self.atoms.quantile(scores)
        values = self._quantile(np.clip(scores, self.scores[0], self.scores[-1]))
        return np.clip(values, self.quantiles[0], self.quantiles[-1])

    def monomials(self, count: int) -> Array:
        """Row n: the coefficients of 1, t, t^2, ... in the n-th polynomial; for a logarithm, a fit by powers of y."""
        rows = np.zeros((count, count))
        if self.scale == "log":
            weights, unit, powers = np.exp(-(self.scores**2) / 4), self.quantile(np.array(2.0)), min(count, MOST_POWERS)
            table = self.polynomials(self.variable(self.quantiles), count).T
            fit = np.polynomial.polynomial.polyfit(self.quantiles / unit, table, powers - 1, w=weights, full=True)[0]
            rows[:, :powers] = fit.T / unit ** np.arange(powers)
            return rows
        rows[0, 0] = 1
        for n in range(count - 1):
            below = self.beta[n] * rows[n - 1] if n else 0.0
            rows[n + 1] = (np.roll(rows[n], 1) - self.alpha[n] * rows[n] - below) / self.beta[n + 1]
        return rows

    @cached_property
    def _quantile(self) -> Callable[[Array], Array]:
        return CubicSpline(self.scores, self.quantiles)

    def _score(self, y: Array) -> Array:
        """Invert the quantile spline: a linear guess, then secant-slope corrections."""
        right = np.clip(np.searchsorted(self.quantiles, y), 1, len(self.scores) - 1)
        low, high = self.scores[right - 1], self.scores[right]
        rise = self.quantiles[right] - self.quantiles[right - 1]
        slope = np.divide(high - low, rise, out=np.zeros_like(rise), where=rise > 0)
        t = low
        for _ in range(8):
            t = np.clip(t + slope * (y - self._quantile(t)), low, high)
        return t

    def to_json(self, count: int) -> dict[str, Any]:
        """Plain data, enough for ``count`` polynomials."""
        return {
            "scores": self.scores.tolist(),
            "quantiles": self.quantiles.tolist(),
            "scale": self.scale,
            "alpha": self.alpha[:count].tolist(),
            "beta": self.beta[:count].tolist(),
            "atoms": self.atoms and [self.atoms.values.tolist(), self.atoms.masses.tolist()],
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Marginal:
        scores, quantiles, alpha, beta = (np.array(data[key]) for key in ("scores", "quantiles", "alpha", "beta"))
        return cls(scores, quantiles, data["scale"], alpha, beta, data["atoms"] and Discrete(*np.array(data["atoms"])))


def lanczos(t: Array, mass: Array) -> tuple[Array, Array, Array]:
    """The three-term recurrence of a discrete measure, and its polynomials times the root of the mass.

    Of a very fine measure only the last two polynomials are kept.
    """
    centre, count = mass @ t, min(len(t), MOST_POLYNOMIALS)
    kept = count if len(t) <= MANY_ATOMS else 2
    alpha, beta, basis = np.zeros(count), np.zeros(count), np.zeros((kept, len(t)))
    basis[0] = np.sqrt(mass)
    for n in range(count):
        vector = (t - centre) * basis[n % kept]
        alpha[n] = centre + vector @ basis[n % kept]
        if n + 1 < count:
            for _ in range(2 if kept == count else 1):  # full reorthogonalisation
                vector -= (basis[: n + 1] @ vector) @ basis[: n + 1]
            beta[n + 1] = np.linalg.norm(vector)
            basis[(n + 1) % kept] = vector / beta[n + 1]
    return alpha, beta, basis

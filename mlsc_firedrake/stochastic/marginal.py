"""The law of one parameter and its orthonormal polynomials, in a form that can be saved."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..sample import Array


@dataclass(frozen=True, eq=False)
class Marginal:
    """A law, given by its ``quantiles`` at standard normal ``scores``.

    Polynomials are taken in a variable t. That is y itself, unless ``in_scores``: for skewed or
    heavy unbounded tails, polynomials in y converge slowly or not at all, so t is the normal score of y.
    They obey ``beta[n+1] p[n+1] = (t - alpha[n]) p[n] - beta[n] p[n-1]``, with p[0] = 1.
    """

    scores: Array
    quantiles: Array
    in_scores: bool
    alpha: Array
    beta: Array

    def polynomials(self, t: Array, count: int) -> Array:
        """The first ``count`` orthonormal polynomials at ``t``, with shape (count, len(t))."""
        table = np.ones((count, len(t)))
        for n in range(count - 1):
            below = self.beta[n] * table[n - 1] if n else 0.0
            table[n + 1] = ((t - self.alpha[n]) * table[n] - below) / self.beta[n + 1]
        return table

    def variable(self, y: Array) -> Array:
        """The polynomials' variable t at the parameter values ``y``."""
        return self._score(np.clip(y, self.quantiles[0], self.quantiles[-1])) if self.in_scores else y

    def quantile(self, scores: Array) -> Array:
        """The parameter values with these normal scores."""
        values = self._quantile(np.clip(scores, self.scores[0], self.scores[-1]))
        return np.clip(values, self.quantiles[0], self.quantiles[-1])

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
            "in_scores": self.in_scores,
            "alpha": self.alpha[:count].tolist(),
            "beta": self.beta[:count].tolist(),
        }

    @classmethod
    def from_json(cls, data: dict[str, Any]) -> Marginal:
        scores, quantiles, alpha, beta = (np.array(data[key]) for key in ("scores", "quantiles", "alpha", "beta"))
        return cls(scores, quantiles, data["in_scores"], alpha, beta)

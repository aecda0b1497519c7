"""A Gaussian random field for the forms, by its Karhunen-Loève expansion."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import chaospy
import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError, unknown_name
from mlsc_firedrake.random_fields.galerkin import Correlation
from mlsc_firedrake.random_fields.modes import Modes
from mlsc_firedrake.random_fields.separable import WaveModes, largest_products
from mlsc_firedrake.random_fields.stationary import CORRELATIONS, matern, stationary_modes

SEPARABLE = "separable-exponential"
MOST_TERMS = 100_000


class KarhunenLoeve:
    """The largest ``terms`` modes of a zero-mean Gaussian field on a box, which has a (lower, upper) pair an axis.

    With r the distance in units of ``correlation_length``, which may have an entry for each axis, the covariance is
    ``deviation^2`` times exp(-r) for "exponential", exp(-r^2) for "gaussian", Matérn's function of
    sqrt(2 smoothness) r for "matern", or a given function of r. The default is a product of exponentials by axis.
    """

    eigenvalues: Array
    captured_variance: float
    distribution: chaospy.Distribution
    _box: Array
    _modes: Modes
    _waves: list[Any]  # of the separable covariance alone, whose modes are formulas

    def __init__(
        self,
        terms: int,
        *,
        box: Sequence[tuple[float, float]],
        correlation_length: float | Sequence[float],
        deviation: float = 1.0,
        covariance: str | Callable[[Any], Any] = SEPARABLE,
        smoothness: float | None = None,
    ) -> None:
        try:
            sides = np.array(box, dtype=float).reshape(len(box), 2)
            lengths = np.broadcast_to(np.array(correlation_length, dtype=float), len(sides))
        except (TypeError, ValueError) as error:
            raise InputError(
                "give box a (lower, upper) pair for each axis, and one correlation_length or one each"
            ) from error
        sizes = np.concatenate([np.diff(sides).ravel(), lengths, [deviation]])
        if not (
            isinstance(terms, numbers.Integral) and terms >= 1 and len(sides) and np.all((sizes > 0) & (sizes < np.inf))
        ):
            raise InputError("terms, correlation_length, deviation and each side of the box must be positive")
        if terms > MOST_TERMS:
            raise InputError(f"a field may have {MOST_TERMS:,} terms, not {terms:,}; no mesh could resolve more")
        if len(sides) > 3 and covariance != SEPARABLE:
            raise InputError(f"this covariance needs a box of 1 to 3 axes, not {len(sides)}; {SEPARABLE!r} takes any")
        if (covariance == "matern") != (smoothness is not None) or not (smoothness is None or smoothness > 0):
            raise InputError(
                "covariance='matern' takes a positive smoothness, such as 1.5, and no other covariance does"
            )
        self._box, self._waves, variance = sides, [], deviation**2
        if covariance == SEPARABLE:
            self._waves = largest_products(int(terms), sides, lengths)
            self._modes = WaveModes(self._waves, deviation)
        else:
            correlation = partial(matern, smoothness) if smoothness else _correlation(covariance)
            self._modes = stationary_modes(correlation, int(terms), sides, lengths, deviation)
            variance *= float(correlation(np.array([1e-30]))[0])
        self.eigenvalues = self._modes.eigenvalues
        self.captured_variance = min(1.0, float(self.eigenvalues.sum() / variance / np.prod(np.diff(sides))))
        self.distribution = chaospy.Iid(chaospy.Normal(0, 1), int(terms))

    def field(self, x: Any, y: Any) -> Any:
        """The field at the spatial coordinate ``x``, for the first ``terms`` entries of ``y``."""
        if len(y) < len(self.eigenvalues):
            raise InputError(f"the field has {len(self.eigenvalues)} terms, but y only {len(y)}; use its distribution")
        x = [x[i] for i in range(len(self._box))]
        if all(isinstance(v, numbers.Real) for v in (*x, y[0])):
            return float(
                self._modes.table(np.array([x], dtype=float))[0] @ np.array(y[: len(self.eigenvalues)], dtype=float)
            )
        from . import modal

        if (tabulated := modal.tabulated(self._modes, self._box, self.captured_variance, x, y)) is not None:
            return tabulated
        return self._formula(x, y) if self._waves else modal.with_interpolated_modes(self._modes, self._box, x, y)

    def _formula(self, x: Any, y: Any) -> Any:
        from ufl import cos

        return sum(
            math.sqrt(eigenvalue)
            * y[n]
            * math.prod(w.amplitude * cos(w.frequency * x[i] - w.phase) for i, w in enumerate(waves))
            for n, (eigenvalue, waves) in enumerate(zip(self.eigenvalues, self._waves, strict=True))
        )


def _correlation(covariance: str | Callable[[Any], Any]) -> Correlation:
    if not callable(covariance):
        if covariance not in CORRELATIONS:
            raise unknown_name("covariance", covariance, (SEPARABLE, "matern", *CORRELATIONS))
        return CORRELATIONS[covariance]

    def checked(r: Array) -> Array:
        try:
            values = np.broadcast_to(covariance(r), r.shape)
        except (TypeError, ValueError):  # it takes one number at a time
            values = np.vectorize(covariance, otypes=[float])(r)
        if not np.isfinite(values).all():
            raise InputError("the covariance function gives NaN or infinity; it must be finite for every distance")
        return values

    return checked

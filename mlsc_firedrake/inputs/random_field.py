"""A Gaussian random field as a UFL expression, by its Karhunen-Loève expansion."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import chaospy
import numpy as np
from scipy.optimize import brentq

from mlsc_firedrake.errors import InputError


class Mode(NamedTuple):
    """An eigenfunction ``amplitude * cos(frequency * x - phase)`` of exp(-|x - x'| / length) on an interval."""

    eigenvalue: float
    amplitude: float
    frequency: float
    phase: float


def interval_modes(lower: float, upper: float, length: float, count: int) -> list[Mode]:
    """About the interval's midpoint they are cosines and sines in turn, with frequencies w that solve
    w half + arctan(w length) = n pi / 2, and eigenvalues 2 length / (1 + (w length)^2)."""
    half, middle, modes = (upper - lower) / 2, (upper + lower) / 2, []
    for n in range(1, count + 1):
        w = brentq(lambda w, n=n: w * half + math.atan(w * length) - n * math.pi / 2, 0, n * math.pi / (2 * half))
        norm = half + (-1) ** (n + 1) * math.sin(2 * w * half) / (2 * w)
        modes.append(Mode(2 * length / (1 + (w * length) ** 2), norm**-0.5, w, w * middle + (n - 1) % 2 * math.pi / 2))
    return modes


class KarhunenLoeve:
    """The largest ``terms`` modes of a zero-mean Gaussian field on a box.

    Its covariance is ``deviation^2 exp(-sum |x_i - x'_i| / correlation_length)``. The modes are formulas,
    so they are exact on every mesh. ``box`` has a (lower, upper) pair for each coordinate.
    """

    def __init__(
        self, terms: int, *, box: Sequence[tuple[float, float]], correlation_length: float, deviation: float = 1.0
    ) -> None:
        if terms < 1 or not correlation_length > 0 or not deviation > 0 or not all(a < b for a, b in box):
            raise InputError("terms, correlation_length, deviation and each side of the box must be positive")
        products: list[tuple[Mode, ...]] = [()]
        for lower, upper in box:
            modes = interval_modes(lower, upper, correlation_length, terms)
            longer = ((*product, mode) for product in products for mode in modes)
            products = heapq.nlargest(terms, longer, key=lambda product: math.prod(m.eigenvalue for m in product))
        self._products = products
        self.eigenvalues = deviation**2 * np.array([math.prod(m.eigenvalue for m in product) for product in products])
        self.captured_variance = float(self.eigenvalues.sum() / deviation**2 / math.prod(b - a for a, b in box))
        self.distribution = chaospy.Iid(chaospy.Normal(0, 1), terms)

    def field(self, x: Any, y: Any) -> Any:
        """The field at the spatial coordinate ``x``, for the first ``terms`` entries of ``y``."""
        from ufl import cos

        return sum(
            math.sqrt(eigenvalue)
            * y[n]
            * math.prod(m.amplitude * cos(m.frequency * x[i] - m.phase) for i, m in enumerate(product))
            for n, (eigenvalue, product) in enumerate(zip(self.eigenvalues, self._products, strict=True))
        )

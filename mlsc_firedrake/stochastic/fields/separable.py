"""The covariance exp(-sum |x_i - x'_i| / length_i), whose modes are formulas."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import brentq

from mlsc_firedrake.numerics import Array

from .modes import Modes


class Wave(NamedTuple):
    """An eigenfunction ``amplitude * cos(frequency * x - phase)`` on an interval."""

    eigenvalue: float
    amplitude: float
    frequency: float
    phase: float
    number: int


def interval_waves(lower: float, upper: float, length: float, count: int) -> list[Wave]:
    """About the interval's midpoint they are cosines and sines in turn, with frequencies w that solve
    w half + arctan(w length) = n pi / 2, and eigenvalues 2 length / (1 + (w length)^2)."""
    half, middle, waves = (upper - lower) / 2, (upper + lower) / 2, []
    for n in range(count):
        turn = (n + 1) * math.pi / 2
        w = brentq(lambda w, turn=turn: w * half + math.atan(w * length) - turn, 0, turn / half, xtol=1e-14 / half)
        norm = half + (-1) ** n * math.sin(2 * w * half) / (2 * w)
        waves.append(Wave(2 * length / (1 + (w * length) ** 2), norm**-0.5, w, w * middle + n % 2 * math.pi / 2, n))
    return waves


def largest_products(terms: int, box: Array, lengths: Array) -> list[tuple[Wave, ...]]:
    products: list[tuple[Wave, ...]] = [()]
    for (lower, upper), length in zip(box.tolist(), lengths.tolist(), strict=True):
        waves = interval_waves(lower, upper, length, terms)
        # Both lists fall, so the pair (i, j) has at least i j others ahead of it.
        longer = ((*product, wave) for i, product in enumerate(products, 1) for wave in waves[: terms // i])
        products = heapq.nlargest(terms, longer, key=lambda product: math.prod(w.eigenvalue for w in product))
    return products


def separable_modes(products: Sequence[tuple[Wave, ...]], deviation: float) -> Modes:
    eigenvalues = deviation**2 * np.array([math.prod(w.eigenvalue for w in product) for product in products])
    axes = [np.array(sorted(set(waves), key=lambda wave: wave.number)) for waves in zip(*products, strict=True)]
    places = np.ravel_multi_index(
        [[w.number for w in waves] for waves in zip(*products, strict=True)], list(map(len, axes))
    )
    shape = len(products), math.prod(map(len, axes))
    coefficients = sparse.csr_array((np.sqrt(eigenvalues), places, np.arange(len(products) + 1)), shape=shape)
    return Modes(eigenvalues, coefficients, [partial(_cosines, waves) for waves in axes])


def _cosines(waves: Array, x: Array) -> Array:
    return waves[:, 1] * np.cos(np.outer(x, waves[:, 2]) - waves[:, 3])

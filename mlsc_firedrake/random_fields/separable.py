"""The covariance exp(-sum |x_i - x'_i| / length_i), whose modes are formulas."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial import polynomial
from scipy import sparse
from scipy.optimize import brentq

from mlsc_firedrake.core.numerics import Array, total, unique_rows

from .modes import Modes, Summer

# A sum of waves along one axis is interpolated from a grid, to 1e-8 of the last wave's amplitude at worst.
STENCIL, LEFT, NODES_A_WAVE, LEAST_NODES = 8, 3, 14, 1000
BLOCK = 512  # points that are tabulated together, in the processor's cache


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


class Bundle(NamedTuple):
    """The modes whose fastest wave runs along one axis. They fall into few groups that share all their other waves."""

    modes: Array
    waves: Array  # for each mode, its wave on that axis
    groups: Array  # and its group
    shared: Array  # for each group, its wave on every axis; -1 on the bundle's own


class WaveModes(Modes):
    """Each is a product of one wave on each axis. Of a thousand modes in 2D, a point needs about 25 groups."""

    ends_with_box = False

    def __init__(self, products: Sequence[tuple[Wave, ...]], deviation: float) -> None:
        self.eigenvalues = deviation**2 * np.array([math.prod(w.eigenvalue for w in product) for product in products])
        self.axes = [np.array(sorted(set(own), key=lambda wave: wave.number)) for own in zip(*products, strict=True)]
        self.numbers = np.array([[wave.number for wave in product] for product in products])
        self.bundles: dict[int, Bundle] = {}
        for axis in np.unique(fastest := self.numbers.argmax(axis=1)).tolist():
            modes = np.flatnonzero(fastest == axis)
            shared, groups = unique_rows(np.where(np.arange(len(self.axes)) == axis, -1, self.numbers[modes]))
            self.bundles[axis] = Bundle(modes, self.numbers[modes, axis], groups, shared)

    def table(self, points: Array, count: int | None = None) -> Array:
        table = np.tile(np.sqrt(self.eigenvalues[:count]), (len(points), 1))
        for block in (np.s_[start : start + BLOCK] for start in range(0, len(points), BLOCK)):
            for waves, x, numbers in zip(self.axes, points[block].T, self.numbers[:count].T, strict=False):
                table[block] *= _cosines(waves[: numbers.max() + 1], x).take(numbers, axis=1)
        return table

    @property
    def _cost(self) -> float:
        return STENCIL * sum(len(bundle.shared) for bundle in self.bundles.values()) / 2

    def _without_table(self, points: Array) -> Summer:
        grids = [_from_grid(waves, x) for waves, x in zip(self.axes, points.T, strict=False)]
        parts = [_bundle_summer(bundle, axis, grids) for axis, bundle in self.bundles.items()]
        return lambda weights: total(part(weights * np.sqrt(self.eigenvalues)) for part in parts)


class Grid(NamedTuple):
    """The waves of one axis at some nodes, and the matrix that takes a sum of them from there to the points."""

    waves: Array
    spread: sparse.csr_array


def _bundle_summer(bundle: Bundle, axis: int, grids: list[Grid]) -> Summer:
    along, others = grids[axis], [n for n in range(len(grids)) if n != axis]
    factors = (grids[n].spread @ grids[n].waves[:, bundle.shared[:, n]] for n in others)
    across = math.prod(factors, start=np.ones((along.spread.shape[0], 1)))

    def part(weights: Array) -> Array:
        matrix = np.zeros((along.waves.shape[1], len(bundle.shared)))
        matrix[bundle.waves, bundle.groups] = weights[bundle.modes]
        return np.einsum("pg,pg->p", across, along.spread @ (along.waves @ matrix))

    return part


def _cosines(waves: Array, x: Array) -> Array:
    return waves[:, 1] * np.cos(np.outer(x, waves[:, 2]) - waves[:, 3])


def _from_grid(waves: Array, x: Array) -> Grid:
    span = float(np.ptp(x)) if len(x) else 0.0
    steps = max(LEAST_NODES, math.ceil(NODES_A_WAVE * span * waves[-1, 2] / math.pi))
    if len(x) <= steps or not span:
        return Grid(_cosines(waves, x), sparse.eye_array(len(x), format="csr"))
    first, inside = np.divmod((x - x.min()) / span * steps, 1)
    offsets = np.arange(STENCIL, dtype=np.int32)
    weights = polynomial.polyvander(inside, STENCIL - 1) @ np.linalg.inv(
        polynomial.polyvander(offsets - LEFT, STENCIL - 1)
    )
    columns, pointers = first.astype(np.int32)[:, None] + offsets, STENCIL * np.arange(len(x) + 1, dtype=np.int32)
    spread = sparse.csr_array((weights.ravel(), columns.ravel(), pointers), shape=(len(x), steps + STENCIL))
    return Grid(_cosines(waves, x.min() + span / steps * (np.arange(steps + STENCIL) - LEFT)), spread)

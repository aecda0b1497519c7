"""The covariance exp(-sum_i |x_i - x'_i| / length_i), whose modes are products of one wave on each axis."""

from __future__ import annotations

import heapq
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander
from scipy import sparse
from scipy.optimize import brentq

from mlsc_firedrake.core.numerics import Array, total, unique_rows

from .modes import Modes, Summer

# A sum of waves along one axis is interpolated from a grid, to 1e-8 of the last wave's amplitude at worst.
STENCIL = 8  # nodes around a point
LEFT_NODES = 3  # of those, to the left of the grid's cell that holds the point
STEPS_PER_HALF_WAVE = 14
MIN_STEPS = 1000
CACHED_POINTS = 512  # so many rows of a table stay in the processor's cache


class Wave(NamedTuple):
    """An eigenfunction ``amplitude * cos(frequency * x - phase)`` on an interval."""

    eigenvalue: float
    amplitude: float
    frequency: float
    phase: float
    number: int


def interval_wave(lower: float, upper: float, length: float, n: int) -> Wave:
    """Return eigenpair n of the covariance exp(-|x - x'| / length) on an interval (Ghanem and Spanos, 1991).

    About the midpoint, the eigenfunctions are cosines and sines in turn. With h half the interval's width, the
    frequency w solves w h + arctan(w length) = (n + 1) pi / 2. The eigenvalue is 2 length / (1 + (w length)^2).
    """
    half = (upper - lower) / 2
    middle = (upper + lower) / 2
    angle = (n + 1) * math.pi / 2

    def residual(w: float) -> float:
        return w * half + math.atan(w * length) - angle

    w = brentq(residual, 0, angle / half, xtol=1e-14 / half)
    eigenvalue = 2 * length / (1 + (w * length) ** 2)
    squared_norm = half + (-1) ** n * math.sin(2 * w * half) / (2 * w)
    phase = w * middle
    if n % 2:
        phase += math.pi / 2
    return Wave(eigenvalue, squared_norm**-0.5, w, phase, n)


def largest_products(terms: int, box: Array, lengths: Array) -> list[tuple[Wave, ...]]:
    """Return the products of one wave on each axis that have the largest eigenvalues."""
    products: list[tuple[Wave, ...]] = [()]
    for (lower, upper), length in zip(box.tolist(), lengths.tolist(), strict=True):
        waves = [interval_wave(lower, upper, length, n) for n in range(terms)]
        # Both lists fall, so the pair (i, j) has at least i j others ahead of it.
        candidates = ((*product, wave) for i, product in enumerate(products, 1) for wave in waves[: terms // i])
        products = heapq.nlargest(terms, candidates, key=_eigenvalue)
    return products


def _eigenvalue(product: tuple[Wave, ...]) -> float:
    return math.prod(wave.eigenvalue for wave in product)


class Bundle(NamedTuple):
    """The modes whose fastest wave runs along one axis. They fall into few groups that share all their other waves."""

    modes: Array
    waves: Array  # for each mode, its wave on that axis
    groups: Array  # for each mode, its group
    shared: Array  # for each group, its wave on every axis, with -1 on the bundle's axis


class WaveModes(Modes):
    """Modes that are products of waves. Of a thousand modes in 2D, a point needs about 25 groups.

    Attributes:
        axes: For each axis, an array with a ``Wave`` in each row.
        numbers: For each mode, the number of its wave on each axis.
        bundles: The ``Bundle`` of each axis that has one.
    """

    ends_with_box = False

    def __init__(self, products: Sequence[tuple[Wave, ...]], deviation: float) -> None:
        eigenvalues = list(map(_eigenvalue, products))
        self.eigenvalues = deviation**2 * np.array(eigenvalues)
        self.axes = []
        for waves in zip(*products, strict=True):
            distinct = sorted(set(waves), key=lambda wave: wave.number)
            self.axes.append(np.array(distinct))
        self.numbers = np.array([[wave.number for wave in product] for product in products])
        self.bundles: dict[int, Bundle] = {}
        fastest = self.numbers.argmax(axis=1)
        for axis in np.unique(fastest).tolist():
            modes = np.flatnonzero(fastest == axis)
            others = self.numbers[modes]
            others[:, axis] = -1
            shared, groups = unique_rows(others)
            self.bundles[axis] = Bundle(modes, self.numbers[modes, axis], groups, shared)

    def table(self, points: Array, count: int | None = None) -> Array:
        """Return the values of the first ``count`` modes, or of all, with shape (points, modes)."""
        amplitudes = np.sqrt(self.eigenvalues[:count])
        table = np.tile(amplitudes, (len(points), 1))
        for start in range(0, len(points), CACHED_POINTS):
            block = slice(start, start + CACHED_POINTS)
            for axis, numbers in enumerate(self.numbers[:count].T):
                waves = self.axes[axis][: numbers.max() + 1]
                values = _wave_values(waves, points[block, axis])
                table[block] *= values.take(numbers, axis=1)
        return table

    @property
    def _cost(self) -> float:
        groups = sum(len(bundle.shared) for bundle in self.bundles.values())
        return STENCIL * groups / 2

    def _without_table(self, points: Array) -> Summer:
        grids = list(map(_on_grid, self.axes, points.T))
        summers = [_bundle_summer(bundle, axis, grids) for axis, bundle in self.bundles.items()]
        amplitudes = np.sqrt(self.eigenvalues)
        return lambda weights: total(summer(weights * amplitudes) for summer in summers)


class Grid(NamedTuple):
    """The waves of one axis at some nodes, and the matrix that takes a sum of them from there to the points."""

    waves: Array
    interpolation: sparse.csr_array


def _bundle_summer(bundle: Bundle, axis: int, grids: list[Grid]) -> Summer:
    """Return the sum over a bundle: for each group, its shared waves times a sum of waves along the axis."""
    waves, interpolation = grids[axis]
    across = np.ones((interpolation.shape[0], 1))
    for n, grid in enumerate(grids):
        if n != axis:
            shared_waves = grid.waves[:, bundle.shared[:, n]]
            across = across * (grid.interpolation @ shared_waves)

    def summer(weights: Array) -> Array:
        by_group = np.zeros((waves.shape[1], len(bundle.shared)))
        by_group[bundle.waves, bundle.groups] = weights[bundle.modes]
        along = interpolation @ (waves @ by_group)
        return np.einsum("pg,pg->p", across, along)

    return summer


def _wave_values(waves: Array, x: Array) -> Array:
    """Return a row for each x, and a column for each wave."""
    _, amplitudes, frequencies, phases, _ = waves.T
    return amplitudes * np.cos(np.outer(x, frequencies) - phases)


def _on_grid(waves: Array, x: Array) -> Grid:
    """Tabulate the waves on an even grid over the points, or at the points themselves if those are fewer."""
    count = len(x)
    span = np.ptp(x) if count else 0.0
    frequency = Wave(*waves[-1]).frequency
    steps = max(MIN_STEPS, math.ceil(STEPS_PER_HALF_WAVE * span * frequency / math.pi))
    if count <= steps or not span:
        return Grid(_wave_values(waves, x), sparse.eye_array(count, format="csr"))
    start = x.min()
    nodes = start + span / steps * (np.arange(steps + STENCIL) - LEFT_NODES)
    interpolation = _lagrange_matrix((x - start) / span * steps, len(nodes))
    return Grid(_wave_values(waves, nodes), interpolation)


def _lagrange_matrix(positions: Array, nodes: int) -> sparse.csr_array:
    """Return the matrix that interpolates at these positions, from so many nodes at the integers from -LEFT_NODES."""
    cells, fractions = np.divmod(positions, 1)
    offsets = np.arange(STENCIL, dtype=np.int32)
    vandermonde = polyvander(offsets - LEFT_NODES, STENCIL - 1)
    weights = polyvander(fractions, STENCIL - 1) @ np.linalg.inv(vandermonde)
    columns = np.add.outer(cells.astype(np.int32), offsets)
    row_starts = np.arange(0, columns.size + 1, STENCIL, dtype=np.int32)
    return sparse.csr_array((weights.ravel(), columns.ravel(), row_starts), shape=(len(positions), nodes))

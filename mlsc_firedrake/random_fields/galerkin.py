"""The Galerkin matrices of a stationary covariance in Legendre polynomials on the unit box.

On one axis, with orthonormal polynomials p_a and the correlation C, the entries are

    A[a, b] = integral integral C(|x - x'|) p_a(x) p_b(x') dx dx' = 2 integral_0^1 C(t) S_ab(t) dt,

where S_ab(t) = integral_0^(1-t) p_a(x) p_b(x + t) dx is the overlap of shifted polynomials, and a + b is even. By
symmetry, even and odd functions do not mix. Several axes have a distance t and an overlap each.

The overlaps are polynomials in t, so a Gauss rule that is graded towards t = 0 integrates them accurately, although the
covariance has a kink there.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre

from mlsc_firedrake.core.numerics import Array

Correlation = Callable[[Array], Array]
SPARE_POINTS = 24  # of the rule for distances, beyond those that the overlaps need, for the covariance itself
MAX_TABULATED = 350  # polynomials on an axis; a table of their overlaps takes time like their fourth power


class Axis:
    """The polynomials along one axis, and a rule for the ``distances`` t between two points on it.

    The rule is Gauss's in sqrt(t).
    """

    def __init__(self, count: int) -> None:
        self.count = count
        roots, weights = legendre.leggauss(2 * count + SPARE_POINTS)
        roots = (roots + 1) / 2
        self.distances = roots**2
        self.weights = weights * roots
        self.is_long = count > MAX_TABULATED

    def integrate(self, kernel: Array, parity: int) -> Array:
        """Replace the kernel's first axis, of distances, by two last axes of the even or the odd polynomials."""
        if self.is_long:
            return self._by_recurrence(kernel, parity)
        return np.tensordot(kernel, self._overlaps[parity], (0, 0))

    @cached_property
    def _overlaps(self) -> list[Array]:
        """Each distance's weight times 2 S_ab(t), in one table for the even degrees and one for the odd."""
        points, weights = legendre.leggauss(self.count)
        points = (points + 1) / 2
        sizes = [(self.count + 1) // 2, self.count // 2]
        tables = [np.empty((len(self.distances), size, size)) for size in sizes]
        for row, distance in enumerate(self.distances):
            length = 1 - distance
            x = points * length
            here = orthonormal(self.count, x)
            there = orthonormal(self.count, x + distance)
            factor = self.weights[row] * length
            for parity, table in enumerate(tables):
                weighted = here[:, parity::2].T * weights
                shifted = there[:, parity::2].copy()
                table[row] = factor * weighted @ shifted
        return tables

    def _by_recurrence(self, kernel: Array, parity: int) -> Array:
        """Integrate the kernel as with ``_overlaps``, but without a table."""
        degrees = np.arange(parity, self.count, 2)
        norms = np.sqrt(2 * degrees + 1)
        size = len(degrees)
        matrix = np.empty((*kernel.shape[1:], size, size))
        columns = itertools.islice(self._columns(kernel), parity, None, 2)
        for place, column in enumerate(columns):
            factors = norms[place:] * norms[place]
            entries = column[..., degrees[place:]] * factors
            matrix[..., place:, place] = entries
            matrix[..., place, place:] = entries
        return matrix

    def _columns(self, kernel: Array) -> Iterator[Array]:
        """Yield for each b the kernel's integrals I[a, b] against the overlaps of the Legendre polynomials a and b.

        By parts, I[a, b + 1] = I[a, b - 1] - (2 b + 1) / (2 a + 1) (I[a + 1, b] - I[a - 1, b]) at every distance, where
        I[a, -1] stands for I[a, 0]. That is stable below the diagonal, and each column is a row shorter at both ends.
        """
        height = 2 * self.count
        odd_numbers = 2.0 * np.arange(height) + 1
        ends = 1 - 2 * self.distances
        polynomials = legendre.legvander(ends, height)
        lower = np.insert(polynomials[:, :-2], 0, -1, axis=1)
        higher = polynomials[:, 1:]
        antiderivatives = (higher - lower) / odd_numbers
        weighted = self.weights[:, None] * antiderivatives
        column = np.tensordot(kernel, weighted, (0, 0))
        previous = column
        for degree in range(self.count):
            yield column
            known = column[..., degree : height - degree]
            differences = known[..., 2:] - known[..., :-2]
            rows = slice(degree + 1, height - degree - 1)
            factors = odd_numbers[degree] / odd_numbers[rows]
            following = previous.copy()
            following[..., rows] -= factors * differences
            previous = column
            column = following


def orthonormal(count: int, x: Array) -> Array:
    """Tabulate polynomials of mean square 1 on the unit interval. Beyond it they keep the value at its end."""
    inside = np.clip(2 * x - 1, -1, 1)
    degrees = np.arange(count)
    norms = np.sqrt(2 * degrees + 1)
    return legendre.legvander(inside, count - 1) * norms


def matrices(correlation: Correlation, spans: Array, counts: list[int]) -> Iterator[tuple[Array, Array]]:
    """Yield for each class of symmetry the numbers of its products of polynomials, in C order, and its matrix.

    ``spans`` are the sides of the box in correlation lengths.
    """
    axes = [Axis(count) for count in counts]
    squares = np.zeros(())
    for span, axis in zip(spans, axes, strict=True):
        offsets = span * axis.distances
        squares = np.add.outer(squares, offsets**2)
    distances = np.sqrt(squares)
    is_long = [axis.is_long for axis in axes]
    order = np.argsort(is_long, kind="stable")  # the array stays small until the last step
    kernel = correlation(distances).transpose(order)
    row_axes = 2 * np.argsort(order)
    column_axes = row_axes + 1
    numbers = np.arange(np.prod(counts)).reshape(counts)
    for parities in itertools.product((0, 1), repeat=len(axes)):
        tensor = kernel
        for n in order:
            tensor = axes[n].integrate(tensor, parities[n])
        selection = tuple(slice(parity, None, 2) for parity in parities)
        members = numbers[selection].ravel()
        tensor = tensor.transpose(*row_axes, *column_axes)
        yield members, tensor.reshape(len(members), -1)

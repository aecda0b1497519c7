"""A random field's modes, as the forms need them: weighted and summed, at many points, for one sample after another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mlsc_firedrake.core.numerics import Array

Summer = Callable[[Array], Array]  # from the modes' weights to the field at some points
SMALL_TABLE = 1_000_000  # so many entries stay in the processor's cache, so that a table always pays
LARGE_TABLE = 20_000_000  # no table gets more entries, for the sake of memory


class Modes(ABC):
    """The modes sqrt(lambda_n) phi_n(x), from the largest eigenvalue down.

    Attributes:
        eigenvalues: lambda_n, which is the integral of mode n squared over the box.
        ends_with_box: Whether the modes mean nothing outside the box.
    """

    eigenvalues: Array
    ends_with_box: bool

    @abstractmethod
    def table(self, points: Array, count: int | None = None) -> Array:
        """Return the values of the first ``count`` modes, or of all, with shape (points, modes)."""

    @abstractmethod
    def _without_table(self, points: Array) -> Summer:
        """Return a function that sums all modes at these points, axis by axis."""

    @property
    @abstractmethod
    def _cost(self) -> float:
        """The cost of one point without a table, in entries of a table."""

    def summer(self, points: Array, is_reused: bool, count: int | None = None) -> Summer:
        """Return the function from weights y to sum_n y_n mode_n at these points, over ``count`` modes or all.

        A table of the modes pays only if the function is called more than once: if it ``is_reused``.
        """
        used = len(self.eigenvalues[:count])
        max_entries = LARGE_TABLE if used < self._cost else SMALL_TABLE
        if not len(points) or (is_reused and len(points) * used <= max_entries):
            table = self.table(points, count)
            return lambda weights: table @ weights[:count]
        is_used = np.arange(len(self.eigenvalues)) < used
        sum_of_all = self._without_table(points)
        return lambda weights: sum_of_all(weights * is_used)

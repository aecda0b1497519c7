"""A random field's modes, as the forms need them: weighted and summed, at many points, for one sample after another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

from mlsc_firedrake.numerics import Array

Summer = Callable[[Array], Array]  # from the modes' weights to the field at some points
SMALL_TABLE = 1_000_000  # numbers, which stay in the processor's cache
LARGE_TABLE = 20_000_000


class Modes(ABC):
    """Mode n has the mean square ``eigenvalues[n]`` over the box, times the box's volume."""

    eigenvalues: Array
    ends_with_box: bool

    @abstractmethod
    def table(self, points: Array) -> Array:
        """Shape (points, modes)."""

    @abstractmethod
    def _without_table(self, points: Array) -> Summer: ...

    @property
    @abstractmethod
    def _cost(self) -> float:
        """Of a point without a table, in a table's entries."""

    def summer(self, points: Array, often: bool) -> Summer:
        count = len(self.eigenvalues)
        largest = LARGE_TABLE if count < self._cost else SMALL_TABLE
        if len(points) * count <= largest * often:
            return self.table(points).__matmul__
        return self._without_table(points)

"""A random field's modes, as the forms need them: weighted and summed, at many points, for one sample after another."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from mlsc_firedrake.core.numerics import Array

Summer = Callable[[Array], Array]  # from the modes' weights to the field at some points
SMALL_TABLE = 1_000_000  # numbers, which stay in the processor's cache
LARGE_TABLE = 20_000_000


class Modes(ABC):
    """Mode n has the mean square ``eigenvalues[n]`` over the box, times the box's volume."""

    eigenvalues: Array
    ends_with_box: bool

    @abstractmethod
    def table(self, points: Array, count: int | None = None) -> Array:
        """Shape (points, modes), of the first ``count`` or of all."""

    @abstractmethod
    def _without_table(self, points: Array) -> Summer: ...

    @property
    @abstractmethod
    def _cost(self) -> float:
        """Of a point without a table, in a table's entries."""

    def summer(self, points: Array, often: bool, count: int | None = None) -> Summer:
        """Of the first ``count`` modes, or of all."""
        is_kept = np.arange(len(self.eigenvalues)) < (len(self.eigenvalues) if count is None else count)
        if len(points) * is_kept.sum() <= (LARGE_TABLE if is_kept.sum() < self._cost else SMALL_TABLE) * often:
            table = self.table(points, count)
            return lambda weights: table @ weights[:count]
        whole = self._without_table(points)
        return lambda weights: whole(weights * is_kept)

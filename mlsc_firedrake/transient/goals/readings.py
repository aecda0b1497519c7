"""From the terms of a goal, read at the output times, to its entries."""

from __future__ import annotations

from enum import Enum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array


class When(Enum):
    NOW = "at an output time after 0"
    RUNNING = "integrated up to an output time"
    START = "of the initial value"
    PEAK = "the largest up to an output time"
    FIRST = "the same, if that is the initial value's"


class PeakTerm(NamedTuple):
    """The columns of one ``maximum_over_time``. They include its ``factor``, which may turn it into a minimum."""

    column: int
    first: int | None
    factor: Expr


class Readings:
    """A *table* has a row for each of the ``times``, which are distinct and rise, and a column for each term.

    Each term belongs to an entry of the goal at a single time, which has the shape ``layout``.
    """

    def __init__(self, asked: Array, layout: Layout, terms: list[tuple[int, When]], peaks: list[PeakTerm]) -> None:
        self.peaks = peaks
        self.times, rows = np.unique(asked.ravel(), return_inverse=True)
        self.term_count = len(terms)
        entries, kinds = zip(*terms, strict=True)
        self.is_read = {when: np.array(kinds) == when for when in When}  # for each term
        self._counts = self.is_read[When.START] == (self.times == 0)[:, None]
        self._counts |= self.is_read[When.FIRST]
        summing = sparse.eye_array(layout.size, format="csr")[:, entries]
        by_goal = [np.flatnonzero(layout.goal_of_entry == goal) for goal in range(len(layout.shapes))]
        places = np.concatenate([rows[:, None] * layout.size + goal for goal in by_goal], axis=None)
        self._matrix = sparse.kron(sparse.eye_array(len(self.times)), summing, format="csr")[places]

    def entries(self, table: Array) -> Array:
        return self._matrix @ np.where(self._counts, table, 0).ravel()

    def spread(self, values: Array) -> Array:
        """Return the entries, if the terms had these values all the time."""
        return self.entries(values * np.where(self.is_read[When.RUNNING], self.times[:, None], 1))

    def weights(self, of_entries: Array) -> Array:
        """Return the weights on a table that give the same sum as these on the entries."""
        return (of_entries @ self._matrix).reshape(self._counts.shape) * self._counts

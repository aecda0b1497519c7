"""From the terms of a goal, read at the output times, to its entries."""

from __future__ import annotations

from enum import Enum

import numpy as np
from scipy import sparse

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.numerics import Array


class When(Enum):
    NOW = "at an output time after 0"
    RUNNING = "integrated up to an output time"
    START = "of the initial value"


class Readings:
    """A *table* has a row for each of the ``times``, which are distinct and rise, and a column for each term.

    Each term belongs to an entry of the goal at a single time, which has the shape ``layout``.
    """

    def __init__(self, asked: Array, layout: Layout, terms: list[tuple[int, When]]) -> None:
        self.times, rows = np.unique(asked.ravel(), return_inverse=True)
        self.of = {when: np.array([own is when for _, own in terms]) for when in When}
        self.shape = len(self.times), len(terms)
        goals = [np.flatnonzero(layout.goal_of_entry == goal) for goal in range(len(layout.shapes))]
        places = np.concatenate([(rows[:, None] * layout.size + own).ravel() for own in goals])
        owners = [entry for entry, _ in terms]
        summing = sparse.csr_array((np.ones(len(terms)), (owners, np.arange(len(terms)))), (layout.size, len(terms)))
        self._matrix = sparse.kron(sparse.eye_array(len(self.times)), summing, format="csr")[places]
        self._is_read = self.of[When.START] == (self.times == 0)[:, None]

    def entries(self, table: Array) -> Array:
        return self._matrix @ np.where(self._is_read, table, 0).ravel()

    def spread(self, values: Array) -> Array:
        """The entries, if the terms had these values all the time."""
        return self.entries(values * np.where(self.of[When.RUNNING], self.times[:, None], 1))

    def weights(self, of_entries: Array) -> Array:
        """Those on a table that give the same sum."""
        return (of_entries @ self._matrix).reshape(self.shape) * self._is_read

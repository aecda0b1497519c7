"""The shape of a user's goals: one number, an array, or a dict of those. Inside, they are one flat array."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from .numerics import Array

Figure = Any  # a float or an array, or with named goals a dict of those by name


@dataclass(frozen=True)
class Layout:
    """The ``names`` and the ``shapes`` of the goals. A single unnamed goal has None for its names.

    An *entry* is one number of one goal. Fingerprints hold this class's repr, so its fields must keep their names.
    """

    names: tuple[str, ...] | None = None
    shapes: tuple[tuple[int, ...], ...] = ((),)

    @classmethod
    def of(cls, figure: Figure) -> Layout:
        """Return the layout that a figure has."""
        if isinstance(figure, Mapping):
            names = tuple(map(str, figure))
            return cls(names, tuple(map(np.shape, figure.values())))
        return cls(None, (np.shape(figure),))

    @cached_property
    def goal_of_entry(self) -> Array:
        """Return for each entry the number of its goal."""
        sizes = [math.prod(shape) for shape in self.shapes]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def size(self) -> int:
        return len(self.goal_of_entry)

    def largest(self, values: Array) -> Array:
        """Return for each entry the largest value among the entries of its goal."""
        starts = np.searchsorted(self.goal_of_entry, np.arange(len(self.shapes)))
        return np.maximum.reduceat(values, starts)[self.goal_of_entry]

    def labels(self, unnamed: str = "value") -> list[str]:
        """Return a label for each entry, such as ``stress[0, 1]``."""
        labels = []
        for name, shape in zip(self.names or [unnamed], self.shapes, strict=True):
            if shape:
                labels += [f"{name}{list(index)}" for index in np.ndindex(shape)]
            else:
                labels.append(name)
        return labels

    def figure(self, rows: Any) -> Figure:
        """Turn an array with a row for each entry into the form in which users get it."""
        rows = np.asarray(rows)
        goals = []
        for number, shape in enumerate(self.shapes):
            goal = rows[self.goal_of_entry == number].reshape(shape + rows.shape[1:])
            goals.append(goal if goal.ndim else float(goal))
        if self.names is None:
            return goals[0]
        return dict(zip(self.names, goals, strict=True))

    def rows(self, figure: Figure) -> Array:
        """Undo ``figure``."""
        goals = [figure] if self.names is None else [figure[name] for name in self.names]
        blocks = []
        for goal, shape in zip(map(np.asarray, goals), self.shapes, strict=True):
            row_shape = goal.shape[len(shape) :]
            blocks.append(goal.reshape(math.prod(shape), *row_shape))
        return np.concatenate(blocks)

    def entries(self, answer: Any) -> Array:
        """Return the numbers in the answer of a user's function. Raise TypeError or ValueError if they do not fit."""
        if isinstance(answer, float) and self.shapes == ((),) and self.names is None:  # the usual case, and a hot one
            return np.array([answer])
        is_named = isinstance(answer, Mapping)
        if is_named:
            answer = {str(name): goal for name, goal in answer.items()}
        if is_named != (self.names is not None) or (self.names and set(answer) != set(self.names)):
            raise ValueError("its goals changed")
        rows = self.rows(answer)
        if rows.size != self.size or np.iscomplexobj(rows) or rows.dtype.kind in "US" or None in rows:
            raise ValueError("its shape or type changed")
        return rows.astype(float).ravel()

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
    """``names`` is None for a single unnamed goal. An *entry* is one number of one goal."""

    names: tuple[str, ...] | None = None
    shapes: tuple[tuple[int, ...], ...] = ((),)

    @classmethod
    def of(cls, figure: Figure) -> Layout:
        if isinstance(figure, Mapping):
            return cls(tuple(map(str, figure)), tuple(np.shape(part) for part in figure.values()))
        return cls(None, (np.shape(figure),))

    @cached_property
    def goal_of_entry(self) -> Array:
        return np.repeat(np.arange(len(self.shapes)), [math.prod(shape) for shape in self.shapes])

    @property
    def size(self) -> int:
        return len(self.goal_of_entry)

    def largest(self, values: Array) -> Array:
        """For each entry, the largest of its goal's."""
        owners = self.goal_of_entry
        return np.maximum.reduceat(values, np.searchsorted(owners, np.arange(len(self.shapes))))[owners]

    def labels(self, unnamed: str = "value") -> list[str]:
        """For each entry."""
        pairs = zip(self.names or [unnamed], self.shapes, strict=True)
        return [name + (str(list(place)) if shape else "") for name, shape in pairs for place in np.ndindex(shape)]

    def figure(self, rows: Any) -> Figure:
        """An array with a row for each entry, as users get it."""
        rows, owners = np.asarray(rows), self.goal_of_entry
        parts = [rows[owners == n].reshape(shape + rows.shape[1:]) for n, shape in enumerate(self.shapes)]
        plain = [part if part.ndim else float(part) for part in parts]
        return plain[0] if self.names is None else dict(zip(self.names, plain, strict=True))

    def rows(self, figure: Figure) -> Array:
        """The inverse of ``figure``."""
        parts = [figure] if self.names is None else [figure[name] for name in self.names]
        pairs = zip(map(np.asarray, parts), self.shapes, strict=True)
        return np.concatenate([part.reshape(math.prod(shape), *part.shape[len(shape) :]) for part, shape in pairs])

    def entries(self, answer: Any) -> Array:
        """The numbers that a user's function returned. Raises TypeError or ValueError if they do not fit."""
        if isinstance(answer, float) and self.shapes == ((),) and self.names is None:  # the usual case, and a hot one
            return np.array([answer])
        if isinstance(answer, Mapping):
            answer = {str(name): part for name, part in answer.items()}
        if isinstance(answer, Mapping) != (self.names is not None) or (self.names and set(answer) != set(self.names)):
            raise ValueError("its goals changed")
        rows = self.rows(answer)
        if rows.size != self.size or np.iscomplexobj(rows) or rows.dtype.kind in "US" or None in rows:
            raise ValueError("its shape or type changed")
        return rows.astype(float).ravel()

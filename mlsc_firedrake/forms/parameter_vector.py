"""The ``y`` that the user's methods are given."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import ufl
from numpy.typing import ArrayLike

from mlsc_firedrake.backend.dial import Dial
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.distributions.parameters import place_of
from mlsc_firedrake.errors import InputError


class ParameterVector(Dial):
    """A vector Constant that can be indexed by number, slice or name."""

    def __init__(self, values: ArrayLike, keys: Mapping[str, int | slice] | None = None) -> None:
        super().__init__(values, "y")
        self.places = keys or {}

    def __getitem__(self, key: Any) -> Expr:
        (size,) = self.ufl_shape
        if isinstance(key, str):
            key = place_of(key, self.places)
        if isinstance(key, slice):
            return ufl.as_vector([self[i] for i in range(size)[key]])
        if isinstance(key, numbers.Integral):
            key = int(key)
            if not -size <= key < size:
                count = "1 parameter" if size == 1 else f"{size} parameters"
                raise InputError(
                    f"y[{key}] is out of range: the distribution has {count}, so the last is y[{size - 1}]"
                )
            key %= size
        return super().__getitem__(key)

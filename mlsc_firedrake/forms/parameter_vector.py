"""The ``y`` of the forms, and other numbers in them that this package sets."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import firedrake as fd
import ufl
from numpy.typing import ArrayLike

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.distributions.parameters import place_of
from mlsc_firedrake.errors import InputError


class Dial(fd.Constant):
    """A Constant that is set from outside the forms, so that a kernel compiles once for all its values.

    Every way to its numbers leads through ``dat``: ``float(y[0])``, an interpolation, an assembly. So ``was_read``
    tells whether the user's code has copied them, even if the copy shows no sign of it at the present values.
    """

    was_read = False

    def __init__(self, values: ArrayLike, label: str) -> None:
        super().__init__(values)
        self.label = label

    @property
    def dat(self) -> Any:
        self.was_read = self.was_read or not dirichlet.in_boundary_condition()  # which keeps its expression
        return self._numbers

    @dat.setter
    def dat(self, numbers: Any) -> None:
        self._numbers = numbers

    @property
    def present(self) -> Array:
        """The numbers, to read or to write, unnoticed."""
        return self._numbers.data

    def __repr__(self) -> str:
        """Without the values: UFL orders factors by this text, and each new order is a new kernel."""
        return self.label

    __str__ = __repr__

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return super().evaluate(*args)


class ParameterVector(Dial):
    def __init__(self, values: ArrayLike, keys: Mapping[str, int | slice] | None = None) -> None:
        super().__init__(values, "y")
        self.places = keys or {}

    def __getitem__(self, key: Any) -> Expr:
        size = self.ufl_shape[0]
        if isinstance(key, str):
            key = place_of(key, self.places)
        if isinstance(key, slice):
            return ufl.as_vector([self[i] for i in range(size)[key]])
        if isinstance(key, numbers.Integral):
            if not -size <= int(key) < size:
                raise InputError(
                    f"y[{key}] is out of range: the distribution has {size} parameter{'s' * (size > 1)}, "
                    f"so the last is y[{size - 1}]"
                )
            key = int(key) % size
        return super().__getitem__(key)

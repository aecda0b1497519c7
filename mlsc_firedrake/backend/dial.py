"""Constants that this package sets from outside the forms."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from numpy.typing import ArrayLike

from .dirichlet import in_boundary_condition


class Dial(fd.Constant):
    """A Constant such as y or t, whose kernels compile once for all its values.

    Every way to its numbers leads through ``dat``: ``float(y[0])``, an interpolation, an assembly. So ``was_read``
    tells whether the user's code has copied them, even if the copy shows no sign of it at the present values.
    The name of the class is a part of each form's signature, and so of a store's fingerprint.
    """

    was_read = False

    def __init__(self, values: ArrayLike, label: str) -> None:
        super().__init__(values)
        self.label = label

    @property
    def dat(self) -> Any:
        # A DirichletBC keeps its expression, so what it reads does not go stale.
        self.was_read = self.was_read or not in_boundary_condition()
        return self._numbers

    @dat.setter
    def dat(self, numbers: Any) -> None:
        self._numbers = numbers

    def set(self, values: ArrayLike) -> None:
        """Change the numbers, which does not count as reading them."""
        self._numbers.data[:] = values

    def peek(self) -> Any:
        """Return the numbers, for a use that leaves no copy of them in a form."""
        return self._numbers.data_ro.reshape(self.ufl_shape)

    def __repr__(self) -> str:
        """Leave out the values: UFL orders factors by this text, and each new order is a new kernel."""
        return self.label

    __str__ = __repr__

    def evaluate(self, *args: Any, **kwargs: Any) -> Any:
        return super().evaluate(*args)

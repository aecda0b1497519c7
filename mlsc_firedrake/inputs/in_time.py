"""A goal's integral over time, and its largest value in time."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import ufl

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import current_draft
from mlsc_firedrake.transient.builder import TransientFormBuilder
from mlsc_firedrake.transient.goals.marks import as_peak, as_running


def over_time(form: Any) -> Any:
    """Integrate a form from 0 to the time at which the goal is taken. It belongs in the ``goal`` of a ``Transient``.

    Args:
        form: A 0-form, or a list of them.

    Example:
        >>> import chaospy as cp, firedrake as fd, irksome, mlsc_firedrake as mlsc
        >>> class Filling(mlsc.Transient):  # u = y t
        ...     distribution, times = cp.Uniform(1, 3), 1.0
        ...     def mesh(self, comm):
        ...         return fd.UnitIntervalMesh(2, comm=comm)
        ...     def residual(self, u, v, y, t):
        ...         return (irksome.Dt(u) - y[0]) * v * fd.dx
        ...     def goal(self, u, y, t):
        ...         return mlsc.over_time(u * fd.dx)
        >>> round(mlsc.solve(Filling(), tolerance=1e-3).mean, 2)
        1.0
    """
    return _marked("over_time", form, as_running)


def maximum_over_time(form: Any) -> Any:
    """Return the largest value of a form from 0 to the time at which the goal is taken, in a ``Transient``'s goal.

    Args:
        form: A 0-form, or a list of them. With a ``maximum`` in it, this is the largest value anywhere and ever.

    Example:
        >>> import chaospy as cp, firedrake as fd, irksome, mlsc_firedrake as mlsc
        >>> class Thrown(mlsc.Transient):  # u = y t (1 - t)
        ...     distribution, times = cp.Uniform(1, 3), 0.9
        ...     def mesh(self, comm):
        ...         return fd.UnitIntervalMesh(2, comm=comm)
        ...     def residual(self, u, v, y, t):
        ...         return (irksome.Dt(u) - y[0] * (1 - 2 * t)) * v * fd.dx
        ...     def goal(self, u, y, t):
        ...         return mlsc.maximum_over_time(u * fd.dx)
        >>> round(mlsc.solve(Thrown(), tolerance=1e-3).mean, 2)
        0.5
    """
    return _marked("maximum_over_time", form, as_peak)


def _marked(name: str, form: Any, mark: Callable[[ufl.Form], ufl.Form]) -> Any:
    draft = current_draft.get()
    if not (draft and draft.residual and isinstance(draft.builder, TransientFormBuilder)):
        raise InputError(f"{name}() belongs in the goal() of an mlsc.Transient")
    if isinstance(form, (list, tuple)):
        return [_marked(name, entry, mark) for entry in form]
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError(f"{name}() takes a 0-form, such as u * dx, mlsc.at(u, point) or mlsc.maximum(u)")
    return draft.builder.marked(form, draft, mark)

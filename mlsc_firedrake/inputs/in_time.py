"""A goal's integral over time."""

from __future__ import annotations

from typing import Any

import ufl

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import current_draft
from mlsc_firedrake.transient.builder import TransientFormBuilder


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
    draft = current_draft.get()
    if not (draft and draft.residual and isinstance(draft.builder, TransientFormBuilder)):
        raise InputError("over_time() belongs in the goal() of an mlsc.Transient")
    if isinstance(form, (list, tuple)):
        return list(map(over_time, form))
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError("over_time() takes a 0-form, such as u * dx or mlsc.at(u, point)")
    return draft.builder.running(form, draft)

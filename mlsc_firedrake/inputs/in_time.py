"""A goal's integral over time."""

from __future__ import annotations

from typing import Any

import ufl

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import being_written
from mlsc_firedrake.transient.builder import TransientFormBuilder


def over_time(form: Any) -> Any:
    """The integral of a 0-form, or of each in a list, from 0 to the time at which the goal is taken."""
    if (
        (draft := being_written.get()) is None
        or not isinstance(draft.builder, TransientFormBuilder)
        or not draft.residual
    ):
        raise InputError("over_time() belongs in the goal() of an mlsc.Transient")
    if isinstance(form, (list, tuple)):
        return [over_time(entry) for entry in form]
    if not isinstance(form, ufl.Form) or form.arguments():
        raise InputError("over_time() takes a 0-form, such as u * dx or mlsc.at(u, point)")
    return draft.builder.running(form, draft)

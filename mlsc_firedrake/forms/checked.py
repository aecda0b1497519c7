"""The first forms of a run, with every check on them. Both solvers begin here, for every kind of problem."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.backend.arrays import read_parts
from mlsc_firedrake.backend.types import Comm, Datum, Mesh
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.errors import InputError

from .builder import FormBuilder
from .forms import Forms
from .validation import refusing_wide_data, validate_forms

SAME_DATA = 1e-9  # the share of the largest value up to which data are the same


class CheckedForms(NamedTuple):
    forms: Forms
    copies_y: bool  # the user's methods read the numbers of y, so these forms hold for one sample alone


def checked_forms(builder: FormBuilder, mesh: Mesh, degree: int, y: Array) -> CheckedForms:
    """Build and validate the forms. Then build them for another u, which shows whether they hold copies of it."""
    comm = mesh.comm
    with refusing_wide_data(comm):
        forms = builder.forms(mesh, degree, y)
    validate_forms(forms, mesh)
    builder.y.was_read = False
    again = builder.forms(mesh, degree, y, nonzero=True)
    copies_y = on_any_rank(comm, builder.y.was_read)
    if on_any_rank(comm, forms.literals() != again.literals()) or not same_values(comm, forms.data(), again.data()):
        raise InputError(
            "the forms hold numbers taken from u, or random ones, but they are written before u is solved for; "
            "keep u symbolic, without assemble(), project(), Function.interpolate() or point values. "
            "For a function of integrals, define derived_goals()"
        )
    return CheckedForms(forms, copies_y)


def same_values(comm: Comm, first: Sequence[Datum], second: Sequence[Datum]) -> bool:
    """Tell whether two lists of Functions and Constants hold the same numbers, on all ranks."""
    is_same = len(first) == len(second) and all(map(_same_array, _arrays(first), _arrays(second)))
    return not on_any_rank(comm, not is_same)


def _arrays(data: Sequence[Datum]) -> list[Array]:
    return [np.nan_to_num(values) for datum in data for values in read_parts(datum)]


def _same_array(first: Array, second: Array) -> bool:
    allowed = SAME_DATA * np.abs(first).max(initial=0)
    return first.shape == second.shape and bool(np.all(np.abs(first - second) <= allowed))

"""Do the forms, written once, follow u and y? Or do they hold copies that go stale?"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mlsc_firedrake.backend.types import Comm, Datum, Mesh
from mlsc_firedrake.errors import InputError

from .builder import FormBuilder, Forms

SAME = 1e-9  # the share of the largest value up to which data are the same


def same_values(comm: Comm, first: Sequence[Datum], second: Sequence[Datum]) -> bool:
    arrays = ([np.nan_to_num(dat.data_ro) for datum in data for dat in datum.dat] for data in (first, second))
    same = len(first) == len(second) and all(
        p.shape == q.shape and np.all(np.abs(p - q) <= SAME * np.abs(p).max(initial=0))
        for p, q in zip(*arrays, strict=False)
    )
    return not comm.allreduce(int(not same))


def refuse_copies_of_u(builder: FormBuilder, mesh: Mesh, forms: Forms, degree: int) -> bool:
    """Write the forms again, for another u. Returns whether the user's methods read the numbers of y."""
    comm, builder.y.was_read = mesh.comm, False
    again = builder.forms(mesh, degree, nonzero=True)
    was_read = bool(comm.allreduce(int(builder.y.was_read)))
    if comm.allreduce(int(forms.numbers() != again.numbers())) or not same_values(comm, forms.data(), again.data()):
        raise InputError(
            "the forms hold numbers taken from u, or random ones, but they are written before u is solved for; "
            "keep u symbolic, without assemble(), project(), Function.interpolate() or point values. "
            "For a function of integrals, define derived_goals()"
        )
    return was_read

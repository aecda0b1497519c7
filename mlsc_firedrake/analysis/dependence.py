"""What must be done anew for each y: move the domain, write the forms, or even replace their numbers."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder, Forms
from mlsc_firedrake.forms.copies import refuse_copies_of_u, same_values
from mlsc_firedrake.forms.expressions import terminals
from mlsc_firedrake.meshes.geometry import Geometry


@dataclass(frozen=True)
class Dependence:
    moves: bool  # the domain depends on y
    rewrites: bool  # the forms must be written anew for each sample
    literals: bool  # and even their plain numbers change, as a measured volume does


def analyse_dependence(
    builder: FormBuilder, geometry: Geometry, forms: Forms, degree: int, other_y: Array
) -> Dependence:
    """``forms`` were written on the geometry for the writer's present y."""
    comm, y, present = geometry.mesh.comm, builder.y, builder.y.present.copy()
    y.was_read = False
    deformation = builder.deformation(geometry.nominal)
    was_read = bool(comm.allreduce(int(y.was_read))) | refuse_copies_of_u(builder, geometry.mesh, forms, degree)
    found = terminals([] if deformation is None else [deformation])
    moves = deformation is not None and (was_read or any(t is y or isinstance(t, fd.Function) for t in found))
    if not (moves or was_read or forms.known()):
        return Dependence(False, False, False)
    saved = [
        datum.copy(deepcopy=True) if isinstance(datum, fd.Function) else fd.Constant(datum.dat.data_ro.copy())
        for datum in forms.data()
    ]
    builder.set(other_y)
    geometry.move(checked=False)
    other = builder.forms(geometry.mesh, degree)
    literals = bool(comm.allreduce(int(forms.numbers() != other.numbers())))
    changed = not same_values(comm, saved, other.data())
    builder.set(present)
    geometry.move(checked=False)
    if literals and not moves:
        raise InputError(
            "the forms change from one call to the next, so every sample would compile new kernels; "
            "write y[i] itself, not float(y[i]), and draw no random numbers in them"
        )
    return Dependence(moves, was_read or literals or changed or (moves and bool(forms.functions())), literals)

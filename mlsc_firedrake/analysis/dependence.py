"""What must be done anew for each y: move the domain, build the forms, or even replace their numbers."""

from __future__ import annotations

from dataclasses import dataclass

import firedrake as fd

from mlsc_firedrake.backend.arrays import read
from mlsc_firedrake.backend.types import Datum
from mlsc_firedrake.core.numerics import on_any_rank
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.checked import same_values
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.formulas.expressions import holds, nodes_of_type
from mlsc_firedrake.meshes.geometry import Geometry


@dataclass(frozen=True)
class Dependence:
    moves: bool = False  # the domain depends on y
    rebuilds: bool = False  # the forms must be built anew for each sample
    changes_literals: bool = False  # and even their plain numbers change, as a measured volume does


def analyse_dependence(
    builder: FormBuilder, geometry: Geometry, forms: Forms, degree: int, *, copies_y: bool
) -> Dependence:
    """Compare forms that were built on this geometry at the typical y with those at another y."""
    comm = geometry.mesh.comm
    y = builder.parameters.typical()
    builder.y.was_read = False
    deformation = builder.deformation(geometry.nominal, y)
    copies_y |= on_any_rank(comm, builder.y.was_read)
    moves = False
    if deformation is not None:
        moves = copies_y or holds([deformation], builder.y) or bool(nodes_of_type([deformation], fd.Function))
    if not (moves or copies_y or forms.known_functions()):
        return Dependence()
    data = list(map(_copy, forms.data()))
    other_y = builder.parameters.typical(1)
    geometry.move(other_y)
    other = builder.forms(geometry.mesh, degree, other_y)
    changes_literals = on_any_rank(comm, forms.literals() != other.literals())
    changes_data = not same_values(comm, data, other.data())
    geometry.move(y)
    if changes_literals and not moves:
        raise InputError(
            "the forms change from one call to the next, so every sample would compile new kernels; "
            "write y[i] itself, not float(y[i]), and draw no random numbers in them"
        )
    data_move_along = moves and bool(forms.functions())
    return Dependence(moves, copies_y or changes_literals or changes_data or data_move_along, changes_literals)


def _copy(datum: Datum) -> Datum:
    if isinstance(datum, fd.Function):
        return datum.copy(deepcopy=True)
    return fd.Constant(read(datum).copy())

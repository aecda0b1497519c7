"""The plain solver for eigenvalues: the user's own elements, on uniform refinements."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.plain.mesh_solver import PlainSolver

from .builder import EigenFormBuilder, refuse_boundary_values
from .pencil import Pencil


class PlainEigenSolver(PlainSolver):
    builder: EigenFormBuilder
    iterates = False

    def __init__(self, builder: EigenFormBuilder, forms: Forms) -> None:
        super().__init__(builder, forms)
        u = forms.u
        self.matrices = list(map(self.assembler.derivative, builder.parts(forms)))
        assign(u, np.full_like(flat(u), np.inf))
        for bc in forms.bcs:
            bc.apply(u)
        values = flat(u)
        is_free = np.isinf(values)
        refuse_boundary_values(u.comm, values[~is_free])
        self.pencil = Pencil(is_free, u.comm)

    def values(self, coarser: fd.Function | None) -> Array:
        self.builder.eigenvalue.set(-1)
        stiffness, mass = (assemble() for assemble in self.matrices)
        modes = self.pencil.lowest(stiffness, mass, self.builder.count)
        assign(self.forms.u, modes.vectors[0])
        return modes.values

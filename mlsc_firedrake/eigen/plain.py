"""An eigenproblem on the plain road: the owner's elements, and matrices that Firedrake assembles."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.plain.equations import Solver
from mlsc_firedrake.plain.sampler import PlainSampler

from .builder import EigenFormBuilder, refuse_boundary_values
from .pencil import Pencil


class PlainEigenSolver:
    iterates = False

    def __init__(self, builder: EigenFormBuilder, forms: Forms) -> None:
        self.builder, self.forms, u = builder, forms, forms.u
        self.jacobians = [fd.derivative(part, u) for part in builder.parts(forms)]
        assign(u, np.full(len(flat(u)), np.inf))
        for bc in forms.bcs:
            bc.apply(u)
        free = np.isinf(values := flat(u))
        refuse_boundary_values(not u.comm.allreduce(int(values[~free].any())))
        self.pencil = Pencil(free, u.comm)

    def solve(self, coarser: fd.Function | None = None) -> Array:
        self.builder.eigenvalue.present[:] = -1
        stiffness, mass = (fd.assemble(form, bcs=self.forms.bcs, mat_type="aij").petscmat for form in self.jacobians)
        modes = self.pencil.lowest(stiffness, mass, self.builder.count)
        assign(self.forms.u, modes.vectors[0])
        return modes.values


class PlainEigen(PlainSampler):
    writer_kind = EigenFormBuilder
    builder: EigenFormBuilder

    def _solver(self, forms: Forms, resolution: int) -> Solver:
        return PlainEigenSolver(self.builder, forms)

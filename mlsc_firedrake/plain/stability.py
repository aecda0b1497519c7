"""The stability of the plain solver's states, from the Jacobian of the last solve."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.assembly.matrices import Assembler
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.solvers.coefficients import free_dofs
from mlsc_firedrake.solvers.linear.scaling import fields_of, is_symmetric
from mlsc_firedrake.solvers.linear.schur import has_real_part
from mlsc_firedrake.solvers.stability import Energy

from .assemblers import FiredrakeAssembler
from .systems import Bounds, System

ASSEMBLED = ("seqaij", "mpiaij")
MAX_DOFS = {1: np.inf, 2: 300_000, 3: 40_000}  # by dimension, that are factored beside a solver that factors nothing


def can_check(forms: Forms) -> bool:
    return forms.bcs == forms.conditions and not has_real_part(forms.u.function_space())


class Stability:
    """It says nothing against a state whose Jacobian is not symmetric."""

    def __init__(self, assembler: FiredrakeAssembler, sign: int) -> None:
        self.assembler = assembler
        self.forms = forms = assembler.forms
        space = forms.u.function_space()
        is_free = free_dofs(forms)
        self._fields = fields_of(space, is_free, by_component=True)
        self._is_large = space.dim() > MAX_DOFS[space[0].mesh().topological_dimension]
        self._energy = Energy(self._residual_at, self._matrix_at, is_free, sign, space.comm)
        self._last_stable: tuple[int, int] | None = None  # a matrix, by its handle and its state

    def _residual_at(self, u: Array) -> Array:
        assign(self.forms.u, u)
        return self.assembler.residual()

    def _matrix_at(self, u: Array) -> PETSc.Mat:
        assign(self.forms.u, u)
        return self._jacobian()

    @cached_property
    def _jacobian(self) -> Assembler:
        return self.assembler.derivative(self.forms.residual)

    def holds(self, system: System, bounds: Bounds) -> bool:
        """Tell whether the state that has just been solved for is stable. The last step's Jacobian is near enough."""
        if self._is_large and not system.is_factored:
            return True
        snes = system.snes
        u = flat(self.forms.u)
        matrix = snes.getJacobian()[0]
        if matrix.type not in ASSEMBLED or not snes.its or not snes.type.startswith(("newton", "vinewtonrsls", "ksp")):
            matrix = self._matrix_at(u)
        elif self._last_stable == (matrix.handle, matrix.stateGet()):
            return True
        held = bounds is not None and (u <= flat(bounds[0])) | (u >= flat(bounds[1]))
        if not self._energy.is_stable(matrix, held) and is_symmetric(matrix, self._fields):
            return False
        self._last_stable = matrix.handle, matrix.stateGet()
        return True

    def descend(self, start: Array) -> bool:
        """Put u into the minimum of the energy that lies downhill from a start, and tell whether there is one."""
        if self._is_large or not is_symmetric(self._matrix_at(start), self._fields):
            return False
        self.assembler.impose_conditions()
        u = self._energy.descend(start, flat(self.forms.u))
        if u is not None:
            assign(self.forms.u, u)
        return u is not None

"""The plain solver's vectors and matrices: from printed kernels where those can serve, and else from Firedrake."""

from __future__ import annotations

from functools import cached_property, partial
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
import ufl

from mlsc_firedrake.assembly.boundary import Boundary
from mlsc_firedrake.assembly.matrices import Assembler, matrix_assembler
from mlsc_firedrake.backend.loop_trees import form_inputs
from mlsc_firedrake.backend.release import IS_SUPPORTED
from mlsc_firedrake.backend.vectors import flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.formulas.numbers import with_constants
from mlsc_firedrake.kernels.assembly import Assembly, assembled_by
from mlsc_firedrake.peaks.peak import Peaks
from mlsc_firedrake.solvers.linear.schur import has_real_part

_compiled: WeakKeyDictionary[FormBuilder, dict[Any, Any]] = WeakKeyDictionary()


class FiredrakeAssembler:
    """Assembles the forms as they are at present. Dirichlet rows are zero, or in a matrix those of the identity."""

    def __init__(self, forms: Forms) -> None:
        self.forms = forms

    @cached_property
    def lifted(self) -> Forms:
        return self.forms.mapped(with_constants)

    def residual(self) -> Array:
        return flat(fd.assemble(self.lifted.residual, bcs=self.forms.bcs))

    @cached_property
    def peaks(self) -> Peaks:
        return Peaks.by_firedrake(self.lifted.goals)

    def goal(self, n: int) -> float:
        self.peaks.locate(n)
        return float(fd.assemble(self.lifted.goals[n]))

    def derivative(self, form: ufl.Form) -> Assembler:
        """Return a function that assembles the derivative of a 1-form by u."""
        bilinear = fd.derivative(with_constants(form), self.forms.u)
        return lambda: fd.assemble(bilinear, bcs=self.forms.bcs, mat_type="aij").petscmat

    def impose_conditions(self) -> None:
        for bc in self.forms.bcs:
            bc.apply(self.forms.u)


class KernelAssembler(FiredrakeAssembler):
    """Does the same in a tenth of the time on a small mesh. All levels share the ``compiled`` kernels."""

    def __init__(self, forms: Forms, compiled: dict[Any, Any]) -> None:
        super().__init__(forms)
        self.space = forms.u.function_space()
        self.boundary = Boundary(self.space, forms.bcs)
        self.free = flat(self.boundary.free)
        self._compiled = compiled
        self._of_residual = self._assembly(forms.residual)
        self._of_goals = list(map(self._assembly, forms.goals))
        self.peaks = Peaks(forms.goals, partial(assembled_by, self._of_goals))

    def _assembly(self, form: ufl.Form) -> Assembly:
        u = self.forms.u
        inputs = form_inputs(form)
        roles = tuple((datum is u, getattr(datum, "support", None) is None) for datum in inputs)
        return Assembly(self.space.mesh().unique(), inputs, self._compiled.setdefault((form.signature(), roles), {}))

    def residual(self) -> Array:
        values = flat(self._of_residual.vector("residual", lambda: self.forms.residual, self.space))
        values[self.free == 0] = 0
        return values

    def goal(self, n: int) -> float:
        self.peaks.locate(n)
        return self._of_goals[n].scalar("value", lambda: self.forms.goals[n])

    def derivative(self, form: ufl.Form) -> Assembler:
        return matrix_assembler(self._assembly(form), lambda: fd.derivative(form, self.forms.u), self.boundary.free)

    def impose_conditions(self) -> None:
        self.boundary.impose(self.forms.u)


def assembler_for(builder: FormBuilder, forms: Forms) -> FiredrakeAssembler:
    space = forms.u.function_space()
    meshes = {part.mesh() for part in space}
    has_plain_space = len(meshes) == 1 and not (space[0].extruded or has_real_part(space))
    if IS_SUPPORTED and has_plain_space and forms.bcs == forms.conditions:
        return KernelAssembler(forms, _compiled.setdefault(builder, {}))
    return FiredrakeAssembler(forms)

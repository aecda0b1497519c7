"""A form's integrals, compiled and tied to no mesh."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import ufl

from mlsc_firedrake.backend import entities
from mlsc_firedrake.backend.loop_trees import OTHERWISE, UnknownForm, compiler_options, form_inputs, integrals_of
from mlsc_firedrake.backend.types import Datum, Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.formulas.expressions import integrands, nodes_of_type
from mlsc_firedrake.formulas.numbers import Numbers, with_constants

from .library import Kernel, kernels_for
from .loops import Loop

KINDS = ("cell", "exterior_facet", "interior_facet")


@dataclass(frozen=True)
class Integral:
    """One kernel of a form. It names its data by their places in a list of inputs, which each mesh has its own of."""

    kernel: Kernel
    markers: list[int]  # all that the form mentions, which the subdomain "otherwise" leaves out
    data: list[int | Numbers]  # a place, or the form's own plain numbers
    narrow: int | None  # the place of a Function whose few cells are all that count

    @property
    def parts(self) -> tuple[int, ...]:
        """For each argument of the form, its part of a mixed space."""
        return tuple(self.kernel.signature.parts)

    @property
    def entities(self) -> str:
        return self.kernel.signature.entities

    def loop(self, mesh: Mesh, inputs: Sequence[Datum], output: Array, places: Array) -> Loop:
        """Return the loop on a mesh, which adds each entity's results to the output at its row of ``places``."""
        subdomains = self.kernel.signature.subdomains
        numbers = np.concatenate(
            [entities.owned_entities(mesh, self.entities, own, self.markers) for own in subdomains]
        )
        if self.narrow is not None:
            numbers = numbers[np.isin(numbers, inputs[self.narrow].support)]
        data = [inputs[place] if isinstance(place, int) else place for place in self.data]
        return Loop(self.kernel, mesh, numbers, data, output, places)


def compile_integrals(form: ufl.BaseForm, inputs: Sequence[Datum]) -> list[Integral] | None:
    """Compile a form in these ``inputs``, or return None if Firedrake must assemble it."""
    if not isinstance(form, ufl.Form):
        return None
    if form.empty():
        return []
    places = {id(datum): place for place, datum in reversed(list(enumerate(inputs)))}
    data = form_inputs(form)
    if any(id(datum) not in places for datum in data):
        return None
    try:
        refuse_unknown(form, data)
        parts = _by_support(form, places).items()
        return [integral for narrow, part in parts for integral in _compiled(part, places, narrow)]
    except UnknownForm:
        return None


def refuse_unknown(form: ufl.Form, data: Sequence[Datum]) -> None:
    """Raise ``UnknownForm`` for more than integrals of real numbers over the cells and facets of one plain mesh."""
    integrals = form.integrals()
    meshes = {*form.ufl_domains(), *ufl.domain.extract_domains(form)}
    if len(meshes) != 1 or form.ufl_domain().extruded or not form.ufl_domain().topological_dimension:
        raise UnknownForm("the mesh")
    if any(own.integral_type() not in KINDS or own.subdomain_data() is not None for own in integrals):
        raise UnknownForm("the measure")
    if nodes_of_type(integrands(integrals), ufl.classes.BaseFormOperator) or not all(map(entities.is_real, data)):
        raise UnknownForm("the data")


def identity_of(form: ufl.Form, data: Sequence[Datum]) -> object:
    """Return what decides a form's kernels. Its signature leaves out the shapes of Constants."""
    return form.signature(), [datum.ufl_shape for datum in data], sorted(compiler_options().items())


def _by_support(form: ufl.Form, places: dict[int, int]) -> dict[int | None, ufl.Form]:
    """Split a form by the Function that confines each integral to a few cells, as a point's mass does."""
    narrow = [function for function in form.coefficients() if getattr(function, "support", None) is not None]
    if not narrow:
        return {None: form}
    by_place = defaultdict(list)
    for integral in ufl.algorithms.expand_derivatives(form).integrals():
        functions = ufl.algorithms.extract_coefficients(integral.integrand())
        place = next((places[id(function)] for function in narrow if function in functions), None)
        by_place[place].append(integral)
    return {place: ufl.Form(integrals) for place, integrals in by_place.items()}


def _compiled(form: ufl.Form, places: dict[int, int], narrow: int | None) -> list[Integral]:
    form = with_constants(form)
    inputs = form_inputs(form)
    kernels = kernels_for(identity_of(form, inputs), lambda: integrals_of(form))
    data = [places.get(id(datum), datum) for datum in inputs]
    markers: dict[tuple[str | int, ...], set[int]] = defaultdict(set)
    for _, signature in kernels:
        markers[signature.entities, *signature.parts] |= {int(own) for own in signature.subdomains if own != OTHERWISE}
    return [
        Integral(own, sorted(markers[own.signature.entities, *own.signature.parts]), data, narrow) for own in kernels
    ]

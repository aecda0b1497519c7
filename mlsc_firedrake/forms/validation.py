"""Mistakes that Firedrake lets pass in silence, each of which drops a term or a condition."""

from __future__ import annotations

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.algorithms.check_arities import ArityMismatch, check_integrand_arity
from ufl.algorithms.remove_complex_nodes import remove_complex_nodes

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.entities import ranks_of
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.errors import InputError, SampleError

from .forms import Forms

INTEGRAL_TYPES = ("cell", "exterior_facet", "interior_facet")
EMPTY_MEASURES = {
    "exterior_facet": "ds({0}) is empty: the facets with that marker lie inside the domain; "
    "write dS({0}), with avg(v) for v",
    "interior_facet": "dS({0}) is empty: the facets with that marker lie on the boundary; write ds({0})",
}
WIDE_DATA = (
    "the problem uses a mesh or Function that is spread over more ranks than solve one sample, so they would wait "
    "for each other for ever; make its mesh with comm=COMM_SELF, or inside mesh(comm) on that comm, or let all ranks "
    "solve each sample, with ranks_per_sample"
)


class CellMarker(int):
    """A marker that was looked up by name, and so knows its kind: files number cells and facets apart."""


class FacetMarker(int):
    """The same for a group of facets."""


def validate_forms(forms: Forms, mesh: Mesh) -> None:
    _check_terms(forms.residual)
    for kind, markers in markers_of(forms, mesh).items():
        _check_markers(kind, markers, mesh)
    for bc in _ordinary_bcs(forms):
        _check_condition(bc, forms.u)


def markers_of(forms: Forms, mesh: Mesh) -> dict[str, set[int]]:
    """Collect the markers that each type of integral names, and under "condition" those of boundary conditions."""
    bcs = [bc for bc in _ordinary_bcs(forms) if bc.function_space().mesh().unique() is mesh]
    used = {"condition": _numbers([bc.sub_domain for bc in bcs])}
    integrals = [integral for integral in forms.integrals() if integral.ufl_domain() is mesh]
    measures = [mass.measure for mass in forms.peak_masses()]
    for kind in INTEGRAL_TYPES:
        used[kind] = _numbers([i.subdomain_id() for i in integrals + measures if i.integral_type() == kind])
    return used


def _numbers(markers: Any) -> set[int]:
    if isinstance(markers, (list, tuple, np.ndarray)):
        return set().union(*map(_numbers, markers))
    if isinstance(markers, str) or markers == dmplex.EVERYWHERE:
        return set()
    return {markers}


def _ordinary_bcs(forms: Forms) -> list[fd.DirichletBC]:
    """Leave out subclasses, which may mean anything by their ``sub_domain``."""
    return [bc for bc in forms.bcs if type(bc) is fd.DirichletBC]


def _check_terms(residual: ufl.Form) -> None:
    for integral in expand_derivatives(residual).integrals():
        try:
            check_integrand_arity(remove_complex_nodes(integral.integrand()), residual.arguments())
        except ArityMismatch as error:
            raise InputError(
                "residual() has a term without the test function, or one that is not linear in it; "
                "multiply each term by v once, as in (inner(grad(u), grad(v)) - f * v) * dx"
            ) from error


def _check_markers(kind: str, markers: set[int], mesh: Mesh) -> None:
    is_cell = kind == "cell"
    entity = "cell" if is_cell else "facet"
    on_this_rank = dmplex.strata(mesh, dmplex.CELL_LABEL if is_cell else dmplex.FACET_LABEL)
    present = sorted(set(mesh.comm.allreduce(list(on_this_rank))) - {dmplex.EVERYWHERE})
    for marker in sorted(markers):
        if isinstance(marker, FacetMarker if is_cell else CellMarker):
            raise InputError(
                f"the group with the marker {marker:d} is used as one of {entity}s, and is not; "
                "dx takes groups of cells, and ds, dS and DirichletBC groups of facets"
            )
        if marker not in present:
            raise InputError(f"the mesh has no {entity} marker {marker}; its markers are {present}")
        if kind in EMPTY_MEASURES and not on_any_rank(mesh.comm, dmplex.facet_count(mesh, kind, marker)):
            raise InputError(EMPTY_MEASURES[kind].format(marker))


def _check_condition(bc: fd.DirichletBC, u: fd.Function) -> None:
    space = bc.function_space()
    while space.parent is not None:
        space = space.parent
    if space != u.function_space():
        raise InputError(
            "a DirichletBC lives on another function space than u; use the V that boundary_conditions() is given, "
            "or V.sub(i)"
        )
    if not on_any_rank(u.comm, len(bc.nodes)):
        raise InputError(
            f"a DirichletBC on {list(bc.sub_domain)} constrains nothing: its space has no nodes there, as a "
            "discontinuous space has none; impose the condition weakly in the residual, or leave it out"
        )


@contextmanager
def refusing_wide_data(comm: Comm) -> Iterator[None]:
    """Stop the user's code at its first use of an object on more ranks than ``comm``, before it can wait for them."""
    is_refused = False

    def watch(frame: FrameType, event: str, _: Any) -> None:
        nonlocal is_refused
        code = frame.f_code
        calls_method = event == "call" and code.co_varnames[:1] == ("self",) and code.co_name[:2] != "__"
        if calls_method and ranks_of(frame.f_locals.get("self")) > comm.size:
            is_refused = True
            raise InputError(WIDE_DATA)

    profiler = sys.getprofile()
    can_be_restored = profiler is None or callable(profiler)
    if comm.size == fd.COMM_WORLD.size or not can_be_restored:
        yield
        return
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(profiler)
        if is_refused:  # even if the user's code has caught it
            raise InputError(WIDE_DATA)


def not_finite(name: str) -> SampleError:
    return SampleError(f"{name} is NaN or infinite; look for a root, logarithm or division in the forms")


def finite(values: Array, name: str) -> Array:
    """Return the values, unless one of them is NaN or infinite."""
    if not np.isfinite(values).all():
        raise not_finite(name)
    return values

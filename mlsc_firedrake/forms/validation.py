"""Slips that Firedrake lets pass in silence, each of which drops a term or a condition."""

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

from mlsc_firedrake.backend import dmplex, parloops
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.errors import InputError

from .builder import Forms

MEASURES = {"cell": "dx", "exterior_facet": "ds", "interior_facet": "dS"}
WIDE_DATA = (
    "the problem uses a mesh or Function that is spread over more ranks than solve one sample, so they would wait "
    "for each other for ever; make its mesh with comm=COMM_SELF, or inside mesh(comm) on that comm, or let all ranks "
    "solve each sample, with ranks_per_sample"
)


class CellMarker(int):
    """A marker that was looked up by name, and so knows its kind: files number cells and facets apart."""


class FacetMarker(int):
    pass


def markers_of(forms: Forms, mesh: Mesh) -> dict[str, set[int]]:
    """Those that the mesh's integrals of each type name; under "condition", those of the boundary conditions."""

    def numbers(given: Any) -> set[int]:
        if isinstance(given, (list, tuple, np.ndarray)):
            return set().union(*map(numbers, given))
        return set() if isinstance(given, str) or given == dmplex.EVERYWHERE else {given}

    used = {
        "condition": numbers([bc.sub_domain for bc in _ordinary(forms) if bc.function_space().mesh().unique() is mesh])
    }
    integrals = [integral for integral in forms.integrals() if integral.ufl_domain() is mesh]
    for kind in MEASURES:
        used[kind] = numbers([i.subdomain_id() for i in integrals if i.integral_type() == kind])
    return used


def _ordinary(forms: Forms) -> list[fd.DirichletBC]:
    """A subclass may mean anything by its ``sub_domain``."""
    return [bc for bc in forms.bcs if type(bc) is fd.DirichletBC]


def validate_forms(forms: Forms, mesh: Mesh) -> None:
    _check_terms(forms.residual)
    _check_markers(markers_of(forms, mesh), mesh)
    for bc in _ordinary(forms):
        _check_condition(bc, forms.u)


def _check_terms(residual: ufl.Form) -> None:
    for integral in expand_derivatives(residual).integrals():
        try:
            check_integrand_arity(remove_complex_nodes(integral.integrand()), residual.arguments())
        except ArityMismatch as error:
            raise InputError(
                "residual() has a term without the test function, or one that is not linear in it; "
                "multiply each term by v once, as in (inner(grad(u), grad(v)) - f * v) * dx"
            ) from error


def _check_markers(used: dict[str, set[int]], mesh: Mesh) -> None:
    cells, facets = (
        sorted(set(mesh.comm.allreduce(list(dmplex.strata(mesh, label)))) - {dmplex.EVERYWHERE})
        for label in (dmplex.CELL_LABEL, dmplex.FACET_LABEL)
    )
    for kind, markers in used.items():
        entity, present = ("cell", cells) if kind == "cell" else ("facet", facets)
        for marker in sorted(markers):
            if isinstance(marker, FacetMarker if kind == "cell" else CellMarker):
                raise InputError(
                    f"the group with the marker {marker:d} is used as one of {entity}s, and is not; "
                    "dx takes groups of cells, and ds, dS and DirichletBC groups of facets"
                )
            if marker not in present:
                raise InputError(f"the mesh has no {entity} marker {marker}; its markers are {present}")
            if kind.endswith("facet") and not mesh.comm.allreduce(dmplex.facet_count(mesh, kind, marker)):
                where, remedy = ("inside the domain", "dS") if kind == "exterior_facet" else ("on the boundary", "ds")
                raise InputError(
                    f"{MEASURES[kind]}({marker}) is empty: the facets with that marker lie {where}; "
                    f"write {remedy}({marker})" + ", with avg(v) for v" * (remedy == "dS")
                )


def _check_condition(bc: fd.DirichletBC, u: fd.Function) -> None:
    space = bc.function_space()
    while space.parent is not None:
        space = space.parent
    if space != u.function_space():
        raise InputError(
            "a DirichletBC lives on another function space than u; use the V that boundary_conditions() is given, "
            "or V.sub(i)"
        )
    if not u.comm.allreduce(len(bc.nodes)):
        raise InputError(
            f"a DirichletBC on {list(bc.sub_domain)} constrains nothing: its space has no nodes there, as a "
            "discontinuous space has none; impose the condition weakly in the residual, or leave it out"
        )


@contextmanager
def refusing_wide_data(team: Comm) -> Iterator[None]:
    """Stops the user's code at its first use of an object of more ranks than the team, before it can wait for them."""

    def watch(frame: FrameType, event: str, _: Any) -> None:
        if event == "call" and frame.f_code.co_varnames[:1] == ("self",) and frame.f_code.co_name[:2] != "__":
            owner = frame.f_locals.get("self")
            if parloops.ranks_of(owner) > team.size:
                found.append(owner)
                raise InputError(WIDE_DATA)

    found: list[object] = []
    before = sys.getprofile()
    if team.size == fd.COMM_WORLD.size or not (before is None or callable(before)):
        yield
        return
    sys.setprofile(watch)
    try:
        yield
    finally:
        sys.setprofile(before)
        if found:  # even if the user's code has caught it
            raise InputError(WIDE_DATA)

"""A digest of everything that a sample's value depends on, so that a store never serves another problem."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend import dirichlet, dmplex, parloops
from mlsc_firedrake.backend.types import Datum, Expr, Mesh
from mlsc_firedrake.core.fingerprints import Fingerprint, code_fingerprint
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.known import Auxiliary, Known
from mlsc_firedrake.forms.parameter_vector import Dial
from mlsc_firedrake.settings import Spatial

from .problem_analysis import ProblemAnalysis

ALGORITHM = 6  # raise it when a change makes stored samples wrong, or their shared meshes other ones
FORMS = "the forms, their data or the boundary conditions"


def fingerprint(analysis: ProblemAnalysis) -> Fingerprint:
    """The model must be on a single rank, where arrays do not depend on a partition."""
    return Fingerprint.of(_sections(analysis))


def _sections(analysis: ProblemAnalysis) -> Iterator[tuple[str, Iterable[Any]]]:
    traits, goals, first, degree = analysis.traits, analysis.quantity.goals, analysis.start.mesh, analysis.start.degree
    builder = traits.builder
    # Only settings that differ from their defaults, so that a new one leaves old stores valid.
    settings = sorted(asdict(analysis.settings).items() - asdict(Spatial()).items())
    yield "the solver's settings", [settings, ALGORITHM, analysis.quantity.field, analysis.wary]
    yield "the goal's shape", [goals.written]
    yield "the distribution", [builder.parameters.fingerprint()]
    yield "the mesh", [_positions(first.nominal(degree)), first.normals, first.mesh.coordinates.cell_node_map().values]
    yield "the mesh", dmplex.markers(first.mesh)
    holds_copies = traits.dependence.rewrites
    for number in (1, 0):
        builder.set(builder.parameters.typical(number))
        geometry = traits.shape(first, degree)
        forms = builder.forms(geometry.mesh, degree)
        yield FORMS, [[(dirichlet.boundary_part(bc), bc.sub_domain) for bc in forms.bcs]]
        others = [(geometry.deformation, geometry.nominal), (forms.guess, geometry.mesh)]
        others += [(dirichlet.boundary_value(bc), geometry.mesh) for bc in forms.bcs]
        yield FORMS, [[expression is None for expression, _ in others]]
        # A signature numbers its Constants and Functions afresh, so each form lists its own.
        for form in (forms.residual, *forms.goals, *(part for other in others for part in _as_forms(*other))):
            subdomains = [integral.subdomain_data() for integral in form.integrals()]
            yield FORMS, [form.signature(), [cells and cells.indices.tolist() for cells in subdomains]]
            for datum in parloops.form_inputs(form):
                is_own = datum is not forms.u and not isinstance(datum, Dial)
                holds_copies |= is_own and isinstance(datum, fd.Function) and not isinstance(datum, (Known, Auxiliary))
                yield FORMS, _values(datum) if is_own else [datum is forms.u]
    yield FORMS, [*traits.data.scan, *builder.identity()]
    # What one mesh and two points show of copied data is not all of it. So then the code counts, and all it can reach.
    names = [*builder.methods * (holds_copies or traits.data.unsettled), *["derived_goals"] * goals.is_derived]
    yield "the problem's code or variables", code_fingerprint(builder.problem, names)


def _positions(mesh: Mesh) -> Array:
    values = mesh.coordinates.dat.data_ro
    return np.where(np.abs(values) < 1e-14 * np.abs(values).max(), 0.0, values)


def _values(datum: Datum) -> list[Any]:
    return [datum.identity] if isinstance(datum, Known) else [np.array(dat.data_ro) for dat in datum.dat]


def _as_forms(expression: Expr | None, mesh: Mesh) -> list[ufl.Form]:
    if expression is None:
        return []
    expression = ufl.as_tensor(expression) if isinstance(expression, (list, tuple)) else ufl.as_ufl(expression)
    flat = [expression[index] for index in np.ndindex(expression.ufl_shape)] if expression.ufl_shape else [expression]
    # Each component goes inside a function of x, so that UFL cannot simplify it away.
    return [ufl.sin(fd.SpatialCoordinate(mesh)[0] + component) * fd.dx(domain=mesh) for component in flat]

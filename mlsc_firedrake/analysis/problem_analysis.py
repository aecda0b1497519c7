"""The facts about a problem that choose a fast and safe way to solve it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from mlsc_firedrake.core.goal_space import L2_FIELDS
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.checked import checked_forms
from mlsc_firedrake.forms.degrees import too_low_rule
from mlsc_firedrake.forms.goals import Goals
from mlsc_firedrake.forms.known import truncations
from mlsc_firedrake.forms.quadrature import Rules
from mlsc_firedrake.forms.validation import markers_of
from mlsc_firedrake.formulas.expressions import has_jump, uses_cell_size
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.probe import Probe
from mlsc_firedrake.meshes.sampling import PROBE_POINTS, DataSampler
from mlsc_firedrake.settings import Spatial

from .data import Data, analyse_data
from .dependence import Dependence, analyse_dependence
from .features import Scanner
from .quantity import EstimatorType, Quantity, detail_matrices
from .scope import check_forms
from .start import Start, limit_degrees
from .traits import Domains, Equation, EquationTraits

EXTRA_DOMAIN_DEGREES = 2  # for estimators that have no part for the error of the geometry
PROBED = (
    "data in Functions have no formula to bound, so they were probed at {:,} points; "
    "a feature under 1/{:,.0f} of the domain's width may be missed"
)
Resolver = Callable[[NestedMesh, Array], NestedMesh]  # gives that mesh, or a finer one if it misses a feature at y


@dataclass(frozen=True)
class ProblemAnalysis:
    settings: Spatial
    start: Start
    traits: EquationTraits
    quantity: Quantity
    resolver: Resolver | None  # for narrow features that move with y
    is_wary: bool  # it takes no short cut that rests on what it has seen of the user's methods
    has_maxima: bool
    notes: list[str]
    facts: dict[str, Any]  # for the result's provenance


def analyse(
    builder: FormBuilder, start: Start, settings: Spatial, estimator: EstimatorType, *, wary: bool = False
) -> ProblemAnalysis:
    """Analyse the forms on the first mesh, at the typical y."""
    problem = builder.problem
    y = builder.parameters.typical()
    mesh = start.mesh
    domains = Domains(builder, mesh.curving is not None, 0 if estimator.uses_decay else EXTRA_DOMAIN_DEGREES)
    geometry = domains.geometry(mesh, start.degree, y)
    forms, copies_y = checked_forms(builder, geometry.mesh, start.degree, y)
    check_forms(problem, forms)
    if forms.peak_masses() and not estimator.uses_decay:
        raise InputError("only the estimator 'decay' follows a maximum; take the method 'auto' or 'plain'")
    notes, facts = truncations(forms.known_functions())
    is_stabilised = uses_cell_size(forms.residual)
    if settings.degree:
        rule = too_low_rule(forms, forms.u.function_space())
        if rule is not None:
            notes.append(f"a measure's quadrature degree of {rule} is low for elements of degree {settings.degree}")
    else:
        first_degree = start.degree
        start = limit_degrees(problem, start, forms, is_stabilised=is_stabilised)
        if start.degree != first_degree:
            geometry = domains.geometry(mesh, start.degree, y)
            forms = builder.forms(geometry.mesh, start.degree, y)

    markers = markers_of(forms, geometry.mesh)
    is_shaped_inside = markers.pop("cell") or builder.goal_space is L2_FIELDS  # a field is read at the nominal points
    shaping_markers = None if is_shaped_inside else sorted(set().union(*markers.values()))
    details = cache(partial(detail_matrices, problem, mesh))
    if estimator.uses_decay:
        details(start.degree)  # now, to find at once that the space ignores its degree
    quantity = Quantity(Goals(builder, forms.layout, builder.goal_space), estimator, details, shaping_markers)

    dependence = analyse_dependence(builder, geometry, forms, start.degree, copies_y=copies_y)
    probe = Probe(builder, mesh.mesh)
    data = analyse_data(probe, mesh, geometry, forms, start.degree, same_for_all_y=not dependence.rebuilds)
    if any(data.probed):
        notes.append(PROBED.format(PROBE_POINTS, round(PROBE_POINTS ** (1 / mesh.dimension), -1)))
    if wary:
        dependence = Dependence(dependence.moves, rebuilds=True, changes_literals=True)
        data = Data([False] * len(data.probed), unsettled=True, scan=data.scan)
    if not domains.is_curved:
        trials = builder.parameters.typical(1), y
        domains = replace(domains, is_curved=any(geometry.bends_cells(trial, shaping_markers) for trial in trials))

    stays = not dependence.rebuilds
    equation = Equation(forms.has_linear_equations(), all(map(forms.is_linear, forms.goals)), settings.linear_solver)
    rules = Rules(domains.is_curved, has_jump(forms.expressions(), forms.u), stays)
    sampler = DataSampler(probe, remembers=stays)
    traits = EquationTraits(builder, domains, equation, rules, dependence, data, sampler, is_stabilised)
    resolver = None
    if not estimator.is_published:
        scanner = Scanner(traits, start, forms, geometry)
        start = replace(start, mesh=scanner.first_mesh)
        resolver = scanner.resolve if scanner.has_moving_features() else None
        traits = replace(traits, has_rough_coefficient=scanner.has_rough_coefficient())

    # Lower rules are worth a trial if the data are formulas without jumps, and quadrature is the main cost.
    has_random_field = any(function.depends_on_y for function in forms.known_functions())
    has_smooth_data = stays and not (rules.has_jumps or resolver or any(data.probed) or has_random_field)
    if has_smooth_data and estimator.uses_decay and settings.keep_meshes and mesh.dimension == 3 and equation.is_linear:
        traits = traits.with_rules(reduced=True)
    return ProblemAnalysis(settings, start, traits, quantity, resolver, wary, bool(forms.peak_masses()), notes, facts)

"""The facts about a problem that choose a fast and safe way to solve it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.checked import checked_forms
from mlsc_firedrake.forms.degrees import too_low_rule
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.goals import Goals
from mlsc_firedrake.forms.known import truncations
from mlsc_firedrake.forms.quadrature import Rules, degree_cap
from mlsc_firedrake.forms.validation import markers_of
from mlsc_firedrake.formulas.expressions import has_jump, holds, uses_cell_size
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.probe import Probe
from mlsc_firedrake.meshes.sampling import DataSampler
from mlsc_firedrake.settings import Spatial

from . import features
from .data import Data, analyse_data
from .dependence import Dependence, analyse_dependence
from .quantity import EstimatorType, Quantity, detail_matrices
from .scope import check_forms
from .start import Start, limit_degrees
from .traits import Domains, Equation, EquationTraits

RANDOM_TRIALS = 3  # points at which a feature that depends on y is looked for
EXTRA_DOMAIN_DEGREES = 2  # for estimators that have no part for the error of the geometry
Resolver = Callable[[NestedMesh, Array], NestedMesh]  # gives that mesh, or a finer one if it misses a feature at y


@dataclass(frozen=True)
class ProblemAnalysis:
    settings: Spatial
    start: Start
    traits: EquationTraits
    quantity: Quantity
    resolver: Resolver | None  # for narrow features that move with y
    is_wary: bool  # it takes no short cut that rests on what it has seen of the user's methods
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
    shaping_markers = None if markers.pop("cell") else sorted(set().union(*markers.values()))
    details = cache(partial(detail_matrices, problem, mesh))
    if estimator.uses_decay:
        details(start.degree)  # now, to find at once that the space ignores its degree
    quantity = Quantity(Goals(builder, forms.layout), estimator, details, shaping_markers)

    dependence = analyse_dependence(builder, geometry, forms, start.degree, copies_y=copies_y)
    probe = Probe(builder, mesh.mesh)
    data = analyse_data(probe, mesh, geometry, forms, start.degree, same_for_all_y=not dependence.rebuilds)
    if wary:
        dependence = Dependence(dependence.moves, rebuilds=True, changes_literals=True)
        data = Data([False] * len(data.probed), unsettled=True, scan=data.scan)
    if not domains.is_curved:
        trials = builder.parameters.typical(1), y
        domains = replace(domains, is_curved=any(geometry.bends_cells(trial, shaping_markers) for trial in trials))

    stays = not dependence.rebuilds
    equation = Equation(forms.has_linear_equations(), all(map(forms.is_linear, forms.goals)), settings.linear_solver)
    rules = Rules(domains.is_curved, has_jump(forms.expressions()), stays)
    sampler = DataSampler(probe, remembers=stays)
    traits = EquationTraits(builder, domains, equation, rules, dependence, data, sampler, is_stabilised)
    resolver = None
    if not estimator.is_published and mesh.mesh.ufl_cell().is_simplex:
        start, resolver = _resolve_features(traits, start, forms, geometry)

    # Lower rules are worth a trial if the data are formulas without jumps, and quadrature is the main cost.
    has_random_field = any(function.depends_on_y for function in forms.known_functions())
    has_smooth_data = stays and not (rules.has_jumps or resolver or any(data.probed) or has_random_field)
    if has_smooth_data and estimator.uses_decay and settings.keep_meshes and mesh.dimension == 3 and equation.is_linear:
        traits = traits.with_rules(reduced=True)
    return ProblemAnalysis(settings, start, traits, quantity, resolver, wary, notes, facts)


def _resolve_features(
    traits: EquationTraits, start: Start, forms: Forms, geometry: Geometry
) -> tuple[Start, Resolver | None]:
    """Resolve fixed features in the first mesh for good. Those that move are scanned for every sample."""
    builder = traits.builder
    parameters = builder.parameters
    scanner = features.Scanner(geometry, builder.y, degree_cap(start.degree))
    of_formulas = partial(features.of_formulas, symbol=builder.y, dimension=start.mesh.dimension)
    of_functions = features.of_functions(traits.sampler.probe, traits.data.probed)

    def formulas_in(forms: Forms) -> list[Any]:
        formulas = features.find_formulas(forms.expressions(), geometry.mesh.geometric_dimension)
        return builder.snapshots(formulas, forms)

    geometry.move(parameters.typical())
    formulas = formulas_in(forms)
    if traits.dependence.moves or traits.dependence.rebuilds:
        moving = of_formulas(formulas) + of_functions
    else:
        moving = of_formulas([formula for formula in formulas if holds([formula], builder.y)])
        fixed = of_formulas([formula for formula in formulas if not holds([formula], builder.y)])
        start = replace(start, mesh=scanner.resolve(start.mesh, fixed + of_functions, parameters.typical()))

    def resolver(mesh: NestedMesh, y: Array) -> NestedMesh:
        if not traits.dependence.rebuilds:
            return scanner.resolve(mesh, moving, y)
        domain = traits.domains.geometry(start.mesh, start.degree, y).mesh
        formulas = formulas_in(builder.forms(domain, start.degree, y))
        return scanner.resolve(mesh, of_formulas(formulas) + of_functions, y)

    trials = [parameters.centre, *parameters.random(0, 0, 0, RANDOM_TRIALS)] if moving else []
    if all(scanner.resolve(start.mesh, moving, point.y) is start.mesh for point in trials):
        return start, None
    return start, resolver

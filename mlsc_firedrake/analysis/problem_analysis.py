"""The study of a problem: the facts that choose the fast and safe way to solve it, one frozen part for each step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any

from mlsc_firedrake.backend.types import Comm
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.forms.builder import FormBuilder, Forms
from mlsc_firedrake.forms.degrees import outgrown_rule
from mlsc_firedrake.forms.expressions import has_jump, terminals, uses_cell_size
from mlsc_firedrake.forms.goals import Goals
from mlsc_firedrake.forms.known import truncations
from mlsc_firedrake.forms.quadrature import Rules, degree_cap
from mlsc_firedrake.forms.user_methods import ask_space
from mlsc_firedrake.forms.validation import markers_of, refusing_wide_data, validate_forms
from mlsc_firedrake.meshes.first import nest, refinable
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.given import given_mesh
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.probe import Probe
from mlsc_firedrake.meshes.sampling import DataSampler
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Spatial

from . import features
from .coarsening import coarsened_first_mesh
from .data import Data, analyse_data
from .dependence import analyse_dependence
from .quantity import Quantity, detail_matrices
from .scope import check_forms, check_space
from .start import Start, choose_start, highest_degree
from .traits import Equation, EquationTraits, Shape

TRIALS = 3  # random points at which a feature that depends on y is looked for
Resolver = Callable[[NestedMesh], NestedMesh]  # gives that mesh, or a finer one if it misses a feature at the present y


@dataclass(frozen=True)
class ProblemAnalysis:
    """A ``wary`` model takes no short cut that rests on what it has seen of the user's methods."""

    settings: Spatial
    start: Start
    traits: EquationTraits
    quantity: Quantity
    resolver: Resolver | None  # for narrow features that move with y
    wary: bool
    notes: list[str]
    facts: dict[str, Any]  # for the result's provenance


def analyse(
    problem: Problem,
    parameters: Parameters,
    settings: Spatial,
    comm: Comm,
    field: bool = False,
    wary: bool = False,
    kind: type[FormBuilder] = FormBuilder,
    may_coarsen: bool = False,
) -> ProblemAnalysis:
    domain = refinable(given := given_mesh(problem, comm))
    notes = domain.notes(given)
    mesh = nest(domain, refinement=settings.refinement, hierarchy=settings.linear_solver == "multigrid")
    for _ in range(settings.first_refinements):
        mesh = mesh.refine_uniformly()
    builder, start = kind(problem, parameters, mesh.mesh, field), choose_start(problem, mesh, settings, field)
    check_space(problem, mesh.mesh, start.degree)
    if may_coarsen and replace(settings, road="auto") == Spatial():
        mesh = coarsened_first_mesh(builder, mesh, start.degree)
        start = choose_start(problem, mesh, settings, field)
    while builder.least_dofs and ask_space(problem, mesh.mesh, start.degree).dim() < builder.least_dofs:
        start = replace(start, mesh=(mesh := mesh.refine_uniformly()))
    shape = Shape(builder, mesh.curving is not None, 0 if settings.estimator == "decay" else 2)
    with refusing_wide_data(comm):
        forms = builder.forms((geometry := shape(mesh, start.degree)).mesh, start.degree)
    check_forms(problem, forms)
    is_stabilised = uses_cell_size(forms.residual)
    if settings.degree and (rule := outgrown_rule(forms, forms.u.function_space)) is not None:
        notes.append(f"a measure's quadrature degree of {rule} is low for elements of degree {settings.degree}")
    if not settings.degree and (top := highest_degree(builder, mesh, forms, start, is_stabilised)) < start.top_degree:
        start = replace(start, degree=min(top, start.degree), top_degree=top, unlocked_degree=top)
        forms = builder.forms((geometry := shape(mesh, start.degree)).mesh, start.degree)
    elif any("quadrature_degree" in integral.metadata() for integral in forms.residual.integrals()):
        start = replace(start, unlocked_degree=start.top_degree)
    validate_forms(forms, geometry.mesh)
    markers = markers_of(forms, geometry.mesh)
    shaping = None if markers.pop("cell") else sorted(set().union(*markers.values()))
    goals, details = Goals(problem, parameters, forms.layout, field), cache(partial(detail_matrices, problem, mesh))
    if settings.estimator == "decay":
        details(start.degree)  # now, to find at once that the space ignores its degree
    equation = Equation(forms.is_linear(), all(map(forms.is_linear, forms.goals)), settings.linear_solver)

    dependence = analyse_dependence(builder, geometry, forms, start.degree, parameters.typical(1))
    probe = Probe(builder, mesh.mesh)
    data = analyse_data(probe, mesh, geometry, forms, start.degree, not dependence.rewrites)
    if wary:
        dependence = replace(dependence, rewrites=True, literals=True)
        data = Data([False] * len(data.probed), True, data.scan)
    shape, stays = replace(shape, curved=shape.curved or _bends(builder, geometry, shaping)), not dependence.rewrites
    rules = Rules(shape.curved, any(map(has_jump, forms.expressions())), stays)
    traits = EquationTraits(builder, shape, equation, rules, dependence, data, DataSampler(probe, stays), is_stabilised)
    resolver = None
    if settings.estimator != "hierarchical" and mesh.mesh.ufl_cell().is_simplex:
        start, resolver = _analyse_features(traits, start, forms, geometry)

    # Lower rules are worth a trial if the data are formulas without jumps, and quadrature is the main cost.
    is_plain = stays and not (rules.jumps or resolver or any(data.probed) or any(k.varies for k in forms.known()))
    if is_plain and settings.estimator == "decay" and settings.keep_meshes and mesh.dimension == 3 and equation.linear:
        traits = replace(traits, rules=replace(rules, reduced=True))
    quantity = Quantity(goals, field, settings.estimator, details, shaping)
    truncated, facts = truncations(forms.known())
    return ProblemAnalysis(settings, start, traits, quantity, resolver, wary, notes + truncated, facts)


def _bends(builder: FormBuilder, geometry: Geometry, markers: list[int] | None) -> bool:
    bends = False
    for y in [builder.parameters.typical(1), builder.parameters.typical()] * (geometry.deformation is not None):
        builder.set(y)
        bends = bends or geometry.bends_cells(markers)
    return bends


def _analyse_features(
    traits: EquationTraits, start: Start, forms: Forms, geometry: Geometry
) -> tuple[Start, Resolver | None]:
    """Resolve fixed features in the first mesh for good. Those that move are scanned for every sample."""
    builder, mesh, dimension = traits.builder, start.mesh.mesh, start.mesh.dimension
    scanner = features.Scanner(mesh.ufl_cell(), degree_cap(start.degree), geometry.deformation, start.mesh.comm)
    found = builder.snapshots(features.find_formulas(forms.expressions(), mesh.geometric_dimension), forms)
    all_move = traits.dependence.moves or traits.dependence.rewrites
    moves = [all_move or any(t is builder.y for t in terminals([formula])) for formula in found]
    fixed, moving = (
        features.of_formulas([f for f, m in zip(found, moves, strict=True) if m == wanted], dimension)
        for wanted in (False, True)
    )
    probed = partial(features.of_functions, traits.sampler.probe, traits.data.probed)
    (moving if all_move else fixed).extend(probed())
    start = replace(start, mesh=scanner.resolve(start.mesh, fixed))

    def resolver(mesh: NestedMesh) -> NestedMesh:
        if not traits.dependence.rewrites:
            return scanner.resolve(mesh, moving)
        written = builder.forms(traits.shape(start.mesh, start.degree).mesh, start.degree)
        found = features.find_formulas(written.expressions(), mesh.mesh.geometric_dimension)
        return scanner.resolve(mesh, features.of_formulas(builder.snapshots(found, written), dimension) + probed())

    is_missed = False
    for point in [builder.parameters.centre, *builder.parameters.random(0, 0, 0, TRIALS)] if moving else []:
        builder.set(point.y)
        is_missed = is_missed or scanner.resolve(start.mesh, moving) is not start.mesh
    builder.set(builder.parameters.typical())
    return start, resolver if is_missed else None

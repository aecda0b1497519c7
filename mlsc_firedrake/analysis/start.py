"""The mesh and the degree that every sample's refinement starts from."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from mlsc_firedrake.backend.elements import elements
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.errors import NotAdaptable
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.degrees import space_or_none, too_low_rule
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.quadrature import DEGREE
from mlsc_firedrake.forms.user_methods import ask_space
from mlsc_firedrake.forms.validation import refusing_wide_data
from mlsc_firedrake.meshes.first import nest
from mlsc_firedrake.meshes.fitting import fitted
from mlsc_firedrake.meshes.given import Domain
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Spatial

from .coarsening import coarsened_first_mesh
from .quantity import EstimatorType
from .scope import check_space

DEGREES = {1: 5, 2: 4, 3: 3}  # by dimension
MIN_DEGREES = {1: 3, 2: 3, 3: 2}  # degree 2 hardly shows where to grade a mesh, which is not done in 3D anyway
MAX_LOCKING_DEGREE = 6  # that elements which lock may be raised to
MAX_STABILISED_DEGREE = 3  # the usual stabilisation parameters are too large for higher degrees, and spoil them
LARGE_NODES = 30_000  # a first mesh with more starts at a lower degree, and is not refined merely to calibrate


@dataclass(frozen=True)
class Start:
    mesh: NestedMesh
    degree: int
    max_degree: int  # that it may be raised to
    max_locking_degree: int  # the same, if elements lock
    is_large: bool


def nested_mesh(domain: Domain, settings: Spatial) -> NestedMesh:
    return nest(domain, refinement=settings.refinement, hierarchy=settings.linear_solver == "multigrid")


def choose_start(
    builder: FormBuilder, mesh: NestedMesh, settings: Spatial, estimator: EstimatorType, *, may_coarsen: bool
) -> Start:
    """Choose the degree for the user's mesh, and coarsen or refine that mesh if the problem calls for it."""
    start = _with_degrees(builder, mesh, settings, estimator)
    check_space(builder.problem, mesh.mesh, start.degree)
    if may_coarsen and not (settings.first_refinements or estimator.is_published):
        with refusing_wide_data(mesh.comm):
            mesh = coarsened_first_mesh(builder, mesh, start.degree)
        start = _with_degrees(builder, mesh, settings, estimator)
    if not estimator.is_published:
        mesh = fitted(builder, mesh, start.degree)
    while builder.min_dofs and ask_space(builder.problem, mesh.mesh, start.degree).dim() < builder.min_dofs:
        mesh = mesh.refine_uniformly()
    return replace(start, mesh=mesh)


def _with_degrees(builder: FormBuilder, mesh: NestedMesh, settings: Spatial, estimator: EstimatorType) -> Start:
    dimension = mesh.dimension
    cells_in_cube = math.factorial(dimension) if mesh.mesh.ufl_cell().is_simplex else 1

    def is_too_large(degree: int) -> bool:
        return mesh.cell_count() * degree**dimension / cells_in_cube > LARGE_NODES

    degree = max_degree = settings.degree or DEGREES[dimension]
    is_large = is_too_large(degree) and estimator.uses_decay and settings.keep_meshes
    if is_large and not (settings.degree or builder.goal_space.is_field):
        while degree > MIN_DEGREES[dimension] and is_too_large(degree):
            if not has_degree(builder.problem, mesh.mesh, degree - 2):
                break
            degree -= 1
    return Start(mesh, degree, max_degree, settings.degree or MAX_LOCKING_DEGREE, is_large)


def limit_degrees(problem: Problem, start: Start, forms: Forms, *, is_stabilised: bool) -> Start:
    """Keep to the degrees that the forms' stabilisation and the user's own rules of quadrature allow."""
    mesh = start.mesh.mesh
    limit = start.max_degree
    if is_stabilised and start.degree > MAX_STABILISED_DEGREE and has_degree(problem, mesh, MAX_STABILISED_DEGREE - 1):
        limit = MAX_STABILISED_DEGREE
    while True:
        rule = too_low_rule(forms, ask_space(problem, mesh, limit))
        if rule is None:
            break
        limit -= 1
        if not has_degree(problem, mesh, limit - 1):
            raise NotAdaptable(
                f"a measure's quadrature degree of {rule} suits only the lowest elements, and the estimator needs "
                "higher ones; leave the degree out"
            )
    has_fixed_rule = any(DEGREE in integral.metadata() for integral in forms.residual.integrals())
    if limit < start.max_degree or has_fixed_rule:
        return replace(start, degree=min(limit, start.degree), max_degree=limit, max_locking_degree=limit)
    return start


def has_degree(problem: Problem, mesh: Mesh, degree: int) -> bool:
    """Tell whether the user's method gives a space of this degree, with none of its parts constant on cells."""
    space = space_or_none(problem, mesh, degree) if degree > 0 else None
    return space is not None and all(element.embedded_superdegree > 0 for element in elements(space))

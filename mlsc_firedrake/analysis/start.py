"""The mesh and the degree that every sample's refinement starts from."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

from mlsc_firedrake.backend.elements import elements
from mlsc_firedrake.errors import InputError, NotAdaptable
from mlsc_firedrake.forms.builder import FormBuilder, Forms
from mlsc_firedrake.forms.degrees import outgrown_rule
from mlsc_firedrake.forms.user_methods import ask_space
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Spatial

DEGREES = {1: 5, 2: 4, 3: 3}  # by dimension
UNLOCKED = 6  # that elements which lock may be raised to
STABLE = 3  # the usual stabilisation parameters are too large for higher degrees, and spoil them
LOWEST = {1: 3, 2: 3, 3: 2}  # degree 2 hardly shows where to grade a mesh, which is not done in 3D anyway
LARGE = 30_000  # nodes, from which on a first mesh starts at a lower degree and is not refined merely to calibrate


@dataclass(frozen=True)
class Start:
    mesh: NestedMesh
    degree: int
    top_degree: int  # that it may be raised to
    is_large: bool
    unlocked_degree: int  # the same, if elements lock


def choose_start(problem: Problem, mesh: NestedMesh, settings: Spatial, field: bool) -> Start:
    in_cube = math.factorial(mesh.dimension) if mesh.mesh.ufl_cell().is_simplex else 1

    def is_too_large(degree: int) -> bool:
        return mesh.cell_count() * degree**mesh.dimension / in_cube > LARGE

    degree = top = settings.degree or DEGREES[mesh.dimension]
    is_large = is_too_large(top) and settings.estimator == "decay" and settings.keep_meshes
    lowest = LOWEST[mesh.dimension] if is_large and not (settings.degree or field) else top
    while degree > lowest and is_too_large(degree) and has_degree(problem, mesh, degree - 2):
        degree -= 1
    return Start(mesh, degree, top, is_large, settings.degree or UNLOCKED)


def highest_degree(builder: FormBuilder, mesh: NestedMesh, forms: Forms, start: Start, is_stabilised: bool) -> int:
    """That the forms' stabilisation and the user's own rules of quadrature allow."""
    problem, top = builder.problem, start.top_degree
    if is_stabilised and start.degree > STABLE and has_degree(problem, mesh, STABLE - 1):
        top = STABLE
    while (rule := outgrown_rule(forms, partial(ask_space, problem, mesh.mesh, top))) is not None:
        if not has_degree(problem, mesh, (top := top - 1) - 1):
            raise NotAdaptable(
                f"a measure's quadrature degree of {rule} suits only the lowest elements, and the estimator needs "
                "higher ones; leave the degree out"
            )
    return top


def has_degree(problem: Problem, mesh: NestedMesh, degree: int) -> bool:
    """Does the user's method give a space of this degree, with none of its parts constant on cells?"""
    with suppress(InputError):
        parts = elements(ask_space(problem, mesh.mesh, degree)) if degree > 0 else []
        return bool(parts) and all(part.embedded_superdegree > 0 for part in parts)
    return False

"""What the adaptive solver does not take."""

from __future__ import annotations

import firedrake as fd

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.errors import InputError, NotAdaptable
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.members import defines
from mlsc_firedrake.forms.user_methods import ask, ask_space
from mlsc_firedrake.problem import Problem

PHYSICAL_MAPPINGS = ("custom", "physical")  # under which a basis is not that of the reference cell


def check_space(problem: Problem, mesh: Mesh, degree: int) -> None:
    try:
        space = ask_space(problem, mesh, degree)
    except InputError as error:
        raise NotAdaptable(f"there is no space of degree {degree}, which the estimator needs ({error})") from error
    for part in space:
        if part.mesh() is not mesh:
            raise NotAdaptable("an unknown lives on a submesh, and only a single mesh can be refined locally")
        element = part.ufl_element()
        if element.mapping() in PHYSICAL_MAPPINGS:
            raise NotAdaptable(f"{element.family()} elements have no estimator, as Lagrange, RT, BDM and Nedelec have")


def check_forms(problem: Problem, forms: Forms) -> None:
    if forms.bounds:
        raise NotAdaptable("the problem has bounds, and the estimator is for equations")
    for kind in map(type, forms.conditions):
        if kind is not fd.DirichletBC:
            raise NotAdaptable(
                f"the estimator knows the conditions of DirichletBC itself, and not those of {kind.__name__}"
            )
    if defines(problem, "nullspace"):
        nullspace = ask(problem, "nullspace", forms.u.function_space())
        if not dirichlet.holds_constants_alone(nullspace):
            raise NotAdaptable(
                "the problem has a null space of its own; without it, constants and rigid motions would be found"
            )

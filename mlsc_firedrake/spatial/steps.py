"""The four steps of the adaptive loop as public functions, on Firedrake's own objects.

solution = solve(problem, y)
while (found := estimate(solution)).error > tolerance:
    solution = solve(problem, y, mesh=refine(solution.mesh, mark(found.indicators)))
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.analysis.problem_analysis import analyse
from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.layout import Figure
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.estimators import ESTIMATORS
from mlsc_firedrake.estimators.figures import of_figures
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.meshes.first import nest, refinable
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Settings, Spatial, preset
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.structure import first_discretisation

from . import marking


@dataclass(frozen=True)
class Solution:
    """``u`` lives on the sample's domain. ``mesh`` is the nominal, straight mesh, which is the one to refine."""

    u: fd.Function
    mesh: Mesh
    value: Figure  # of the goal
    iterations: int  # of the built-in linear solver; 1 for a direct solve
    _discretisation: Discretisation = field(repr=False)
    _quantity: Quantity = field(repr=False)
    _y: Array = field(repr=False)


@dataclass(frozen=True)
class Estimate:
    """``correction`` estimates exact - value with its sign, and ``error`` its size, both before calibration.

    ``indicators`` is a piecewise constant Function on the solution's ``mesh``. With named goals, each is a dict.
    """

    correction: Figure
    error: Figure
    indicators: fd.Function | dict[str, fd.Function]


def solve(problem: Problem, y: ArrayLike, *, mesh: Mesh | None = None, method: str | Settings = "auto") -> Solution:
    """SOLVE the problem at ``y``, on ``mesh`` or else on its first mesh."""
    parameters, settings = checked_parameters(problem), preset(method, problem).spatial
    analysis = analyse(problem, parameters, settings, fd.COMM_WORLD if mesh is None else mesh.comm)
    start, goals = analysis.start, analysis.quantity.goals
    traits = first_discretisation(analysis.traits, start.mesh, start.degree).traits
    nested = start.mesh if mesh is None else _nested(mesh, settings)
    traits.builder.set(point := parameters.checked(y))
    solved = Discretisation(traits, nested, start.degree)
    solved.solve()
    values = goals.derived(solved.operators.values(), point)
    figure, iterations = goals.layout.figure(values), solved.solver.iterations
    return Solution(solved.u, _tagged(nested), figure, iterations, solved, analysis.quantity, point)


def estimate(solution: Solution) -> Estimate:
    """ESTIMATE the error of the goal by the dual-weighted residual, with the estimator of the solution's method."""
    quantity, layout = solution._quantity, solution._quantity.goals.layout
    found = ESTIMATORS[quantity.estimator](quantity, solution._discretisation)()
    found = of_figures(quantity.goals, found, np.ones_like(found.error), solution._y)
    indicators = [fd.Function(fd.FunctionSpace(solution.mesh, "DG", 0), name="indicators") for _ in layout.shapes]
    for goal, function in enumerate(indicators):
        function.dat.data_wo[:] = found.mix[layout.goal_of_entry == goal].max(axis=0) @ found.indicators
    named = indicators[0] if layout.names is None else dict(zip(layout.names, indicators, strict=True))
    return Estimate(layout.figure(found.signed_error), layout.figure(found.error), named)


def mark(indicators: fd.Function, theta: float = 0.6) -> fd.Function:
    """MARK by Dörfler's rule: 1 on a smallest set of cells that holds the share ``theta`` of the indicators."""
    if not 0 < theta <= 1:
        raise InputError(f"theta must be positive and at most 1, not {theta!r}")
    marked = fd.Function(indicators.function_space(), name="marked")
    marked.dat.data_wo[:] = marking.over_team(
        marked.comm, partial(marking.dorfler, theta=theta), indicators.dat.data_ro
    )
    return marked


def refine(mesh: Mesh, marked: fd.Function | None = None) -> Mesh:
    """REFINE: halve the edges of the marked cells, or of all. The new mesh is nested and keeps the markers."""
    nested = _nested(mesh, Spatial())
    if marked is None:
        return _tagged(nested.refine_uniformly())
    if marked.function_space().mesh().topology is not mesh.topology or marked.ufl_element().degree() != 0:
        raise InputError("marked must be a piecewise constant Function on this mesh, as mark() returns")
    return _tagged(nested.refine((np.asarray(marked.dat.data_ro) > 0) * nested.dimension))


def _tagged(nested: NestedMesh) -> Mesh:
    """The Firedrake mesh, which remembers how it was made so that bisection can carry on."""
    nested.mesh.mlsc_nested = nested
    return nested.mesh


def _nested(mesh: Mesh, settings: Spatial) -> NestedMesh:
    if hasattr(mesh, "mlsc_nested"):
        return mesh.mlsc_nested
    return nest(refinable(mesh), refinement=settings.refinement, hierarchy=settings.linear_solver == "multigrid")

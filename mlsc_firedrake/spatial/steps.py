"""The four steps of the adaptive loop as public functions, on Firedrake's own objects.

solution = solve(problem, y)
while (found := estimate(solution)).error > tolerance:
    solution = solve(problem, y, mesh=refine(solution.mesh, mark(found.indicators)))
"""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from ..errors import InputError
from ..problem import Problem
from ..result import by_goal
from ..settings import Settings, Spatial, preset
from . import marking
from .definiteness import first_discretisation
from .discretisation import Discretisation
from .estimators import ESTIMATORS
from .forms import checked_parameters, checked_point
from .meshes import NestedMesh, nest
from .model import Model


@dataclass(frozen=True)
class Solution:
    """``u`` lives on the sample's domain. ``mesh`` is the nominal, straight mesh, which is the one to refine."""

    u: Any
    mesh: Any
    value: Any  # of the goal
    iterations: int  # of the built-in linear solver; 1 for a direct solve
    _problem: Discretisation = field(repr=False)


@dataclass(frozen=True)
class Estimate:
    """``correction`` estimates exact - value with its sign, and ``error`` its size, both before calibration.

    ``indicators`` is a piecewise constant Function on the solution's ``mesh``. With named goals, each is a dict.
    """

    correction: Any
    error: Any
    indicators: Any


def solve(problem: Problem, y: ArrayLike, *, mesh: Any = None, method: str | Settings = "auto") -> Solution:
    """SOLVE the problem at ``y``, on ``mesh`` or else on its first mesh."""
    parameters, settings = checked_parameters(problem), preset(method, problem).spatial
    model = Model(problem, parameters, settings, fd.COMM_WORLD if mesh is None else mesh.comm, False)
    first_discretisation(model)
    nested = model.first if mesh is None else _nested(mesh, settings)
    model.set(checked_point(y, parameters))
    discretisation = Discretisation(model, nested, model.degree)
    discretisation.solve()
    iterations = discretisation.linear_solver.iterations if discretisation.is_factored else 0
    return Solution(
        discretisation.u, _tagged(nested), by_goal(model.names, discretisation.values()), iterations, discretisation
    )


def estimate(solution: Solution) -> Estimate:
    """ESTIMATE the error of the goal by the dual-weighted residual, with the estimator of the solution's method."""
    model = solution._problem.model
    found = ESTIMATORS[model.settings.estimator](solution._problem)()
    space = fd.FunctionSpace(solution.mesh, "DG", 0)
    indicators = [fd.Function(space, name="indicators") for _ in found.indicators]
    for function, row in zip(indicators, found.indicators, strict=True):
        function.dat.data_wo[:] = row
    named = indicators[0] if model.names is None else dict(zip(model.names, indicators, strict=True))
    return Estimate(by_goal(model.names, found.drift), by_goal(model.names, found.error), named)


def mark(indicators: Any, theta: float = 0.6) -> Any:
    """MARK by Dörfler's rule: 1 on a smallest set of cells that holds the share ``theta`` of the indicators."""
    if not 0 < theta <= 1:
        raise InputError(f"theta must be positive and at most 1, not {theta!r}")
    marked = fd.Function(indicators.function_space(), name="marked")
    marked.dat.data_wo[:] = marking.over_team(
        marked.comm, partial(marking.dorfler, theta=theta), indicators.dat.data_ro
    )
    return marked


def refine(mesh: Any, marked: Any = None) -> Any:
    """REFINE: halve the edges of the marked cells, or of all. The new mesh is nested and keeps the markers."""
    nested = _nested(mesh, Spatial(marking="uniform" if marked is None else "dorfler"))
    if marked is None:
        return _tagged(nested.refine_uniformly())
    if marked.function_space().mesh().topology is not mesh.topology or marked.ufl_element().degree() != 0:
        raise InputError("marked must be a piecewise constant Function on this mesh, as mark() returns")
    return _tagged(nested.refine((np.asarray(marked.dat.data_ro) > 0) * nested.dimension))


def _tagged(nested: NestedMesh) -> Any:
    """The Firedrake mesh, which remembers how it was made so that bisection can carry on."""
    nested.mesh.mlsc_nested = nested
    return nested.mesh


def _nested(mesh: Any, settings: Spatial) -> NestedMesh:
    if hasattr(mesh, "mlsc_nested"):
        return mesh.mlsc_nested
    hierarchy = settings.linear_solver == "multigrid"
    return nest(mesh, refinement=settings.refinement, hierarchy=hierarchy, uniform=settings.marking == "uniform")

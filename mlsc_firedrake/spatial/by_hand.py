"""The four steps of the adaptive loop as public functions, on Firedrake's own objects."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import partial

import firedrake as fd
import numpy as np
from numpy.typing import ArrayLike

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.analysis.start import nested_mesh
from mlsc_firedrake.backend.arrays import overwrite, read
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.layout import Figure
from mlsc_firedrake.core.numerics import dorfler
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.estimators.figures import of_figures
from mlsc_firedrake.estimators.marking import on_all_cells
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.meshes.first import refinable
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Settings, Spatial, preset
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.structure import first_discretisation

from .analysing import analyse_problem


@dataclass(frozen=True)
class Solution:
    """One solve on one mesh.

    Attributes:
        u: The solution, on the sample's domain.
        mesh: The nominal, straight mesh, which is the one to refine.
        value: The goal.
        iterations: Those of the built-in linear solver; 1 for a direct solve.
    """

    u: fd.Function
    mesh: Mesh
    value: Figure
    iterations: int
    _discretisation: Discretisation = field(repr=False)
    _quantity: Quantity = field(repr=False)


@dataclass(frozen=True)
class Estimate:
    """The error of a solution's goal, before calibration. With named goals, each attribute is a dict.

    Attributes:
        correction: The estimate of exact - value, with its sign.
        error: The estimate of its size.
        indicators: A piecewise constant Function on the solution's ``mesh``.
    """

    correction: Figure
    error: Figure
    indicators: fd.Function | dict[str, fd.Function]


def solve(problem: Problem, y: ArrayLike, *, mesh: Mesh | None = None, method: str | Settings = "auto") -> Solution:
    """SOLVE a stationary problem once.

    Args:
        problem: The problem.
        y: The values of its parameters.
        mesh: The mesh to solve on; by default, the problem's first mesh.
        method: A preset's name or a ``Settings``, whose spatial part counts.

    Example:
        >>> from mlsc_firedrake.problems.one_peak import OnePeak
        >>> coarse = solve(OnePeak(), [0, 0])
        >>> marked = mark(estimate(coarse).indicators)
        >>> fine = solve(OnePeak(), [0, 0], mesh=refine(coarse.mesh, marked))
        >>> estimate(fine).error < estimate(coarse).error
        True
    """
    parameters = checked_parameters(problem)
    settings = preset(method, problem).spatial
    analysis = analyse_problem(problem, parameters, settings, fd.COMM_WORLD if mesh is None else mesh.comm)
    start = analysis.start
    traits = first_discretisation(analysis.traits, start.mesh, start.degree).traits
    nested = start.mesh if mesh is None else _nested(mesh, settings)
    y = parameters.checked(y)
    discretisation = Discretisation(traits, nested, start.degree, y).at(y)
    discretisation.solve()
    goals = analysis.quantity.goals
    integrals = discretisation.operators.goals()
    goals.calibrate(discretisation.operators.forms, integrals, y)
    values = goals.derived(integrals, y)
    iterations = discretisation.jacobian.linear_solver.iterations
    return Solution(
        discretisation.u, _tagged(nested), goals.layout.figure(values), iterations, discretisation, analysis.quantity
    )


def estimate(solution: Solution) -> Estimate:
    """ESTIMATE the error of the goal by the dual-weighted residual.

    Args:
        solution: What ``solve`` has returned. Its method chooses the estimator.
    """
    quantity = solution._quantity
    discretisation = solution._discretisation
    layout = quantity.goals.layout
    of_integrals = quantity.estimator(quantity, discretisation)()
    figures = of_figures(quantity.goals, of_integrals, np.ones_like(of_integrals.error), discretisation.operators.y)
    by_group = figures.indicators + figures.outlook[:, 0] if len(figures.outlook) else figures.indicators
    indicators = []
    for goal in range(len(layout.shapes)):
        function = fd.Function(fd.FunctionSpace(solution.mesh, "DG", 0), name="indicators")
        overwrite(function)[:] = figures.sensitivity[layout.goal_of_entry == goal].max(axis=0) @ by_group
        indicators.append(function)
    by_name = indicators[0] if layout.names is None else dict(zip(layout.names, indicators, strict=True))
    return Estimate(layout.figure(figures.signed_error), layout.figure(figures.error), by_name)


def mark(indicators: fd.Function, theta: float = 0.6) -> fd.Function:
    """MARK by Dörfler's rule, and return a Function that is 1 on the marked cells.

    Args:
        indicators: A piecewise constant Function.
        theta: The share of the indicators' sum that the fewest possible cells must hold.
    """
    if not 0 < theta <= 1:
        raise InputError(f"theta must be positive and at most 1, not {theta!r}")
    marked = fd.Function(indicators.function_space(), name="marked")
    overwrite(marked)[:] = on_all_cells(marked.comm, partial(dorfler, theta=theta), read(indicators))
    return marked


def refine(mesh: Mesh, marked: fd.Function | None = None) -> Mesh:
    """REFINE by halving edges. The new mesh is nested, and keeps the markers.

    Args:
        mesh: A solution's ``mesh``, or any other.
        marked: What ``mark`` has returned for that mesh; by default, all cells are refined.
    """
    nested = _nested(mesh, Spatial())
    if marked is None:
        return _tagged(nested.refine_uniformly())
    if marked.function_space().mesh().topology is not mesh.topology or marked.ufl_element().degree() != 0:
        raise InputError("marked must be a piecewise constant Function on this mesh, as mark() returns")
    counts = (np.asarray(read(marked)) > 0) * nested.dimension
    return _tagged(nested.refine(counts))


def _tagged(nested: NestedMesh) -> Mesh:
    """Return the Firedrake mesh, which remembers how it was made so that bisection can carry on."""
    nested.mesh.mlsc_nested = nested
    return nested.mesh


def _nested(mesh: Mesh, settings: Spatial) -> NestedMesh:
    return getattr(mesh, "mlsc_nested", None) or nested_mesh(refinable(mesh), settings)

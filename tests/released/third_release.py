"""A program that uses the names that the third release added. It must run unchanged in every later release.

Given a directory, it also leaves one store of each new kind there, with the figures that `load` must find in them:
third/ was written so, by commit 9a656fa.
"""

import json
import math
import sys
from pathlib import Path

STORES = Path(sys.argv.pop())

from irksome import Dt  # noqa: E402, I001

import chaospy as cp  # noqa: E402
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402

import mlsc_firedrake as mlsc  # noqa: E402
from mlsc_firedrake.settings import Spatial  # noqa: E402

EXACT = math.log(2) / 12
TIMES = np.array([0.05, 0.1])
RATES = np.pi**2 * TIMES
COOLED = 2 / np.pi * (np.exp(-RATES) - np.exp(-2 * RATES)) / RATES
STEPS = [2**k for k in range(1, 14)]


class Wire(mlsc.Problem):
    distribution = {"k": cp.Uniform(1, 2)}

    def mesh(self, comm):
        return fd.UnitIntervalMesh(4, comm=comm)

    def residual(self, u, v, y):
        return (y["k"] * u.dx(0) * v.dx(0) - v) * fd.dx

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y):
        return u * fd.dx


class Support(Wire):
    def goal(self, u, y):
        return y["k"] * mlsc.reaction(u, 1, 1)


class Obstacle(Wire):
    """The ceiling is never reached."""

    solver_parameters = {"ksp_type": "preonly", "pc_type": "lu"}
    appctx = {"word": "unused"}

    def bounds(self, V, y):
        return None, fd.Constant(1)

    def nullspace(self, V):
        return None

    def near_nullspace(self, V):
        return None


class Cooling(mlsc.Transient):
    distribution = cp.Uniform(1, 2)
    times = TIMES.tolist()

    def mesh(self, comm):
        return fd.UnitIntervalMesh(4, comm=comm)

    def initial_value(self, V, y):
        return fd.sin(np.pi * fd.SpatialCoordinate(V.mesh())[0])

    def residual(self, u, v, y, t):
        return (Dt(u) * v + y[0] * u.dx(0) * v.dx(0)) * fd.dx

    def boundary_conditions(self, V, y, t):
        return [fd.DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y, t):
        return {"heat": u * fd.dx, "lost": mlsc.over_time(np.pi**2 * y[0] * u * fd.dx)}


class String(mlsc.Eigenproblem):
    distribution = cp.Uniform(1, 2)
    count = 2

    def mesh(self, comm):
        return fd.UnitIntervalMesh(4, comm=comm)

    def stiffness(self, u, v, y):
        return y[0] * u.dx(0) * v.dx(0) * fd.dx

    def mass(self, u, v, y):
        return u * v * fd.dx

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V, 0, "on_boundary")]


def euler(y, steps):
    return (1 + y[0] / steps) ** steps


def run(kind):
    """Returns the result in the store of this kind, and the true mean."""
    store = STORES / kind
    if kind == "transient":
        return mlsc.solve(Cooling(), tolerance=1e-3, store=store), {"heat": COOLED, "lost": 2 / np.pi - COOLED}
    if kind == "eigen":
        return mlsc.solve(String(), tolerance=1e-3, store=store), 1.5 * np.pi**2 * np.array([1, 4])
    if kind == "levels":
        result = mlsc.collocate(euler, cp.Uniform(1, 2), levels=STEPS, costs=STEPS, tolerance=2e-2, store=store)
        return result, math.e**2 - math.e
    if kind == "function":
        return mlsc.collocate(lambda y: y[0] ** 2, cp.Uniform(0, 1), tolerance=1e-6, store=store), 1 / 3
    if kind == "plain":
        return mlsc.solve(Wire(), tolerance=1e-4, method="plain", store=store), EXACT
    return mlsc.solve(Wire(), tolerance=1e-4, store=store), EXACT


KINDS = ["auto", "transient", "eigen", "levels", "function", "plain"]


def stores():
    for kind in KINDS:
        result, exact = run(kind)
        assert result.converged, kind
        for name in result.goals or [None]:
            mean, true, tolerance = (x[name] if name else x for x in (result.mean, exact, result.tolerance))
            assert np.all(np.abs(mean - true) <= tolerance), kind
    mlsc.solve_field(Wire(), relative_tolerance=0.05, store=STORES / "field")
    (STORES / "figures.json").write_text(json.dumps({kind: figures(STORES / kind) for kind in [*KINDS, "field"]}))


def figures(directory):
    result = mlsc.load(directory)
    names = (
        "mean error_estimate tolerance spatial_error stochastic_error converged stop_reason solves seconds variance "
        "variance_error notes goals control parameter_names surrogate_error parameter_levels history provenance"
    )
    found = {name: getattr(result, name) for name in names.split()}
    found["levels"] = [
        [v.spatial_tolerance, v.stochastic_tolerance, v.points, v.contribution, v.dofs, v.rule] for v in result.levels
    ]
    if directory.name != "field":
        found |= {"median": result.quantile(0.5), "groups": result.sobol_groups, "at": result.surrogate([1.0])}
    return json.loads(json.dumps(found, default=np.ndarray.tolist))


def inputs():
    assert abs(mlsc.solve(Support(), tolerance=1e-4).mean + 0.75) < 1e-4
    bounded = mlsc.solve(Obstacle(), tolerance=1e-4)
    assert abs(bounded.mean - EXACT) < 1e-4 and bounded.provenance["road"] == "plain"
    assert bounded.provenance["solver_levels"] and 0 < bounded.provenance["constants"]["unchecked"] < 1
    sample = mlsc.solve_sample(Wire(), [2], tolerance=1e-6, method=mlsc.Settings(spatial=Spatial(road="adaptive")))
    assert abs(sample.value - 1 / 24) < 1e-6
    rare = mlsc.collocate(lambda y: y[0], cp.Normal(), above=2.5, relative_tolerance=0.2)
    assert abs(rare.mean / 0.00621 - 1) < 0.2 and rare.provenance["failure"]["shares"]


if __name__ == "__main__":
    for part in (stores, inputs):
        part()

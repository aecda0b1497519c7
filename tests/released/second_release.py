"""A program that uses every name that the second release added. It must run unchanged in every later release.

Given a directory, it also leaves one store of each new kind there, with the figures that `load` must find in them:
format2/ was written so, by commit 3e16782.
"""

import json
import math
import subprocess
import sys
from pathlib import Path

STORES = Path(sys.argv.pop())

import chaospy as cp  # noqa: E402
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402
from scipy import stats  # noqa: E402

import mlsc_firedrake as mlsc  # noqa: E402
from mlsc_firedrake.settings import QuasiMonteCarlo  # noqa: E402

EXACT = math.log(2) / 12
PLACES = np.array([0.25, 0.5, 0.75])
SQUARE = (
    '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n2\n1 1 "ends"\n2 2 "plate"\n$EndPhysicalNames\n'
    "$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"
    "$Elements\n4\n1 1 2 1 1 1 4\n2 1 2 1 2 2 3\n3 2 2 2 1 1 2 3\n4 2 2 2 1 1 3 4\n$EndElements\n"
)


class Wire(mlsc.Problem):
    distribution = {"k": stats.uniform(1, 1), "f": cp.LogNormal(-0.005, 0.1), "scale": 1.0}

    def mesh(self, comm):
        return fd.UnitIntervalMesh(3, comm=comm)

    def residual(self, u, v, y):
        return (y["k"] * u.dx(0) * v.dx(0) - y["f"] * y["scale"] * v) * fd.dx

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y):
        return u * fd.dx


class Sensors(Wire):
    def goal(self, u, y):
        return {"curve": [mlsc.at(u, (x,)) for x in PLACES], "heat": u * fd.dx}

    def derived_goals(self, goals, y):
        return {"curve": goals["curve"], "load": 12 * y["k"] * goals["heat"]}


class Load(Wire):
    def derived_goals(self, goals, y):
        return 12 * y["k"] * goals


def stores():
    limits = {"max_seconds": 600, "max_dofs": 10_000, "max_points": 50_000, "degree": 4, "seed": 1}
    sobol = mlsc.Settings(budget=QuasiMonteCarlo(seed=2, deviations=3, K=None))
    runs = {
        "auto": mlsc.solve(Wire(), tolerance=1e-4, store=STORES / "auto"),
        "sensors": mlsc.solve(Sensors(), tolerance={"curve": 1e-4, "load": 1e-3}, store=STORES / "sensors", **limits),
        "variance": mlsc.solve(Load(), relative_tolerance=1e-2, control="variance", store=STORES / "variance"),
        "mlqmc": mlsc.solve(Wire(), tolerance=3e-3, method=sobol, store=STORES / "mlqmc"),
        "probability": mlsc.solve_probability(
            Load(), above=math.exp(0.245), relative_tolerance=0.2, store=STORES / "probability", ranks_per_sample=1
        ),
    }
    assert all(result.converged and isinstance(result.notes, list) for result in runs.values())
    assert abs(runs["auto"].mean - EXACT) < 1e-4 and abs(runs["mlqmc"].mean - EXACT) < 3e-3
    assert np.allclose(runs["sensors"].mean["curve"], 6 * EXACT * PLACES * (1 - PLACES), rtol=0, atol=1e-4)
    assert abs(runs["variance"].variance - math.expm1(0.01)) < 1e-4 and runs["variance"].variance_error < 1.1e-4
    assert abs(runs["probability"].mean / stats.norm.sf(2.5) - 1) < 0.2
    assert runs["auto"].levels[0].rule == "sparse grid" and "quasi-Monte Carlo" in runs["mlqmc"].levels[0].rule
    mlsc.output.plot_curve(runs["sensors"], Figure().subplots(), goal="curve")
    laws = [stats.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]]), stats.binom(3, 0.5)]
    dependent = mlsc.collocate(lambda y: y[0] * y[1] + y[2], laws, tolerance=1e-6, max_points=5000, seed=3)
    assert abs(dependent.mean - 2) < 1e-6 and dependent.sobol_first is None
    dependent.save(STORES / "dependent")
    mlsc.solve_field(Wire(), relative_tolerance=0.05, store=STORES / "field", **limits)
    kinds = [*runs, "dependent", "field"]
    (STORES / "figures.json").write_text(json.dumps({name: figures(STORES / name) for name in kinds}))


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
    if directory.name not in ("probability", "field"):
        found |= {"median": result.quantile(0.5), "sobol": result.sobol_total, "draws": result.sample(3, seed=1)}
    if directory.name not in ("probability", "field", "dependent"):
        found["at"] = result.surrogate([1.2, 0.9, 1.0])
    return json.loads(json.dumps(found, default=np.ndarray.tolist))


def inputs():
    (STORES / "square.msh").write_text(SQUARE)
    part = mlsc.MeshFile(STORES / "square.msh")
    field = mlsc.KarhunenLoeve(2, box=[(0, 1), (0, 1)], correlation_length=[1, 2], covariance="matern", smoothness=1.5)

    class Plate(mlsc.Problem):
        distribution = field.distribution

        def mesh(self, comm):
            return part.mesh(comm)

        def residual(self, u, v, y):
            load = 1 + field.field(fd.SpatialCoordinate(u.ufl_function_space().mesh()), y)
            return (fd.inner(fd.grad(u), fd.grad(v)) - load * v) * fd.dx(part["plate"])

        def boundary_conditions(self, V, y):
            return [fd.DirichletBC(V, 0, part["ends"])]

        def goal(self, u, y):
            return u * fd.dx

    result = mlsc.solve(Plate(), tolerance=1e-3)
    assert abs(result.mean - 1 / 12) < 1e-3 and result.notes
    sample = mlsc.solve_sample(Wire(), {"k": 2, "f": 1, "scale": 1}, tolerance=1e-6, max_dofs=1000, degree=3)
    assert abs(sample.value - 1 / 24) < 1e-6


def command():
    def run(words):
        start = [sys.executable, "-m", "mlsc_firedrake", "run", "darcy", "--set", "terms=2", "--json", "--quiet"]
        return json.loads(subprocess.check_output([*start, *words.split()], text=True))

    assert run("--relative-tolerance 0.3 --control variance --method mlqmc --seed 1 --max-points 9999")["converged"]
    assert 0 < run("--above 1.5 --relative-tolerance 0.3 --degree 3 --max-dofs 99999 --max-seconds 600")["mean"] < 1


if __name__ == "__main__":
    for part in (stores, inputs, command):
        part()

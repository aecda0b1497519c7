"""A program that uses every name of the first release's reference. It must run unchanged in every later release.

Given a directory, it also leaves one store of each kind there, with the figures that `load` must find in them:
format1/ was written so, by commit c6f285b.
"""

import json
import math
import subprocess
import sys
from dataclasses import replace as changed
from pathlib import Path

STORES = Path(sys.argv.pop())

import chaospy as cp  # noqa: E402
import firedrake as fd  # noqa: E402
import numpy as np  # noqa: E402
from matplotlib.figure import Figure  # noqa: E402

import mlsc_firedrake as mlsc  # noqa: E402
from mlsc_firedrake.settings import APriori, Balanced, FixedGrid, Limits, MonteCarlo, Spatial, preset  # noqa: E402

EXACT = math.log(2) / 12


class Wire(mlsc.Problem):
    distribution = cp.J(cp.Uniform(1, 2), cp.LogNormal(-0.005, 0.1))
    parameter_names = ["k", "f"]
    default_tolerance = 1e-4
    presets = {"low": mlsc.Settings(spatial=Spatial(degree=3))}
    solver_parameters = None

    def mesh(self, comm):
        return fd.UnitIntervalMesh(3, comm=comm)

    def function_space(self, mesh, degree):
        return fd.FunctionSpace(mesh, "CG", degree)

    def deformation(self, x, y):
        return x

    def initial_guess(self, V, y):
        return fd.Constant(0)

    def residual(self, u, v, y):
        return (y[0] * u.dx(0) * v.dx(0) - y[1] * v) * fd.dx

    def boundary_conditions(self, V, y):
        return [fd.DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y):
        return u * fd.dx


class Named(Wire):
    def goal(self, u, y):
        return {"heat": u * fd.dx, "energy": u.dx(0) ** 2 * fd.dx}


def stores():
    single_level = changed(preset("paper"), budget=APriori(K=0), limits=Limits(max_seconds=600))
    runs = {
        "auto": (Wire(), 1e-4, "auto"),
        "named": (Named(), {"heat": 1e-4, "energy": 1e-3}, "low"),
        "paper": (Wire(), 2e-3, single_level),
        "mlmc": (Wire(), 1e-2, mlsc.Settings(budget=MonteCarlo(seed=0, deviations=3, K=None))),
        "fixed": (Wire(), 1e-3, mlsc.Settings(budget=FixedGrid(level=2, kind="tensor"))),
        "stopped": (Wire(), 1e-9, mlsc.Settings(limits=Limits(max_points=8, max_dofs=1000))),
    }
    results = {name: mlsc.solve(p, tolerance=t, method=m, store=STORES / name) for name, (p, t, m) in runs.items()}
    assert all(abs(results[name].mean - EXACT) < runs[name][1] for name in ("auto", "paper", "mlmc", "fixed"))
    assert not results["stopped"].converged
    law = cp.J(cp.Beta(2, 3), cp.Gamma(2))
    results["function"] = mlsc.collocate(
        lambda y: y[0] * y[1], law, relative_tolerance=1e-4, parameter_names=["a", "b"]
    )
    results["function"].save(STORES / "function")
    field = mlsc.solve_field(Wire(), tolerance=1e-2, method="auto", store=STORES / "field", comm=fd.COMM_WORLD)
    assert abs(fd.assemble(field.mean * fd.dx) - EXACT) < 1e-2
    assert all(isinstance(f, fd.Function) for f in (field.variance, field.surrogate([1.5, 1.0])))
    (STORES / "figures.json").write_text(json.dumps({name: figures(STORES / name) for name in [*results, "field"]}))


def figures(directory):
    result = mlsc.load(directory)
    names = "mean error_estimate tolerance spatial_error stochastic_error converged stop_reason solves seconds variance"
    found = {name: getattr(result, name) for name in [*names.split(), "goals", "control", "parameter_names"]}
    found |= {name: getattr(result, name) for name in ("surrogate_error", "parameter_levels", "history", "provenance")}
    found["levels"] = [
        [v.spatial_tolerance, v.stochastic_tolerance, v.points, v.contribution, v.dofs] for v in result.levels
    ]
    if directory.name not in ("mlmc", "field"):
        found |= {"at": result.surrogate([0.9, 1.2]), "median": result.quantile(0.5), "sobol": result.sobol_total}
    return json.loads(json.dumps(found, default=np.ndarray.tolist))


def statistics_and_plots():
    settings = mlsc.Settings(
        spatial=Spatial(
            degree=2, estimator="enriched", marking="dorfler", theta=0.6, refinement="firedrake",
            linear_solver="direct", keep_meshes=True, first_refinements=1,
        ),
        budget=Balanced(K=None, seed=1),
    )  # fmt: skip
    result = mlsc.solve(Wire(), relative_tolerance=1e-3, control="l2", method=settings, comm=None, ranks_per_sample=1)
    assert isinstance(result, mlsc.Result) and result.surrogate(np.ones((2, 5))).shape == (5,)
    assert abs(result.exceedance(result.quantile(0.8)) - 0.2) < 1e-3 and len(result.sample(10, seed=3)) == 10
    assert result.sobol_first[0] > result.sobol_first[1] and result.to_chaospy(normal_scores=True).size == 1
    sample = mlsc.solve_sample(Wire(), [2, 1], tolerance=1e-6, method="auto", comm=None)
    assert sample.converged and abs(sample.value - 1 / 24) < 1e-6 and sample.stop_reason
    last = sample.history[-1]
    assert (last.dofs, last.value, last.error_estimate) == (sample.dofs, sample.value, sample.error_estimate)
    for plot in ("budget", "convergence", "density", "sobol"):
        getattr(mlsc.output, f"plot_{plot}")(result, Figure().subplots(), goal=None)
    mlsc.output.plot_parameter_levels(result, Figure().subplots())
    mlsc.output.plot_solution(sample.solution, Figure().subplots(), label="u")
    mlsc.output.write_report(result, STORES / "report.html", problem=Wire(), method="auto")


def steps_and_errors():
    solution = mlsc.spatial.solve(Wire(), [1, 1], mesh=None, method="paper")
    found = mlsc.spatial.estimate(solution)
    assert found.error > 0 and abs(solution.value + found.correction - 1 / 12) < 1e-9 and solution.iterations == 1
    finer = mlsc.spatial.refine(solution.mesh, mlsc.spatial.mark(found.indicators, theta=0.6))
    assert mlsc.spatial.solve(Wire(), [1, 1], mesh=finer, method="paper").value > solution.value
    expansion = mlsc.KarhunenLoeve(3, box=[(0, 1)], correlation_length=1, deviation=2)
    assert len(expansion.distribution) == len(expansion.eigenvalues) == 3 and 0.9 < expansion.captured_variance < 1
    field = expansion.field(fd.SpatialCoordinate(finer), [fd.Constant(1), fd.Constant(0), fd.Constant(0)])
    assert abs(fd.assemble(field**2 * fd.dx) - expansion.eigenvalues[0]) < 1e-3
    assert all(issubclass(getattr(mlsc, n), BaseException) for n in ("InputError", "StoreError", "Interrupted"))
    try:
        mlsc.collocate(lambda y: math.nan, cp.Uniform(), tolerance=1)
    except mlsc.SampleError as error:
        assert (error.y, error.level) == ((0.5,), 0)


def command():
    def run(words):
        return subprocess.check_output([sys.executable, "-m", "mlsc_firedrake", *words.split()], text=True)

    assert "two-hole" in run("list")
    assert json.loads(run("run darcy --set terms=2 --tolerance 1e-2 --method auto --json"))["converged"]
    assert run("sample darcy --set terms=2 --y 0 0 --tolerance 1e-2")


if __name__ == "__main__":
    for part in (stores, statistics_and_plots, steps_and_errors, command):
        part()

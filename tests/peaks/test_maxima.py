"""The largest value in space and in time, against closed forms; and what is said of one that is infinite."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, cos, ds, dx, exp, grad, inner, pi, sin, sqrt
from helpers import ROOT, Loaded, answer, assert_right, position, variant
from irksome import Dt
from scipy import integrate, stats

import mlsc_firedrake as mlsc
from benchmarks.cases.decisions import Kirsch
from mlsc_firedrake.output import write_report
from mlsc_firedrake.solvers.linear import choice

both_solvers = pytest.mark.parametrize("method", ["auto", "plain"])


def slope(u):
    return sqrt(inner(grad(u), grad(u)))


class Ramp(Loaded):
    """-u'' = y x, so u = y (x - x³) / 6. It peaks at 1 / √3, where no mesh has a node, and is steepest at 1."""

    def load(self, u, y):
        return y[0] * position(u)[0]

    def goal(self, u, y):
        return {"height": mlsc.maximum(u), "slope": mlsc.maximum(slope(u)), "least slope": -mlsc.maximum(-u.dx(0))}


@pytest.mark.fast
@both_solvers
def test_maxima_and_a_minimum(method):
    result = mlsc.solve(Ramp(), relative_tolerance=1e-4, method=method)
    assert result.converged
    assert result.mean == pytest.approx({"height": 2 / 9 / 3**0.5, "slope": 2 / 3, "least slope": -2 / 3}, rel=1e-4)


class Harmonic(mlsc.Problem):
    """u = cos(2 (x1 - y)) exp(2 x2), whose peak of e² wanders along the upper side."""

    distribution = stats.uniform(0.3, 0.4)

    def mesh(self, comm):
        return fd.UnitSquareMesh(3, 3, comm=comm)

    def residual(self, u, v, y):
        return inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V, y):
        x = fd.SpatialCoordinate(V.mesh())
        return [DirichletBC(V, cos(2 * (x[0] - y[0])) * exp(2 * x[1]), "on_boundary")]

    def goal(self, u, y):
        x = position(u)
        outflow = inner(grad(u), fd.FacetNormal(u.function_space().mesh()))
        lower_half = mlsc.maximum(u, where=x[1] < 0.5)
        return [mlsc.maximum(u), mlsc.maximum(u, ds(3)) + lower_half, mlsc.maximum(outflow, ds(4))]


HARMONIC = [math.e**2, 1 + math.e, 2 * math.e**2]


@both_solvers
def test_sides_regions_normals_and_sums(method):
    assert_right(mlsc.solve(Harmonic(), relative_tolerance=3e-3, method=method), HARMONIC)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_ranks_that_share_a_mesh_find_its_peak(method):
    options = ["--relative-tolerance", "3e-3", "--method", method, "--ranks-per-sample", 2]
    result = answer("run", f"{ROOT}/tests/peaks/test_maxima.py:Harmonic", *options, ranks=2)
    assert result["mean"] == pytest.approx(HARMONIC, abs=3e-3 * HARMONIC[2])


@both_solvers
def test_a_peak_inside_a_cube(method):
    """u = y x1 (1 - x1²) sin(π x2) x3 (1 - x3)."""

    def load(self, u, y):
        x = position(u)
        return -y[0] * fd.div(grad(x[0] * (1 - x[0] ** 2) * sin(pi * x[1]) * x[2] * (1 - x[2])))

    def goal(self, u, y):
        return mlsc.maximum(u)

    cube = variant(Loaded, load=load, goal=goal, mesh=lambda self, comm: fd.UnitCubeMesh(2, 2, 2, comm=comm))
    assert_right(mlsc.solve(cube, relative_tolerance=0.02, method=method), 1 / 27**0.5)


def test_a_thin_layer_overtakes_what_the_first_mesh_shows():
    """u = x + y w exp(-(1 - x) / w), with the slope 1 + y in a layer of width w = 0.001."""

    class Skin(Loaded):
        def residual(self, u, v, y):
            return (1e-6 * inner(grad(u), grad(v)) + (u - position(u)[0]) * v) * dx

        def boundary_conditions(self, V, y):
            return [DirichletBC(V, 0, 1), DirichletBC(V, 1 + 1e-3 * y[0], 2)]

        def goal(self, u, y):
            return mlsc.maximum(u.dx(0))

    assert_right(mlsc.solve(Skin(), relative_tolerance=2e-3), 3)


@pytest.mark.parametrize("is_derived", [True, False])
def test_a_narrow_source_far_from_the_first_peak(is_derived):
    """u = -y ln(r² + ε²) / 2. Without its source, the solution peaks on the boundary, where the dual is zero."""

    def exact(mesh, y):
        x = fd.SpatialCoordinate(mesh)
        return -y[0] * fd.ln((x[0] - 0.4) ** 2 + (x[1] - 0.45) ** 2 + 1e-8) / 2

    class Spot(Loaded):
        mesh = Harmonic.mesh

        def load(self, u, y):
            solution = exact(u.function_space().mesh(), y)
            square = (position(u)[0] - 0.4) ** 2 + (position(u)[1] - 0.45) ** 2 + 1e-8
            return -fd.div(grad(solution)) if is_derived else 2e-8 * y[0] / square**2

        def boundary_conditions(self, V, y):
            return [DirichletBC(V, exact(V.mesh(), y), "on_boundary")]

        def goal(self, u, y):
            return mlsc.maximum(u)

    assert_right(mlsc.solve(Spot(), relative_tolerance=0.02), math.log(1e8))


def test_a_window_in_time():
    def windowed(goal):
        return variant(Flash, goal=lambda self, u, y, t: mlsc.maximum_over_time(goal(u, t)))

    with pytest.raises(mlsc.InputError, match="conditional"):
        mlsc.solve(windowed(lambda u, t: mlsc.maximum(u, where=t > 0.6)), tolerance=1e-3)
    late = mlsc.solve(windowed(lambda u, t: mlsc.maximum(fd.conditional(t > 0.6, u, 0))), tolerance=1e-3)
    assert_right(late, (math.exp(-1.2) - math.exp(-2.4)) / 2)


def test_the_stress_around_a_hole():
    """Its peak changes places, so the run goes to sampling before a sparse grid has cost much."""
    result = mlsc.solve(Kirsch(), relative_tolerance=5e-3)
    assert_right(result, Kirsch.MEAN)
    assert result.solves < 1.3 * sum(level.points for level in result.levels)


@pytest.mark.parametrize("stresses", [(100, 80), (70, 110), (90, 91)])
@pytest.mark.parametrize("tolerance", [10, 0.3, 0.01])
def test_the_estimate_of_a_largest_stress_holds_after_few_steps(stresses, tolerance):
    a, b = stresses
    sample = mlsc.solve_sample(Kirsch(), [a, b, 210e3], tolerance=tolerance)
    assert sample.converged and len(sample.history) <= 6
    assert abs(sample.value - (a + b + 2 * abs(a - b))) <= sample.error_estimate


def test_what_an_iteration_leaves_makes_no_peak(monkeypatch):
    """u = 300 + y sin(2 x1 + x2). The jump to its boundary values dwarfs all else in the iteration's residual."""

    class Warm(Loaded):
        def mesh(self, comm):
            return fd.UnitCubeMesh(3, 3, 3, comm=comm)

        def load(self, u, y):
            x = position(u)
            return 5 * y[0] * sin(2 * x[0] + x[1])

        def boundary_conditions(self, V, y):
            x = fd.SpatialCoordinate(V.mesh())
            return [DirichletBC(V, 300 + y[0] * sin(2 * x[0] + x[1]), "on_boundary")]

        def goal(self, u, y):
            return mlsc.maximum(-u.dx(0))

    monkeypatch.setitem(choice.CYCLE_FROM, 3, 0)
    sample = mlsc.solve_sample(Warm(), [1.0], tolerance=0.01, max_dofs=50_000)
    assert sample.converged
    assert abs(sample.value + 2 * math.cos(3)) <= sample.error_estimate


def test_a_hidden_layer_that_is_the_peak_for_few_inputs():
    """The slope is 1, and y in a layer that the first mesh misses. That is the larger for a twentieth of the inputs."""

    class Skin(Loaded):
        distribution = stats.uniform(0.05, 1)

        def residual(self, u, v, y):
            return (1e-6 * (inner(grad(u), grad(v)) + v) + (u - position(u)[0] ** 2 / 2) * v) * dx

        def boundary_conditions(self, V, y):
            return [DirichletBC(V, 1e-3 * y[0], 1), DirichletBC(V, 0.5, 2)]

        def goal(self, u, y):
            return mlsc.maximum(abs(u.dx(0)))

    assert_right(mlsc.solve(Skin(), tolerance=4e-4), 1 + 0.05**2 / 2)


@pytest.mark.parametrize("share, is_fitted", [(0.1, True), (0.03, False)])
def test_the_quantile_of_the_highest_of_many_peaks(share, is_fitted):
    """Each of eight cells has u = y_n sin²(8 π x). A fit averages over the kinks if the tolerance allows that."""

    class Comb(Loaded):
        distribution = [stats.norm(1, 0.05)] * 8

        def mesh(self, comm):
            return fd.UnitIntervalMesh(8, comm=comm)

        def load(self, u, y):
            x = position(u)[0]
            height = sum(fd.conditional(abs(8 * x - n - 0.5) < 0.5, y[n], 0) for n in range(8))
            return -128 * pi**2 * height * cos(16 * pi * x)

        def goal(self, u, y):
            return mlsc.maximum(u)

    result = mlsc.solve_quantile(Comb(), 0.99, relative_tolerance=share)
    assert result.converged and (result.levels[0].rule == "quasi-Monte Carlo") == is_fitted
    assert result.value == pytest.approx(1 + 0.05 * stats.norm.ppf(0.99 ** (1 / 8)), rel=share)


class Slit(mlsc.Problem):
    """u = y √r cos(angle / 2) about the middle of the lower side, where the boundary's condition changes."""

    distribution = stats.uniform(1, 2)

    def mesh(self, comm):
        return fd.RectangleMesh(4, 2, 1, 1, originX=-1, comm=comm)

    def residual(self, u, v, y):
        return inner(grad(u), grad(v)) * dx

    def boundary_conditions(self, V, y):
        x = fd.SpatialCoordinate(V.mesh())
        return [DirichletBC(V, y[0] * sqrt((sqrt(inner(x, x)) + x[0]) / 2), "on_boundary")]

    def goal(self, u, y):
        return mlsc.maximum(slope(u))


@both_solvers
def test_an_infinite_maximum_is_named_with_its_exponent(method):
    result = mlsc.solve(Slit(), relative_tolerance=0.02, method=method)
    assert not result.converged
    assert all(words in result.stop_reason for words in ("infinite at", "r^-0.50", "Round", "where=", "average"))


def test_so_is_a_sensor_on_that_point():
    result = mlsc.solve(variant(Slit, goal=lambda self, u, y: mlsc.at(slope(u), (0, 0))), relative_tolerance=0.02)
    assert not result.converged and "infinite at (0, 0)" in result.stop_reason


def test_the_singular_point_can_be_left_out():
    def goal(self, u, y):
        return mlsc.maximum(slope(u), where=inner(position(u), position(u)) > 0.3**2)

    assert_right(mlsc.solve(variant(Slit, goal=goal), relative_tolerance=5e-3), 1 / 0.3**0.5)


class Flash(mlsc.Transient):
    """u = t exp(-y t) sin(π x), which peaks at t = 1 / y with 1 / (e y)."""

    distribution = stats.uniform(2, 2)
    times = 1.0

    def mesh(self, comm):
        return fd.UnitIntervalMesh(3, comm=comm)

    def residual(self, u, v, y, t):
        source = exp(-y[0] * t) * cos(pi * (position(u)[0] - 0.5))
        return ((Dt(u) - source) * v + y[0] / pi**2 * inner(grad(u), grad(v))) * dx

    def boundary_conditions(self, V, y, t):
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y, t):
        return [mlsc.maximum_over_time(mlsc.maximum(u)), mlsc.maximum_over_time(u * dx), mlsc.maximum(u)]


@both_solvers
def test_peaks_between_the_steps(method):
    ever = math.log(2) / 2 / math.e
    last = integrate.quad(lambda y: math.exp(-y), 2, 4)[0] / 2
    assert_right(mlsc.solve(Flash(), relative_tolerance=2e-3, method=method), [ever, ever * 2 / math.pi, last])


def test_a_probability_and_a_quantile_of_a_maximum():
    steepest = variant(Ramp, goal=lambda self, u, y: mlsc.maximum(slope(u)))
    assert_right(mlsc.solve_probability(steepest, above=0.98, relative_tolerance=0.05), 0.03)
    result = mlsc.solve_quantile(steepest, 0.99, relative_tolerance=1e-3)
    assert result.converged and result.value == pytest.approx(2.98 / 3, rel=1e-3)


def test_a_store_resumes_and_tells_regions_apart(tmp_path):
    def left_of(end):
        return variant(Ramp, goal=lambda self, u, y: mlsc.maximum(u, where=position(u)[0] < end))

    assert_right(mlsc.solve(left_of(0.5), tolerance=1e-5, store=tmp_path), 0.125)
    assert mlsc.solve(left_of(0.5), tolerance=1e-5, store=tmp_path).solves == 0
    assert_right(mlsc.solve(left_of(0.5), tolerance=1e-7, store=tmp_path), 0.125)
    assert_right(mlsc.solve(left_of(0.4), tolerance=1e-5, store=tmp_path), 0.112)


@both_solvers
def test_the_report_draws_the_expression(method, tmp_path):
    problem = variant(Ramp, goal=lambda self, u, y: [mlsc.maximum(slope(u)), mlsc.at(u, 0.3)])
    result = mlsc.solve(problem, relative_tolerance=1e-3, method=method)
    write_report(result, tmp_path / "report.html", problem=problem, method=method)
    assert "under maximum(), with its peak of 0.96" in (tmp_path / "report.html").read_text()


@pytest.mark.fast
@pytest.mark.parametrize(
    ("goal", "words"),
    [
        (lambda u: mlsc.maximum(grad(u)), "scalar"),
        (lambda u: mlsc.maximum(u * dx), "scalar"),
        (lambda u: mlsc.maximum(u, where=position(u)[0] < -1), "no point"),
        (lambda u: mlsc.maximum(u, where=u > 0.1), "not on the solution"),
        (lambda u: mlsc.maximum(u, where=True), "UFL condition"),
        (lambda u: mlsc.maximum(u, ds(7)), "7"),
        (lambda u: mlsc.maximum_over_time(u * dx), "Transient"),
    ],
)
def test_a_maximum_without_a_meaning_is_refused(goal, words):
    with pytest.raises(mlsc.InputError, match=words):
        mlsc.solve(variant(Ramp, goal=lambda self, u, y: goal(u)), tolerance=1e-3)


def test_a_limit_leaves_an_error_of_the_right_size():
    result = mlsc.solve(Harmonic(), relative_tolerance=1e-9, max_dofs=2000)
    assert not result.converged
    assert np.all(abs(result.mean - HARMONIC) <= result.error_estimate) and result.error_estimate.max() < 0.1

"""Problems in time. Every right value is a closed form."""

from types import SimpleNamespace

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from firedrake import And, Constant, DirichletBC, conditional, cos, div, dx, exp, grad, inner, pi, sin, split
from helpers import Plate, assert_right, sine, variant
from irksome import Dt
from numpy.polynomial.legendre import leggauss
from scipy import stats

import mlsc_firedrake as mlsc
from benchmarks.cases.timed import Heat
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.figures import of_figures
from mlsc_firedrake.transient import trajectory
from mlsc_firedrake.transient.scheme import GOING_ON, STARTING

PI2 = np.pi**2


def mean_of(function, low=0.5, high=1.5):
    nodes, weights = leggauss(60)
    return sum(
        w / 2 * np.asarray(function(low + (high - low) * (x + 1) / 2)) for x, w in zip(nodes, weights, strict=True)
    )


class Rod(mlsc.Transient):
    """u = exp(-k pi^2 t) sin(pi x)."""

    distribution = cp.Uniform(0.5, 1.5)
    times = 0.2

    def mesh(self, comm):
        return fd.UnitIntervalMesh(4, comm=comm)

    def initial_value(self, V, y):
        return sine(V)

    def source(self, u, y, t):
        return Constant(0)

    def residual(self, u, v, y, t):
        return (Dt(u) * v + y[0] * inner(grad(u), grad(v)) - self.source(u, y, t) * v) * dx

    def boundary_conditions(self, V, y, t):
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y, t):
        return u * dx


def cooled(t):
    return mean_of(lambda k: 2 / np.pi * np.exp(-k * PI2 * np.asarray(t)))


def solved(problem, tolerance=1e-4, **keywords):
    return mlsc.solve(problem, relative_tolerance=tolerance, **keywords)


@pytest.mark.parametrize("tableau", [STARTING, GOING_ON])
def test_the_schemes_have_order_four_and_damp_what_is_stiff(tableau):
    a = np.pad(np.column_stack([tableau.explicit, tableau.implicit]), ((1, 0), (0, 0)))
    b, c = a[-1], a.sum(axis=1)
    found = [b.sum(), b @ c, b @ c**2, b @ a @ c, b @ c**3, b @ (c * (a @ c)), b @ a @ c**2, b @ a @ a @ c]
    assert found == pytest.approx(1 / np.array([1, 2, 3, 6, 4, 8, 12, 24]), abs=1e-12)
    growth = [abs(np.linalg.solve(np.eye(6) - z * a, np.ones(6))[-1]) for z in (*1j * np.logspace(-1, 3), -1e7)]
    assert max(growth) <= 1 + 1e-12 and growth[-1] < 1e-5


@pytest.mark.parametrize("method", ["auto", "plain"])
@pytest.mark.fast
def test_times_in_any_order_and_integrals_up_to_them(method):
    times = np.array([0.2, 0, 0.05, 0.2])
    problem = variant(Rod, times=times, goal=lambda self, u, y, t: {"now": u * dx, "sum": mlsc.over_time(t * u * dx)})
    result = solved(problem, 1e-3, method=method)
    total = mean_of(lambda k: 2 / np.pi * (1 - np.exp(-k * PI2 * times) * (1 + k * PI2 * times)) / (k * PI2) ** 2)
    assert result.converged and result.provenance["times"] == times.tolist()
    assert result.mean["now"] == pytest.approx(cooled(times), abs=result.tolerance["now"][0])
    assert result.mean["sum"] == pytest.approx(total, abs=result.tolerance["sum"][0])


def test_a_sudden_start_and_the_heat_that_it_takes():
    problem = variant(
        Rod,
        initial_value=lambda self, V, y: None,
        boundary_conditions=lambda self, V, y, t: [DirichletBC(V, 1, 1)],
        goal=lambda self, u, y, t: [mlsc.over_time(mlsc.reaction(u, 1, 1)), mlsc.at(Dt(u), 1.0)],
    )
    mu = np.pi * (np.arange(50) + 0.5)

    def exact(k):
        decay = np.exp(-k * mu**2 * 0.2)
        return [1 - np.sum(2 / mu**2 * decay), np.sum(2 * k * mu * np.sin(mu) * decay)]

    assert_right(solved(problem), mean_of(exact))


@pytest.mark.parametrize("tolerance", [1e-5, 1e-7])
def test_steps_that_have_shown_their_order_get_credit_for_it(tolerance):
    """Halving changes the goal by 15 times its error at order 4. The estimate takes a third of that.

    The input hardly varies, so that the coarse levels add nothing to the estimate.
    """
    ends = 0.9999, 1.0001
    problem = variant(Rod, distribution=cp.Uniform(*ends), mesh=lambda _, comm: fd.UnitIntervalMesh(16, comm=comm))
    result, exact = solved(problem, tolerance), mean_of(lambda k: 2 / np.pi * np.exp(-0.2 * PI2 * k), *ends)
    assert 3 < result.spatial_error / abs(result.mean - exact) < 8


def test_that_credit_leaves_the_error_in_space_as_it_is():
    parts, one = {Part.APPROXIMATION: np.array([2.0]), Part.TIME: np.array([3.0])}, np.ones((1, 1))
    estimate = Estimate(np.ones(1), np.array([-5.0]), parts, one, one, np.zeros(1))
    credited = of_figures(SimpleNamespace(is_derived=False), estimate, np.array([1 / 3]), np.zeros(1))
    assert (credited.in_space().error, credited.error, credited.signed_error) == pytest.approx((2, 3, -3))


def test_most_points_stay_on_the_first_mesh_although_the_next_costs_little_more():
    result = mlsc.solve(Heat(), relative_tolerance=1e-3)
    assert_right(result, Heat.mean)
    assert result.levels[0].points > 4 * sum(row["own_mesh"] for row in result._samples) + 4 * result.levels[1].points


PULSES = {
    "between two switches": lambda t, at: conditional(And(t > at - 1e-7, t < at + 1e-7), 5e6, 0),
    "by its distance": lambda t, at: conditional(abs(t - at) < 1e-7, 5e6, 0),
    "a bell": lambda t, at: exp(-(((t - at) / 1e-4) ** 2)) / (1e-4 * np.sqrt(np.pi)),
}


@pytest.mark.parametrize("shape", PULSES)
def test_a_pulse_at_a_random_time(shape):
    problem = variant(
        Rod,
        residual=lambda self, u, v, y, t: (
            (Dt(u) * v + u.dx(0) * v.dx(0) - PULSES[shape](t, y[0] / 10) * sine(u) * v) * dx
        ),
    )
    assert_right(solved(problem, 1e-3), mean_of(lambda s: 2 / np.pi * np.exp(-0.2 * PI2) * (1 + np.exp(PI2 * s / 10))))


def test_a_small_disturbance_that_grows_at_a_stiff_rate():
    """Long steps would damp it, whether they are halved or not."""
    problem = variant(
        Rod,
        times=1.0,
        initial_value=lambda self, V, y: 1e-9,
        boundary_conditions=lambda self, V, y, t: [],
        source=lambda self, u, y, t: 400 * y[0] * u * (1 - u),
        goal=lambda self, u, y, t: mlsc.over_time(u * dx),
    )
    assert_right(solved(problem, 1e-3), mean_of(lambda k: 1 + np.log(1e-9) / (400 * k)))


@pytest.mark.parametrize("overtone", [0, 0.02])
def test_a_wave_is_not_damped_away(overtone):
    string = variant(
        Rod,
        times=2.0,
        function_space=lambda self, mesh, degree: (
            fd.FunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree)
        ),
        initial_value=lambda self, V, y: [y[0] * sine(V) + Constant(overtone) * sine(V, 13), 0],
        residual=lambda self, z, v, y, t: ((Dt(z[0]) - z[1]) * v[0] + Dt(z[1]) * v[1] + z[0].dx(0) * v[1].dx(0)) * dx,
        boundary_conditions=lambda self, V, y, t: [DirichletBC(V.sub(n), 0, "on_boundary") for n in (0, 1)],
        goal=lambda self, z, y, t: mlsc.at(z[0], 0.5),
    )
    assert_right(solved(string, 5e-3), 1 + overtone)


class Channel(Rod):
    """An enclosed flow that is pushed to and fro: u = (k sin 3t, 0), and p = -3 k x cos 3t."""

    times = 1.0

    def mesh(self, comm):
        return fd.UnitSquareMesh(2, 2, comm=comm)

    def function_space(self, mesh, degree):
        return fd.VectorFunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree - 1)

    def initial_value(self, V, y):
        return [Constant((0, 0)), 0]

    def residual(self, w, test, y, t):
        (u, p), (v, q) = split(w), split(test)
        return (inner(Dt(u), v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx

    def boundary_conditions(self, V, y, t):
        return [DirichletBC(V.sub(0), fd.as_vector([y[0] * sin(3 * t), 0]), "on_boundary")]

    def goal(self, w, y, t):
        return split(w)[1] * fd.ds(1) - split(w)[1] * fd.ds(2)


def test_a_pressure_under_moving_boundary_values():
    assert_right(solved(Channel(), 1e-3), 3 * np.cos(3))
    with pytest.raises(mlsc.InputError, match="up to a constant"):
        solved(variant(Channel, goal=lambda self, w, y, t: split(w)[1] * fd.ds(1)))


def test_a_coefficient_that_changes_in_time_on_a_random_domain():
    problem = variant(
        Rod,
        deformation=lambda self, x, y: y[0] * x,
        initial_value=lambda self, V, y: sin(pi * fd.SpatialCoordinate(V.mesh())[0] / y[0]),
        residual=lambda self, u, v, y, t: (Dt((1 + t) * u) * v + (1 + t) * cos(t) * u.dx(0) * v.dx(0)) * dx,
    )
    assert_right(solved(problem), mean_of(lambda size: 2 * size / np.pi * np.exp(-PI2 * np.sin(0.2) / size**2) / 1.2))


def test_an_initial_value_that_jumps_inside_a_cell_and_is_held_in_a_function():
    def initial_value(self, V, y):
        return fd.Function(V).interpolate(conditional(fd.SpatialCoordinate(V.mesh())[0] < 0.3, 1, 0))

    n = np.pi * np.arange(1, 20, 2)
    exact = mean_of(lambda k: np.sum(4 * (1 - np.cos(0.3 * n)) / n**2 * np.exp(-k * n**2 * 0.2)))
    assert_right(solved(variant(Rod, initial_value=initial_value), 1e-3), exact)


def test_a_random_field_as_the_initial_value():
    field = mlsc.KarhunenLoeve(4, box=[(0, 1)], correlation_length=0.5)
    problem = variant(
        Rod,
        distribution=field.distribution,
        initial_value=lambda self, V, y: field.field(fd.SpatialCoordinate(V.mesh()), y),
        residual=lambda self, u, v, y, t: (Dt(u) + u) * v * dx,
        boundary_conditions=lambda self, V, y, t: [],
        goal=lambda self, u, y, t: u**2 * dx,
    )
    assert_right(solved(problem, 1e-3), np.exp(-0.4) * np.sum(field.eigenvalues))


def test_the_plain_road_takes_a_periodic_mesh():
    problem = variant(
        Rod,
        mesh=lambda self, comm: fd.PeriodicUnitIntervalMesh(8, comm=comm),
        initial_value=lambda self, V, y: sine(V, 2),
        residual=lambda self, u, v, y, t: (Dt(u) + y[0] * u.dx(0)) * v * dx,
        boundary_conditions=lambda self, V, y, t: [],
        goal=lambda self, u, y, t: 2 * u * sine(u, 2) * dx,
    )
    result = mlsc.solve(problem, tolerance=3e-3)
    assert_right(result, mean_of(lambda speed: np.cos(0.4 * np.pi * speed)))
    assert result.provenance["road"] == "plain"


def test_a_variance_a_probability_and_the_store(tmp_path):
    lowest = variant(Rod, times=[0.1, 0.2], derived_goals=lambda self, goals, y: goals.min())
    first, again = (solved(lowest, 1e-3, control="variance", store=tmp_path) for _ in range(2))
    variance = mean_of(lambda k: (2 / np.pi * np.exp(-0.2 * k * PI2)) ** 2) - cooled(0.2) ** 2
    assert first.variance == pytest.approx(variance, rel=1e-3)
    assert (again.solves, again.mean) == (0, first.mean)
    assert solved(variant(type(lowest), times=[0.1, 0.3]), 1e-3, store=tmp_path).mean == pytest.approx(
        cooled(0.3), rel=1e-3
    )
    hot = mlsc.solve_probability(
        variant(Rod, distribution=stats.lognorm(0.2)),
        above=2 / np.pi * np.exp(-0.2 * PI2 * np.exp(-0.6)),
        relative_tolerance=0.1,
    )
    assert_right(hot, stats.norm.sf(3))


def test_a_long_tape_goes_to_a_file(monkeypatch):
    in_memory = mlsc.solve_sample(Rod(), [1.0], tolerance=1e-7)
    monkeypatch.setattr(trajectory, "IN_MEMORY", 100)
    on_disk = mlsc.solve_sample(Rod(), [1.0], tolerance=1e-7)
    assert (on_disk.value, on_disk.error_estimate) == (in_memory.value, in_memory.error_estimate)
    assert fd.assemble(on_disk.solution * dx) == pytest.approx(2 / np.pi * np.exp(-0.2 * PI2), abs=1e-7)


def test_a_blow_up_is_named_with_its_time():
    problem = variant(
        Rod,
        times=2.0,
        initial_value=lambda self, V, y: 1,
        boundary_conditions=lambda self, V, y, t: [],
        source=lambda self, u, y, t: u**2,
    )
    with pytest.raises(mlsc.SampleError, match=r"from t = (0\.99|1)"):
        mlsc.solve_sample(problem, [1.0], tolerance=1e-3, max_dofs=30)


@pytest.mark.parametrize(
    ("members", "cause"),
    [
        ({"times": None}, "times must be"),
        ({"times": [-1, 1]}, "times must be"),
        ({"residual": lambda self, u, v, y, t: u * v * dx}, "no time derivative"),
        ({"source": lambda self, u, y, t: float(t)}, "numbers taken from t"),
        ({"source": lambda self, u, y, t: fd.Function(u.function_space()).interpolate(t)}, "numbers taken from t"),
        ({"goal": lambda self, u, y, t: 1 / t * mlsc.over_time(u * dx)}, "divide in derived_goals"),
        ({"goal": lambda self, u, y: u * dx}, r"must be a method goal\(self, u, y, t\)"),
        ({"initial_value": lambda self, V, y: (1, 2)}, "2 components"),
        ({"times": [0, 1], "goal": lambda self, u, y, t: Dt(u) * dx}, "no value at t = 0"),
    ],
)
@pytest.mark.fast
def test_slips(members, cause):
    with pytest.raises(mlsc.InputError, match=cause):
        solved(variant(Rod, **members))


def test_time_in_the_wrong_place():
    with pytest.raises(mlsc.InputError, match="mlsc.Transient"):
        solved(variant(Plate, residual=lambda self, u, v, y: (Dt(u) + u) * v * dx))
    with pytest.raises(mlsc.InputError, match="mlsc.Transient"):
        solved(variant(Plate, goal=lambda self, u, y: mlsc.over_time(u * dx)))

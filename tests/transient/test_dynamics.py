"""Structures in motion. Every right value is a sum of modes, or d'Alembert's solution."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, conditional, ds, dx, grad, inner, sin, split
from helpers import assert_right, sine, variant
from irksome import Dt
from numpy.polynomial.legendre import leggauss
from scipy import integrate, stats

import mlsc_firedrake as mlsc
from benchmarks.cases.timed import SuddenBeam
from mlsc_firedrake.api.kinds import adaptive_sampler, plain_sampler
from mlsc_firedrake.forms.user_methods import checked_parameters


def mean_of(function):
    nodes, weights = leggauss(30)
    return sum(w / 2 * np.asarray(function(1 + x / 10)) for x, w in zip(nodes, weights, strict=True))


class String(mlsc.Transient):
    """u = sin(pi x) cos(pi c t), for the speed c."""

    distribution = stats.uniform(0.9, 0.2)
    times = 1.3

    def mesh(self, comm):
        return fd.UnitIntervalMesh(4, comm=comm)

    def initial_value(self, V, y):
        return sine(V)

    def load(self, u, y, t):
        return Constant(0)

    def residual(self, u, v, y, t):
        return ((Dt(u, 2) - self.load(u, y, t)) * v + y[0] ** 2 * inner(grad(u), grad(v))) * dx

    def boundary_conditions(self, V, y, t):
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y, t):
        return mlsc.at(u, 0.5)


class StringAsSystem(String):
    def function_space(self, mesh, degree):
        return fd.FunctionSpace(mesh, "CG", degree) * fd.FunctionSpace(mesh, "CG", degree)

    def initial_value(self, V, y):
        return [sine(V), 0]

    def residual(self, z, test, y, t):
        return self._weak_form(z, *split(test), y, t)

    def _weak_form(self, z, p, q, y, t):
        u, w = split(z)
        return ((Dt(u) - w) * p + (Dt(w) - self.load(z, y, t)) * q + y[0] ** 2 * u.dx(0) * q.dx(0)) * dx

    def boundary_conditions(self, V, y, t):
        return [DirichletBC(V.sub(n), 0, "on_boundary") for n in (0, 1)]

    def goal(self, z, y, t):
        return mlsc.at(z[0], 0.5)


def sample(problem, tolerance):
    return mlsc.solve_sample(problem, [1.0], tolerance=tolerance)


def assert_sample(problem, tolerance, exact):
    assert sample(problem, tolerance).value == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize("method", ["auto", "plain"])
@pytest.mark.fast
def test_a_second_derivative_with_an_initial_rate_and_damping(method):
    problem = variant(
        String,
        times=[0, 1.3],
        initial_rate=lambda self, V, y: 2 * sine(V),
        load=lambda self, u, y, t: -Dt(u),
    )

    def exact(c):
        pace = np.sqrt((np.pi * c) ** 2 - 0.25)
        return [1, np.exp(-0.65) * (np.cos(1.3 * pace) + 2.5 / pace * np.sin(1.3 * pace))]

    assert_right(mlsc.solve(problem, tolerance=1e-3, method=method, unchecked=0.5), mean_of(exact))


def test_a_velocity_an_acceleration_and_a_conserved_energy_as_goals():
    def goal(self, u, y, t):
        return [mlsc.at(Dt(u), 0.5), mlsc.at(Dt(u, 2), 0.5), (Dt(u) ** 2 + u.dx(0) ** 2) * dx]

    phase = 1.3 * np.pi
    assert_sample(variant(String, goal=goal), 1e-5, [-np.pi * np.sin(phase), -(np.pi**2) * np.cos(phase), np.pi**2 / 2])


@pytest.mark.parametrize("base", [String, StringAsSystem])
def test_a_reaction_includes_the_inertia(base):
    problem = variant(base, goal=lambda self, u, y, t: mlsc.reaction(u, 1, 1))
    assert_sample(problem, 1e-4, -np.pi * np.cos(1.3 * np.pi))


def test_the_reaction_of_a_support_that_shakes_a_bar():
    """u = cos(1 - x) sin(t) / cos(1), so the support pulls with -u' there."""
    problem = variant(
        String,
        initial_value=lambda self, V, y: None,
        initial_rate=lambda self, V, y: fd.cos(1 - fd.SpatialCoordinate(V.mesh())[0]) / np.cos(1),
        boundary_conditions=lambda self, V, y, t: [DirichletBC(V, sin(t), 1)],
        goal=lambda self, u, y, t: mlsc.reaction(u, 1, 1),
    )
    assert_sample(problem, 1e-4, -np.tan(1) * np.sin(1.3))


def test_a_beam_under_a_sudden_load():
    assert_right(mlsc.solve(SuddenBeam(), relative_tolerance=1e-2), SuddenBeam.mean)


def test_the_order_of_the_equations_does_not_change_the_estimate():
    def swapped(self, z, test, y, t):
        return StringAsSystem._weak_form(self, z, test[1], test[0], y, t)

    at_rest = {"initial_value": lambda self, V, y: None, "load": lambda self, u, y, t: Constant(1)}

    def first_estimate(**members):
        problem = variant(StringAsSystem, **at_rest, **members)
        sampler = adaptive_sampler(problem, checked_parameters(problem), mlsc.Settings(), fd.COMM_WORLD)
        return sampler.shared_meshes.first.solve(np.ones(1)).estimate.error

    assert first_estimate(residual=swapped) == pytest.approx(first_estimate(), rel=1e-3)


def test_a_bar_that_is_suddenly_pulled():
    problem = variant(
        String,
        times=[1.0, 2.5, 3.5],
        initial_value=lambda self, V, y: None,
        residual=lambda self, u, v, y, t: (Dt(u, 2) * v + u.dx(0) * v.dx(0)) * dx - y[0] * v * ds(2),
        boundary_conditions=lambda self, V, y, t: [DirichletBC(V, 0, 1)],
        goal=lambda self, u, y, t: mlsc.at(u, 1.0),
    )
    assert_sample(problem, 1e-2, [1, 1.5, 0.5])


def test_a_plucked_string():
    def plucked(self, V, y):
        (x,) = fd.SpatialCoordinate(V.mesh())
        return fd.min_value(x / 0.3, (1 - x) / 0.7)

    assert_sample(variant(String, initial_value=plucked), 1e-2, -(0.2 / 0.3 + 0.2 / 0.7) / 2)


def test_a_load_that_is_taken_off_again():
    problem = variant(
        String, initial_value=lambda self, V, y: None, load=lambda self, u, y, t: conditional(t < 0.4, sine(u), 0)
    )
    assert_sample(problem, 1e-6, (np.cos(0.9 * np.pi) - np.cos(1.3 * np.pi)) / np.pi**2)


def test_a_pendulum_at_a_large_angle():
    problem = variant(
        String,
        times=6.0,
        initial_value=lambda self, V, y: 2.5,
        load=lambda self, u, y, t: -sin(u),
        boundary_conditions=lambda self, V, y, t: [],
    )
    exact = integrate.solve_ivp(lambda t, z: [z[1], -np.sin(z[0])], (0, 6), [2.5, 0], rtol=1e-10, atol=1e-10).y[0, -1]
    assert_sample(problem, 1e-4, exact)


@pytest.mark.parametrize("base", [String, StringAsSystem])
@pytest.mark.parametrize("in_velocity", [False, True])
def test_a_faint_wave_that_the_first_steps_damp_away_is_found(base, in_velocity):
    """It adds 0.02 at this time, whether it begins as a displacement or as a velocity."""
    end = 2 + in_velocity / 42

    def shape(self, V, y):
        return sine(V) + Constant(0 if in_velocity else 0.02) * sine(V, 21)

    def rate(self, V, y):
        return Constant(0.02 * 21 * np.pi * in_velocity) * sine(V, 21)

    members = {"initial_value": shape, "initial_rate": rate}
    if base is StringAsSystem:
        members = {"initial_value": lambda *args: [shape(*args), rate(*args)]}
    assert_sample(variant(base, times=end, **members), 5e-3, np.cos(np.pi * end) + 0.02)


def test_a_heated_spring_with_one_field_of_each_order():
    """The temperature is exp(-t), and u'' + u equals it."""

    def residual(self, z, test, y, t):
        (u, heat), (v, q) = split(z), split(test)
        return ((Dt(u, 2) + u - heat) * v + (Dt(heat) + heat) * q + inner(grad(z), grad(test))) * dx

    problem = variant(
        StringAsSystem,
        residual=residual,
        initial_value=lambda self, V, y: [0, 1],
        boundary_conditions=lambda self, V, y, t: [],
    )
    assert_sample(problem, 1e-6, (np.exp(-1.3) - np.cos(1.3) + np.sin(1.3)) / 2)


@pytest.mark.parametrize(
    ("base", "members", "cause"),
    [
        (String, {"load": lambda self, u, y, t: Dt(u, 3)}, "third derivative"),
        (String, {"load": lambda self, u, y, t: Dt(u**3)}, "not linear in u"),
        (String, {"initial_rate": lambda self, V, y: (1, 2)}, r"initial_rate\(\) has 2 components"),
        (String, {"initial_velocity": lambda self, V, y: 1}, "did you mean initial_rate"),
        (StringAsSystem, {"initial_rate": lambda self, V, y: (1, 2)}, "would not be read"),
        (StringAsSystem, {"goal": lambda self, z, y, t: Dt(z[0], 2) * dx}, "take Dt of the velocity"),
    ],
)
@pytest.mark.fast
def test_slips(base, members, cause):
    with pytest.raises(mlsc.InputError, match=cause):
        mlsc.solve(variant(base, **members), tolerance=1e-2)


class Oscillators(String):
    """Two that are not coupled, in one vector. The fast one is faint."""

    times = 1.0
    squares = np.array([9.0, 200.0**2])

    def function_space(self, mesh, degree):
        return fd.VectorFunctionSpace(mesh, "CG", degree, dim=2)

    def initial_value(self, V, y):
        return Constant((1, 1e-5))

    def residual(self, u, v, y, t):
        return inner(Dt(u, 2) + fd.elem_mult(Constant(self.squares), u), v) * dx

    def boundary_conditions(self, V, y, t):
        return []


def test_a_faint_wave_that_an_acceleration_magnifies():
    problem = variant(Oscillators, goal=lambda self, u, y, t: -Dt(u[0] + u[1], 2) * dx)
    assert_sample(problem, 0.05, 9 * np.cos(3) + 0.4 * np.cos(200))


def test_a_faint_component_that_the_goal_magnifies():
    problem = variant(Oscillators, goal=lambda self, u, y, t: (u[0] + 4e3 * u[1]) * dx)
    assert_sample(problem, 5e-3, np.cos(3) + 0.04 * np.cos(200))


def test_the_plain_solver_follows_a_vibration_of_many_periods():
    """Its first steps would damp all of it, and leave the static deflection on every level."""
    problem = variant(
        String,
        times=40 * np.pi,
        function_space=lambda self, mesh, degree: fd.FunctionSpace(mesh, "CG", 1),
        initial_value=lambda self, V, y: None,
        load=lambda self, u, y, t: 1 - u,
        boundary_conditions=lambda self, V, y, t: [],
    )
    sampler = plain_sampler(problem, checked_parameters(problem), mlsc.Settings(), fd.COMM_WORLD)
    (deflection,), _ = sampler.solve(np.ones(1), 0)
    assert abs(deflection) < 0.1


def test_a_reaction_needs_the_velocity_held_too():
    problem = variant(
        StringAsSystem,
        boundary_conditions=lambda self, V, y, t: [DirichletBC(V.sub(0), 0, "on_boundary")],
        goal=lambda self, z, y, t: mlsc.reaction(z, 1, 1),
    )
    with pytest.raises(mlsc.InputError, match="hold both"):
        sample(problem, 1e-2)


def test_a_sudden_start_of_nonlinear_diffusion_gets_graded_steps():
    """By Kirchhoff's transform u + u² / 2 ends up linear. Even steps would need thousands."""
    problem = variant(
        String,
        times=5.0,
        initial_value=lambda self, V, y: None,
        residual=lambda self, u, v, y, t: (Dt(u) * v + (1 + u) * u.dx(0) * v.dx(0)) * dx,
        boundary_conditions=lambda self, V, y, t: [DirichletBC(V, 0, 1), DirichletBC(V, y[0], 2)],
    )
    sampler = adaptive_sampler(problem, checked_parameters(problem), mlsc.Settings(), fd.COMM_WORLD)
    assert len(sampler.shared_meshes.first.plan.steps) < 50
    assert_sample(problem, 1e-2, np.sqrt(2.5) - 1)


def test_a_ripple_that_no_early_mesh_holds_is_in_the_estimate_of_an_acceleration():
    """Its height is two millionths, and it adds 2% to the acceleration."""
    problem = variant(
        String,
        initial_value=lambda self, V, y: sine(V) + 2e-6 * sine(V, 101),
        goal=lambda self, u, y, t: mlsc.at(Dt(u, 2), 0.5),
    )
    found = mlsc.solve_sample(problem, [1.0], tolerance=0.03, max_dofs=100)
    assert not found.converged and found.error_estimate > 0.01 * np.pi**2

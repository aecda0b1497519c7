"""Goals that test the solution against a limit which a coarse solution never reaches."""

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, conditional, dx, grad, inner, max_value, sqrt
from helpers import Loaded, assert_right, position, variant
from irksome import Dt
from scipy import integrate

import mlsc_firedrake as mlsc


class Layer(Loaded):
    """-u'' / 300^2 + u = 0 with u(0) = y, so u = y exp(-300 x)."""

    def residual(self, u, v, y):
        return (inner(grad(u), grad(v)) / Constant(300**2) + u * v) * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, y[0], 1)]


def mean_of(function):
    return integrate.quad(function, 1, 3)[0] / 2


def steepness(u):
    return sqrt(inner(grad(u), grad(u))) / 250


@pytest.mark.parametrize(
    ("integrand", "exact"),
    [
        (lambda u: conditional(steepness(u) > 1, 1, 0), lambda y: np.log(1.2 * y) / 300),
        (lambda u: max_value(steepness(u) - 1, 0), lambda y: (1.2 * y - 1 - np.log(1.2 * y)) / 300),
    ],
    ids=["jump", "kink"],
)
def test_a_zone_of_steep_slopes(integrand, exact):
    problem = variant(Layer, goal=lambda self, u, y: integrand(u) * dx)
    assert_right(mlsc.solve(problem, relative_tolerance=0.02), mean_of(exact))


def test_companions_stay_out_of_sight():
    def goal(self, u, y):
        return {"mass": u * dx, "lengths": [conditional(u > 0.5, 1, 0) * dx, position(u)[0] * dx]}

    def derived_goals(self, goals, y):
        assert list(goals) == ["mass", "lengths"]
        return goals["lengths"][0] / goals["mass"]

    sample = mlsc.solve_sample(variant(Layer, goal=goal), [2.0], tolerance=1e-5)
    assert list(sample.value) == ["mass", "lengths"]
    assert sample.value["lengths"] == pytest.approx([np.log(4) / 300, 0.5], abs=1e-5)
    derived = mlsc.solve_sample(variant(Layer, goal=goal, derived_goals=derived_goals), [2.0], tolerance=2e-3)
    assert derived.converged and derived.value == pytest.approx(np.log(4) / 2, abs=2e-3)


def test_a_switch_that_guards_a_logarithm():
    """u = x (1 - x) at y = 2, and the guard is met by u - 1/8."""

    def goal(self, u, y):
        return conditional(u > 0.125, (u - 0.125) * fd.ln(u - 0.125), 0) * dx

    edge = np.sqrt(0.125)
    exact = integrate.quad(lambda s: (0.125 - s**2) * np.log(0.125 - s**2), -edge, edge)[0]
    sample = mlsc.solve_sample(variant(Loaded, goal=goal), [2.0], tolerance=1e-3)
    assert sample.converged and sample.value == pytest.approx(exact, abs=1e-3)


def test_the_time_above_a_limit_that_the_first_steps_pass_over():
    class Pulse(mlsc.Transient):
        """u = y t exp(-t) everywhere."""

        distribution = cp.Uniform(1, 1.1)
        times = 40.0

        def mesh(self, comm):
            return fd.UnitIntervalMesh(1, comm=comm)

        def residual(self, u, v, y, t):
            return (Dt(u) * v + inner(grad(u), grad(v)) + (u - y[0] * fd.exp(-t)) * v) * dx

        def goal(self, u, y, t):
            return mlsc.over_time(conditional(u > 0.36, 1, 0) * dx)

    t = np.linspace(0, 4, 400_001)
    sample = mlsc.solve_sample(Pulse(), [1.0], tolerance=0.01)
    assert sample.converged and sample.value == pytest.approx(4 * np.mean(t * np.exp(-t) > 0.36), abs=0.01)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_a_source_that_the_solution_switches_on(method):
    """The load doubles where u > 0.1, from x = a to 1 - a. A unit of it at x adds x (1 - x) / 2 to the goal."""

    def load(self, u, y):
        return y[0] * conditional(u > 0.1, 2, 1)

    def exact(y):
        a = (1 - np.sqrt(1 - 0.6 / y)) / 3  # from u(a) = y (1 - a) a - y a^2 / 2
        return y * (1 / 6 - a**2 / 2 + a**3 / 3)

    result = mlsc.solve(variant(Loaded, load=load), relative_tolerance=5e-3, method=method)
    assert_right(result, mean_of(exact))

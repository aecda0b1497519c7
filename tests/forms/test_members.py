"""A reserved name is read, or refused with its right signature; and a bug is never a missing solution."""

import math

import chaospy as cp
import numpy as np
import pytest
from firedrake import DirichletBC, UnitIntervalMesh, dx, grad, inner
from helpers import Loaded, Plate, assert_right, variant
from irksome import Dt

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast


class Warming(mlsc.Transient):
    distribution = cp.Uniform(1, 2)
    times = 1.0

    def mesh(self, comm):
        return UnitIntervalMesh(2, comm=comm)

    def residual(self, u, v, y, t):
        return (Dt(u) * v + inner(grad(u), grad(v)) - y[0] * v) * dx

    def goal(self, u, y, t):
        return u * dx


class Wire(mlsc.Eigenproblem):
    distribution = cp.Uniform(1, 2)

    def mesh(self, comm):
        return UnitIntervalMesh(4, comm=comm)

    def stiffness(self, u, v, y):
        return y[0] * inner(grad(u), grad(v)) * dx

    def mass(self, u, v, y):
        return u * v * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 0, "on_boundary")]


@pytest.mark.parametrize(
    ("base", "name", "member", "message"),
    [
        (Loaded, "bounds", lambda self, V: (None, 0.1), r"must be a method bounds\(self, V, y\)"),
        (Loaded, "bounds", (0, 1), r"must be a method bounds\(self, V, y\); if it is something else, rename it"),
        (Loaded, "nullspace", lambda self, V, y: None, r"nullspace\(self, V\)"),
        (Loaded, "derived_goals", lambda self, goals: goals, r"derived_goals\(self, goals, y\)"),
        (Loaded, "appctx", lambda self: {}, "appctx must be a dict"),
        (Loaded, "initial_value", lambda self, V, y: 1, "did you mean initial_guess"),
        (Warming, "bounds", lambda self, V, y, t: (None, 0.5), r"bounds\(self, V, y\)"),
        (Warming, "boundary_conditions", lambda self, V, y: [], r"boundary_conditions\(self, V, y, t\)"),
        (Warming, "initial_guess", lambda self, V, y: -1, "would not be read: .* initial_value"),
        (Warming, "initial_condition", lambda self, V: 1, "did you mean initial_value"),
        (Warming, "u0", lambda self, V, y: 1, "did you mean initial_value"),
        (Warming, "dirichlet_bcs", lambda self, V, y, t: [], "did you mean boundary_conditions"),
        (Loaded, "deform", lambda self, x, y: 2 * x, "did you mean deformation"),
        (Wire, "residual", lambda self, u, v, y: u * v * dx, "would not be read"),
        (Wire, "solver_parameters", {"eps_type": "lobpcg"}, "its own solver"),
    ],
)
def test_a_member_that_would_be_ignored_is_refused(base, name, member, message):
    with pytest.raises(mlsc.InputError, match=message):
        mlsc.solve(variant(base, **{name: member}), tolerance=1e-2)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_members_of_the_instance_are_read(method):
    problem = Loaded()
    problem.derived_goals = lambda goals, y: 12 * goals
    problem.nullspace = None
    assert_right(mlsc.solve(problem, tolerance=1e-4, method=method), 2)


def test_a_reserved_name_that_the_users_own_code_calls_is_read():
    problem = variant(
        Warming, initial_guess=lambda self, V, y: -1, initial_value=lambda self, V, y: self.initial_guess(V, y)
    )
    assert_right(mlsc.solve(problem, tolerance=1e-2), 0.5)


@pytest.mark.parametrize(
    ("name", "meant"),
    [("boundary_condition", "boundary_conditions"), ("bcs", "boundary_conditions"), ("inital_guess", "initial_guess")],
)
def test_a_misspelt_method_is_refused(name, meant):
    members = {key: vars(Plate)[key] for key in ("distribution", "mesh", "residual", "goal")}
    with pytest.raises(mlsc.InputError, match=f"{name} is not .* did you mean {meant}"):
        mlsc.solve(variant(mlsc.Problem, **members, **{name: lambda self, V, y: None}), tolerance=1e-3)


def test_a_misspelt_attribute_is_noted_and_the_users_own_names_are_left_alone():
    class Own(Loaded):
        solver_parameter = {}

        def deformations(self, u, y):
            return y[0]

        def load(self, u, y):
            return self.deformations(u, y)

    result = mlsc.solve(Own(), tolerance=1e-5)
    assert_right(result, 1 / 6)
    assert result.notes == ["Own.solver_parameter is not a member that mlsc reads; did you mean solver_parameters?"]


def far_out(outcome):
    def model(y):
        return outcome() if y[0] > 3.2 else np.exp(y[0] / 10 + y[1] / 10)

    return mlsc.collocate(model, cp.Iid(cp.Normal(), 2), tolerance=1e-3)


@pytest.mark.parametrize(
    ("slip", "message"),
    [
        (lambda: misspelt, "misspelt"),  # noqa: F821
        (lambda: np.misspelt, "misspelt"),
        (lambda: {}["misspelt"], "misspelt"),
        (lambda: math.exp(), "one argument"),
        (lambda: None, "must return a real number"),
    ],
)
def test_a_slip_far_out_is_raised(slip, message):
    with pytest.raises((mlsc.SampleError, mlsc.InputError), match=message):
        far_out(slip)


def test_a_missing_solution_far_out_is_still_noted():
    result = far_out(lambda: math.sqrt(-1))
    assert_right(result, math.exp(0.01))
    assert "no solution" in result.notes[0]

"""Point values, lists and functions of integrals."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import Loaded, assert_right, variant

import mlsc_firedrake as mlsc
from mlsc_firedrake.api.kinds import plain_sampler
from mlsc_firedrake.forms.user_methods import checked_parameters
from mlsc_firedrake.settings import preset
from mlsc_firedrake.solvers.discretisation import Discretisation


class Disk(Loaded):
    """u = y (1 - r²) / 4."""

    def mesh(self, comm):
        return fd.UnitDiskMesh(1, comm=comm)


def pointed(self, u, v, y):
    return inner(grad(u), grad(v)) * dx - mlsc.at(y[0] * v, (0.3, 0.1))


def test_a_sensor_added_to_an_integral():
    problem = variant(Disk, goal=lambda s, u, y: mlsc.at(u, (0.3, 0.1)) + u * dx)
    assert_right(mlsc.solve(problem, tolerance=1e-6), 0.45 + math.pi / 4)


def test_a_point_load_and_a_sensor_elsewhere():
    problem = variant(Disk, residual=pointed, goal=lambda s, u, y: mlsc.at(u, (0, 0)))
    assert_right(mlsc.solve(problem, tolerance=1e-5), -math.log(0.1) / (2 * math.pi))


def test_a_sensor_under_its_own_load_never_converges():
    problem = variant(Disk, residual=pointed, goal=lambda s, u, y: mlsc.at(u, (0.3, 0.1)))
    for tolerance in ({"tolerance": 3}, {"relative_tolerance": 1e-2}):
        result = mlsc.solve(problem, max_dofs=20_000, **tolerance)
        assert not result.converged and "time limit" not in result.stop_reason
        assert result.error_estimate > result.tolerance


@pytest.mark.fast
def test_a_sensor_moves_with_the_material():
    problem = variant(Loaded, deformation=lambda s, x, y: y[0] * x, goal=lambda s, u, y: mlsc.at(u, (0.25,)))
    assert_right(mlsc.solve(problem, tolerance=1e-7), 10 * 3 / 32)


def test_a_point_outside_is_refused():
    with pytest.raises(mlsc.InputError, match="outside"):
        mlsc.solve(variant(Disk, goal=lambda s, u, y: mlsc.at(u, (0.9, 0.9))), tolerance=1e-3)


def test_a_long_list_takes_few_duals(monkeypatch):
    places, duals, solve = np.linspace(0.02, 0.98, 60), [], Discretisation.solve_dual
    monkeypatch.setattr(Discretisation, "solve_dual", lambda *arguments: duals.append(1) or solve(*arguments))
    result = mlsc.solve(variant(Loaded, goal=lambda s, u, y: [mlsc.at(u, (x,)) for x in places]), tolerance=1e-7)
    assert_right(result, places * (1 - places))
    assert result.variance == pytest.approx((places * (1 - places)) ** 2 / 12)
    assert len(duals) < 15 * result.solves


@pytest.mark.fast
def test_derived_goals_carry_the_error_through():
    class Stiffness(Disk):
        def derived_goals(self, goals, y):
            return {"stiffness": y[0] / goals, "both": [goals, math.log(goals)]}

    result = mlsc.solve(Stiffness(), tolerance=1e-5)
    assert result.converged
    assert result.mean["stiffness"] == pytest.approx(8 / math.pi, abs=1e-5)
    assert result.mean["both"] == pytest.approx([math.pi / 4, math.log(math.pi / 8) + 1.5 * math.log(3) - 1], abs=1e-5)


def test_a_band_that_is_narrower_than_the_error_counts():
    """The integral is y / 12, and its estimate on linear elements reaches well across the band beside it."""

    class Banded(Loaded):
        def function_space(self, mesh, degree):
            return fd.FunctionSpace(mesh, "CG", 1)

        def derived_goals(self, area, y):
            return float(0.160 < area < 0.162)

    problem = Banded()
    goals = plain_sampler(problem, checked_parameters(problem), preset("auto"), fd.COMM_SELF).goals
    y = np.array([2.0])
    goals.derived(np.array([0.157]), y)
    assert goals.slopes(np.array([0.157]), np.array([0.05]), y) * 0.05 == pytest.approx(1)
    assert not goals.slopes(np.array([0.157]), np.array([0.0005]), y).any()

"""Jumps, wells and pulses that fall between the points at which the forms look. Every right value is a closed form."""

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, conditional, ds, dx, exp, grad, inner
from helpers import Loaded, assert_right, position, variant
from irksome import Dt

import mlsc_firedrake as mlsc


def linear_elements(self, mesh, degree):
    return fd.FunctionSpace(mesh, "CG", 1)


def within(x, middle, width):
    return abs(x - Constant(middle)) < Constant(width / 2)


class Wall(Loaded):
    """The flux y crosses a layer, whose resistance adds to that of the rest."""

    def __init__(self, middle, width, conductivity):
        self.layer = middle, width
        self.conductivity = Constant(conductivity)
        self.exact = 2 * (1 - width + width / conductivity)

    def residual(self, u, v, y):
        k = conditional(within(position(u)[0], *self.layer), self.conductivity, 1)
        return k * inner(grad(u), grad(v)) * dx - y[0] * v * ds(2)

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 0, 1)]

    def goal(self, u, y):
        return u * ds(2)


@pytest.mark.parametrize("layer", [(0.41, 0.07, 1e-3), (0.77, 2e-4, 1e-4), (0.13, 0.21, 0.02), (0.52, 0.3, 400)])
def test_a_layer_that_no_cell_follows(layer):
    wall = Wall(*layer)
    assert_right(mlsc.solve(wall, relative_tolerance=5e-3), wall.exact)


@pytest.mark.parametrize("layer", [(0.5, 1 / 3 - 0.008, 0.1), (0.5, 1 / 3 + 0.006, 0.01)])
def test_the_plain_solver_counts_a_layer_that_its_first_levels_round_alike(layer):
    wall = Wall(*layer)
    assert_right(mlsc.solve(wall, relative_tolerance=2e-3, method="plain"), wall.exact)


@pytest.mark.parametrize("members", [{}, {"function_space": linear_elements}], ids=["adaptive", "plain"])
def test_a_small_heater(members):
    """A unit of heat at x adds x (1 - x) / 2 to the integral of u."""

    def load(self, u, y):
        return y[0] + conditional(within(position(u)[0], 0.62, 1e-3), 1e3, 0)

    result = mlsc.solve(variant(Loaded, load=load, **members), relative_tolerance=0.01)
    assert_right(result, 2 / 12 + 0.62 * 0.38 / 2)


def test_a_pin_under_a_string():
    """It lifts the string to 1, and each free span sags upwards by y length^3 / 12."""

    def bounds(self, V, y):
        return conditional(within(fd.SpatialCoordinate(V.mesh())[0], 0.58, 0.01), 1, -1), None

    exact = 0.99 / 2 + 0.01 + 2 * (0.575**3 + 0.415**3) / 12
    assert_right(mlsc.solve(variant(Loaded, bounds=bounds), relative_tolerance=0.01), exact)


def test_a_feature_that_no_level_could_see_is_refused_with_its_place(monkeypatch):
    def load(self, u, y):
        return y[0] + conditional(within(position(u)[0], 0.62, 1e-7), 1e7, 0)

    monkeypatch.setattr("mlsc_firedrake.plain.sampler.MAX_FIRST_CELLS", 500)
    with pytest.raises(mlsc.InputError, match=r"near x = \[0.6[12].*too thin"):
        mlsc.solve(variant(Loaded, load=load), relative_tolerance=0.01, method="plain")


@pytest.mark.parametrize(
    "pulse",
    [
        lambda t, width: exp(-(((t - 0.61) / width) ** 2)) / (width * np.sqrt(np.pi)),
        lambda t, width: conditional((t - 0.61) ** 2 < width**2, 0.5 / width, 0),
    ],
    ids=["smooth", "switched"],
)
def test_a_flash_between_the_times_of_the_scan(pulse):
    class Flashed(mlsc.Transient):
        distribution = cp.Uniform(1, 3)
        times = 1.0

        def mesh(self, comm):
            return fd.UnitIntervalMesh(2, comm=comm)

        def residual(self, u, v, y, t):
            return (Dt(u) * v + inner(grad(u), grad(v)) - y[0] * pulse(t, Constant(3e-7)) * v) * dx

        def goal(self, u, y, t):
            return u * dx

    assert_right(mlsc.solve(Flashed(), tolerance=0.01), 2.0)


def test_a_narrow_source_is_seen_all_along_its_path():
    class Welded(mlsc.Transient):
        """An insulated bar gains the torch's heat, which is y in all."""

        distribution = cp.Uniform(1, 3)
        times = 1.0

        def mesh(self, comm):
            return fd.UnitIntervalMesh(2, comm=comm)

        def residual(self, u, v, y, t):
            torch = exp(-(((position(u)[0] - 0.1 - 0.8 * t) / 2e-3) ** 2)) / (2e-3 * np.sqrt(np.pi))
            return (Dt(u) * v + inner(grad(u), grad(v)) - y[0] * torch * v) * dx

        def goal(self, u, y, t):
            return u * dx

    sample = mlsc.solve_sample(Welded(), [2.0], tolerance=0.01)
    assert sample.converged and sample.value == pytest.approx(2.0, abs=0.01)

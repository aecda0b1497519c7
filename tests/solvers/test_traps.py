"""Problems that once converged to a wrong value, or ended without a reason, each with its closed form."""

import math

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from firedrake import DirichletBC, conditional, ds, dx, exp, grad, inner
from helpers import Loaded, assert_right, held, position, variant
from irksome import Dt
from scipy import stats

import mlsc_firedrake as mlsc

both_solvers = pytest.mark.parametrize("method", ["auto", "plain"])


@pytest.mark.parametrize("sign", [1, -1])
def test_a_ceiling_holds_however_the_residual_is_written(sign):
    def residual(self, u, v, y):
        return sign * (inner(grad(u), grad(v)) - 4 * y[0] * v) * dx

    problem = variant(Loaded, residual=residual, bounds=lambda s, V, y: (None, 0.2 * fd.Constant(2)))
    mean_root = math.sqrt(3) - 1  # of 1 / y
    assert_right(mlsc.solve(problem, tolerance=2e-3), 0.4 * (1 - 2 / 3 * math.sqrt(0.2) * mean_root))


@pytest.mark.parametrize(
    ("derive", "exact"),
    [
        (lambda value: 1.0 * (1.0 < value < 1.05), stats.norm.cdf(math.log(1.05) / 0.3) - 0.5),
        (lambda value: max(value - 1, 0), math.exp(0.045) * stats.norm.cdf(0.3) - 0.5),
    ],
    ids=["band", "excess"],
)
def test_a_threshold_of_a_goal_that_coarse_levels_shift(derive, exact):
    problem = variant(
        Loaded,
        distribution=stats.lognorm(0.3, scale=12),
        function_space=lambda s, mesh, degree: fd.FunctionSpace(mesh, "CG", 1),
        derived_goals=lambda s, value, y: derive(value),
    )
    result = mlsc.solve(problem, relative_tolerance=0.01)
    assert_right(result, exact)
    assert result.levels[0].rule == "sparse grid of the integrals"


def wall(conductivity):
    """A unit flux crosses it, so the goal is the integral of 1 / conductivity."""
    return variant(
        Loaded,
        residual=lambda s, u, v, y: conductivity(u, position(u)[0], y) * inner(grad(u), grad(v)) * dx - v * ds(2),
        boundary_conditions=lambda s, V, y: [DirichletBC(V, 0, 1)],
        goal=lambda s, u, y: u * ds(2),
    )


@both_solvers
@pytest.mark.parametrize("is_held", [False, True], ids=["formula", "Function"])
def test_intervals_get_vertices_at_a_fixed_jump(method, is_held):
    def conductivity(u, x, y):
        layer = conditional(abs(x - 0.4137) < 0.011, 0.01, 1)
        return (held(u, layer, "DG", 0) if is_held else layer) / y[0]

    result = mlsc.solve(wall(conductivity), relative_tolerance=1e-5, method=method)
    assert_right(result, 2 * (0.978 + 2.2))
    assert result.levels[-1].dofs < 300


def test_each_sample_gets_vertices_at_a_jump_that_moves():
    result = mlsc.solve(wall(lambda u, x, y: conditional(x < y[0] / 4, 0.01, 1)), relative_tolerance=1e-6)
    assert_right(result, 50.5)
    assert result.levels[-1].dofs < 100


def test_a_narrow_band_of_u_in_a_steady_equation_is_found():
    """Without the band u = x. It puts in the heat q where u = 0.3137, so u' falls there from a to √(a² - 2 q)."""
    heat, level, width = 0.5, 0.3137, 2e-3

    def residual(self, u, v, y):
        band = heat / (width * math.sqrt(math.pi)) * exp(-(((u - level) / width) ** 2))
        return (inner(grad(u), grad(v)) - y[0] * band * v) * dx

    problem = variant(
        Loaded, residual=residual, boundary_conditions=lambda s, V, y: [DirichletBC(V, 0, 1), DirichletBC(V, 1, 2)]
    )
    slopes = np.linspace(1.0001, 2, 100_001)
    after = np.sqrt(slopes**2 - 2 * heat)
    n = np.argmin(abs(level / slopes + (1 - level) / after - 1))
    exact = level**2 / (2 * slopes[n]) + (1 - level**2) / (2 * after[n])
    sample = mlsc.solve_sample(problem, [1.0], tolerance=2e-3)
    assert sample.converged and sample.value == pytest.approx(exact, abs=2e-3)


class Bar(mlsc.Transient):
    """It is insulated, and heated evenly."""

    distribution, times = cp.Uniform(1, 2), 1.0

    def mesh(self, comm):
        return fd.UnitIntervalMesh(2, comm=comm)

    def goal(self, u, y, t):
        return u * dx


def test_a_band_of_u_that_moves_in_time_is_not_stepped_over():
    """While u - t / 2 crosses the band, u rises at the rate 2 in place of 1. That gains 2 / 3 of its width."""

    def residual(self, u, v, y, t):
        band = conditional(abs(u - t / 2 - 0.2137) < 1.5e-3, 1, 0)
        return ((Dt(u) - 1 - band) * v + y[0] * inner(grad(u), grad(v))) * dx

    sample = mlsc.solve_sample(variant(Bar, residual=residual), [1.0], tolerance=5e-4)
    assert sample.converged and sample.value == pytest.approx(1.002, abs=5e-4)


@both_solvers
def test_a_diffusivity_that_is_negative_only_on_the_way_is_found(method):
    def residual(self, u, v, y, t):
        return ((Dt(u) - y[0]) * v + 1e-3 * ((u - 0.5) ** 2 - 0.05) * inner(grad(u), grad(v))) * dx

    with pytest.raises(mlsc.SampleError, match="negative"):
        mlsc.solve(variant(Bar, residual=residual), tolerance=1e-2, method=method)


def test_fluxes_on_quadrilaterals_take_the_plain_solver():
    def residual(self, w, test, y):
        (flux, u), (tau, v) = fd.split(w), fd.split(test)
        return (inner(flux, tau) - u * fd.div(tau) + (fd.div(flux) - y[0]) * v) * dx

    problem = variant(
        Loaded,
        mesh=lambda s, comm: fd.UnitSquareMesh(2, 2, quadrilateral=True, comm=comm),
        function_space=lambda s, mesh, p: fd.FunctionSpace(mesh, "RTCF", p) * fd.FunctionSpace(mesh, "DQ", p - 1),
        residual=residual,
        boundary_conditions=lambda s, V, y: [DirichletBC(V.sub(0), 0, (3, 4))],
        goal=lambda s, w, y: w[2] * dx,
    )
    result = mlsc.solve(problem, tolerance=1e-3)
    assert_right(result, 1 / 6)
    assert result.provenance["road"] == "plain"


def test_a_second_sampler_in_time_does_not_inherit_the_last_step():
    """An insulated rod gains y t. Its derived goal is searched through the integrals, by a sampler of their own."""

    class Insulated(mlsc.Transient):
        distribution = stats.uniform(1, 1)
        times = 1.0

        def mesh(self, comm):
            return fd.UnitIntervalMesh(4, comm=comm)

        def initial_value(self, V, y):
            return 0

        def residual(self, u, v, y, t):
            return (Dt(u) * v + inner(grad(u), grad(v)) - y[0] * v) * dx

        def goal(self, u, y, t):
            return u * dx

        def derived_goals(self, heat, y):
            return float(heat > 1.7)

    assert_right(mlsc.solve(Insulated(), tolerance=0.01), 0.3)


def test_a_band_far_from_what_the_coarsest_level_gives():
    """A narrow pin lifts the string from 0.01 to about y / 2, but no node of the coarsest level feels it."""

    class Pinned(Loaded):
        def mesh(self, comm):
            return fd.UnitIntervalMesh(4, comm=comm)

        def function_space(self, mesh, degree):
            return fd.FunctionSpace(mesh, "CG", 1)

        def load(self, u, y):
            return 0.12

        def bounds(self, V, y):
            x = fd.SpatialCoordinate(V.mesh())[0]
            return y[0] * (1 - 8 * abs(x - 0.375)), None

        def derived_goals(self, area, y):
            return float(1.0 < area < 1.05)

    assert_right(mlsc.solve(Pinned(), tolerance=0.005), 0.05)


@pytest.mark.parametrize(("width", "tolerance"), [(1e-3, 1e-2), (2.5e-3, 1e-2), (0.02, 5e-4)])
def test_an_indenter_between_the_nodes(width, tolerance):
    """A slack string lies on a parabola of height y, and runs straight from there to its ends."""
    centre = 0.3137

    class Indented(Loaded):
        def mesh(self, comm):
            return fd.UnitIntervalMesh(4, comm=comm)

        def residual(self, u, v, y):
            return inner(grad(u), grad(v)) * dx

        def bounds(self, V, y):
            return y[0] * (1 - ((fd.SpatialCoordinate(V.mesh())[0] - centre) / width) ** 2), None

    x = np.linspace(math.sqrt(centre**2 - width**2), 1 - math.sqrt((1 - centre) ** 2 - width**2), 1001)
    area = np.trapezoid([0, *(1 - ((x - centre) / width) ** 2), 0], [0, *x, 1])
    assert_right(mlsc.solve(Indented(), tolerance=tolerance), 2 * area)


def test_a_reaction_that_a_boundary_term_would_cancel_is_refused():
    class ByParts(Loaded):
        def residual(self, u, v, y):
            flux = inner(grad(u), fd.FacetNormal(u.function_space().mesh()))
            return super().residual(u, v, y) - flux * v * ds

        def goal(self, u, y):
            return mlsc.reaction(u, 1, 1)

    with pytest.raises(mlsc.InputError, match="would cancel"):
        mlsc.solve(ByParts(), tolerance=1e-3)

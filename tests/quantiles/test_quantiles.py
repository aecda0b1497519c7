"""Quantiles and superquantiles to a tolerance, against closed forms."""

import math

import firedrake as fd
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import ROOT, Loaded, answer, command
from matplotlib.figure import Figure
from peaks.test_maxima import Flash
from scipy import stats
from scipy.special import ndtr, ndtri

import mlsc_firedrake as mlsc

NORMAL = stats.norm()
GOAL = stats.lognorm(0.5, scale=1 / 12)


class Ratio(Loaded):
    """The goal is the ratio of two lognormal factors over 12, and so has the distribution GOAL."""

    distribution = [stats.lognorm(0.4), stats.lognorm(0.3)]

    def load(self, u, y):
        return y[0] / y[1]


def assert_value(result, exact):
    assert result.converged, result.stop_reason
    assert np.shape(result.value) == np.shape(exact)
    assert np.all(np.abs(result.value - exact) <= result.tolerance), (result.value, exact)


@pytest.mark.parametrize("method", ["auto", "plain"])
@pytest.mark.parametrize(("probability", "share"), [(0.5, 1e-3), (0.99, 3e-4), (1e-6, 0.01), (1 - 1e-6, 0.01)])
def test_from_the_median_to_a_millionth(probability, share, method):
    result = mlsc.solve_quantile(Ratio(), probability, relative_tolerance=share, method=method)
    assert_value(result, GOAL.ppf(probability))


@pytest.mark.fast
def test_a_superquantile():
    exact = GOAL.mean() * ndtr(0.5 - ndtri(0.95)) / 0.05
    assert_value(mlsc.solve_superquantile(Ratio(), 0.95, relative_tolerance=2e-3), exact)


def test_a_band_in_time():
    class Middle(Flash):
        times = [0.5, 1.0]

        def goal(self, u, y, t):
            return mlsc.at(u, 0.5)

    t = np.array([[0.5], [1.0]])
    assert_value(mlsc.solve_quantile(Middle(), [0.1, 0.9], tolerance=2e-4), t * np.exp(-t * [3.8, 2.2]))


def test_a_low_eigenvalue():
    class Chord(mlsc.Eigenproblem):
        distribution = stats.lognorm(0.2)
        mesh = Loaded.mesh
        boundary_conditions = Loaded.boundary_conditions

        def stiffness(self, u, v, y):
            return y[0] * inner(grad(u), grad(v)) * dx

        def mass(self, u, v, y):
            return u * v * dx

    result = mlsc.solve_quantile(Chord(), 0.001, relative_tolerance=1e-3)
    assert result.converged and result.value == pytest.approx(fd.pi**2 * math.exp(0.2 * ndtri(0.001)), rel=1e-3)


def test_the_mesh_follows_the_tail():
    """u = exp(-x / w) with a lognormal w, and the goal is 1 / (2 w)."""

    class Skin(Loaded):
        distribution = stats.lognorm(0.6, scale=0.02)

        def residual(self, u, v, y):
            return (y[0] ** 2 * inner(grad(u), grad(v)) + u * v) * dx

        def boundary_conditions(self, V, y):
            return [fd.DirichletBC(V, 1, 1)]

        def goal(self, u, y):
            return u.dx(0) ** 2 * dx

    assert_value(mlsc.solve_quantile(Skin(), 0.999, relative_tolerance=0.01), 25 * math.exp(0.6 * ndtri(0.999)))


@pytest.mark.parametrize(
    ("model", "count", "exact"),
    [
        (lambda y: 5 + y.sum() / 40**0.5, 40, 5 + ndtri(0.995)),
        (lambda y: 5 + y.max(), 3, 5 + ndtri(0.995 ** (1 / 3))),
        (lambda y: 1 + 4 * max(abs(y[1]) - 2, 0), 2, 1 + 4 * (ndtri(0.9975) - 2)),
    ],
    ids=["many parameters", "kinks", "flat in the bulk"],
)
def test_functions_that_no_grid_follows(model, count, exact):
    assert_value(mlsc.collocate(model, [NORMAL] * count, quantile=0.995, relative_tolerance=0.01), exact)


def test_a_hundredth_of_a_percent_in_three_parameters():
    result = mlsc.collocate(lambda y: y @ y, [NORMAL] * 3, quantile=0.99, relative_tolerance=1e-4)
    assert_value(result, stats.chi2(3).ppf(0.99))


@pytest.mark.parametrize("distribution", [stats.t(3), stats.pareto(1.5), stats.cauchy()], ids=["t", "Pareto", "Cauchy"])
def test_a_quantile_needs_no_moment(distribution):
    assert_value(mlsc.collocate(sum, distribution, quantile=0.9, relative_tolerance=0.01), distribution.ppf(0.9))


def test_a_probability_on_a_step_is_not_answered_from_the_gap():
    result = mlsc.collocate(sum, stats.randint(1, 11), quantile=0.9, relative_tolerance=0.01)
    assert abs(result.value - 9) <= (result.tolerance if result.converged else result.error_estimate)
    assert_value(mlsc.collocate(sum, stats.randint(1, 11), quantile=0.89, relative_tolerance=0.01), 9.0)


def test_a_tail_without_a_mean_does_not_converge():
    options = {"superquantile": 0.8, "relative_tolerance": 0.1, "max_points": 5000}
    result = mlsc.collocate(lambda y: math.exp(y[0] ** 2 / 2), NORMAL, **options)
    assert not result.converged


def test_a_limit_leaves_an_error_of_the_right_size():
    result = mlsc.solve_quantile(Ratio(), 0.99, relative_tolerance=1e-8, max_points=30)
    assert not result.converged
    assert abs(result.value - GOAL.ppf(0.99)) <= result.error_estimate < GOAL.ppf(0.99)


def test_thresholds_share_a_store_and_the_result_is_kept(tmp_path):
    first = mlsc.solve_quantile(Ratio(), 0.99, relative_tolerance=1e-3, store=tmp_path)
    assert mlsc.solve_quantile(Ratio(), 0.99, relative_tolerance=1e-3, store=tmp_path).solves == 0
    second = mlsc.solve_quantile(Ratio(), [0.9, 0.98], relative_tolerance=1e-3, store=tmp_path)
    assert second.solves < first.solves / 2
    assert_value(mlsc.load(tmp_path), GOAL.ppf([0.9, 0.98]))


def test_any_result_has_quantiles_without_noise():
    result = mlsc.collocate(lambda y: y[0] + 2 * y[1], [NORMAL] * 2, tolerance=1e-6)
    assert result.quantile([0.9, 0.999]) == pytest.approx(5**0.5 * ndtri([0.9, 0.999]), rel=5e-4)


def test_the_plot_has_the_quantile_on_its_curve():
    result = mlsc.collocate(lambda y: 3 + y[0], NORMAL, quantile=0.9999, tolerance=0.01)
    curve, marker, *_ = mlsc.output.plot_distribution(result, Figure().subplots()).lines
    assert curve.get_xdata() == pytest.approx(3 + curve.get_ydata(), abs=0.01)
    assert marker.get_xydata()[0] == pytest.approx([3 + ndtri(0.9999), ndtri(0.9999)], abs=0.01)


def test_the_command_on_two_ranks(tmp_path):
    problem = f"{ROOT}/tests/quantiles/test_quantiles.py:Ratio"
    result = answer("run", problem, "--quantile", "0.95", "--relative-tolerance", "1e-3", "--output", tmp_path, ranks=2)
    assert result["value"] == pytest.approx(GOAL.ppf(0.95), rel=1e-3)
    assert "The 95% quantile of the goal is 0.189" in (tmp_path / "report.html").read_text()
    refused = command("run", problem, "--quantile", "95", "--tolerance", "1")
    assert refused.returncode == 2 and "between 0 and 1" in refused.stderr


@pytest.mark.fast
@pytest.mark.parametrize("probability", [0, 1, 95, math.nan, [], [0.5, 2], "high"])
def test_what_is_no_probability_is_refused(probability):
    with pytest.raises(mlsc.InputError, match="probabilit"):
        mlsc.collocate(sum, [NORMAL], quantile=probability, tolerance=0.1)

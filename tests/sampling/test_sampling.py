"""Many parameters, rough goals, variances and small probabilities."""

import math

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from helpers import Loaded, answer, assert_right, variant
from scipy.stats import norm, qmc, uniform

import mlsc_firedrake as mlsc
from benchmarks.sampling import ridge, ridge_tolerance
from mlsc_firedrake.core.samples import Accuracy
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.sampling import regression
from mlsc_firedrake.sampling.level import BLOCK, SampledLevel
from mlsc_firedrake.sampling.streams import BITS, SCRAMBLED_DIMENSIONS, SCRAMBLINGS, Sobol

NORMAL = cp.Iid(cp.Normal(0, 1), 4)
WEIGHTS = np.array([0.4, 0.2, -0.2, 0.1])  # of length 1/2


def lognormal(y):
    return math.exp(WEIGHTS @ y)


class Lognormal(Loaded):
    """The goal is exp(z / 2), with z standard normal."""

    distribution = NORMAL

    def load(self, u, y):
        return 12 * fd.exp(sum(float(w) * y[n] for n, w in enumerate(WEIGHTS)))


def test_auto_samples_where_many_parameters_matter():
    weights = 0.3 / np.arange(1, 151) ** 0.5
    result = mlsc.collocate(lambda y: math.exp(weights @ y), cp.Iid(cp.Normal(0, 1), 150), relative_tolerance=1e-2)
    assert_right(result, math.exp(weights @ weights / 2))
    assert "quasi-Monte Carlo" in result.levels[0].rule
    assert result.solves < 15_000


def test_auto_keeps_to_sparse_grids_where_they_converge():
    result = mlsc.solve(Lognormal(), relative_tolerance=1e-3)
    assert_right(result, math.exp(1 / 8))
    assert {level.rule for level in result.levels} == {"sparse grid"}


@pytest.mark.parametrize(
    ("f", "exact"),
    [
        (lambda z: abs(z - 0.1), norm.pdf(0.2) + 0.1 * (2 * norm.cdf(0.2) - 1)),
        (lambda z: 1.0 * (z > 0.3), norm.sf(0.6)),
    ],
    ids=["kink", "jump"],
)
@pytest.mark.fast
def test_a_rough_goal_converges_under_auto(f, exact):
    assert_right(mlsc.collocate(lambda y: f(WEIGHTS @ y), NORMAL, tolerance=5e-3), exact)


@pytest.mark.parametrize("seed", [7063, 7195, 9037, 9199])
def test_a_kink_beside_the_centre_does_not_pass_for_smooth(seed):
    """The grid sees a plateau along most axes, and surpluses whose means vanish with the Gaussian nodes."""
    _, f, count, mean = ridge(seed)
    result = mlsc.collocate(f, cp.Iid(cp.Normal(), count), tolerance=ridge_tolerance(seed), seed=seed)
    assert_right(result, mean)


def sobol_stream(dimension):
    parameters = Parameters([uniform()] * dimension)
    return Sobol(parameters, seed=0, number=1, deviations=3.0, order=np.arange(dimension))


def turns(stream, start, stop):
    """Return these points of each scrambling, with the shape (points, scramblings, dimensions)."""
    points = stream.points(SCRAMBLINGS * start, SCRAMBLINGS * stop)
    return np.reshape([point.y for point in points], (stop - start, SCRAMBLINGS, -1))


@pytest.mark.parametrize("dimension", [1, 3, SCRAMBLED_DIMENSIONS + 2])
def test_each_scrambling_is_a_net_of_scipys(dimension):
    stream = sobol_stream(dimension)
    points = np.vstack([turns(stream, 0, 1), turns(stream, 1, 24), turns(stream, 24, 64)])
    scrambled = min(dimension, SCRAMBLED_DIMENSIONS)
    for scrambling in range(SCRAMBLINGS):
        net = points[:, scrambling]
        engine = qmc.Sobol(scrambled, bits=BITS, seed=np.random.default_rng([3, 0, 1, scrambling]))
        assert np.array_equal(np.floor(net[:, :scrambled] * 2**BITS), engine.random(64) * 2**BITS)
        assert all(sorted(column) == list(range(64)) for column in np.floor(64 * net.T))


@pytest.mark.filterwarnings("error")
def test_a_sobol_point_depends_on_its_number_alone():
    """Stores know a point by its number, so the points must not change."""
    stream = sobol_stream(SCRAMBLED_DIMENSIONS + 2)
    points = turns(stream, 0, 12)
    for start, stop in ((5, 7), (9, 12), (0, 3), (1, 2)):
        assert np.array_equal(turns(stream, start, stop), points[start:stop])
    assert points[11, 15, [0, -1]] == pytest.approx([0.0051078717, 0.983518749], abs=1e-9)


def test_an_error_at_a_point_that_is_drawn_ahead_waits_until_the_point_is_needed():
    class Failing(Sobol):
        def points(self, start, stop):
            if stop > 2 * BLOCK:
                raise ValueError("no such point")
            return super().points(start, stop)

    stream = Failing(Parameters(cp.Normal()), seed=0, number=1, deviations=3.0, order=np.arange(1))
    level = SampledLevel(0, [Accuracy((1.0,))], stream, control_variate=None)
    level.requests(BLOCK)
    assert list(level.draw_ahead(4 * BLOCK)) == [True]
    labels = [request.point.label for request in level.requests(2 * BLOCK)]
    assert labels == [f"sobol 0 1 {i}" for i in range(2 * BLOCK)]
    with pytest.raises(ValueError, match="no such point"):
        level.requests(3 * BLOCK)


def test_sobol_points_beat_random_ones_and_give_statistics():
    quasi = mlsc.collocate(lognormal, NORMAL, tolerance=1e-2, method="mlqmc")
    plain = mlsc.collocate(lognormal, NORMAL, tolerance=1e-2, method="mlmc")
    assert quasi.solves < plain.solves / 3
    for result in (quasi, plain):
        assert_right(result, math.exp(1 / 8))
        assert result.variance == pytest.approx(math.exp(0.25) * math.expm1(0.25), abs=result.variance_error)
        assert result.quantile(0.8) == pytest.approx(math.exp(norm.ppf(0.8) / 2), rel=0.03)
    assert quasi.sobol_total[0] == pytest.approx(0.67, abs=0.05)


def test_sampling_is_seeded_and_resumes(tmp_path):
    first, again, other = (
        mlsc.solve(Lognormal(), tolerance=3e-2, method="mlqmc", seed=seed, store=tmp_path) for seed in (1, 1, 2)
    )
    assert_right(first, math.exp(1 / 8))
    assert again.solves == 0
    assert again.mean == first.mean != other.mean


@pytest.mark.parametrize(("method", "share"), [("auto", 1e-3), ("mlqmc", 0.1)])
@pytest.mark.fast
def test_the_variance_to_a_tolerance(method, share):
    result = mlsc.collocate(lognormal, NORMAL, relative_tolerance=share, control="variance", method=method)
    assert result.converged
    assert result.variance_error <= result.tolerance
    assert result.variance == pytest.approx(math.exp(0.25) * math.expm1(0.25), rel=share)


@pytest.mark.parametrize(("side", "score"), [("above", 4.5), ("below", -2.5)])
def test_a_small_probability(side, score, tmp_path):
    request = {side: math.exp(score / 2), "relative_tolerance": 0.05, "store": tmp_path}
    result = mlsc.solve_probability(Lognormal(), **request)
    assert_right(result, norm.sf(abs(score)))
    assert result.solves < 1000
    assert mlsc.solve_probability(Lognormal(), **request).solves == 0
    mlsc.output.write_report(mlsc.load(tmp_path), tmp_path / "report.html")
    assert "probability" in (tmp_path / "report.html").read_text()


def test_two_failure_regions():
    problem = variant(Loaded, distribution=NORMAL, load=lambda s, u, y: 12 * fd.max_value(y[0], 0.3 - y[1] - y[0] / 9))
    far = (4 - 0.3) / math.hypot(1, 1 / 9)
    assert_right(mlsc.solve_probability(problem, above=4, relative_tolerance=0.05), norm.sf(4) + norm.sf(far))


def test_no_failure_is_no_converged_zero():
    result = mlsc.solve_probability(Loaded(), above=1, relative_tolerance=0.05)
    assert not result.converged
    assert "no failure" in result.stop_reason
    assert result.mean == 0 < result.error_estimate < 1e-3


def test_statistics_beyond_the_run_warn():
    result = mlsc.collocate(lognormal, NORMAL, relative_tolerance=1e-2)
    for ask in (lambda: result.exceedance(10), lambda: result.quantile(1 - 1e-5)):
        with pytest.warns(UserWarning, match="solve_probability"):
            ask()


def test_the_command_gives_one_probability_on_any_number_of_ranks():
    words = ("run", f"{__file__}:Lognormal", "--above", "4", "--relative-tolerance", "0.05")
    serial = answer(*words)
    spread = answer(*words, ranks=2)
    assert serial["mean"] == pytest.approx(norm.sf(2 * math.log(4)), rel=0.05)
    assert spread["mean"] == pytest.approx(serial["mean"], rel=1e-9)


@pytest.mark.parametrize("request_", [{}, {"above": 1, "below": 0}, {"above": math.nan}])
def test_a_bad_threshold_is_refused(request_):
    with pytest.raises(mlsc.InputError, match="above|threshold"):
        mlsc.solve_probability(Lognormal(), relative_tolerance=0.1, **request_)


def test_a_fit_finds_the_few_terms_that_matter_among_many():
    marginals = [rule.marginal for rule in Parameters(cp.Iid(cp.Normal(), 40)).rules]
    x = np.random.default_rng(0).standard_normal((3000, 40))
    values = np.stack([1 + 3 * x[:, 30] + 2 * x[:, 7] + x[:, 7] * x[:, 30], x[:, 12] ** 2], axis=1)
    fit = regression.fit(marginals, x, values)
    exact = {(): (1, 1), ((30, 1),): (3, 0), ((7, 1),): (2, 0), ((7, 1), (30, 1)): (1, 0), ((12, 2),): (0, 2**0.5)}
    assert exact.keys() <= set(fit.degrees)
    assert len(fit.degrees) < regression.MAX_TERMS / 2
    expected = np.array([exact.get(term, (0, 0)) for term in fit.degrees])
    assert fit.coefficients == pytest.approx(expected, abs=1e-9)

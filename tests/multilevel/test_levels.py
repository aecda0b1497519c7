"""`collocate` with the levels of any solver, a store, MPI and thresholds."""

import math
import os
import shutil
import subprocess

import chaospy as cp
import numpy as np
import pytest
from helpers import ENVIRONMENT, ROOT, assert_right, execute, python
from scipy.integrate import dblquad
from scipy.stats import norm

import mlsc_firedrake as mlsc
from benchmarks import hierarchies
from mlsc_firedrake.multilevel.differences import remainder

UNIFORM = cp.Uniform(1, 2)
CELLS = [2**k for k in range(1, 16)]
MEAN = math.e**2 - math.e  # of exp(y), to which Euler's method converges


def euler(y, steps):
    return (1 + y[0] / steps) ** steps


@pytest.mark.parametrize("order", [0.5, 1, 2, 4])
def test_the_remainder_of_a_power_is_covered_without_waste(order):
    errors = 2.0 ** (-order * np.arange(6))
    assert 1 <= remainder(errors[:, None, None])[0] / errors[-1] <= 1.26 * max(2**order - 1, 1)


def test_a_difference_that_vanishes_by_chance_is_not_believed():
    cells = 2.0 ** np.arange(5)
    fast = cells**-2
    slow = cells**-0.5
    for depth in (3, 4, 5):
        errors = (fast - slow * np.diff(fast[:depth])[-1] / np.diff(slow[:depth])[-1])[:depth]
        assert abs(errors[-1] - errors[-2]) < 1e-15 < abs(errors[-1]) <= remainder(errors[:, None, None])[0]


def test_most_seeded_hierarchies_converge_and_the_others_know_their_error():
    """Errors and estimates are in units of the tolerance."""
    converged = 0
    for seed in range(9):
        has_converged, error, estimate, _ = hierarchies.run(seed)
        allowed = 1 if has_converged else estimate
        assert error <= allowed < 10, seed
        converged += has_converged
    assert converged >= 7


@pytest.mark.fast
def test_fine_levels_get_few_points_and_no_call_is_repeated():
    calls = []

    def model(y, steps):
        calls.append((y[0], steps))
        return euler(y, steps)

    result = mlsc.collocate(model, UNIFORM, levels=CELLS, costs=CELLS, tolerance=1e-2)
    assert_right(result, MEAN)
    assert result.levels[-1].points < result.levels[0].points and result.spatial_error > 0
    assert len(set(calls)) == len(calls) == result.solves
    finest = CELLS[result.provenance["solver_levels"][-1]]
    probes = {y for y, steps in calls if steps > finest}
    assert len(probes) == 1
    assert "comparing levels" in result.notes[0]


def test_two_zero_differences_are_not_believed():
    assert_right(mlsc.collocate(lambda y, n: y[0] + round(n / 20) / n, UNIFORM, levels=CELLS, tolerance=1e-3), 1.55)


@pytest.mark.parametrize("count", [1, 2, 3, 5])
@pytest.mark.fast
def test_levels_that_run_out(count):
    result = mlsc.collocate(euler, UNIFORM, levels=CELLS[:count], tolerance=1e-3)
    assert not result.converged and "ran out" in result.stop_reason
    assert result.error_estimate >= abs(result.mean - MEAN)
    assert mlsc.collocate(euler, UNIFORM, levels=CELLS[:count], tolerance=100).converged == (count >= 3)


@pytest.mark.parametrize("method", ["mlqmc", "mlmc", "paper"])
def test_other_methods(method):
    assert_right(mlsc.collocate(euler, UNIFORM, levels=CELLS, costs=CELLS, tolerance=5e-2, method=method), MEAN)


def test_variances_and_probabilities():
    result = mlsc.collocate(euler, UNIFORM, levels=CELLS, relative_tolerance=1e-2, control="variance")
    assert result.converged and result.variance == pytest.approx((math.e**4 - math.e**2) / 2 - MEAN**2, rel=1e-2)
    rare = mlsc.collocate(euler, cp.Normal(0, 0.5), levels=CELLS, above=math.exp(1.75), relative_tolerance=0.1)
    assert_right(rare, norm.sf(3.5))
    assert_right(mlsc.collocate(sum, cp.Iid(cp.Normal(), 4), below=-6, relative_tolerance=0.1), norm.sf(3))


@pytest.mark.fast
def test_a_store_serves_tighter_runs_and_longer_lists(tmp_path):
    calls = []
    settings = {"scale": 1.0, "count": 0}

    def model(y, level):
        calls.append(level)
        settings["count"] += 1
        return settings["scale"] * euler(y, level["steps"])

    def run(count, tolerance):
        levels = [{"steps": steps} for steps in CELLS[:count]]
        return mlsc.collocate(model, UNIFORM, levels=levels, tolerance=tolerance, store=tmp_path)

    first = run(6, 1e-2)
    before = len(calls)
    assert not first.converged and run(6, 1e-2).solves == 0 and len(calls) == before + 3 + 5
    assert_right(run(15, 1e-2), MEAN)
    assert len(list(tmp_path.glob("samples/*"))) == 1 and mlsc.load(tmp_path).converged
    settings["scale"] = 2.0
    assert_right(run(15, 2e-2), 2 * MEAN)


def test_a_store_tells_models_apart_that_differ_in_a_tail_or_out_of_sight(tmp_path, monkeypatch):
    def run(limit):
        def loss(y):
            return max(y[0] - limit, 0) + float(os.getenv("OFFSET", "0"))

        return mlsc.collocate(loss, UNIFORM, tolerance=1e-4, store=tmp_path)

    assert_right(run(1.8), 0.02)
    assert_right(run(1.9), 0.005)
    monkeypatch.setenv("OFFSET", "1")
    assert_right(run(1.9), 1.005)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"levels": 5}, "levels must be a list"),
        ({"levels": []}, "levels must be a list"),
        ({"levels": CELLS, "costs": [1, 2]}, "15 positive numbers"),
        ({"levels": [1, 2], "costs": [1, math.nan]}, "2 positive numbers"),
        ({"levels": [8, 4, 2], "costs": [8, 4, 2]}, "coarsest first"),
        ({"costs": CELLS}, "give levels"),
        ({}, r"with levels=\[...\] as f\(y, level\)"),
        ({"levels": CELLS, "above": 1, "below": 2}, "one threshold"),
        ({"levels": CELLS, "above": 1, "control": "l2"}, "leave out control"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(mlsc.InputError, match=message):
        mlsc.collocate(euler, UNIFORM, tolerance=1e-2, **options)


FIN = dblquad(lambda k, c: np.tanh(np.sqrt(c / k)) / np.sqrt(c / k), 3, 5, 1, 2)[0] / 2


def run_on_two_ranks(folder, *arguments):
    done = execute(python(*arguments, ranks=2), cwd=folder, env=ENVIRONMENT | {"no_proxy": "127.0.0.1"})
    assert done.returncode == 0, done.stderr
    result = mlsc.load(folder / "fin")
    assert_right(result, FIN)
    return result


def test_the_manuals_script_on_two_ranks(tmp_path):
    shutil.copytree(ROOT / "docs" / "levels", tmp_path, dirs_exist_ok=True)
    assert run_on_two_ranks(tmp_path, "wrapped.py").provenance["ranks_per_sample"] == 2
    assert run_on_two_ranks(tmp_path, "wrapped.py").solves == 0


def test_the_manuals_um_bridge_client_on_two_ranks(tmp_path):
    with subprocess.Popen(python(ROOT / "tests" / "fin_server.py"), stdout=subprocess.PIPE, text=True) as server:
        try:
            port = int(server.stdout.readline())
            arguments = [ROOT / "docs" / "levels" / "served.py", f"http://127.0.0.1:{port}"]
            assert run_on_two_ranks(tmp_path, *arguments).provenance["ranks"] == 2
            assert run_on_two_ranks(tmp_path, *arguments).solves == 0
        finally:
            server.kill()

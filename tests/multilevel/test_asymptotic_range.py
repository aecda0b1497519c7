"""A level counts only where its differences fall, and where a probe agrees with them."""

import math
import zlib

import chaospy as cp
import numpy as np
import pytest
from helpers import assert_right

import mlsc_firedrake as mlsc
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.errors import Signalled
from mlsc_firedrake.multilevel.differences import growth, positions_of, remainder
from mlsc_firedrake.multilevel.hierarchy import Hierarchy, Resolutions

UNIFORM = cp.Uniform(1, 2)
CELLS = [4 * 2**k for k in range(16)]
POINT = Point("only", np.ones(1), np.ones(1))


def released(cells):
    """Return the share of a displacement that elements which lock have found."""
    return 1 / (1 + (2000 / cells) ** 2)


def without_probe(sample_at, tolerance, count=12):
    """Return a hierarchy like the plain solver's, and its answer at one point."""

    def solve(requests):
        return [sample_at(request.level) for request in requests]

    resolutions = Resolutions(list(map(str, range(count))), [1.0] * count, "no more", is_black_box=False)
    hierarchy = Hierarchy(solve, resolutions, [POINT])
    (sample,) = hierarchy([Request(POINT, Accuracy(tolerance), 0)])
    return hierarchy, sample


def sample_of(*values, own_error=0.0):
    value = np.array(values)
    return Sample(value, 0 * value, np.full_like(value, own_error))


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
def test_one_entry_that_locks_holds_back_the_others(unit):
    def sample_at(level):
        return sample_of(1 + 4.0**-level, unit * released(CELLS[level]))

    _, sample = without_probe(sample_at, (0.5, 0.01 * unit), count=16)
    assert abs(sample.value[1] - unit) <= min(sample.error_estimate[1], 0.01 * unit)


def test_a_goal_that_locks_from_zero_meets_a_relative_tolerance():
    result = mlsc.collocate(lambda y, n: y[0] * released(n), UNIFORM, levels=CELLS, relative_tolerance=0.02)
    assert_right(result, 1.5)
    assert result.provenance["solver_levels"][-1] < len(CELLS) - 1


@pytest.mark.parametrize("part", [released, lambda n: 1e-5 * math.log(n)])
def test_levels_that_end_before_their_differences_fall(part):
    result = mlsc.collocate(lambda y, n: y[0] * (1 + part(n)), UNIFORM, levels=CELLS[:4], tolerance=0.1)
    assert not result.converged and "do not fall" in result.stop_reason


def test_round_off_and_noise_hold_nothing_back():
    def sample_at(level):
        noise = [zlib.crc32(b"%d" % (entry * 977 + level) ** 3) / 2**31 - 1 for entry in range(20)]
        round_off = 1e-16 * 4**level
        return sample_of(1 + 4.0**-level, round_off, 1 + round_off, *(1 + 1e-7 * np.array(noise)))

    hierarchy, _ = without_probe(sample_at, (2e-3,) * 23)
    smooth, _ = without_probe(lambda level: sample_of(1 + 4.0**-level), (2e-3,))
    assert hierarchy.shows_rate() and len(hierarchy.errors()) == len(smooth.errors())


@pytest.mark.parametrize("order", [0.5, 1, 2])
@pytest.mark.parametrize("first", [10, 100, 1000])
@pytest.mark.parametrize("is_told", [False, True])
def test_the_remainder_in_equal_increments(order, first, is_told):
    cells = first + 10 * np.arange(6)
    errors = cells[:, None, None] ** -float(order)
    positions = positions_of(cells) if is_told else None
    assert 1 <= remainder(errors, positions)[0] / errors[-1, 0, 0] <= 5
    assert not growth(errors, positions)


def test_uneven_steps_are_no_growth():
    cells = np.array([8, 16, 18, 36, 40, 80])
    errors = 1 / cells[:, None, None]
    for count in range(3, len(cells) + 1):
        assert 1 <= remainder(errors[:count], positions_of(cells))[0] * cells[count - 1] <= 5


@pytest.mark.parametrize("levels", [[1, 2, 3], [0, 2, 4], ["a", "b", "c"], [4, 2, 8], [8, 16, 32], [0.5, 0.25, 0.125]])
def test_levels_that_double_or_are_no_sizes_are_counted(levels):
    assert positions_of(levels) == pytest.approx([0, 1, 2])


def wall(y, cells):
    """The midpoint rule puts the interface at 1/4 on up to 32 cells."""
    x = (np.arange(cells) + 0.5) / cells
    return np.mean(x**2 + y[0] * (x < 0.263))


def test_a_probe_sees_what_the_first_levels_round_alike(tmp_path):
    def run():
        return mlsc.collocate(wall, UNIFORM, levels=CELLS, tolerance=5e-3, store=tmp_path)

    assert_right(run(), 1 / 3 + 1.5 * 0.263)
    assert run().solves == 0


def test_a_probe_sees_growth_under_differences_that_fall():
    result = mlsc.collocate(lambda y, n: y[0] * (released(n) + 0.2 / n**2), UNIFORM, levels=CELLS, tolerance=0.02)
    assert_right(result, 1.5)


def test_a_probe_is_not_too_costly_and_may_fail():
    called = []

    def model(y, cells):
        called.append(cells)
        if cells > 16:
            raise RuntimeError("too large")
        return y[0] + 0.01 / cells**2

    assert_right(mlsc.collocate(model, UNIFORM, levels=CELLS, tolerance=0.01), 1.5)
    assert [cells for cells in called if cells > 16] == [128]
    called.clear()
    assert mlsc.collocate(model, UNIFORM, levels=CELLS[:4], costs=[1, 8, 64, 1e4], tolerance=0.01).converged
    assert max(called) == 16


def test_a_solvers_own_estimate_is_added():
    hierarchy, sample = without_probe(lambda level: sample_of(1.0, own_error=2.0**-level), (0.01,))
    assert list(hierarchy.chosen.values()) == [7] and sample.error_estimate == pytest.approx(2.0**-7)
    _, sample = without_probe(lambda level: sample_of(1.0, own_error=1.0), (0.01,))
    assert sample.limit == "no more"


def test_a_signal_is_not_taken_for_the_end_of_the_levels():
    def sample_at(level):
        if level:
            raise Signalled("interrupted")
        return sample_of(1.0)

    with pytest.raises(Signalled):
        without_probe(sample_at, (0.01,))

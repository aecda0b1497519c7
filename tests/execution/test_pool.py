"""Which errors become a failed sample, and which end the run as what they are."""

import pickle

import numpy as np
import pytest

from mlsc_firedrake.core.numerics import total
from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.errors import InputError, SampleError, StopRun, StoreError
from mlsc_firedrake.execution.pool import Pool
from mlsc_firedrake.execution.scheduler import Cost

POINT = Point("point", np.ones(1), np.ones(1))


def succeed():
    pass


def own_bug():
    """Make the package's own code raise a TypeError."""
    total([])


def raising(error):
    def work():
        raise error

    return work


class Sampler:
    def __init__(self, in_sample=succeed, in_preparation=succeed):
        self.in_sample = in_sample
        self.in_preparation = in_preparation

    def prepare(self, accuracy, checkpoint):
        self.in_preparation()

    def __call__(self, request, checkpoint):
        self.in_sample()
        return Sample(np.ones(1), np.zeros(1), np.zeros(1))


def compute(sampler, pool=None):
    """Return a sample that may fail on each of two levels, the first of which is prepared ahead."""
    pool = pool or Pool()
    pool.use(sampler)
    requests = [Request(POINT, Accuracy((0.1**level,)), level, may_fail=True) for level in range(2)]
    samples = {}
    pool.compute(requests, [Cost(1.0)] * 2, samples.update)
    return [samples[0], samples[1]]


@pytest.mark.parametrize("error", [SampleError("no solution"), ZeroDivisionError(), ValueError("math domain error")])
def test_no_solution_is_a_failed_sample(error):
    for sample in compute(Sampler(raising(error))):
        assert sample.has_failed
        assert sample.error.y == (1.0,)


@pytest.mark.parametrize("error", [InputError("bad"), StopRun("a limit"), StoreError("a full disk")])
def test_what_is_no_failure_of_the_sample_keeps_its_type(error):
    with pytest.raises(type(error)) as caught:
        compute(Sampler(raising(error)))
    assert caught.value is error


@pytest.mark.parametrize("where", ["in_sample", "in_preparation"])
def test_our_own_bug_surfaces(where):
    with pytest.raises(TypeError, match="reduce"):
        compute(Sampler(**{where: own_bug}))


def test_a_failure_in_preparation_waits_for_the_samples():
    samples = compute(Sampler(in_preparation=raising(SampleError("no solution"))))
    assert not any(sample.has_failed for sample in samples)


def pool_whose_errors_travel():
    """Return a pool that gets each outcome as it would from another rank of its group."""
    pool = Pool()
    run = pool.group.run
    pool.group.run = lambda work: pickle.loads(pickle.dumps(run(work)))
    return pool


def test_a_users_bug_on_another_rank_is_no_failed_sample():
    with pytest.raises(SampleError, match="NameError"):
        compute(Sampler(raising(NameError("typo"))), pool_whose_errors_travel())


def test_no_solution_on_another_rank_is_a_failed_sample():
    samples = compute(Sampler(raising(ZeroDivisionError())), pool_whose_errors_travel())
    assert all(sample.has_failed for sample in samples)


def test_our_own_bug_brings_its_traceback_from_another_rank():
    pool = pool_whose_errors_travel()
    pool.rank = 1
    with pytest.raises(TypeError) as caught:
        compute(Sampler(own_bug), pool)
    (note,) = caught.value.__notes__
    assert "MPI rank 1" in note
    assert "in total" in note

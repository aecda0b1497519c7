"""Calls side by side, without MPI."""

import math
import multiprocessing
import os
import signal
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast
INPUTS = {"load": stats.uniform(1, 2), "modulus": stats.uniform(1, 1)}
MEAN = 2 * math.log(2)
collocate = partial(mlsc.collocate, distribution=INPUTS, tolerance=1e-3, unchecked=0.5)


def deflection(y, cells=math.inf):
    return y["load"] / y["modulus"] * (1 + 1 / cells**2)


def scaled_by_file(path, y):
    is_far_out = y["load"] > 2.9  # so that only a worker reads the file
    return deflection(y) + (0 * float(Path(path).read_text()) if is_far_out else 0)


@pytest.fixture(params=["processes", "map", "threads", "executor", "futures"])
def workers(request):
    with ExitStack() as stack:
        threads = stack.enter_context(ThreadPoolExecutor(3))
        processes = stack.enter_context(ProcessPoolExecutor(2, multiprocessing.get_context("fork")))
        yield {
            "processes": 3,
            "map": map,
            "threads": threads,
            "executor": processes.map,
            "futures": lambda call, batch: [processes.submit(call, entry) for entry in batch],
        }[request.param]


@pytest.mark.parametrize("levels", [None, [4, 8, 16, 32, 64, 128, 256]])
def test_workers_change_no_figure_and_share_a_store(workers, levels, tmp_path):
    alone = collocate(deflection, levels=levels, store=tmp_path / "alone")
    together = collocate(deflection, levels=levels, store=tmp_path / "together", workers=workers)
    assert together.converged and together.mean == pytest.approx(MEAN, abs=1e-3)
    assert (together.mean, together.error_estimate, together.solves) == (alone.mean, alone.error_estimate, alone.solves)
    assert collocate(deflection, levels=levels, store=tmp_path / "together").solves == 0


def test_a_file_that_only_a_worker_reads_is_watched(workers, tmp_path):
    table = tmp_path / "table.txt"
    table.write_text("1")
    model = partial(scaled_by_file, table)
    collocate(model, store=tmp_path / "store", workers=workers)
    (samples,) = (tmp_path / "store" / "samples").glob("*.jsonl")
    assert "table.txt" in samples.read_text()


def test_calls_overlap_and_no_process_is_left():
    all_there = multiprocessing.get_context("fork").Barrier(3)
    has_met = multiprocessing.get_context("fork").Event()
    parent = os.getpid()

    def model(y):
        if os.getpid() != parent and not has_met.is_set():
            all_there.wait(timeout=30)
            has_met.set()
        return deflection(y)

    assert collocate(model, workers=3, method="mlmc", tolerance=0.1).converged
    assert has_met.is_set() and not multiprocessing.active_children()


def test_a_call_whose_worker_dies_is_made_again(tmp_path, caplog):
    def model(y):
        if y["load"] > 2.9 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return deflection(y)

    assert collocate(model, workers=2).mean == collocate(deflection).mean
    assert "a worker died at y = [" in caplog.text and "SIGKILL" in caplog.text


def test_a_call_that_always_kills_its_worker_is_named_and_the_others_are_kept(tmp_path):
    def model(y):
        if y["load"] == 3:
            os._exit(7)
        return deflection(y)

    with pytest.raises(mlsc.SampleError, match="died twice, with the exit status 7") as caught:
        collocate(model, workers=2, store=tmp_path)
    assert caught.value.y[0] == 3
    (samples,) = (tmp_path / "samples").glob("*.jsonl")
    assert samples.read_text().count('"node') >= 4


class Unpicklable(ValueError):
    def __init__(self, text, lock):
        super().__init__(text)
        self.lock = lock


def failing(y):
    if y["load"] != 2:
        raise Unpicklable("no convergence", threading.Lock())
    return 1.0


def test_calls_that_finish_behind_a_slow_one_are_kept(tmp_path):
    """An early call fails, but only after the others of its batch have finished."""
    finished = []

    class Patient(ThreadPoolExecutor):
        count = 0

        def submit(self, call, arguments):
            self.count += 1
            return super().submit(self.die if self.count == 3 else self.call, call, arguments)

        def die(self, call, arguments):
            threading.Event().wait(0.5)
            raise OSError("the node is gone")

        def call(self, call, arguments):
            finished.append(arguments)
            return call(arguments)

    with Patient(2) as executor, pytest.raises(mlsc.SampleError, match="the node is gone"):
        collocate(deflection, workers=executor.map, store=tmp_path)
    assert len(finished) > 2
    assert collocate(deflection, store=tmp_path).solves == collocate(deflection).solves - len(finished)


def test_an_error_in_a_worker_names_its_point(workers):
    with pytest.raises(mlsc.SampleError, match="no convergence") as caught:
        collocate(failing, workers=workers)
    assert np.shape(caught.value.y) == (2,)


@pytest.mark.parametrize("workers", [0, -2, 2.5, True, "all", lambda call, batch: [], lambda call, batch: batch])
def test_bad_workers_are_refused(workers):
    with pytest.raises(mlsc.InputError, match="workers"):
        collocate(deflection, workers=workers)


def test_a_function_that_cannot_travel_is_told_what_to_do():
    with multiprocessing.get_context("fork").Pool(1) as pool, pytest.raises(mlsc.SampleError, match="pickled"):
        collocate(lambda y: y[0], workers=pool.map)

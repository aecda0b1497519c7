"""Resuming, and never serving another problem's samples."""

import errno
import json
import os
import shutil
import signal
import subprocess
import time
from contextlib import suppress

import chaospy as cp
import numpy as np
import pytest
from firedrake import Constant, DirichletBC, Function, FunctionSpace, IntervalMesh, dx, grad, inner
from helpers import ENVIRONMENT, PLATE, ROOT, STRING, Plate, String, answer, python, variant

import mlsc_firedrake as mlsc
from benchmarks.cases import CASES
from mlsc_firedrake.core.disk import locked
from mlsc_firedrake.execution.store import Store
from mlsc_firedrake.spatial.shared_meshes import SharedMeshes

TWO_HOLE = ("run", "two-hole", "--tolerance", "1e-3")


def records(directory):
    return [line for path in directory.glob("samples/*.jsonl") for line in path.read_bytes().splitlines()[1:]]


def stop_after(count, number, directory, ranks=1):
    """Run two-hole until the store holds so many samples, then signal its ranks. SIGKILL ends mpiexec too."""
    line = python("-m", "mlsc_firedrake", *TWO_HOLE, "--output", directory, ranks=ranks)
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(line, env=ENVIRONMENT, cwd=ROOT, text=True, start_new_session=True, **pipes) as process:
        deadline = time.monotonic() + 300
        while len(records(directory)) < count and process.poll() is None and time.monotonic() < deadline:
            time.sleep(0.005)
        spares_mpiexec = ranks > 1 and number != signal.SIGKILL
        for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
            with suppress(ProcessLookupError):
                if os.getsid(pid) == process.pid and not (spares_mpiexec and pid == process.pid):
                    os.kill(pid, number)
        return process.communicate(timeout=100)[1], process.returncode


def test_a_killed_run_carries_on_and_solves_nothing_twice(tmp_path):
    whole = answer(*TWO_HOLE)
    for count, ranks in ((1, 1), (60, 2), (300, 1)):
        stop_after(count, signal.SIGKILL, tmp_path, ranks)
    stored = len(records(tmp_path))
    interim = mlsc.load(tmp_path)
    assert not interim.converged
    assert interim.mean == pytest.approx(whole["mean"], rel=0.1)
    resumed = answer(*TWO_HOLE, "--output", tmp_path, ranks=2)
    assert 300 <= stored < whole["solves"]
    assert resumed["solves"] == whole["solves"] - stored
    assert resumed["mean"] == pytest.approx(whole["mean"], abs=1e-12)


@pytest.mark.parametrize(("number", "ranks"), [(signal.SIGTERM, 1), (signal.SIGINT, 1), (signal.SIGTERM, 2)])
def test_a_signal_stops_cleanly_and_says_how_to_resume(tmp_path, number, ranks):
    messages, status = stop_after(40, number, tmp_path, ranks)
    assert status == 3
    assert "run the same command again" in messages
    assert "Traceback" not in messages
    assert not mlsc.load(tmp_path).converged


def test_the_same_call_solves_nothing_and_a_tighter_one_reuses(tmp_path):
    first = mlsc.solve(Plate(), tolerance=1e-6, store=tmp_path)
    again = mlsc.solve(Plate(), tolerance=1e-6, store=tmp_path)
    assert (again.solves, again.mean) == (0, first.mean)
    tighter = mlsc.solve(Plate(), tolerance=1e-8, store=tmp_path)
    afresh = mlsc.solve(Plate(), tolerance=1e-8)
    assert tighter.mean == pytest.approx(afresh.mean, abs=1e-15) == pytest.approx(PLATE, abs=1e-8)
    assert tighter.solves <= afresh.solves - first.levels[0].points
    assert mlsc.load(tmp_path).provenance["versions"]["firedrake"].startswith("2026.10")


@pytest.mark.parametrize(("name", "tolerance"), [("l-shape", 1e-5), ("kirchhoff", 1e-8), ("ellipse", 1e-8)])
def test_a_resumed_run_reads_its_shared_meshes(tmp_path, monkeypatch, name, tolerance):
    steps = []
    step = SharedMeshes._extended
    monkeypatch.setattr(
        SharedMeshes, "_extended", lambda self, kind, *more: steps.append(kind) or step(self, kind, *more)
    )

    def run():
        shutil.rmtree(tmp_path / "samples", ignore_errors=True)
        steps.clear()
        result = mlsc.solve(CASES[name].problem(), tolerance=tolerance, store=tmp_path)
        return (result.mean, result.error_estimate, result.solves), [kind.__name__ for kind in steps].count(
            "step_towards"
        )

    first, taken = run()
    assert taken > 0
    assert run() == (pytest.approx(first, rel=1e-12), 0)
    damaged = next(tmp_path.glob("meshes/*"))
    damaged.write_bytes(damaged.read_bytes()[:-100])
    assert run() == (pytest.approx(first, rel=1e-12), 1)


def test_a_single_level_on_the_first_mesh_serves_as_a_coarse_level(tmp_path):
    assert len(mlsc.solve(Plate(), tolerance=1e-3, store=tmp_path).levels) == 1
    tighter = mlsc.solve(Plate(), tolerance=1e-6, store=tmp_path)
    afresh = mlsc.solve(Plate(), tolerance=1e-6)
    assert tighter.mean == pytest.approx(afresh.mean, abs=1e-15)
    assert tighter.solves < afresh.solves - 4


def with_source(value):
    def residual(self, u, v, y):
        source = Function(FunctionSpace(u.ufl_function_space().mesh(), "DG", 0)).assign(value)
        return y[0] * inner(grad(u), grad(v)) * dx - source * y[1] * v * dx

    return variant(String, residual=residual)


def with_ends(value):
    return variant(String, boundary_conditions=lambda self, V, y: [DirichletBC(V, value, "on_boundary")])


CHANGES = {
    "a Constant": (lambda: String(1), lambda: String(1 + 1e-6), STRING * (1 + 1e-6)),
    "a form": (String, lambda: variant(String, goal=lambda self, u, y: 2 * u * dx), 2 * STRING),
    "a Function": (lambda: with_source(1), lambda: with_source(3), 3 * STRING),
    "the mesh": (String, lambda: variant(String, mesh=lambda self, comm: IntervalMesh(2, 2.0, comm=comm)), 8 * STRING),
    "a boundary number": (lambda: with_ends(1), lambda: with_ends(-1), STRING - 1),
    "a boundary Constant": (lambda: with_ends(Constant(1)), lambda: with_ends(Constant(2)), STRING + 2),
    "the boundary": (
        String,
        lambda: variant(String, boundary_conditions=lambda self, V, y: [DirichletBC(V, 0, 1)]),
        4 * STRING,
    ),
    "the deformation": (String, lambda: variant(String, deformation=lambda self, x, y: 2 * x), 8 * STRING),
    "the distribution": (
        String,
        lambda: variant(String, distribution=cp.J(cp.Uniform(1, 2), cp.Uniform(3, 5))),
        2 * STRING,
    ),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_change_is_noticed_and_nothing_is_destroyed(tmp_path, change):
    before, after, mean = CHANGES[change]
    old = mlsc.solve(before(), tolerance=1e-9, store=tmp_path)
    assert mlsc.solve(after(), tolerance=1e-9, store=tmp_path).mean == pytest.approx(mean, abs=1e-9)
    assert mlsc.load(tmp_path / "previous" / "1").mean == old.mean
    assert mlsc.solve(before(), tolerance=1e-9, store=tmp_path).solves == 0


def test_a_torn_or_damaged_record_is_lost_alone(tmp_path):
    first = mlsc.solve(String(), tolerance=1e-9, store=tmp_path)
    (path,) = tmp_path.glob("samples/*.jsonl")
    lines = path.read_bytes().splitlines(keepends=True)
    assert all("record" in json.loads(line) for line in lines)
    lines[5] = lines[5].replace(b'"value":[0.', b'"value":[1.')
    path.write_bytes(b"".join(lines)[:-30])
    for lost in (2, 0):
        result = mlsc.solve(String(), tolerance=1e-9, store=tmp_path)
        assert (result.solves, result.mean) == (lost, first.mean)


def test_a_full_disk_is_a_clear_error_and_the_run_resumes(tmp_path, monkeypatch):
    def sync(_):
        if len(records(tmp_path)) > 10:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(os, "fdatasync", sync)
        with pytest.raises(mlsc.StoreError, match="No space left.*free some space"):
            mlsc.solve(String(), tolerance=1e-9, store=tmp_path)
    resumed = mlsc.solve(String(), tolerance=1e-9, store=tmp_path)
    afresh = mlsc.solve(String(), tolerance=1e-9)
    assert resumed.solves == afresh.solves - 11


def test_two_jobs_cannot_share_a_store(tmp_path):
    with locked(tmp_path), pytest.raises(mlsc.StoreError, match="another job"):
        mlsc.solve(String(), tolerance=1e-3, store=tmp_path)


def test_a_store_of_format_1_still_opens(tmp_path):
    """tests/data/format-1 is never regenerated: it stands for what users have on disk."""
    shutil.copytree(ROOT / "tests" / "data" / "format-1", tmp_path / "store")
    saved = mlsc.load(tmp_path / "store")
    assert saved.mean == pytest.approx(STRING, abs=1e-6)
    assert saved.surrogate(np.array([1.25, 2.5])) == pytest.approx(0.1671875, abs=1e-12)  # 1/6 on its 5 nodes
    stored = Store(tmp_path / "store", saved.provenance["fingerprint"], {}, None).records
    assert sorted(sample.value[0] for *_, sample in stored) == sorted(row["value"][0] for row in saved._samples)
    (old,) = (tmp_path / "store" / "samples").iterdir()
    before = old.read_bytes()
    again = mlsc.solve(String(), tolerance=1e-6, store=tmp_path / "store")
    assert again.mean == pytest.approx(STRING, abs=1e-6)
    assert f"{old.name} are kept but not used" in again.notes[0]
    assert old.read_bytes() == before
    assert mlsc.load(tmp_path / "store" / "previous" / "1").mean == saved.mean


def test_a_newer_format_is_refused_untouched(tmp_path):
    (tmp_path / "result.json").write_text('{"format": 99}')
    with pytest.raises(mlsc.InputError, match="newer"):
        mlsc.load(tmp_path)
    mlsc.solve(String(), tolerance=1e-3, store=tmp_path)
    assert (tmp_path / "previous" / "1" / "result.json").read_text() == '{"format": 99}'

"""Stored samples serve a model only while it is the same, and a run says why they do not."""

import importlib
import os
import shutil
import subprocess
import sys
import threading
import urllib.request
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer

import chaospy as cp
import pytest
from firedrake import DirichletBC
from helpers import Loaded, assert_right, variant

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast

PAIR = cp.Iid(cp.Uniform(), 2)


def excess(limit):
    """The mean by which the sum of PAIR passes a limit between 1 and 2."""
    return (2 - limit) ** 3 / 6


def run(model, store):
    return mlsc.collocate(model, PAIR, tolerance=1e-3, store=store)


def test_an_edited_file_is_noticed_and_undoing_the_edit_brings_the_samples_back(tmp_path):
    def model(y):
        return max(y.sum() - float((tmp_path / "limit.txt").read_text()), 0)

    def with_limit(limit):
        (tmp_path / "limit.txt").write_text(str(limit))
        return run(model, tmp_path / "store")

    assert_right(with_limit(1.9), excess(1.9))
    edited = with_limit(1.5)
    assert_right(edited, excess(1.5))
    assert "the model reads limit.txt, which has changed" in edited.notes[0]
    for limit in (1.9, 1.5):
        again = with_limit(limit)
        assert (again.solves, again.notes) == (0, [])
        assert_right(again, excess(limit))


def test_a_file_that_only_some_samples_read(tmp_path):
    def model(y):
        return float((tmp_path / "band.txt").read_text()) * max(0.1 - abs(y[0] - 0.5), 0) if y[0] < 0.6 else y[0] - 0.6

    for height in (1, 3):
        (tmp_path / "band.txt").write_text(str(height))
        assert_right(run(model, tmp_path / "store"), 0.08 + height / 100)


@pytest.mark.parametrize("is_imported_before", [False, True])
def test_a_module_that_the_model_imports(tmp_path, monkeypatch, is_imported_before):
    def model(y):
        from limits_of_the_model import LIMIT

        return max(y.sum() - LIMIT, 0)

    monkeypatch.syspath_prepend(tmp_path)
    for text in ("1.9", "1.50"):
        (tmp_path / "limits_of_the_model.py").write_text(f"LIMIT = {text}\n")
        sys.modules.pop("limits_of_the_model", None)
        importlib.invalidate_caches()
        if is_imported_before:
            importlib.import_module("limits_of_the_model")
        result = run(model, tmp_path / "store")
        assert_right(result, excess(float(text)))
    assert "limits_of_the_model.py, which has changed" in result.notes[0]


def test_a_change_out_of_pythons_sight_that_shows_in_a_tail_alone(tmp_path, monkeypatch):
    def model(y):
        return max(y.sum() - float(os.getenv("LIMIT")), 0)

    for limit in (1.7, 1.5):
        monkeypatch.setenv("LIMIT", str(limit))
        result = run(model, tmp_path)
        assert_right(result, excess(limit))
    assert "now gives another value at y" in result.notes[0]


def test_a_change_out_of_sight_on_a_fine_level_alone(tmp_path, monkeypatch):
    def model(y, cells):
        return y[0] + cells**-2.0 + (cells > 4) * float(os.getenv("OFFSET"))

    for offset in (0, 1):
        monkeypatch.setenv("OFFSET", str(offset))
        result = mlsc.collocate(model, PAIR, levels=[4 * 2**k for k in range(8)], tolerance=1e-2, store=tmp_path)
        assert_right(result, 0.5 + offset)


def test_the_scratch_files_of_an_external_program_are_no_input(tmp_path):
    def model(y):
        (tmp_path / "in.txt").write_text(repr(float(y[0])))
        subprocess.run(["cp", "in.txt", "out.txt"], cwd=tmp_path, check=True)
        return float((tmp_path / "out.txt").read_text())

    assert_right(run(model, tmp_path / "store"), 0.5)
    assert run(model, tmp_path / "store").solves == 0


def test_a_project_moves_with_its_store(tmp_path, monkeypatch):
    def model(y):
        with open(f"{'limit'}.{suffix}") as file:
            return max(y.sum() - float(file.read()), 0)

    suffix = "txt"
    (tmp_path / "old").mkdir()
    monkeypatch.chdir(tmp_path / "old")
    (tmp_path / "old" / "limit.txt").write_text("1.9")
    run(model, "store")
    monkeypatch.chdir(shutil.copytree(tmp_path / "old", tmp_path / "new"))
    assert run(model, "store").solves == 0
    (tmp_path / "new" / "limit.txt").write_text("1.5")
    assert_right(run(model, "store"), excess(1.5))


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_a_boundary_value_from_a_file(tmp_path, method):
    def boundary_conditions(self, V, y):
        return [DirichletBC(V, float((tmp_path / "wall.txt").read_text()), "on_boundary")]

    problem = variant(Loaded, boundary_conditions=boundary_conditions)
    for wall in (1, 2):
        (tmp_path / "wall.txt").write_text(str(wall))
        result = mlsc.solve(problem, tolerance=1e-3, method=method, store=tmp_path / "store")
        assert_right(result, wall + 1 / 6)
    assert "kept but not used" in result.notes[0]


def test_the_note_names_what_has_changed(tmp_path):
    mlsc.solve(Loaded(), tolerance=1e-3, store=tmp_path)
    wider = mlsc.solve(variant(Loaded, distribution=cp.Uniform(0, 4)), tolerance=1e-3, store=tmp_path)
    assert "there is a change in the distribution" in wider.notes[0]


def test_an_edited_level_is_named(tmp_path):
    def with_levels(levels):
        return mlsc.collocate(lambda y, n: y[0] + n**-2.0, PAIR, levels=levels, tolerance=1e-2, store=tmp_path)

    with_levels([4, 8, 16, 32, 64])
    assert "levels[2] are kept but not used" in with_levels([4, 8, 17, 32, 64]).notes[0]


@contextmanager
def server(power):
    """On the loopback address, it answers /X with X to this power."""

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            self.send_response(200)
            self.end_headers()
            self.wfile.write(repr(float(self.path[1:]) ** power).encode())

        def log_message(self, *_):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as listening:
        threading.Thread(target=listening.serve_forever, args=[0.01]).start()
        try:
            yield listening.server_port
        finally:
            listening.shutdown()


def fetch(url):
    with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(url, timeout=10) as reply:
        return float(reply.read())


def by_port(port):
    return lambda y: fetch(f"http://127.0.0.1:{port}/{y[0]}")


def by_url(port):
    url = f"http://127.0.0.1:{port}/"
    return lambda y: fetch(url + str(y[0]))


@pytest.mark.parametrize("client", [by_port, by_url])
def test_a_server_on_another_port_is_the_same_model_if_it_answers_alike(tmp_path, client):
    with server(2) as first, server(2) as second, server(3) as other:
        assert_right(run(client(first), tmp_path), 1 / 3)
        assert run(client(second), tmp_path).solves == 0
        assert_right(run(client(other), tmp_path), 1 / 4)

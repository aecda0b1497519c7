"""The two promises: programs keep working, and what was stored opens whole."""

import json
import runpy
import shutil
import sys

import numpy as np
import pytest
from firedrake import CheckpointFile, assemble, dx
from helpers import ROOT, execute, python

import mlsc_firedrake as mlsc
from mlsc_firedrake.result.files import plain

RELEASED = ROOT / "tests" / "released"
PROGRAMS = {"format1": "first_release.py", "format2": "second_release.py", "third": "third_release.py"}
FIGURES = {stores: json.loads((RELEASED / stores / "figures.json").read_text()) for stores in PROGRAMS}


@pytest.fixture(params=PROGRAMS)
def stores(request):
    return request.param


@pytest.fixture
def program(stores, monkeypatch, tmp_path):
    shutil.copytree(RELEASED / stores, tmp_path, dirs_exist_ok=True)
    monkeypatch.setattr(sys, "argv", [PROGRAMS[stores], str(tmp_path)])
    return runpy.run_path(str(RELEASED / PROGRAMS[stores]))


def leaves(tree, path=()):
    if not isinstance(tree, (dict, list)):
        return {path: tree}
    pairs = tree.items() if isinstance(tree, dict) else enumerate(tree)
    return {where: leaf for key, branch in pairs for where, leaf in leaves(branch, (*path, key)).items()}


def test_a_program_for_a_release_runs(stores, tmp_path):
    done = execute(python(RELEASED / PROGRAMS[stores], tmp_path))
    assert done.returncode == 0, done.stderr


@pytest.mark.filterwarnings("ignore:this quantile")
@pytest.mark.parametrize(("stores", "kind"), [(stores, kind) for stores in FIGURES for kind in FIGURES[stores]])
def test_a_store_opens_whole(program, tmp_path, stores, kind, monkeypatch):
    """The recorded medians are those of 200,000 seeded draws, which `sample` still gives."""

    def seeded_draws(result):
        return np.sort(result._rows(result.sample())) if result._values is None else result._values

    monkeypatch.setattr(mlsc.Result, "_draws", property(seeded_draws))
    found, stored = leaves(program["figures"](tmp_path / kind)), leaves(FIGURES[stores][kind])
    assert found == {k: pytest.approx(v, rel=1e-12, nan_ok=True) if type(v) is float else v for k, v in stored.items()}
    mlsc.load(tmp_path / kind).save(tmp_path / "again" / kind)
    assert str(mlsc.load(tmp_path / "again" / kind)) == str(mlsc.load(tmp_path / kind))


def test_a_stored_field_opens(program, tmp_path):
    with CheckpointFile(str(tmp_path / "field" / "field.h5"), "r") as file:
        mean = file.load_function(file.load_mesh(), "mean")
    assert assemble(mean * dx) == pytest.approx(program["EXACT"], abs=1e-2)


@pytest.mark.parametrize("stores", ["format1"])
def test_samples_of_format_1_are_kept_but_not_used(program, tmp_path):
    old = {path: path.read_bytes() for path in (tmp_path / "auto" / "samples").iterdir()}
    result = mlsc.solve(program["Wire"](), tolerance=1e-4, store=tmp_path / "auto")
    assert result.solves > 0 and "kept but not used" in result.notes[0]
    assert {path: path.read_bytes() for path in old} == old
    assert mlsc.load(tmp_path / "auto" / "previous" / "1").mean == FIGURES["format1"]["auto"]["mean"]


@pytest.mark.parametrize("stores", ["format2"])
def test_a_run_in_a_store_of_format_2_loses_no_sample(program, tmp_path):
    old = {path: path.read_bytes() for path in (tmp_path / "auto" / "samples").iterdir()}
    result = mlsc.solve(program["Wire"](), tolerance=1e-4, store=tmp_path / "auto")
    assert result.converged and result.mean == pytest.approx(program["EXACT"], abs=1e-4)
    assert all(path.read_bytes().startswith(content) for path, content in old.items())


@pytest.mark.parametrize("stores", ["third"])
@pytest.mark.parametrize("kind", ["auto", "transient", "eigen", "plain"])
def test_a_problem_in_a_store_of_the_third_release_loses_no_sample(program, tmp_path, kind):
    """Its samples may have missed a feature of the data, so they are kept but not used."""
    stored = mlsc.load(tmp_path / kind)
    old = {path: path.read_bytes() for path in (tmp_path / kind / "samples").iterdir()}
    result, exact = program["run"](kind)
    assert result.converged and result.solves > 0
    assert leaves(plain(result.mean)) == pytest.approx(
        leaves(plain(exact)), abs=min(leaves(plain(stored.tolerance)).values())
    )
    assert all(path.read_bytes().startswith(content) for path, content in old.items())


@pytest.mark.parametrize("stores", ["third"])
@pytest.mark.parametrize("kind", ["levels", "function"])
def test_a_function_in_a_store_of_the_third_release_uses_its_samples(program, tmp_path, kind):
    stored = mlsc.load(tmp_path / kind)
    if not stored.provenance["versions"]["python"].startswith("{}.{}.".format(*sys.version_info)):
        pytest.skip("a digest of code holds for one release of Python")
    result, _ = program["run"](kind)
    shutil.rmtree(tmp_path / kind)
    fresh, _ = program["run"](kind)
    assert result.converged and result.solves <= fresh.solves - 0.9 * stored.solves  # the rest is the new check
    assert result.mean == pytest.approx(fresh.mean, rel=1e-12)

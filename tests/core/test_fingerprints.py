"""The names inside the package's own objects enter fingerprints, so renaming one would orphan users' samples."""

import pytest
from helpers import ROOT

import mlsc_firedrake as mlsc
from mlsc_firedrake.core.fingerprints import by_place, digest

pytestmark = pytest.mark.fast


def test_a_mesh_file_and_settings_keep_their_digests(monkeypatch):
    monkeypatch.chdir(ROOT / "benchmarks" / "cases")
    assert digest(by_place(mlsc.MeshFile("two_layers.msh")).items()) == "94d12672bdff97082775a2d9"
    assert digest(by_place(mlsc.Settings()).items()) == "13749b1ab610d7ecce841c73"


def test_random_fields_have_their_released_names():
    separable = mlsc.KarhunenLoeve(4, box=[(0, 1), (0, 2)], correlation_length=0.5)
    gaussian = mlsc.KarhunenLoeve(4, box=[(0, 1)], correlation_length=0.5, covariance="gaussian")
    assert digest(by_place(separable)) == "6ea2e2a89c0c2aa8b760ef72"
    assert digest(by_place(gaussian)) == "5c5295ed42286b2cd4009462"

"""A user edits a problem at random and runs it again: the store never serves a stale sample."""

import tempfile

import chaospy as cp
import firedrake as fd
import numpy as np
import pytest
from helpers import held, position
from hypothesis import given, settings
from hypothesis import strategies as st

import mlsc_firedrake as mlsc

FIRST, SECOND = fd.Constant(1), fd.Constant(2)
CHOICES = {
    "weight": [FIRST, SECOND],
    "source": [FIRST, SECOND],
    "small entry": [1e-11, 2e-11],
    "ends": [(1, 2), (2, 1)],
    "values": [(0, 1), (1, 0), (0, 2)],
    "marked": [0.25, 0.75],
    "data": [(1, 2), (2, 1), (1, 2.001)],
    "literal": [1.0, 1.0001],
    "length": [1, 1.5],
    "law": [(1, 2), (1, 2.1)],
}


def written(edits):
    pick = {name: options[edits.get(name, 0) % len(options)] for name, options in CHOICES.items()}

    class Edited(mlsc.Problem):
        distribution = cp.Uniform(*pick["law"])

        def mesh(self, comm):
            mesh = fd.IntervalMesh(2, pick["length"], comm=comm)
            marked = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
            marked.interpolate(fd.conditional(abs(position(marked)[0] / pick["length"] - pick["marked"]) < 0.2, 1, 0))
            return fd.RelabeledMesh(mesh, [marked], [7])

        def residual(self, u, v, y):
            material, x = fd.Constant((1e11, pick["small entry"])), position(u)[0]
            data = held(u, pick["data"][0] * x + pick["data"][1] * (1 - x))
            load = FIRST * y[0] + SECOND * data + pick["source"] + material[0] * material[1]
            return (pick["literal"] * u.dx(0) * v.dx(0) - load * v) * fd.dx - v * fd.dx(7)

        def boundary_conditions(self, V, y):
            return [fd.DirichletBC(V, value, end) for value, end in zip(pick["values"], pick["ends"], strict=True)]

        def goal(self, u, y):
            return pick["weight"] * position(u)[0] * u * fd.dx

    return Edited()


EDITS = st.dictionaries(st.sampled_from(list(CHOICES)), st.integers(0, 2), min_size=1, max_size=2)


def assert_nothing_stale(versions):
    with tempfile.TemporaryDirectory() as store:
        stored = [mlsc.solve(written(edits), tolerance=1e-6, store=store) for edits in versions]
        assert mlsc.solve(written(versions[0]), tolerance=1e-6, store=store).solves == 0
    for edits, result in zip(versions[1:], stored[1:], strict=True):
        assert np.isclose(result.mean, mlsc.solve(written(edits), tolerance=1e-6).mean, rtol=1e-11, atol=0)


@settings(max_examples=3)
@given(st.lists(EDITS, min_size=2, max_size=3))
def test_random_edits(steps):
    assert_nothing_stale([{k: v for step in steps[: n + 1] for k, v in step.items()} for n in range(len(steps))])


@pytest.mark.parametrize("name", CHOICES)
def test_each_edit_alone(name):
    assert_nothing_stale([{}, {name: 1}])

"""Kept kernels and element matrices, against Firedrake's own assembly."""

import json

import firedrake as fd
import numpy as np
import pytest
from helpers import execute, python
from jacobians import FORMS, relative_difference

from mlsc_firedrake.assembly import tensor_representation
from mlsc_firedrake.assembly.tensor_representation import by_reference_matrices
from mlsc_firedrake.backend.vectors import flat
from mlsc_firedrake.formulas.expressions import at_zero
from mlsc_firedrake.kernels import pattern
from mlsc_firedrake.kernels.assembly import Assembly

pytestmark = pytest.mark.fast


@pytest.mark.parametrize("name", FORMS)
def test_the_matrix_is_firedrakes(name):
    assert relative_difference(name) < 1e-13


def test_the_matrix_is_firedrakes_on_two_ranks():
    done = execute(python("tests/jacobians.py", ranks=2))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(dict.fromkeys(FORMS, 0), abs=1e-13)


def test_reference_matrices_serve_the_integrals_with_constant_data_alone():
    mesh = fd.UnitSquareMesh(1, 1)
    V, x = fd.FunctionSpace(mesh, "CG", 2), fd.SpatialCoordinate(mesh)
    mass = fd.TrialFunction(V) * fd.TestFunction(V)
    form = by_reference_matrices(fd.Constant(2) * mass * fd.dx(1) + x[0] * mass * fd.dx(2) + mass * fd.ds(3))
    assert [own.subdomain_id() for own in form.integrals() if own.metadata().get("mode") == "tensor"] == [1]
    assert by_reference_matrices(varying := fd.Function(V) * mass * fd.dx) is varying


def test_quadrature_serves_where_the_compiler_cannot_make_reference_matrices(monkeypatch):
    monkeypatch.setattr(tensor_representation, "_as_product", lambda node: node)
    assert relative_difference("constant_on_cells") < 1e-13


@pytest.mark.parametrize("name", ["one_component", "saddle_point", "interior_facets"])
def test_the_matrix_is_the_same_if_its_places_are_found_in_parts(monkeypatch, name):
    monkeypatch.setattr(pattern, "MAX_UNBATCHED_PAIRS", 0)
    assert relative_difference(name) < 1e-13


def test_the_load_is_the_residual_at_zero():
    mesh = fd.UnitSquareMesh(2, 2)
    W, (x, _) = fd.VectorFunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "DG", 1), fd.SpatialCoordinate(mesh)
    (u, p), (v, q) = fd.split(w := fd.Function(W)), fd.TestFunctions(W)
    form = (fd.inner(fd.div(fd.exp(x) * fd.grad(u)), v) + fd.conditional(x < 0.5, p - x, 2 * p) * q) * fd.dx
    form += fd.jump(p) * fd.jump(q) * fd.dS + (u[0] - 3) * v[1] * fd.ds
    assert w not in (load := at_zero(form, w)).coefficients()
    assert flat(fd.assemble(load)) == pytest.approx(flat(fd.assemble(form)), abs=1e-14)


def test_kernels_of_one_mesh_serve_the_next():
    """With a Real part, whose sum over the cells takes a path of its own."""
    compiled, derived = {}, []
    for n in (2, 3):
        mesh = fd.UnitSquareMesh(n, n)
        W = fd.FunctionSpace(mesh, "CG", 2) * fd.FunctionSpace(mesh, "R", 0)
        w, c = fd.Function(W), fd.Constant(n)
        w.sub(0).interpolate(fd.SpatialCoordinate(mesh)[0])
        w.sub(1).assign(n + 1)
        energy = c * w[0] ** 2 * w[1] * fd.dx + w[0] * fd.ds(2) + fd.avg(w[0]) * w[1] * fd.dS
        gradient = fd.derivative(energy, w)
        assembly = Assembly(mesh, [c, w], compiled)
        for _ in range(2):
            scalar = assembly.scalar("energy", lambda form=energy: derived.append(1) or form)
            vector = assembly.vector("gradient", lambda form=gradient: derived.append(1) or form, W)
            assert scalar == pytest.approx(fd.assemble(energy))
            assert np.hstack(vector.dat.data_ro) == pytest.approx(np.hstack(fd.assemble(gradient).dat.data_ro))
    assert len(derived) == 2

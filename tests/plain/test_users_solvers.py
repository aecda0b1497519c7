"""Problems as their owners bring them: on fine meshes, with flow, and with elements that lock."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import ds, dx, grad, inner
from helpers import TORSION, Loaded, assert_right, position, spatial, variant

import mlsc_firedrake as mlsc
from benchmarks.cases.large import Cavity, Duct, Sheet
from mlsc_firedrake.solvers.linear import choice, direct, krylov


def fine(self, comm):
    return fd.UnitSquareMesh(32, 32, comm=comm)


def test_a_fine_mesh_is_coarsened_with_its_markers():
    result = mlsc.solve(variant(Loaded, mesh=fine, goal=lambda s, u, y: [u * dx, u.dx(0) * ds(1)]), tolerance=1e-3)
    assert_right(result, [2 * TORSION, 0.5])
    assert result.levels[-1].dofs < 65**2


def test_a_fine_mesh_that_follows_a_jump_is_kept():
    def load(self, u, y):
        return y[0] * fd.conditional(position(u)[0] < 0.5, 2, 0)

    result = mlsc.solve(variant(Loaded, mesh=fine, load=load), tolerance=1e-3)
    assert_right(result, 2 * TORSION)
    assert result.levels[0].dofs >= 33**2


def test_samples_of_a_flow_lean_on_one_factor(monkeypatch):
    updates, update = [], direct.Direct.update
    monkeypatch.setattr(direct.Direct, "update", lambda self: updates.append(len(self.system.free)) or update(self))
    result = mlsc.solve(Cavity(), relative_tolerance=1e-2)
    assert_right(result, Cavity.mean)
    assert len(updates) < result.solves and max(updates) < 20_000


@pytest.fixture
def iterating(monkeypatch):
    monkeypatch.setattr(choice, "KRYLOV_FROM", {2: 0, 3: 0})


def channel(cells, wind=0.0):
    """With a viscosity of the size of rock's, which varies a hundredfold."""

    def residual(self, w, test, y):
        (u, p), (v, q) = fd.split(w), fd.split(test)
        viscous = 1e20 * y[0] * (100 ** position(w)[1] * inner(grad(u), grad(v)) + wind * inner(u.dx(0), v))
        return (viscous - p * fd.div(v) + q * fd.div(u) - 1e20 * position(w)[1] * v[0]) * dx

    return variant(
        Duct,
        mesh=lambda s, comm: fd.UnitSquareMesh(cells, cells, comm=comm),
        residual=residual,
        boundary_conditions=lambda s, V, y: [fd.DirichletBC(V.sub(0), 0, "on_boundary")],
        goal=lambda s, w, y: w[0] * position(w)[1] * dx,
    )


def test_gmres_on_an_enclosed_flow_stays_flat_and_has_the_same_dual(iterating):
    counts = []
    for problem in (channel(6, wind=20.0), channel(24, wind=20.0)):
        iterated, factored = (
            mlsc.spatial.solve(problem, [1.5], method=spatial(degree=3, linear_solver=name))
            for name in ("auto", "direct")
        )
        assert iterated.value == pytest.approx(factored.value, rel=1e-7)
        assert mlsc.spatial.estimate(iterated).error == pytest.approx(mlsc.spatial.estimate(factored).error, rel=0.02)
        assert not iterated._discretisation.jacobian.linear_solver.was_direct
        counts.append(iterated.iterations)
    assert 1 < counts[1] < 1.5 * counts[0]


def test_a_symmetric_saddle_point_is_not_factored_to_see_if_it_is_definite(iterating, monkeypatch):
    """With a million dofs that factorisation does not fit."""
    sizes, update = [], direct.Direct.update
    monkeypatch.setattr(direct.Direct, "update", lambda s: (sizes.append(len(s.system.free)), update(s)))
    solution = mlsc.spatial.solve(Duct(3), [1.0], method=spatial(degree=3))
    assert solution.value == pytest.approx(Duct.mean / np.log(2), rel=0.02)
    assert solution.u.function_space().dim() not in sizes


def test_a_stalled_gmres_falls_back_on_a_factorisation(iterating, monkeypatch):
    monkeypatch.setattr(krylov, "RESTART", 1)
    iterated, factored = (
        mlsc.spatial.solve(channel(6, wind=20.0), [1.5], method=spatial(degree=3, linear_solver=name))
        for name in ("auto", "direct")
    )
    assert iterated._discretisation.jacobian.linear_solver.was_direct and iterated.value == pytest.approx(
        factored.value, rel=1e-10
    )


def test_whole_runs_by_gmres(iterating):
    from benchmarks.cases import CASES

    assert_right(mlsc.solve(CASES["stokes"].problem(), tolerance=1e-6), CASES["stokes"].mean)
    cavity = variant(Cavity, mesh=lambda s, comm: fd.UnitSquareMesh(8, 8, comm=comm))
    sample = mlsc.solve_sample(cavity, [100], tolerance=3e-4)
    assert sample.converged and sample.value == pytest.approx(Cavity.mean, abs=3e-4)


def plane(poisson, height):
    """Plane strain, clamped on the left and pressed from above."""

    def residual(self, u, v, y):
        strains = inner(fd.sym(grad(u)), grad(v)) + poisson / (1 - 2 * poisson) * fd.div(u) * fd.div(v)
        return strains / (1 + poisson) * dx + y[0] * v[1] * ds(4)

    return variant(
        Sheet,
        distribution=Loaded.distribution,
        mesh=lambda s, comm: fd.RectangleMesh(2, 2, 1, height, comm=comm),
        residual=residual,
        boundary_conditions=lambda s, V, y: [fd.DirichletBC(V, 0, 1)],
        goal=lambda s, u, y: -u[1] * ds(4),
    )


def test_rubber_agrees_with_a_mixed_method_in_plain_firedrake():
    mesh, poisson = fd.UnitSquareMesh(24, 24), 0.49999
    mesh.coordinates.dat.data[:, 0] **= 3
    mesh.coordinates.dat.data[:, 1] = (
        0.5 - np.cos(np.pi * (0.5 - np.cos(np.pi * mesh.coordinates.dat.data[:, 1]) / 2)) / 2
    )
    w = fd.Function(fd.VectorFunctionSpace(mesh, "CG", 3) * fd.FunctionSpace(mesh, "CG", 2))
    (u, p), (v, q) = fd.split(w), fd.TestFunctions(w.function_space())
    F = (inner(fd.sym(grad(u)), grad(v)) + p * fd.div(v) + (fd.div(u) - (1 / poisson - 2) * p) * q) / (1 + poisson) * dx
    fd.solve(F + 2 * v[1] * ds(4) == 0, w, fd.DirichletBC(w.function_space().sub(0), 0, 1))
    result = mlsc.solve(plane(poisson, 1), relative_tolerance=5e-3)
    assert_right(result, fd.assemble(-u[1] * ds(4)))
    assert result.levels[-1].dofs < 10_000

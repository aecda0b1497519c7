"""Round meshes, mesh files and other cells keep their true shape and their groups."""

import math

import firedrake as fd
import meshio
import numpy as np
import pytest
from firedrake import dx, grad, inner
from helpers import ROOT, TORSION, Loaded, assert_right, position, variant

import mlsc_firedrake as mlsc

MESHES = ROOT / "tests" / "meshes"
PIPE = math.pi / 8 * (1 - 0.5**4 - 0.75**2 / math.log(2))


@pytest.mark.parametrize(
    ("make", "integral", "tolerance"),
    [
        (lambda comm: fd.UnitDiskMesh(1, comm=comm), math.pi / 8, 1e-6),
        (lambda comm: fd.UnitBallMesh(1, comm=comm), 4 * math.pi / 45, 2e-3),
        (lambda comm: fd.AnnulusMesh(1, 0.5, 1, 9, comm=comm), PIPE, 1e-6),
        (lambda comm: fd.UnitSquareMesh(2, 2, quadrilateral=True, comm=comm), TORSION, 1e-6),
        (lambda comm: fd.UnitCubeMesh(2, 2, 2, hexahedral=True, comm=comm), 0.0201685, 3e-4),
    ],
    ids=["disk", "ball", "annulus", "quadrilaterals", "hexahedra"],
)
def test_firedrakes_own_meshes(make, integral, tolerance):
    result = mlsc.solve(variant(Loaded, mesh=lambda s, comm: make(comm)), tolerance=tolerance)
    assert_right(result, 2 * integral)
    assert result.notes == []


class Globe(Loaded):
    """On the unit sphere, u = y z / 3."""

    def residual(self, u, v, y):
        return (inner(grad(u), grad(v)) + (u - y[0] * position(u)[2]) * v) * dx

    def boundary_conditions(self, V, y):
        return []

    def goal(self, u, y):
        return u * position(u)[2] * dx


@pytest.mark.parametrize("kind", ["Octahedral", "Cubed"])
def test_a_sphere(kind):
    problem = variant(Globe, mesh=lambda s, comm: getattr(fd, f"Unit{kind}SphereMesh")(1, comm=comm))
    assert_right(mlsc.solve(problem, tolerance=1e-4), 8 * math.pi / 9)


def test_a_surface_keeps_its_orientation():
    class Oriented(Globe):
        def mesh(self, comm):
            mesh = fd.UnitIcosahedralSphereMesh(0, comm=comm)
            mesh.init_cell_orientations(fd.SpatialCoordinate(mesh))
            return mesh

        def goal(self, u, y):
            return u * fd.CellNormal(u.ufl_function_space().mesh())[2] * dx

    assert_right(mlsc.solve(Oriented(), tolerance=1e-4), 8 * math.pi / 9)


def test_a_restricted_space():
    def function_space(self, mesh, degree):
        return fd.RestrictedFunctionSpace(fd.FunctionSpace(mesh, "CG", degree), boundary_set=["on_boundary"])

    assert_right(mlsc.solve(variant(Loaded, function_space=function_space), tolerance=1e-8), 1 / 6)


def rod(part):
    """A unit disk with a core of radius 1/2. The load is y in all of it, and 1 more in the core."""

    class Rod(Loaded):
        def mesh(self, comm):
            return part.mesh(comm)

        def residual(self, u, v, y):
            return inner(grad(u), grad(v)) * dx - y[0] * v * dx(part["all"]) - v * dx(part["core"])

        def boundary_conditions(self, V, y):
            return [fd.DirichletBC(V, 0, part["rim"])]

    return Rod()


ROD = math.pi / 4 + 7 * math.pi / 128


@pytest.mark.parametrize("name", ["rod22", "rod22-binary", "rod41", "rod41-binary"])
def test_second_order_cells_in_overlapping_groups(name):
    result = mlsc.solve(rod(mlsc.MeshFile(MESHES / f"{name}.msh")), tolerance=1e-4)
    assert result.converged and result.notes == []
    assert result.mean == pytest.approx(ROD, abs=2e-3)  # parabolas are not quite circles; chords would lose 0.1


def test_facets_are_solved_as_given_with_a_note():
    result = mlsc.solve(rod(mlsc.MeshFile(MESHES / "rod-faceted.msh")), tolerance=1e-3)
    assert result.converged and result.mean < ROD - 0.03
    assert len(result.notes) == 1 and "second-order" in result.notes[0]


def test_firedrakes_reader_keeps_overlapping_groups_too():
    class Area(Loaded):
        def mesh(self, comm):
            return fd.Mesh(str(MESHES / "rod-faceted.msh"), comm=comm)

        def goal(self, u, y):
            return u * dx - u * dx(3) + u * dx(1) - u * dx((1, 2)) + u * dx(2)

    assert_right(mlsc.solve(Area(), tolerance=1e-8), 0)


def test_another_format_through_meshio(tmp_path):
    points = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
    meshio.write(tmp_path / "square.vtu", meshio.Mesh(points, [("triangle", [[0, 1, 2], [0, 2, 3]])]))
    part = mlsc.MeshFile(tmp_path / "square.vtu")
    assert_right(mlsc.solve(variant(Loaded, mesh=lambda s, comm: part.mesh(comm)), tolerance=1e-6), 2 * TORSION)


def test_a_step_file(tmp_path):
    from netgen import occ

    occ.Box((0, 0, 0), (1, 1, 1)).WriteStep(str(tmp_path / "cube.step"))
    part = mlsc.MeshFile(tmp_path / "cube.step")
    assert_right(
        mlsc.solve(variant(Loaded, mesh=lambda s, comm: part.mesh(comm)), tolerance=3e-3, degree=2), 2 * 0.0201685
    )


def test_bad_files_and_names_are_refused(tmp_path):
    with pytest.raises(mlsc.InputError, match="rim"):
        mlsc.MeshFile(MESHES / "rod41.msh")["rin"]
    with pytest.raises(mlsc.InputError, match="no mesh file"):
        mlsc.MeshFile(tmp_path / "none.msh")
    for name in ("rod41", "rod22-binary"):
        (tmp_path / "torn.msh").write_bytes((MESHES / f"{name}.msh").read_bytes()[:1500])
        with pytest.raises(mlsc.InputError, match="torn.msh"):
            mlsc.MeshFile(tmp_path / "torn.msh")


def with_term(term):
    return lambda self, u, v, y: inner(grad(u), grad(v)) * dx - v * dx + term(u, v)


MISTAKES = {
    "ds on an interior line": ({"residual": with_term(lambda u, v: v * fd.ds(12))}, "dS"),
    "dS on the boundary": ({"residual": with_term(lambda u, v: fd.avg(v) * fd.dS(11))}, "ds"),
    "dx of a line": ({"residual": with_term(lambda u, v: v * dx(11))}, "11"),
    "a marker in the goal": ({"goal": lambda s, u, y: u * dx(9)}, "9"),
    "no test function": ({"residual": with_term(lambda u, v: u * dx)}, "test function"),
    "a condition on nothing": ({"boundary_conditions": lambda s, V, y: [fd.DirichletBC(V, 0, 99)]}, "99"),
    "a condition on DG": ({"function_space": lambda s, mesh, p: fd.FunctionSpace(mesh, "DG", p)}, "DirichletBC"),
    "a condition on another space": (
        {"boundary_conditions": lambda s, V, y: [fd.DirichletBC(fd.FunctionSpace(V.mesh(), "CG", 1), 0, 11)]},
        "DirichletBC",
    ),
}


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_that_firedrake_lets_pass_is_refused(name):
    members, word = MISTAKES[name]
    with pytest.raises(mlsc.InputError, match=word):
        mlsc.solve(variant(type(rod(mlsc.MeshFile(MESHES / "rod-faceted.msh"))), **members), tolerance=1e-2)

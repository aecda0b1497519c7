"""A fine first mesh is coarsened, and keeps its shape and its markers."""

import firedrake as fd
import numpy as np
import pytest
from firedrake import conditional, dS, ds, dx
from helpers import Loaded, assert_right, variant
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial import Delaunay

import mlsc_firedrake as mlsc
from mlsc_firedrake.forest.coarsening import coarsened
from mlsc_firedrake.meshes.nested import BisectedMesh


@settings(max_examples=20)
@given(st.integers(0, 10**6))
def test_coarsening_keeps_the_polygon_and_its_marked_lines(seed):
    side = np.linspace(0, 1, 12, endpoint=False)
    ring = np.vstack(
        [np.c_[side, 0 * side], np.c_[1 + 0 * side, side], np.c_[1 - side, 1 + 0 * side], np.c_[0 * side, 1 - side]]
    )
    points, numbers = np.vstack([ring, np.random.default_rng(seed).uniform(0.05, 0.95, (150, 2))]), np.arange(48)
    lines = np.c_[numbers, np.roll(numbers, -1), numbers // 5]
    cells, _, kept = coarsened(points, Delaunay(points).simplices, lines, 40)
    areas = np.linalg.det(np.diff(points[cells], axis=1)) / 2
    assert len(cells) < 120 and areas.min() > 0 and areas.sum() == pytest.approx(1)
    lengths = (
        np.bincount(own[:, 2], np.linalg.norm(points[own[:, 0]] - points[own[:, 1]], axis=1)) for own in (lines, kept)
    )
    assert next(lengths) == pytest.approx(next(lengths))


def marked_cube(jitter):
    """It has a block of another material (7), a patch on its top (8) and a baffle with a free edge inside (9)."""
    cube = fd.UnitCubeMesh(8, 8, 8)
    x, y, z = fd.SpatialCoordinate(cube)
    cells, facets = fd.FunctionSpace(cube, "DG", 0), fd.FunctionSpace(cube, "HDiv Trace", 0)
    block = fd.Function(cells).interpolate(conditional(fd.And(x < 0.5, z < 0.25), 1, 0))
    in_square = fd.And(abs(x - 0.5) < 0.25, abs(y - 0.5) < 0.25)
    patches = [
        fd.Function(facets).interpolate(conditional(fd.And(in_square, abs(z - height) < 1e-9), 1, 0))
        for height in (1, 0.5)
    ]
    mesh = fd.RelabeledMesh(cube, [block, *patches], [7, 8, 9])
    points = mesh.coordinates.dat.data
    points += jitter * np.random.default_rng(0).uniform(-1, 1, points.shape) * (points % 0.25 > 0.1)
    return mesh


@pytest.mark.parametrize("jitter", [0, 0.02])
def test_tetrahedra_keep_their_materials_and_patches(jitter):
    fine = marked_cube(jitter)
    coarse = BisectedMesh.of(fine).coarsened(128)
    assert coarse.cell_count() < 3072 / 6
    moments = []
    for mesh in (fine, coarse.mesh, coarse.refine_uniformly().mesh):
        x, y, z = fd.SpatialCoordinate(mesh)
        measures = [dx, dx(7), ds, ds(1), ds(6), ds(8), dS(9)]
        moments.append([fd.assemble((1 + x + 2 * y + 3 * z) ** 2 * measure) for measure in measures])
    assert moments[1] == pytest.approx(moments[0], rel=1e-12) == moments[2]


def test_a_fine_mesh_of_tetrahedra_is_solved_on_a_coarse_one():
    problem = variant(
        Loaded,
        mesh=lambda s, comm: fd.UnitCubeMesh(8, 8, 8, comm=comm),
        boundary_conditions=lambda s, V, y: [fd.DirichletBC(V, 0, (1, 2))],
    )
    result = mlsc.solve(problem, tolerance=1e-4)
    assert_right(result, 1 / 6)
    assert result.levels[-1].dofs < 17**3

"""A mesh file is read whole, or refused with the cause."""

import itertools
import re
import tempfile
from contextlib import suppress
from functools import partial
from pathlib import Path

import firedrake as fd
import meshio
import numpy as np
import pytest
import writers
from firedrake import ds, dx
from helpers import execute, python
from hypothesis import given, settings
from hypothesis import strategies as st
from measuring import written

import mlsc_firedrake as mlsc

GMSH = list(itertools.product(["2.2", "4", "4.1"], [False, True]))
OVERLAPPING = [("a.msh", partial(writers.gmsh, version=version, binary=binary)) for version, binary in GMSH]
OVERLAPPING += [("a.INP", writers.abaqus), ("a.med", writers.med)]
NAMED = [("a.exo", partial(writers.exodus, hdf5=False)), ("a.e", partial(writers.exodus, hdf5=True))]
NUMBERED = [("a.vtu", "id"), ("a.VTK", "CellEntityIds"), ("a.xdmf", "name_to_read"), ("a.mesh", "medit:ref")]
NUMBERED += [("a.meshb", "medit:ref")]
SEEDS = st.integers(0, 10**6)


def size(mesh, measure=dx, marker="everywhere"):
    return fd.assemble(1 * measure(marker, domain=mesh))


def assert_same(file, part, markers=None):
    mesh = file.mesh()
    assert mesh.num_cells() == len(part.cells)
    for n, (name, (dimension, _)) in enumerate(part.groups.items()):
        measured = size(mesh, dx if dimension == part.dimension else ds, markers[n] if markers else file[name])
        assert measured == pytest.approx(part.measure(name), rel=1e-8), (file.path.name, name)


@settings(max_examples=8)
@given(SEEDS)
def test_random_groups_come_back_from_every_format(seed):
    overlapping = writers.random_part(seed)
    apart = writers.random_part(seed, overlapping=False)
    with tempfile.TemporaryDirectory() as folder:
        for part, formats in ((overlapping, OVERLAPPING), (apart, NAMED)):
            for name, write in formats:
                path = Path(folder) / name
                write(part, path)
                assert_same(mlsc.MeshFile(path), part)
        for name, field in NUMBERED:
            path = Path(folder) / name
            writers.numbered(apart, path, field)
            assert_same(mlsc.MeshFile(path), apart, range(4))


def damaged(data, kind, share, number):
    """Numbers are changed only where a count or a heading stands, since another coordinate is just another mesh."""
    lines = data.splitlines(keepends=True)
    row = int(share * len(lines))
    if kind == "cut":
        return data[: int(share * len(data))]
    if kind == "count":
        counts = list(
            re.finditer(rb"(?<=\n)(\$(?:Nodes|Elements|PhysicalNames|Entities)\n)(\d+|.{8})", data, re.DOTALL)
        )
        match = counts[int(share * len(counts))]
        new = b"%d" % number if match[2].isdigit() else (number % 2**64).to_bytes(8, "little")
        return data[: match.start(2)] + new + data[match.end(2) :]
    copies = 2 if kind == "repeated" else 0
    return b"".join(lines[:row] + copies * lines[row : row + 1] + lines[row + 1 :])


@settings(max_examples=300)
@given(SEEDS, st.sampled_from(GMSH), st.sampled_from(["cut", "count", "dropped", "repeated"]), SEEDS, st.integers())
def test_a_damaged_gmsh_file_is_read_right_or_refused(seed, format, kind, place, number):
    part = writers.random_part(seed % 5)
    with tempfile.TemporaryDirectory() as folder, suppress(mlsc.InputError):
        path = Path(folder) / "a.msh"
        writers.gmsh(part, path, *format)
        path.write_bytes(damaged(path.read_bytes(), kind, np.random.default_rng(place).random(), number))
        file = mlsc.MeshFile(path)
        try:
            assert_same(file, part)
        except mlsc.InputError as error:
            pytest.fail(f"it was read in part: {error}")


@settings(max_examples=150)
@given(SEEDS, st.sampled_from(GMSH))
def test_any_bytes_in_a_gmsh_file_give_a_mesh_or_a_refusal(seed, format):
    random = np.random.default_rng(seed)
    with tempfile.TemporaryDirectory() as folder, suppress(mlsc.InputError):
        path = Path(folder) / "a.msh"
        writers.gmsh(writers.random_part(seed % 5), path, *format)
        data = np.frombuffer(path.read_bytes(), "u1").copy()
        data[random.integers(len(data), size=2)] = random.choice(list(b"0123456789-.e \n\0\xff"), 2)
        path.write_bytes(data.tobytes())
        assert mlsc.MeshFile(path).mesh().num_cells() > 0


SQUARE = "$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n4\n1 0 0 0\n2 1 0 0\n3 1 1 0\n4 0 1 0\n$EndNodes\n"


def test_repeated_gmsh_sections(tmp_path):
    halves = "".join(f"$Elements\n1\n{n} 2 2 1 1 1 {n + 1} {n + 2}\n$EndElements\n" for n in (1, 2))
    assert size(written(tmp_path / "a.msh", SQUARE + halves).mesh()) == pytest.approx(1)


def test_a_periodic_gmsh_file_is_periodic(tmp_path):
    nodes = [f"{1 + 2 * i + j} {i / 4} {j} 0\n" for i in range(5) for j in range(2)]
    cells = [f"{n} 2 2 1 1 {n} {n + 1} {n + 2}\n" for n in range(1, 9)]
    text = (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n10\n{''.join(nodes)}$EndNodes\n$Elements\n8\n{''.join(cells)}"
    )
    text += "$EndElements\n$Periodic\n1\n1 2 1\n2\n9 1\n10 2\n$EndPeriodic\n"
    mesh = written(tmp_path / "a.msh", text).mesh()
    assert (size(mesh), size(mesh, ds)) == pytest.approx((1, 2))


def test_a_file_that_meshio_reads_in_part_is_refused(tmp_path):
    meshio.Mesh(np.eye(3), [("triangle", [[0, 1, 2]])]).write(tmp_path / "a.vtu", binary=False)
    text = re.sub("(<Piece.*</Piece>)", r"\1\1", (tmp_path / "a.vtu").read_text(), flags=re.DOTALL)
    with pytest.raises(mlsc.InputError, match="read 1 of its 2 cells"):
        written(tmp_path / "a.vtu", text)


def test_second_order_cells_about_an_axis(tmp_path):
    """Many midpoints of edges have coordinates of zero, and a kernel has run before."""
    walks = [np.eye(3)[list(order)] for order in itertools.permutations(range(3))]
    corners = np.array([np.cumsum([[n, -0.5, -0.5], *walk], axis=0) for n in range(6) for walk in walks])
    middles = corners[:, [(0, 1), (1, 2), (0, 2), (0, 3), (1, 3), (2, 3)]].mean(axis=2)
    points, cells = np.unique(np.hstack([corners, middles]).reshape(-1, 3), axis=0, return_inverse=True)
    meshio.write_points_cells(tmp_path / "a.vtu", points, [("tetra10", cells.reshape(-1, 10))])
    program = "import firedrake as fd, mlsc_firedrake as m; print(fd.assemble(1 * fd.dx(m.MeshFile('a.vtu').mesh())))"
    assert float(execute(python("-c", program), cwd=tmp_path).stdout) == pytest.approx(6)

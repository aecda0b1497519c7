"""Cells that Firedrake does not take are split into simplices, with their groups and their curves."""

import itertools

import firedrake as fd
import h5py
import meshio
import numpy as np
import pytest
from firedrake import ds, dx
from helpers import Plate, variant
from measuring import assert_refused, rows, size, write_exodus, written

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast

CUBE = np.array([(0, 0, 0), (1, 0, 0), (1, 1, 0), (0, 1, 0), (0, 0, 1), (1, 0, 1), (1, 1, 1), (0, 1, 1), [0.5] * 3])
CELLS = {  # that fill a cube, whose centre is its point 8
    "hexahedron": ["01234567"],
    "wedge": ["012456", "023467"],
    "pyramid": ["01238", "76548", "04518", "15628", "26738", "37408"],
}
# The corners between which each further node lies, in the format's order. A bar ends the incomplete element.
VTK = {
    "hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 | 0374 1265 0154 2376 0123 4567 01234567",
    "wedge": "01 12 20 34 45 53 03 14 25 | 0143 1254 2035",
    "pyramid": "01 12 23 30 04 14 24 34 | 0123",
}
EXODUS = VTK | {
    "hexahedron": "01 12 23 30 04 15 26 37 45 56 67 74 | 01234567 0123 4567 0374 1265 0154 2376",
    "wedge": "01 12 20 03 14 25 34 45 53 | 0143 1254 2035",
}
MED = VTK | {"hexahedron": "01 12 23 30 45 56 67 74 04 15 26 37 | 0123 0154 1265 2376 0374 4567 01234567"}
GMSH = {
    "hexahedron": "01 03 04 12 15 23 26 37 45 47 56 67 | 0123 0154 0374 1265 2376 4567 01234567",
    "wedge": "01 02 03 12 14 25 34 35 45 | 0143 0253 1254",
    "pyramid": "01 03 04 12 14 23 24 34 | 0123",
}


def bent(points):
    """Map space so that a unit cube at x = n gets the volume (1.1 + 0.2 n) * 1.3 * 1.2."""
    x, y, z = points.T
    return np.column_stack([x + 0.1 * x**2 + 0.1 * y * z, y + 0.3 * y**2 + 0.1 * z**2, z + 0.2 * z**2])


def row_of_cubes(order, shapes, *, complete):
    """Return the points, and the cells of each cube, numbered from 1."""
    numbers = {}
    cubes = []
    for n, shape in enumerate(shapes):
        spans = order[shape].replace("|", "") if complete else order[shape].partition("|")[0]
        cells = []
        for cell in CELLS[shape]:
            corners = CUBE[list(map(int, cell))] + (n, 0, 0)
            others = [corners[list(map(int, span))].mean(axis=0) for span in spans.split()]
            cells.append([numbers.setdefault(tuple(point), len(numbers) + 1) for point in [*corners, *others]])
        cubes.append(np.array(cells))
    return bent(np.array(list(numbers))), cubes


def gmsh(folder, points, cubes):
    types = {20: 17, 27: 12, 15: 18, 18: 13, 13: 19, 14: 14}
    cells = [(types[len(cell)], 2, n, n, *cell) for n, cube in enumerate(cubes, 1) for cell in cube]
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{rows(points, separator=' ')}$EndNodes\n"
    return written(folder / "a.msh", f"{text}$Elements\n{len(cells)}\n{rows(cells, separator=' ')}$EndElements\n")


def abaqus(folder, points, cubes):
    text = "*Node\n" + rows(points)
    for n, cube in enumerate(cubes):
        text += f"*Element, type=C3D{cube.shape[1]}, elset=cube{n}\n" + rows(cube, first=10 * n + 1)
    return written(folder / "a.inp", text)


def nastran(folder, points, cubes):
    lines = [f"GRID,{n},,{x},{y},{z}" for n, (x, y, z) in enumerate(points, 1)]
    for n, (name, cube) in enumerate(zip(["CHEXA", "CPENTA", "CPYRAM"], cubes, strict=True), 1):
        for number, cell in enumerate(cube, 10 * n):
            fields = "".join(f"{field:8}" for field in (number, n, *cell))
            lines += [f"{name if start == 0 else '':8}{fields[start : start + 64]}" for start in range(0, 192, 64)]
    return written(folder / "a.bdf", "\n".join(lines))


def exodus(folder, points, cubes):
    kinds = zip(["HEX", "WEDGE", "PYRAMID"], cubes, strict=True)
    blocks = [(n, "", f"{kind}{cube.shape[1]}", cube) for n, (kind, cube) in enumerate(kinds, 1)]
    return write_exodus(folder / "a.exo", points, blocks)


def med(folder, points, cubes):
    with h5py.File(folder / "a.med", "w") as file:
        mesh = file.create_group("ENS_MAA/row")
        mesh.attrs["ESP"] = 3
        mesh.create_dataset("step/NOE/COO", data=points.T.ravel()).attrs["NBR"] = len(points)
        for n, (letter, cube) in enumerate(zip("HPP", cubes, strict=False), 1):
            elements = mesh.create_group(f"step/MAI/{letter}{cube.shape[1]}")
            elements.create_dataset("NOD", data=cube.T.ravel()).attrs["NBR"] = len(cube)
            elements["FAM"] = np.full(len(cube), -n)
    return mlsc.MeshFile(folder / "a.med")


def vtu(folder, points, cubes):
    def array(name, values, kind="Int64", more=""):
        return f'<DataArray Name="{name}" type="{kind}" {more}>{" ".join(map(str, np.ravel(values)))}</DataArray>'

    types = {20: 25, 27: 29, 15: 26, 18: 32, 13: 27}
    cells = [cell for cube in cubes for cell in cube]
    markers = [n for n, cube in enumerate(cubes, 1) for _ in cube]
    text = f'<VTKFile type="UnstructuredGrid"><UnstructuredGrid><Piece NumberOfPoints="{len(points)}" '
    text += f'NumberOfCells="{len(cells)}"><Points>' + array("x", points, "Float64", 'NumberOfComponents="3"')
    text += "</Points><Cells>" + array("connectivity", np.concatenate(cells) - 1)
    text += array("offsets", np.cumsum([len(cell) for cell in cells]))
    text += array("types", [types[len(cell)] for cell in cells])
    text += f"</Cells><CellData>{array('region', markers)}</CellData></Piece></UnstructuredGrid></VTKFile>"
    return written(folder / "a.vtu", text)


@pytest.mark.parametrize(
    ("write", "order", "count", "complete"),
    [
        (gmsh, GMSH, 3, False),
        (gmsh, GMSH, 3, True),
        (abaqus, VTK, 2, False),
        (nastran, EXODUS, 3, False),
        (exodus, EXODUS, 3, False),
        (exodus, EXODUS, 3, True),
        (med, MED, 3, False),
        (med, MED, 2, True),
        (vtu, VTK, 3, False),
        (vtu, VTK, 2, True),
    ],
)
def test_cells_of_second_order_in_every_format(tmp_path, write, order, count, complete):
    file = write(tmp_path, *row_of_cubes(order, list(CELLS)[:count], complete=complete))
    volumes = [size(file, dx, n + 1) for n in range(count)]
    assert volumes == pytest.approx([(1.1 + 0.2 * n) * 1.3 * 1.2 for n in range(count)])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("suffix", [".vtk", ".xdmf", ".mesh", ".vol"])
def test_mixed_cells_conform_however_their_nodes_are_numbered(tmp_path, seed, suffix):
    """A crack would add to the outer area. Each column of cubes has one shape, so that wedges meet wedges."""
    random = np.random.default_rng(seed)
    lattice = np.array(list(itertools.product(range(7), repeat=3))) / 2
    points = random.permutation(lattice)
    number = {tuple(point): n for n, point in enumerate(points)}
    shapes = random.permutation(3 * list(CELLS)).reshape(3, 3)
    cells = {shape: [] for shape in CELLS}
    for origin in itertools.product(range(3), repeat=3):
        shape = shapes[origin[:2]]
        cells[shape] += [[number[tuple(CUBE[int(corner)] + origin)] for corner in cell] for cell in CELLS[shape]]
    meshio.Mesh(points, cells).write(tmp_path / f"a{suffix}")
    file = mlsc.MeshFile(tmp_path / f"a{suffix}")
    assert [size(file), size(file, ds)] == pytest.approx([27, 54])


PARABOLA = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 1.3), (0, 0.5), (2, 0), (1.5, 0), (1.5, 0.5)]
BESIDE = "*Element, type=CPS8, elset=arch\n1, 1, 2, 3, 4, 5, 6, 7, 8\n*Element, type=CPS6\n2, 2, 9, 3, 10, 11, 6\n"


def test_a_curved_quadrilateral_beside_a_triangle_keeps_its_area_in_a_run(tmp_path):
    file = written(tmp_path / "a.inp", f"*Node\n{rows(PARABOLA)}{BESIDE}*Surface, name=foot\n1, S1\n2, S1\n")
    assert [size(file), size(file, ds, "foot")] == pytest.approx([1.7, 2])

    def goal(self, u, y):
        return fd.Constant(1) * dx(file["arch"], domain=u.ufl_function_space().mesh())

    problem = variant(Plate, mesh=lambda self, comm: file.mesh(comm), goal=goal)
    assert mlsc.solve(problem, tolerance=1e-4).mean == pytest.approx(1.2, abs=1e-4)


def test_bricks_of_first_order_stay_bricks(tmp_path):
    file = written(tmp_path / "a.inp", f"*Node\n{rows(CUBE)}*Element, type=C3D8\n{rows([range(1, 9)])}")
    assert file.mesh().ufl_cell() == fd.hexahedron


@pytest.mark.parametrize("top", [[5, 6, 7, 8], [8, 5, 6, 7]])
def test_a_thin_warped_brick_keeps_its_volume(tmp_path, top):
    """With one numbering the diagonals of its two large faces cross, and flat triangles would fold it."""
    points = np.zeros((10, 3))
    points[[0, 1, 2, 3, *np.subtract(top, 1)]] = CUBE[:8]
    points[8:] = [(2, 0, 0), (2, 0, 1)]
    points[:, 2] = 0.01 * points[:, 2] + 0.2 * points[:, 1] * np.minimum(points[:, 0], 1)
    cells = f"*Element, type=C3D8, elset=brick\n{rows([[1, 2, 3, 4, *top]])}"
    cells += f"*Element, type=C3D6\n2, 2, 9, 3, {top[1]}, 10, {top[2]}\n"
    assert size(written(tmp_path / "a.inp", f"*Node\n{rows(points)}{cells}"), dx, "brick") == pytest.approx(0.01)


def test_cells_that_cannot_be_split_are_refused(tmp_path):
    twisted = f"*Node\n{rows(PARABOLA)}" + BESIDE.replace("5, 6, 7, 8", "7, 6, 5, 8")
    assert_refused(lambda: written(tmp_path / "a.inp", twisted), r"quad at \(0.5, 0.5, 0\) is so distorted")
    roof = f"*Node\n{rows([*CUBE[:8], (0.5, 0.5, 2)])}*Element, type=C3D8\n{rows([range(1, 9)])}"
    roof += "*Element, type=C3D4\n2, 5, 6, 8, 9\n3, 6, 7, 8, 9\n"
    assert_refused(lambda: written(tmp_path / "a.inp", roof), "join them with a pyramid")

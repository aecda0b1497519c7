"""What each of the other formats refuses by name, and text as editors save it."""

import gzip
import struct
from functools import partial

import firedrake as fd
import h5py
import meshio
import pytest
import writers
from helpers import Plate, variant
from measuring import assert_refused, rows, size, written

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast

GMSH = '$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$PhysicalNames\n1\n2 1 "Fläche"\n$EndPhysicalNames\n'
GMSH += "$Nodes\n3\n1 0 0 0\n2 3 0 0\n3 0 2 0\n$EndNodes\n$Elements\n1\n1 2 2 1 1 1 2 3\n$EndElements\n"
ABAQUS = "*Node\n1, 0, 0\n2, 3, 0\n3, 0, 2\n*Element, type=CPS3, elset=Fläche\n1, 1, 2, 3\n"
NASTRAN = "$ Fläche\nBEGIN BULK\nGRID,1,,0.,0.\nGRID,2,,3.,0.\nGRID,3,,0.,2.\nCTRIA3,1,1,1,2,3\nENDDATA\n"
MEDIT = "MeshVersionFormatted 2\n# Fläche\nDimension 2\nVertices\n3\n0 0 0\n3 0 0\n0 2 0\nTriangles\n1\n1 2 3 1\n"
MEDIT += "RequiredVertices\n1\n1\nEnd\n"
NETGEN = "mesh3d\ndimension\n2\nsurfaceelements\n1\n1 1 0 0 3 1 2 3\npoints\n3\n0 0 0\n3 0 0\n0 2 0\n"
NETGEN += "materials\n1\n1 Fläche\nendmesh\n"
VTK = "# vtk DataFile Version 2.0\nFläche\nASCII\nDATASET UNSTRUCTURED_GRID\nPOINTS 3 float\n0 0 0\n3 0 0\n0 2 0\n"
VTK += "CELLS 1 4\n3 0 1 2\nCELL_TYPES 1\n5\nCELL_DATA 1\nSCALARS material int 1\nLOOKUP_TABLE default\n1\n"
TEXTS = {"a.msh": GMSH, "a.inp": ABAQUS, "a.bdf": NASTRAN, "a.mesh": MEDIT, "a.vol": NETGEN, "a.vtk": VTK}


@pytest.mark.parametrize("name", TEXTS)
def test_text_as_editors_save_it(tmp_path, name):
    path = tmp_path / name
    for ending, encoding in [("\n", "utf-8"), ("\r", "utf-8"), ("\r\n", "utf-8-sig"), ("\r\n", "cp1252")]:
        path.write_bytes(TEXTS[name].replace("\n", ending).encode(encoding))
        assert size(mlsc.MeshFile(path), fd.dx, 1) == pytest.approx(3)
    path.write_text(TEXTS[name], encoding="utf-16")
    assert_refused(lambda: mlsc.MeshFile(path), "UTF-16")


@pytest.mark.parametrize("name", ["a.msh", "a.inp", "a.vol"])
def test_names_are_in_utf_8(tmp_path, name):
    path = tmp_path / name
    path.write_text(TEXTS[name], encoding="utf-8")
    assert mlsc.MeshFile(path)["Fläche"] == 1
    path.write_text(TEXTS[name], encoding="cp1252")
    assert_refused(lambda: mlsc.MeshFile(path)["Fläche"], "not in UTF-8")


@pytest.mark.parametrize(
    ("name", "text", "cause"),
    [
        ("a.msh", GMSH + "$Hinges\n1\n$EndHinges\n", r"\$Hinges"),
        ("a.msh", GMSH.replace("\n1 2 2 1 1", "\n1 21 2 1 1"), "Gmsh type 21"),
        ("a.msh", '(0 "a mesh")\n(2 3)\n', "Fluent"),
        ("a.mesh", MEDIT.replace("End", "TrianglesP2\n0\nEnd"), "TrianglesP2"),
        ("a.vol", NETGEN.replace("endmesh", "hinges\n0\nendmesh"), "hinges"),
        ("a.vol", NETGEN.replace("endmesh", "identifications\n1\n1 2 1\nendmesh"), "identifications"),
        ("a.vtk", VTK.replace("CELL_TYPES 1\n5", "CELL_TYPES 1\n6"), "VTK type 6"),
        ("a.vtk", VTK.replace("CELL_DATA", "HINGES 0\nCELL_DATA"), "HINGES"),
        ("a.vtu", "", "is empty"),
        ("a.brep", "CASCADE Geometry\n", "CASCADE Topology"),
        ("a.su2", "NDIME= 2\n", "'.su2' are not read"),
    ],
)
def test_what_a_text_has_is_refused_by_name(tmp_path, name, text, cause):
    assert_refused(lambda: written(tmp_path / name, text), cause)


@pytest.mark.parametrize(
    ("name", "options", "old", "new", "cause"),
    [
        ("a.vtu", {"binary": False}, b"<Cells>", b"<Hinges/><Cells>", "Hinges"),
        ("a.vtu", {"binary": False}, b"\n5\n", b"\n69\n", "VTK_LAGRANGE_TRIANGLE"),
        ("a.xdmf", {"data_format": "XML"}, b"<Topology", b"<Hinges/><Topology", "Hinges"),
        ("a.xdmf", {"data_format": "XML"}, b'"Triangle"', b'"Trefoil"', "Trefoil"),
        ("a.meshb", {}, struct.pack("<i", 54), struct.pack("<iqq", 24, 0, 0) + struct.pack("<i", 54), "TrianglesP2"),
    ],
)
def test_what_meshio_does_not_read_is_refused_by_name(tmp_path, name, options, old, new, cause):
    path = tmp_path / name
    meshio.Mesh([(0.0, 0, 0), (3, 0, 0), (0, 2, 0)], [("triangle", [[0, 1, 2]])]).write(path, **options)
    assert size(mlsc.MeshFile(path)) == pytest.approx(3)
    path.write_bytes(new.join(path.read_bytes().rsplit(old, 1)))
    assert_refused(lambda: mlsc.MeshFile(path), cause)


@pytest.mark.parametrize("entry", ["/JNT", "MAI/POG", "FAC"])
def test_what_a_med_file_has_is_refused_by_name(tmp_path, entry):
    writers.med(writers.random_part(1), tmp_path / "a.med")
    with h5py.File(tmp_path / "a.med", "a") as file:
        (step,) = file["ENS_MAA/mesh"].values()
        step.create_group(entry)
    assert_refused(lambda: mlsc.MeshFile(tmp_path / "a.med"), entry[-3:])


def test_a_compressed_netgen_file(tmp_path):
    (tmp_path / "a.vol.gz").write_bytes(gzip.compress(NETGEN.encode()))
    assert size(mlsc.MeshFile(tmp_path / "a.vol.gz"), fd.dx, "Fläche") == pytest.approx(3)


@pytest.mark.parametrize("order", "<>")
def test_binary_gmsh_with_short_sizes(tmp_path, order):
    def section(name, kinds, *values):
        return b"$%s\n%s\n$End%s\n" % (name, struct.pack(order + kinds, *values), name)

    data = b"$MeshFormat\n4.1 1 4\n%s\n$EndMeshFormat\n" % struct.pack(order + "i", 1)
    data += section(b"Nodes", "4I3iI3I9d", 1, 3, 1, 3, 2, 1, 0, 3, 1, 2, 3, 0, 0, 0, 3, 0, 0, 0, 2, 0)
    data += section(b"Elements", "4I3iI4I", 1, 1, 1, 1, 2, 1, 2, 1, 1, 1, 2, 3)
    (tmp_path / "a.msh").write_bytes(data)
    assert size(mlsc.MeshFile(tmp_path / "a.msh")) == pytest.approx(3)


def solve_for_area(path, scale=1):
    def mesh(self, comm):
        read = fd.Mesh(str(path), comm=comm)
        read.coordinates.dat.data[:] *= scale
        return read

    def goal(self, u, y):
        return fd.Constant(1) * fd.dx(1, domain=u.ufl_function_space().mesh())

    return mlsc.solve(variant(Plate, mesh=mesh, goal=goal), tolerance=1e-4).mean


@pytest.mark.parametrize("cells", [["9 2 1 1 1 2 3 5 6 9", "9 2 1 1 1 3 4 9 7 8"], ["16 2 1 1 1 2 3 4 5 6 7 8"]])
def test_firedrakes_reader_keeps_curves_too(tmp_path, cells):
    """The top of the unit square is a parabola of height 0.3, and the user doubles all lengths."""
    nodes = [(0, 0), (1, 0), (1, 1), (0, 1), (0.5, 0), (1, 0.5), (0.5, 1.3), (0, 0.5), (0.5, 0.5)]
    table = partial(rows, separator=" ")
    text = f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n9\n{table((*node, 0) for node in nodes)}$EndNodes\n"
    text += f"$Elements\n{len(cells)}\n{table([cell] for cell in cells)}$EndElements\n"
    (tmp_path / "a.msh").write_text(text)
    assert solve_for_area(tmp_path / "a.msh", scale=2) == pytest.approx(4.8, abs=1e-4)


def test_firedrakes_reader_refuses_too(tmp_path):
    (tmp_path / "a.msh").write_text(GMSH + "$Hinges\n1\n$EndHinges\n")
    assert_refused(lambda: solve_for_area(tmp_path / "a.msh"), r"\$Hinges")

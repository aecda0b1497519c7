"""Input files of Abaqus and CalculiX."""

import pytest
from firedrake import dS, ds, dx
from helpers import Plate, variant
from measuring import assert_refused, rows, size, written

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast

NODES = "*Node, nset=all\n1, 0, 0\n2, 1, 0\n3, 2, 0\n4, 2, 1\n5, 1, 1\n6, 0, 1\n"
QUADS = NODES + "*Element, type=CPS4R\n1, 1, 2, 5, 6\n*Element, type=CPS4R, elset=Right\n2, 2, 3,\n4, 5\n"
LAYER = [(x, y, z) for z in (0, 0.1) for x, y in [(0, 0), (1, 0), (1, 1), (0, 1)]]
GLUE = f"*Node\n{rows(LAYER)}*Element, type=COH3D8, elset=glue\n{rows([range(1, 9)])}"
GLUE += "*Cohesive Section, elset=glue, material=M, response=TRACTION SEPARATION\n"


def part(name, sets=""):
    return f"*Part, name={name}\n{QUADS}{sets}*End Part\n"


def instance(name, of, placement=""):
    return f"*Instance, name={name}, part={of}\n{placement}*End Instance\n"


def test_sets_of_nodes_and_free_surfaces(tmp_path):
    sets = "*Nset, nset=floor, generate\n1, 3\n*Nset, nset=seam\n2, 5\n*Nset, nset=pin\n1, 3\n"
    sets += "*Nset, nset=Right\n3, 4\n*Surface, name=skin\nright,\n"
    file = written(tmp_path / "a.inp", QUADS + sets)
    assert [size(file, ds, name) for name in ("FLOOR", "Right", "skin")] == pytest.approx([2, 1, 3])
    assert size(file, dS, "seam") == pytest.approx(1)
    assert size(file, dx, "right", axis=0) == pytest.approx(1.5)
    assert_refused(lambda: file["pin"], "make up no facets")


def test_instances_are_placed_and_noted_as_apart(tmp_path):
    assembly = instance("A", "P") + instance("B", "P", "3, 0, 0\n0, 0, 0, 0, 0, 1, 90\n")
    file = written(tmp_path / "a.inp", f"{part('P')}*Assembly\n{assembly}*End Assembly\n")
    assert [size(file, dx, name, axis=1) for name in ("B.Right", "Right")] == pytest.approx([4.5, 5])
    result = mlsc.solve(variant(Plate, mesh=lambda self, comm: file.mesh(comm)), tolerance=1e-2)
    assert "2 pieces" in result.notes[0]


def test_a_set_of_the_assembly_hides_that_of_a_part(tmp_path):
    text = part("P", "*Nset, nset=Set-1\n1, 2, 3\n") + instance("P-1", "P") + "*Nset, nset=Set-1, instance=P-1\n3, 4\n"
    file = written(tmp_path / "a.inp", text)
    assert [size(file, ds, name) for name in ("Set-1", "P-1.Set-1")] == pytest.approx([1, 2])


def test_sets_of_different_parts_are_not_merged(tmp_path):
    file = written(tmp_path / "a.inp", part("P") + part("Q") + instance("A", "P") + instance("B", "Q", "5, 0\n"))
    assert size(file, dx, "B.Right", axis=0) == pytest.approx(6.5)
    assert_refused(lambda: file["Right"], "A.Right, B.Right")


def test_a_surface_and_a_set_of_one_name_must_agree(tmp_path):
    surface = QUADS + "*Surface, name=end\n2, S2\n"
    assert size(written(tmp_path / "a.inp", surface + "*Nset, nset=end\n3, 4\n"), ds, "end") == pytest.approx(1)
    file = written(tmp_path / "a.inp", surface + "*Nset, nset=end\n1, 6\n")
    assert_refused(lambda: file["end"], "rename one")


@pytest.mark.parametrize(
    ("kind", "face", "measure", "moment"),
    [("S4", "S4", ds, 2), ("S4R", "E2", ds, 2), ("CPE4", "S2", ds, 2), ("S4", "S2", dx, 1.5), ("M3D4", "", dx, 1.5)],
)
def test_the_labels_of_faces_and_edges(tmp_path, kind, face, measure, moment):
    file = written(tmp_path / "a.inp", QUADS.replace("CPS4R", kind) + f"*Surface, name=chosen\nRight, {face}\n")
    assert size(file, measure, "chosen", axis=0) == pytest.approx(moment)


@pytest.mark.parametrize(
    ("kind", "corners", "areas"),
    [
        ("C3D6", [(0, 0, 0), (3, 0, 0), (0, 4, 0), (0, 0, 5), (3, 0, 5), (0, 4, 5)], [6, 6, 15, 25, 20]),
        ("C3D5", [(0, 0, 0), (3, 0, 0), (3, 9, 0), (0, 9, 0), (0, 0, 4)], [27, 6, 22.5, 1.5 * 97**0.5, 18]),
    ],
)
def test_the_faces_of_wedges_and_pyramids(tmp_path, kind, corners, areas):
    text = f"*Node\n{rows(corners)}*Element, type={kind}\n{rows([range(1, len(corners) + 1)])}"
    file = written(tmp_path / "a.inp", text + "".join(f"*Surface, name=F{n}\n1, S{n}\n" for n in range(1, 6)))
    assert [size(file, ds, f"F{n}") for n in range(1, 6)] == pytest.approx(areas)


def test_a_node_set_needs_the_middle_nodes(tmp_path):
    nodes = rows([(0, 0), (2, 0), (2, 1), (0, 1), (1, 0), (2, 0.5), (1, 1), (0, 0.5)])
    text = f"*Node\n{nodes}*Element, type=CAX8R\n{rows([range(1, 9)])}*Nset, nset=cup\n1, 2, 3, 4, 5, 6, 8\n"
    assert size(written(tmp_path / "a.inp", text), ds, "cup") == pytest.approx(4)


def test_a_node_set_takes_no_half_of_a_split_face(tmp_path):
    """The set has two faces of a collapsed brick, and so three corners of the next face."""
    nodes = rows([(0, 0, 0), (3, 0, 0), (0, 4, 0), (0, 0, 5), (3, 0, 5), (0, 4, 5)])
    text = f"*Node\n{nodes}*Element, type=C3D8\n1, 1, 2, 3, 3, 4, 5, 6, 6\n*Nset, nset=held\n1, 2, 3, 4, 5\n"
    file = written(tmp_path / "a.inp", text)
    assert [size(file), size(file, ds, "held")] == pytest.approx([30, 21])


def test_options_go_on_over_lines_and_data_do_not(tmp_path):
    sets = "*Nset, nset=floor,\n** a note\n generate\n1, 3\n*Elset, elset=copy,\nRight\n"
    file = written(tmp_path / "a.inp", QUADS + sets)
    assert [size(file, ds, "floor"), size(file, dx, "copy")] == pytest.approx([2, 1])


@pytest.mark.parametrize("name", ["mesh/cells.inp", "mesh\\cells.inp", "cells.inp"])
def test_includes(tmp_path, name):
    (tmp_path / "mesh").mkdir()
    (tmp_path / "mesh" / "cells.inp").write_text(QUADS)
    (tmp_path / "mesh" / "all.inp").write_text(f"*Include, input={name}\n")
    assert size(written(tmp_path / "job.inp", "*INCLUDE, INPUT=mesh/all.inp\n")) == pytest.approx(2)


def test_the_node_that_orients_a_beam_is_none_of_its_own(tmp_path):
    text = NODES + "*Element, type=B31\n1, 1, 2, 6\n2, 2, 3, 6\n3, 3, 4, 6\n"
    assert size(written(tmp_path / "a.inp", text)) == pytest.approx(3)


def test_a_cohesive_layer_is_read_once_it_has_a_solid_type(tmp_path):
    assert size(written(tmp_path / "a.inp", GLUE.replace("COH3D8", "C3D8")), dx, "glue") == pytest.approx(0.1)


def test_the_rest_of_a_job_is_harmless(tmp_path):
    job = "*Solid Section, elset=Right, material=M\n,\n*Material, name=M\n*Elastic\n1., 0.3\n*Step, nlgeom=NO\n"
    job += "*Static\n*Boundary\nall, 1, 2\n*Output, field\n*Node Output\nU,\n*End Step\n"
    assert size(written(tmp_path / "a.inp", "*Heading\nA strip\n*System\n" + QUADS + job)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (QUADS + "*Node Shuffle\n1, 2\n", r"line 13 of a.inp: the keyword \*NODE SHUFFLE"),
        (QUADS + "*Step\n*Model Change, remove\nRight\n*End Step\n", r"\*MODEL CHANGE"),
        (QUADS + "*Elset, elset=a, inverted\n1\n", "option INVERTED"),
        (QUADS.replace("CPS4R", "CPS4Q"), "type CPS4Q"),
        (QUADS + "*Element, type=SPRINGA\n3, 1, 4\n", "type SPRINGA"),
        (QUADS + "*Surface, name=a, type=SEGMENTS\nSTART, 0, 0\n", "TYPE=SEGMENTS"),
        (QUADS + "*Surface, name=a\n1, S7\n", "face S7"),
        (QUADS + "*Tie, name=glue\nRight, Right\n", r"\*TIE joins"),
        (QUADS + "*MPC\nTIE, 1, 3\n", r"\*MPC joins"),
        (QUADS + "*Equation\n2\n1, 1, 1., 3, 1, -1.\n", r"\*EQUATION joins"),
        (QUADS + "*Rigid Body, elset=Right\n", r"\*RIGID BODY joins"),
        ("*Parameter\nw = 2.\n" + QUADS.replace("3, 2, 0", "3, <w>, 0"), r"line 1 .*defines variables.*each value"),
        (GLUE, r"cohesive elements \(COH3D8\).*merge the nodes"),
        (QUADS.replace("CPS4R", "COH2D4"), r"cohesive elements \(COH2D4\)"),
        (NODES + "*Ngen\n1, 3\n", r"\*NGEN"),
        (QUADS + "*Element, type=B21\n3, 1, 4\n", "beams"),
        (QUADS + "*Element, type=CPS3\n1, 1, 2, 5\n", "two elements have the number 1"),
        (QUADS + "*Element, type=CPS3\n3, 2, 5, 3\n", "more than two cells"),
        (QUADS + "*Elset, elset=a\nall\n", r"no \*ELSET all"),
        (QUADS.replace("2, 1, 0", "2, 1,5, 0,5"), "decimals with a point"),
        (NODES + "*Element, type=CPS3\n1, 1, 2, 9\n", "node 9"),
        (NODES + "*Element, type=CPS3\n1, 1, 2\n", "3 nodes"),
        (part("A") + part("B"), "several parts"),
        ("*Include, input=a.inp\n", "includes itself"),
        ("*Include, input=b.inp\n", "b.inp, which is missing"),
    ],
)
def test_refusals(tmp_path, text, cause):
    assert_refused(lambda: written(tmp_path / "a.inp", text), cause)

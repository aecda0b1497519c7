"""STEP, IGES and BREP."""

import re
from pathlib import Path

import pytest
from firedrake import ds, dx
from measuring import assert_refused, size, written
from netgen import occ

import mlsc_firedrake as mlsc

# Gmsh's export of Box(1) = {0, 0, 0, 2, 1, 1}, as six loose faces.
IGES = (Path(__file__).parents[1] / "meshes" / "box.igs").read_text()
MILLIMETRE = re.compile(r"\( LENGTH_UNIT\(\) NAMED_UNIT\(\*\) SI_UNIT\(.MILLI.,.METRE.\) \)")
METRE = "( LENGTH_UNIT() NAMED_UNIT(*) SI_UNIT($,.METRE.) )"
INCH = f"""( CONVERSION_BASED_UNIT('INCH',#9001) LENGTH_UNIT() NAMED_UNIT(#9002) );
#9001 = LENGTH_MEASURE_WITH_UNIT(LENGTH_MEASURE(0.0254),#9003);
#9002 = DIMENSIONAL_EXPONENTS(1.,0.,0.,0.,0.,0.,0.);
#9003 = {METRE}"""


def box(x=0):
    return occ.Box((x, 0, 0), (x + 1, 1, 1))


def step(shape, folder):
    shape.WriteStep(str(folder / "source.step"))
    return (folder / "source.step").read_text()


@pytest.mark.parametrize(("count", "area"), [(2, 10), (1, 6)])
def test_touching_solids_are_joined_and_keep_their_names(tmp_path, count, area):
    boxes = [box(0), box(1)]
    boxes[1].solids.name = "steel"
    file = written(tmp_path / "a.STEP", step(occ.Compound(boxes[-count:]), tmp_path))
    assert [size(file, ds), size(file, dx, "steel", axis=0)] == pytest.approx([area, 1.5])


@pytest.mark.parametrize("unit", [METRE, INCH], ids=["metre", "inch"])
def test_a_step_file_keeps_its_unit(tmp_path, unit):
    text, count = MILLIMETRE.subn(unit, step(box(2), tmp_path))
    assert count == 1
    assert size(written(tmp_path / "a.stp", text), axis=0) == pytest.approx(2.5)


@pytest.mark.parametrize(("name", "unit"), [("a.igs", "2,2HMM,1,0.01"), ("a.IGES", "6,1HM,1,0.010")])
def test_an_iges_file_is_sewn_and_keeps_its_unit(tmp_path, name, unit):
    assert "2,2HMM,1,0.01" in IGES
    file = written(tmp_path / name, IGES.replace("2,2HMM,1,0.01", unit))
    assert [size(file), size(file, ds)] == pytest.approx([2, 10])


def test_a_brep_file(tmp_path):
    box(2).WriteBrep(str(tmp_path / "a.brep"))
    assert size(mlsc.MeshFile(tmp_path / "a.brep"), axis=0) == pytest.approx(2.5)


def test_unknown_entities_are_refused_by_name(tmp_path):
    text = step(box(), tmp_path).replace("= PLANE(", "= WOBBLY_SURFACE(", 1)
    assert_refused(lambda: written(tmp_path / "a.step", text), "WOBBLY_SURFACE")
    assert_refused(lambda: written(tmp_path / "a.igs", IGES.replace("\n     144 ", "\n     777 ", 2)), "type 777")


def test_parts_in_different_units_are_refused(tmp_path):
    context = f"#9001 = ( GLOBAL_UNIT_ASSIGNED_CONTEXT((#9002)) REPRESENTATION_CONTEXT('','') );\n#9002 = {METRE};\n"
    text = step(box(), tmp_path).replace("DATA;\n", "DATA;\n" + context)
    assert_refused(lambda: written(tmp_path / "a.step", text), "different units")


@pytest.mark.parametrize(
    ("shapes", "cause"),
    [
        ([box(), box(2).faces[0]], "faces that bound no solid"),
        (list(box().faces)[:5], "do not close up"),
        ([*occ.Box((-1, -1, -1), (2, 2, 2)).faces, *box().faces], "cavity"),
    ],
)
def test_faces_that_make_no_solid_are_refused(tmp_path, shapes, cause):
    occ.Compound(shapes).WriteBrep(str(tmp_path / "a.brep"))
    assert_refused(lambda: mlsc.MeshFile(tmp_path / "a.brep"), cause)

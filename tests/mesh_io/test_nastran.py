"""Nastran's bulk data."""

import pytest
from firedrake import dx
from measuring import assert_refused, size, written

pytestmark = pytest.mark.fast

NODES = "GRID,1,,0.,0.,0.\nGRID,2,,3.,0.,0.\nGRID,3,,3.,2.,0.\nGRID,4,,0.,2.,0.\n"
PLATE = NODES + "CQUAD4,1,7,1,2,3,4,30.,0.\n"


def bulk(cards):
    return f"SOL 101\nCEND\nTITLE = a plate, held\nBEGIN BULK\n{cards}ENDDATA\n"


def fixed(head, *fields, width=8):
    return f"{head:8}" + "".join(f"{field:>{width}}" for field in fields) + "\n"


def test_small_large_and_free_fields(tmp_path):
    cards = fixed("GRID", 1, "", "0.", "0.") + "grid\t2\t\t.3+1\t0. $ a note, with a comma\n"
    cards += fixed("GRID*", 3, "", "3.0D0", "20.-1", width=16) + fixed("*", "0.", width=16)
    cards += "GRID*,4,,0.,2.,+A\n*A,0.\nGRID,5,,+4.,0.\n"
    cards += fixed("CQUAD4", 1, 7, 1, 2, 3, 4, "", "", "+Q1") + fixed("+Q1", "", "", "0.1") + "CTRIA3,2,8,2,5,3\n"
    cards += "PSHELL,7,1,0.1\nMAT1,1,2.1+5,,0.3\nSPC1,1,123,1,4\n"
    file = written(tmp_path / "a.bdf", bulk(cards))
    assert [size(file, dx, 7), size(file, dx, 8)] == pytest.approx([6, 1])


@pytest.mark.parametrize(
    "card",
    [
        "PCONV,3,1,0,0.25\n",
        "EIGRA,1,0.,100.\n",
        "LOADADD,5,1.,1.,2\n",
        "DTI,UNITS,1,KG,N,MM,S\n",
        "DTI,SPECSEL,1,,A,2,0.,3,0.02\n,4,0.04,ENDREC\n",
        "USET,U1,1,123\n",
        "USET1,U1,123,1,THRU,4\n",
    ],
)
def test_cards_that_leave_the_mesh_alone(tmp_path, card):
    assert size(written(tmp_path / "a.bdf", bulk(card + PLATE)), dx, 7) == pytest.approx(6)


def test_includes(tmp_path):
    (tmp_path / "Tip.blk").write_text("GRID,5,,4.,0.,0.\nCTRIA3,2,8,2,5,3\n")
    assert size(written(tmp_path / "a.nas", bulk(PLATE + "include 'Tip\n .blk'\n"))) == pytest.approx(7)


def test_a_frame_within_a_frame(tmp_path):
    """Frame 1 is shifted to x = 10, and frame 2 is turned in it by a right angle."""
    frames = "CORD2R,1,,10.,0.,0.,10.,0.,1.\n,11.,0.,0.\nCORD2R,2,1,0.,0.,0.,0.,0.,5.,+\n+,0.,1.,3.\nGRDSET,,2\n"
    assert size(written(tmp_path / "a.bdf", bulk(frames + PLATE)), axis=0) == pytest.approx(6 * 9)


@pytest.mark.parametrize(
    ("kind", "corners"),
    [("CORD2C", ["0.,0.,0.", "3.,0.,0.", "2.,30.,0."]), ("CORD2S", ["0.,0.,0.", "3.,90.,45.", "2.,60.,45."])],
)
def test_round_frames(tmp_path, kind, corners):
    cards = f"{kind},4,,0.,0.,0.,0.,0.,1.\n,1.,0.,0.\nCTRIA3,1,1,1,2,3\n"
    cards += "".join(f"GRID,{n},4,{corner}\n" for n, corner in enumerate(corners, 1))
    assert size(written(tmp_path / "a.bdf", bulk(cards))) == pytest.approx(1.5)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (bulk(PLATE + "CBLOB,2,1,1,2\n"), "line 10 of a.bdf: CBLOB is a card that is not read"),
        (bulk(PLATE + "RBE2,2,1,123,3\n"), "RBE2 joins"),
        (bulk(PLATE + "CBUSH,2,1,1,2\n"), "CBUSH joins"),
        (bulk(PLATE + "CROD,2,1,1,3\n"), "beams"),
        (bulk(PLATE + "CORD1R,5,1,2,3\nGRID,9,5\n"), "coordinate system 5"),
        (bulk(PLATE + "GRID,1,,9.\n"), "defined twice"),
        (bulk(PLATE + "INCLUDE 'rest.bdf'\n"), "rest.bdf, which is missing"),
        (bulk(NODES + "CTRIA6,1,1,1,2,3,4\n"), "all the middle nodes or none"),
        (bulk(PLATE + "GRID 9 0 1. 2. 3.\n"), "GRID 9 0"),
        (bulk(PLATE).replace("ENDDATA", ""), "ENDDATA"),
    ],
)
def test_refusals(tmp_path, text, cause):
    assert_refused(lambda: written(tmp_path / "a.bdf", text), cause)

"""Exodus II: how it numbers sides and groups."""

import numpy as np
import pytest
from firedrake import ds, dx
from measuring import assert_refused, size, write_exodus

pytestmark = pytest.mark.fast

RECTANGLE = np.array([(0, 0, 0), (4, 0, 0), (4, 3, 0), (0, 3, 0)])
PLATE = (1, "plate", "QUAD4", [[1, 2, 3, 4]])
CUBIT = {"qa_records": np.frombuffer(b"CUBIT", "S1")}


@pytest.mark.parametrize("coordinates", [2, 3])
@pytest.mark.parametrize(
    ("kind", "nodes", "side"),
    [
        ("QUAD4", [1, 2, 3, 4], 2),
        ("SHELL4", [1, 2, 3, 4], 4),
        ("tri3", [1, 2, 3], 2),
        ("TRISHELL3", [2, 3, 1], 3),
        ("TRI3", [1, 2, 3], 4),
    ],
)
def test_the_type_numbers_the_sides(tmp_path, coordinates, kind, nodes, side):
    points = RECTANGLE[:, :coordinates]
    file = write_exodus(tmp_path / "a.e", points, [(1, "", kind, [nodes])], [(5, "right", [1], [side])])
    assert size(file, ds, "right", axis=0) == pytest.approx(12)


def test_cubits_triangles_in_space_are_shells(tmp_path):
    file = write_exodus(tmp_path / "a.e", RECTANGLE, [(1, "", "TRI3", [[1, 2, 3]])], [(5, "", [1], [3])], **CUBIT)
    assert size(file, ds, 5) == pytest.approx(4)


def test_groups_of_one_number_stay_apart(tmp_path):
    blocks = [PLATE, (2, "", "BAR2", [[1, 2]]), (3, "rib", "BAR2", [[3, 4]])]
    node_sets = [(2, "left", [1, 4]), (3, "bottom", [1, 2])]
    file = write_exodus(tmp_path / "a.e", RECTANGLE, blocks, [(2, "right", [1], [2])], node_sets)
    assert file["right"] == 2
    assert [size(file, ds, name) for name in ("right", "block 2", "rib", "left", "bottom")] == pytest.approx(
        [3, 4, 4, 3, 4]
    )


def test_the_face_of_a_shell_is_not_the_block_of_its_number(tmp_path):
    blocks = [(1, "", "TRISHELL3", [[1, 2, 3]]), (2, "upper", "TRISHELL3", [[1, 3, 4]])]
    file = write_exodus(tmp_path / "a.e", RECTANGLE, blocks, [(2, "loaded", [1], [1])])
    assert [size(file, dx, name, axis=0) for name in ("loaded", "upper")] == pytest.approx([16, 8])


@pytest.mark.parametrize(
    ("blocks", "more", "cause"),
    [
        ([(1, "", "QUADRUPED", [[1, 2, 3, 4]])], {}, "type QUADRUPED"),
        ([(1, "", "TRI4", [[1, 2, 3, 4]])], {}, "type TRI4 with 4 nodes"),
        ([PLATE], {"glue_table": np.zeros(1)}, "variable glue_table"),
        ([PLATE], {"side_sets": [(1, "", [1], [5])]}, "side 5 of a QUAD4"),
        ([PLATE, (2, "", "BEAM", [[1, 3]])], {}, "beams"),
    ],
)
def test_refusals(tmp_path, blocks, more, cause):
    assert_refused(lambda: write_exodus(tmp_path / "a.e", RECTANGLE, blocks, **more), cause)

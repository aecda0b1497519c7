"""The Jacobian from element matrices, against Firedrake's own assembly."""

import json

import pytest
from helpers import execute, python
from jacobians import FORMS, relative_difference


@pytest.mark.parametrize("name", FORMS)
def test_the_matrix_is_firedrakes(name):
    assert relative_difference(name) < 1e-13


def test_the_matrix_is_firedrakes_on_two_ranks():
    done = execute(python("tests/jacobians.py", ranks=2))
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == pytest.approx(dict.fromkeys(FORMS, 0), abs=1e-13)

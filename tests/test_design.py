"""The rules of docs/architecture.md that the import contracts cannot state, and the examples in the docstrings."""

import ast
import doctest
import importlib

import pytest
from helpers import ROOT

PACKAGE = ROOT / "mlsc_firedrake"
FILES = sorted(PACKAGE.rglob("*.py"))
PYOP2_NAMES = {"dat", "op2", "cell_set", "node_set", "dof_dset", "cell_node_map", "measure_set"}
WITH_EXAMPLES = [path for path in FILES if ">>> " in path.read_text()]


def test_pyop2_is_named_in_the_backend_alone():
    for path in FILES:
        if path.parent.name != "backend":
            nodes = ast.walk(ast.parse(path.read_text()))
            assert not PYOP2_NAMES & {node.attr for node in nodes if isinstance(node, ast.Attribute)}, path


@pytest.mark.parametrize("path", WITH_EXAMPLES, ids=lambda path: str(path.relative_to(PACKAGE)))
def test_the_examples_in_docstrings(path, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    parts = path.relative_to(ROOT).with_suffix("").parts
    module = importlib.import_module(".".join(parts).removesuffix(".__init__"))
    outcome = doctest.testmod(module)
    assert outcome.attempted and not outcome.failed

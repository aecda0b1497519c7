"""The Python blocks of the manual run as written, and its links lead somewhere."""

import re

import pytest
from helpers import ROOT, answer, execute, python

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if "```python" in page.read_text()], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path):
    blocks = re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)
    (tmp_path / "page.py").write_text("\n".join(blocks))
    done = execute(python("page.py"), cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "NOT converged" not in done.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\(([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_plain_firedrake_confirms_the_aquifer():
    folder = ROOT / "docs" / "aquifer"
    ours = answer("run", f"{folder}/aquifer.py:Aquifer", "--relative-tolerance", "0.01")
    assert ours["mean"] == pytest.approx(float(execute(python(folder / "plain.py")).stdout), rel=0.01)

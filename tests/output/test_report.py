"""What a result says first, what drives it, and how that shows in a browser, a notebook and a terminal."""

import io
import os
import re
import shutil
import sys

import chaospy as cp
import nbformat
import numpy as np
import pytest
from helpers import ENVIRONMENT, ROOT, Plate, String, variant
from matplotlib.figure import Figure
from nbclient import NotebookClient
from scipy import stats

import mlsc_firedrake as mlsc
from mlsc_firedrake import output
from mlsc_firedrake.api import exhibits
from mlsc_firedrake.controller import progress
from mlsc_firedrake.output import gallery
from mlsc_firedrake.result import answer, digits
from mlsc_firedrake.result.entries import Entry, Goal

MARKUP = "<img src=x onerror=alert(1)> & $\\b{"
DISTRIBUTION = {
    "pair": cp.MvNormal([0, 0], [[1, 0.6], [0.6, 2]]),
    "gain": cp.Uniform(0, 2),
    "rest": stats.norm(0, [1, 1, 1]),
}


def grouped(y):
    return y["gain"] * y["pair"].sum() + y["rest"].sum() + 3 * y["gain"]


VARIANCE = 4.2 + 4.2 / 3 + 3 + 3  # of the pair, of its product with the gain, of the gain, and of the rest
INDICES = {"pair": (4.2, 5.6), "gain": (3, 4.4), "rest": (3, 3)}


@pytest.mark.parametrize("method", ["auto", "mlqmc"])
def test_group_indices_with_a_dependent_distribution(method, tmp_path):
    result = mlsc.collocate(grouped, DISTRIBUTION, tolerance=0.05, control="variance", method=method)
    assert (result.levels[0].rule == "sparse grid") == (method == "auto") and result.sobol_first is None
    result.save(tmp_path)
    for groups in (result.sobol_groups, mlsc.load(tmp_path).sobol_groups):
        assert groups == {name: pytest.approx(np.divide(pair, VARIANCE), abs=0.01) for name, pair in INDICES.items()}


def test_group_indices_have_the_shape_of_the_goal():
    distribution = {"a": cp.Uniform(), "b": cp.Uniform(), "fixed": 2}
    groups = mlsc.collocate(lambda y: {"both": y[:2], "b": y["b"]}, distribution, tolerance=1e-6).sobol_groups
    assert groups["a"][0]["both"] == pytest.approx([1, 0]) and groups["b"][1]["b"] == pytest.approx(1)
    assert groups["fixed"][1]["b"] == 0
    assert mlsc.collocate(sum, [cp.Uniform()], tolerance=1e-6).sobol_groups is None


def test_dependent_parameters_in_a_list_drive_together():
    result = mlsc.collocate(sum, [DISTRIBUTION["pair"], cp.Normal()], tolerance=1e-6)
    assert [(name, round(share, 3)) for name, share, _ in answer.drivers(Entry(Goal(result, 0), 0))] == [
        ("y[0], y[1]", round(4.2 / 5.2, 3)),
        ("y[2]", round(1 / 5.2, 3)),
    ]


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.395123, 0.0031, "0.395 ± 0.004"),
        (0.395123, 0.00121, "0.3951 ± 0.0013"),
        (0.1178204, 1.27e-5, "0.117820 ± 0.000013"),
        (1606.562, 43, "1,610 ± 50"),
        (-8.31234e8, 2.2e6, "-8.31e+08 ± 3e+06"),
        (1e-9, 0.04, "0 ± 0.04"),
    ],
)
def test_only_known_digits_are_told(value, error, text):
    assert digits.with_error(value, error) == text


def test_the_sentence_has_the_mean_the_spread_and_the_range():
    result = mlsc.collocate(lambda y: 10 + 2 * y[0], cp.Normal(), tolerance=1e-3)
    (sentence,) = answer.sentences(Goal(result, 0))
    mean, error, deviation, _, low, high = map(float, re.findall(r"\d[\d.e-]*\d|\d", sentence))
    assert abs(mean - 10) <= error < 1e-3 and deviation == 2
    assert (low, high) == pytest.approx((10 - 2 * 1.645, 10 + 2 * 1.645), abs=0.02)


@pytest.mark.parametrize("shape", [lambda margin: margin, np.sign], ids=["by a model", "by true solves"])
def test_the_most_likely_failure_is_the_design_point_of_the_nearer_plane(shape):
    distribution = {"a": cp.Normal(5, 2), "b": cp.Normal(), "c": cp.Normal()}
    result = mlsc.collocate(
        lambda y: shape(max(0.6 * (y[0] - 5) / 2 + 0.8 * y[1] - 3, -y[2] - 3.6)),
        distribution,
        above=0,
        relative_tolerance=0.1,
    )
    assert result.provenance["failure"]["y"] == pytest.approx([5 + 2 * 1.8, 2.4, 0], abs=0.3)
    assert result.provenance["failure"]["shares"] == pytest.approx({"a": 0.36, "b": 0.64, "c": 0}, abs=0.07)


def test_pictures_share_a_scale_and_reuse_the_meshes_of_the_run(monkeypatch, tmp_path):
    problem = variant(Plate, distribution={"stiffness": cp.Uniform(1, 2), "load": cp.Uniform(1, 3)})
    limits = []
    result = mlsc.solve(problem, tolerance=1e-6)
    draw = gallery.Solution.draw

    def watched(self, ax, *arguments, **keywords):
        limits.append(draw(self, ax, *arguments, **keywords).collections[0].get_clim())
        return ax

    monkeypatch.setattr(gallery.Solution, "draw", watched)
    monkeypatch.delattr(exhibits, "_shared_mesh")
    output.write_report(result, tmp_path / "report.html", problem=problem)
    page = (tmp_path / "report.html").read_text()
    assert limits[0] == limits[1] and "was refined" in page
    low, high = re.findall(r"<figcaption>[^<]* is (\S+) with stiffness = (\S+), load = ([\d.]+\d)", page)
    for (value, stiffness, load), share in ((low, 0.05), (high, 0.95)):
        assert float(value) == pytest.approx(0.035144 * float(load) / float(stiffness), rel=0.01)
        assert float(value) == pytest.approx(result.quantile(share), rel=0.03)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_a_loaded_result_gets_its_pictures_too(method, tmp_path):
    mlsc.solve(String(), tolerance=1e-3, method=method, store=tmp_path)
    output.write_report(mlsc.load(tmp_path), tmp_path / "report.html", problem=String(), method=method)
    assert (tmp_path / "report.html").read_text().count("<figcaption>A ") == 2


def test_the_convergence_plot_leaves_out_round_off():
    result = mlsc.collocate(lambda y: np.exp(y[0] / 10) + y[1] * y[2], [cp.Uniform(-1, 1)] * 3, tolerance=1e-3)
    distances = output.plot_convergence(result, Figure().subplots()).lines[1].get_ydata()
    assert not np.any(distances < 1e-3 * result.error_estimate)


def test_a_report_in_a_browser(tmp_path):
    playwright = pytest.importorskip("playwright.sync_api", reason="run scripts/setup browser")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if not chromium:
        pytest.skip("run scripts/setup browser")
    distribution = {MARKUP: cp.Uniform(1, 2), "load": cp.Uniform(1, 3)}
    problem = variant(Plate, distribution=distribution, goal=lambda self, u, y: {MARKUP: Plate.goal(self, u, y)})
    output.write_report(mlsc.solve(problem, tolerance=1e-5), tmp_path / "report.html", problem=problem)
    with playwright.sync_playwright() as driver:
        page = driver.chromium.launch(executable_path=chromium).new_page()
        for width in (360, 1280):
            page.set_viewport_size({"width": width, "height": 740})
            page.goto((tmp_path / "report.html").as_uri())
            first = page.locator(".answer")
            assert first.inner_text().startswith(f"The mean of {MARKUP} is 0.0487") and first.bounding_box()["y"] < 200
            assert page.locator(".drivers tr th:first-child").all_inner_texts() == ["input", "load", MARKUP]
            assert not page.get_by_text("discretisation tol.").is_visible()
            page.get_by_text("Errors and levels").click()
            assert page.get_by_text("discretisation tol.").is_visible()
            widths = page.evaluate("[...document.images].map(image => image.naturalWidth)")
            assert len(widths) >= 7 and min(widths) > 300
            assert page.evaluate("document.documentElement.scrollWidth") <= width


def test_the_notebook_runs_on_a_kernel(monkeypatch):
    monkeypatch.setattr(os, "environ", ENVIRONMENT)
    notebook = nbformat.read(ROOT / "docs" / "fin.ipynb", 4)
    lines = []
    notebook.cells.insert(0, nbformat.v4.new_code_cell("import mlsc_firedrake.controller.progress as p; p.DELAY = 0"))

    class Client(NotebookClient):
        def process_message(self, message, *arguments):
            if message["msg_type"] == "stream" and message["content"]["name"] == "stderr":
                lines.extend(line.strip() for line in message["content"]["text"].split("\r"))
            return super().process_message(message, *arguments)

    Client(notebook, timeout=600).execute()
    shown = [item.get("data", {}) for cell in notebook.cells for item in cell.get("outputs", [])]
    (summary,) = [data["text/html"] for data in shown if "text/html" in data]
    assert "90% of the outcomes" in summary and "<th>air</th>" in summary and "NOT converged" not in summary
    assert any("image/png" in data for data in shown)
    assert lines[-1] == "" and any("solves" in line for line in lines) and not any("\n" in line for line in lines)


def test_progress_takes_one_line_of_a_terminal_and_none_of_a_file(monkeypatch):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)  # another test may have imported it
    monkeypatch.setattr(progress.log, "level", 0)
    for is_terminal in (True, False):
        stream = io.StringIO()
        monkeypatch.setattr("sys.stderr", stream)
        stream.isatty = lambda is_terminal=is_terminal: is_terminal
        mlsc.collocate(lambda y: np.exp(y[0]), cp.Normal(), tolerance=1e-8)
        assert ("times the tolerance" in stream.getvalue()) == is_terminal and "\n" not in stream.getvalue()

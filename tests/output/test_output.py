"""Files, tables, plots and the report."""

import csv
import json
import re

import chaospy as cp
import numpy as np
import pytest
from firedrake import (
    Function,
    FunctionSpace,
    SpatialCoordinate,
    UnitCubeMesh,
    UnitIntervalMesh,
    UnitSquareMesh,
    UnitTetrahedronMesh,
    VectorFunctionSpace,
)
from helpers import limited
from matplotlib.figure import Figure

import mlsc_firedrake as mlsc
from mlsc_firedrake import output
from mlsc_firedrake.core.samples import Accuracy, Point, Sample
from mlsc_firedrake.core.used_samples import UsedSamples
from mlsc_firedrake.result.samples import SampleTable

NAMES = ['=1+1, "quoted"', "<script>alert(1)</script>", r"$\broken{ é$"]
DISTRIBUTION = cp.J(cp.Uniform(), cp.LogNormal(0, 0.2), cp.Beta(2, 3))


@pytest.fixture(scope="module")
def result():
    return mlsc.collocate(
        lambda y: {"<b>": y.prod(), "@sum": y.sum()}, DISTRIBUTION, tolerance=1e-6, parameter_names=NAMES
    )


def test_a_saved_result_comes_back_whole(result, tmp_path):
    result.save(tmp_path)
    loaded = mlsc.load(tmp_path)
    y = DISTRIBUTION.sample(5, seed=0)
    for name in ("mean", "error_estimate", "variance", "levels", "history", "converged", "parameter_names"):
        assert getattr(loaded, name) == getattr(result, name)
    assert np.array_equal(loaded.surrogate(y)["<b>"], result.surrogate(y)["<b>"])
    assert np.array_equal(loaded.sobol_total["@sum"], result.sobol_total["@sum"])
    assert loaded.quantile(0.9) == result.quantile(0.9)
    assert str(loaded) == str(result)


def test_unknown_figures_are_null_in_strict_json(tmp_path):
    mlsc.collocate(sum, DISTRIBUTION, tolerance=1e-6, method=limited(max_points=1)).save(tmp_path)
    assert json.loads((tmp_path / "result.json").read_text(), parse_constant=pytest.fail)["error_estimate"] is None
    assert mlsc.load(tmp_path).error_estimate == np.inf
    output.write_report(mlsc.load(tmp_path), tmp_path / "report.html")
    assert "NOT converged" in (tmp_path / "report.html").read_text()


def test_names_stay_text(result, tmp_path):
    result.save(tmp_path)
    with (tmp_path / "samples.csv").open(encoding="utf-8", newline="") as file:
        heading, *rows = csv.reader(file)
    assert heading[2:7] == ["'" + NAMES[0], *NAMES[1:], "<b>", "'@sum"]
    assert len(rows) == result.solves
    assert all(float(row[6]) == pytest.approx(sum(map(float, row[2:5]))) for row in rows)
    output.write_report(result, tmp_path / "report.html")
    for page in ((tmp_path / "report.html").read_text(), result._repr_html_()):
        assert "<script" not in page and "<b>" not in page and "&lt;b&gt;" in page
        assert not re.search(r'(src|href)="(?!data:)', page)


@pytest.mark.parametrize(
    "name", [name for name in output.__all__ if name not in ("plot_curve", "plot_solution", "write_report")]
)
def test_each_plot_labels_its_axes(result, name):
    ax = getattr(output, name)(result, Figure().subplots())
    assert ax.get_xlabel() and ax.get_ylabel() and ax.has_data()


def test_the_sobol_bars_show_the_chosen_goal(result):
    ax = output.plot_sobol(result, Figure().subplots(), goal="@sum")
    assert [bar.get_width() for bar in ax.patches[:3]] == sorted(result.sobol_total["@sum"], reverse=True)


def test_an_array_is_drawn_as_a_curve_in_a_band(tmp_path):
    curve = mlsc.collocate(lambda y: y[0] * np.arange(30), cp.Uniform(1, 3), tolerance=1e-8)
    ax = output.plot_curve(curve, Figure().subplots())
    assert ax.lines[0].get_ydata() == pytest.approx(2 * np.arange(30))
    assert ax.dataLim.ymax == pytest.approx(2.9 * 29, rel=0.03)
    output.write_report(curve, tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count("<img") < 10


def test_a_goal_with_the_name_of_a_column_keeps_both(tmp_path):
    mlsc.collocate(lambda y: {"level": 7 + y[0]}, cp.Uniform(), tolerance=1e-6).save(tmp_path)
    with (tmp_path / "samples.csv").open() as file:
        first = next(csv.DictReader(file))
    assert (first["level"], first["level (goal)"]) == ("0", "7.5")


def test_a_solid_is_drawn_as_shaded_faces():
    mesh = UnitCubeMesh(2, 2, 2)
    function = Function(VectorFunctionSpace(mesh, "Lagrange", 2)).interpolate(SpatialCoordinate(mesh))
    ax = output.plot_solution(function, Figure().subplots())
    assert len(np.unique(np.reshape(ax.images[0].get_array(), (-1, 4)), axis=0)) > 500
    assert "cut open" in ax.get_xlabel()


def test_the_cut_shows_the_inside_of_a_solid():
    mesh = UnitCubeMesh(2, 2, 2)
    x, y, z = SpatialCoordinate(mesh)
    bubble = Function(FunctionSpace(mesh, "Lagrange", 2)).interpolate(x * (1 - x) * y * (1 - y) * z * (1 - z))
    red = output.plot_solution(bubble, Figure().subplots()).images[0].get_array()[..., 0]
    assert red.max() > 0.6  # yellow, which only the centre is; the surface is violet


def test_a_solid_that_the_cut_misses_is_not_called_cut():
    mesh = UnitTetrahedronMesh()
    ax = output.plot_solution(Function(VectorFunctionSpace(mesh, "Lagrange", 1)), Figure().subplots())
    assert ax.images and "cut open" not in ax.get_xlabel()


@pytest.mark.parametrize("make", [lambda: UnitIntervalMesh(3), lambda: UnitSquareMesh(2, 2)])
def test_a_solution_is_drawn_over_its_domain(make):
    mesh = make()
    function = Function(VectorFunctionSpace(mesh, "Lagrange", 2)).interpolate(SpatialCoordinate(mesh))
    ax = output.plot_solution(function, Figure().subplots())
    assert tuple(ax.dataLim.intervalx) == pytest.approx((0, 1))


@pytest.mark.parametrize("content", [None, "", "[1]", '{"format": 1}'])
def test_loading_what_is_no_result(tmp_path, content):
    if content is not None:
        (tmp_path / "result.json").write_text(content)
    with pytest.raises(mlsc.InputError, match="result.json"):
        mlsc.load(tmp_path)


def test_a_sample_that_served_several_requests_is_listed_once_on_each_level():
    pilot, other, coarse, fine = (Accuracy((tolerance,)) for tolerance in (8.0, 4.0, 2.0, 1.0))
    asked = {"a": (pilot, coarse, fine), "b": (pilot, other), "c": (fine,)}
    samples = {label: Sample(*np.ones((3, 1))) for label in asked}
    used = UsedSamples()
    points = {label: Point(label, *np.full((2, 1), ord(label))) for label in "abcd"}
    failure = Sample.failure(mlsc.SampleError("none"))
    used.enter(fine, [points["d"], points["c"]], [failure, failure])  # the second is tried again
    for label, accuracies in asked.items():
        for accuracy in accuracies:
            used.enter(accuracy, [points[label]], [samples[label]])
    table = SampleTable.of_run(used, [coarse, fine], is_field=False)
    assert sorted((row["point"], row["level"]) for row in table) == [("a", 0), ("a", 1), ("b", None), ("c", 1)]
    assert all(row["y"] == [ord(row["point"])] for row in table)

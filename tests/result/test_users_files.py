"""Nothing that the package did not write is ever replaced."""

import chaospy as cp
import pytest
from helpers import String, command

import mlsc_firedrake as mlsc

pytestmark = pytest.mark.fast

READINGS = "borehole,conductivity\nB7,1.31\n"


def run(directory=None, power=1):
    return mlsc.collocate(lambda y: y[0] ** power, cp.Uniform(), tolerance=1e-3, store=directory)


def contents(directory):
    return {path.relative_to(directory).as_posix(): path.read_text() for path in directory.rglob("*") if path.is_file()}


@pytest.mark.parametrize("name", ["samples.csv", "result.json"])
def test_a_directory_with_a_file_of_the_same_name_is_refused_untouched(tmp_path, name):
    (tmp_path / name).write_text(READINGS)
    with pytest.raises(mlsc.StoreError, match=f"holds {name}, which mlsc did not write"):
        run(tmp_path)
    with pytest.raises(mlsc.StoreError, match=name):
        run().save(tmp_path)
    assert contents(tmp_path) == {name: READINGS}


@pytest.mark.parametrize("name", ["field.h5", "field.pvd", "field"])
def test_so_is_one_for_a_field(tmp_path, name):
    (tmp_path / name).write_text(READINGS)
    with pytest.raises(mlsc.StoreError, match=name):
        mlsc.solve_field(String(), tolerance=1e-1, store=tmp_path)
    assert contents(tmp_path) == {name: READINGS}


def test_and_one_for_the_commands_report(tmp_path):
    (tmp_path / "report.html").write_text(READINGS)
    done = command("run", "one-peak", "--output", tmp_path)
    assert done.returncode == 2 and "report.html, which mlsc did not write" in done.stderr
    assert contents(tmp_path) == {"report.html": READINGS}


def test_files_that_are_not_in_the_way_stay_where_they_are(tmp_path):
    names = ["report.html", "field.h5", "samples.csv.partial", "lock", "samples/notes.jsonl", "previous/1/notes.txt"]
    for name in names:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(READINGS)
    for power in (1, 1, 2):
        run(tmp_path, power)
    assert [contents(tmp_path)[name] for name in names] == [READINGS] * len(names)
    assert mlsc.load(tmp_path / "previous" / "2").mean == pytest.approx(1 / 2)


def test_an_output_that_the_user_has_edited_is_kept(tmp_path, caplog):
    run(tmp_path)
    (tmp_path / "samples.csv").write_text(READINGS)
    run(tmp_path)
    run(tmp_path)
    assert contents(tmp_path / "previous") == {"1/samples.csv": READINGS}
    assert "may hold your own changes" in caplog.text
    assert (tmp_path / "samples.csv").read_text().startswith("point,level")

"""The mlsc command, as a user types it."""

import json
import shutil
import sys

import pytest
from helpers import ENVIRONMENT, ROOT, STRING, answer, command, execute, python

from benchmarks.cases.published import ONE_PEAK

USER_FILE = """from helpers import String
from neighbour import LOAD
print("noise from the user's file, with é")
class Mine(String):
    def __init__(self, factor=1):
        super().__init__(LOAD * factor)
"""


def test_help_and_list_import_nothing_heavy():
    script = "import sys; from mlsc_firedrake.command.main import main; main(['list']); print(sorted(sys.modules))"
    output = execute(python("-c", script)).stdout
    assert all(name in output for name in ("one-peak", "two-hole", "cookies", "fourier-modes", "darcy"))
    assert not any(f"'{name}'" in output for name in ("firedrake", "numpy", "chaospy"))
    assert "exit status" in execute([ROOT / "scripts" / "mlsc", "run", "--help"]).stdout


def test_progress_goes_to_stderr_and_the_answer_first_to_stdout(tmp_path):
    done = execute([ROOT / "scripts" / "mlsc", "run", "one-peak", "--tolerance", "1e-4"], cwd=tmp_path)
    assert done.returncode == 0
    assert "error estimate" in done.stderr
    figures, verdict, *_, levels = done.stdout.split("\n\n")
    assert figures.startswith("mean ")
    assert verdict.startswith("converged")
    assert levels.splitlines()[1].split()[:3] == ["level", "discretisation", "tol."]


def test_a_file_from_windows_under_an_awkward_path(tmp_path):
    folder = tmp_path / "mes données: 2"
    folder.mkdir()
    (folder / "my problem.py").write_bytes(USER_FILE.replace("\n", "\r\n").encode("utf-8-sig"))
    (folder / "neighbour.py").write_text("LOAD = 2")
    options = ("--tolerance", "1e-7", "--set", "factor=3", "--output", folder / "résultat")
    result = answer("run", f"{folder / 'my problem.py'}:Mine", *options)
    assert result["mean"] == pytest.approx(6 * STRING, abs=1e-7)
    assert {"error_estimate", "tolerance", "converged", "solves", "seconds"} <= set(result)
    assert {"spatial_tolerance", "stochastic_tolerance", "points", "contribution"} <= set(result["levels"][0])
    assert (folder / "résultat" / "report.html").read_text().count("<img") == 8


def test_one_sample():
    sample = answer("sample", "one-peak", "--y", "-0.22", "-2.2e-1", "--tolerance", "1e-7")
    assert sample["value"] == pytest.approx(0.025315675, abs=1e-7)
    assert sample["history"][-1]["dofs"] == sample["dofs"]


def test_one_sample_prints_its_answer_before_its_steps():
    value, verdict, steps = command("sample", "tests/helpers.py:String", "--tolerance", "1e-6").stdout.split("\n\n")
    assert value.startswith("value ") and "±" in value
    assert verdict == "converged"
    assert steps.split()[:2] == ["step", "dofs"]


def test_the_whole_solution(tmp_path):
    result = answer("run", "tests/helpers.py:String", "--field", "--tolerance", "1e-4", "--output", tmp_path)
    assert result["converged"]
    assert {"field.pvd", "field.h5", "report.html"} <= {path.name for path in tmp_path.iterdir()}


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run one-peak --tolerance 0", "positive"),
        ("run one-peak --tolerance -1e-3", "positive"),
        ("run one-peak --tolerance nan", "positive"),
        ("run one-peak --tolerance small", "invalid float"),
        ("run two-holes", "did you mean 'two-hole'"),
        ("run one-peak --method atuo", "did you mean 'auto'"),
        ("run nowhere/file.py:Mine --tolerance 1", "no file"),
        ("run tests/helpers.py:Plat --tolerance 1", "did you mean 'Plate'"),
        ("run tests/helpers.py:Plate", "--tolerance"),
        ("run fourier-modes --set term=3", "--set NAME=VALUE"),
        ("run one-peak --output setup.cfg", "writable directory"),
        ("sample two-hole --y 1 2", "16 finite numbers"),
    ],
)
def test_bad_input(arguments, message):
    done = command(*arguments.split(), "--quiet")
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert len(done.stderr.splitlines()) == 1


def test_a_failed_sample(tmp_path):
    source = "import chaospy as cp, helpers\nclass Mine(helpers.String): distribution = cp.Iid(cp.Uniform(-0.01, 2), 2)"
    (tmp_path / "mine.py").write_text(source)
    done = command("run", tmp_path / "mine.py", "--tolerance", "1e-3", "--json")
    assert (done.returncode, done.stdout) == (1, "")
    assert "y = [-0.01, 0.995] on level 0" in done.stderr
    assert "Traceback" not in done.stderr


def test_stopping_short():
    result = answer("run", "tests/helpers.py:String", "--tolerance", "1e-12", "--max-points", "5", status=3)
    assert not result["converged"]
    assert "max_points" in result["stop_reason"]


@pytest.mark.parametrize("route", ["wheel", "git"])
def test_an_installed_copy_runs_outside_the_checkout(tmp_path, route):
    source = tmp_path / "source"
    target = tmp_path / "installed"
    shutil.copytree(ROOT, source, symlinks=True, ignore=shutil.ignore_patterns(".*", "results", "__pycache__", "build"))
    pip = [sys.executable, "-m", "pip"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if route == "wheel":
        steps = [[*pip, "wheel", *offline, "-w", tmp_path, source]]
        package = lambda: next(tmp_path.glob("*.whl"))  # noqa: E731
    else:
        author = ["-c", "user.name=test", "-c", "user.email=test@example.invalid"]
        steps = [["git", "init"], ["git", "add", "."], ["git", *author, "commit", "-m", "test"]]
        package = lambda: f"git+file://{source}"  # noqa: E731
    for step in steps:
        assert execute(step, cwd=source).returncode == 0
    assert execute([*pip, "install", *offline, "--target", target, package()], cwd=tmp_path).returncode == 0
    shutil.rmtree(source)
    line = [target / "bin" / "mlsc", "run", "one-peak", "--tolerance", "1e-4", "--json"]
    done = execute(line, cwd=tmp_path, env=ENVIRONMENT | {"PYTHONPATH": str(target)})
    assert json.loads(done.stdout)["mean"] == pytest.approx(ONE_PEAK, abs=1e-4)


@pytest.mark.parametrize(
    ("status", "said", "restarts", "ends_with", "requeued"),
    [
        (0, "converged", 0, 0, False),
        (3, "the time limit", 0, 3, True),
        (3, "the time limit", 10, 3, False),
        (3, "max_dofs", 0, 3, False),
        (1, "mlsc: error: a sample failed", 0, 1, False),
        (1, "", 0, 3, True),  # as mpiexec ends after SIGTERM
    ],
)
def test_the_slurm_script_requeues_only_when_time_ran_out(tmp_path, status, said, restarts, ends_with, requeued):
    for name, body in {"mpiexec": f"echo {said}; exit {status}", "scontrol": 'echo "$@"'}.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    (tmp_path / "result.json").write_text(json.dumps({"stop_reason": "interrupted, or still running"}))
    slurm = {"SLURM_NTASKS": "2", "SLURM_JOB_ID": "7", "SLURM_RESTART_COUNT": str(restarts)}
    environment = ENVIRONMENT | slurm | {"PATH": f"{tmp_path}:{ENVIRONMENT['PATH']}"}
    done = execute(["bash", "docker/job.slurm", "two-hole", "--output", tmp_path], env=environment)
    assert (done.returncode, "requeue 7" in done.stdout) == (ends_with, requeued)


def test_setup_builds_nothing_on_top_of_a_firedrake(tmp_path):
    done = execute([ROOT / "scripts" / "mlsc", "list"], env=ENVIRONMENT | {"MLSC_HOME": str(tmp_path)})
    assert "nothing is built" in done.stderr
    assert "two-hole" in done.stdout

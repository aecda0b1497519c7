"""What other machines lack."""

import errno
import os
import stat
import sys

from helpers import ROOT, STRING, String, assert_right, execute, python

import mlsc_firedrake as mlsc


def test_no_fdatasync_and_no_sync_of_directories(monkeypatch, tmp_path):
    def fsync(descriptor):
        if stat.S_ISDIR(os.fstat(descriptor).st_mode):
            raise OSError(errno.EINVAL, "Invalid argument")

    monkeypatch.delattr(os, "fdatasync")
    monkeypatch.setattr(os, "fsync", fsync)
    assert_right(mlsc.solve(String(), tolerance=1e-4, store=tmp_path), STRING)


def test_collocate_needs_neither_fcntl_nor_firedrake(tmp_path):
    program = (
        "import sys; sys.modules.update(fcntl=None, firedrake=None, mpi4py=None)\n"
        "import mlsc_firedrake as mlsc, chaospy\n"
        "mlsc.collocate(sum, chaospy.Uniform(), tolerance=1e-3).save('.'); print(mlsc.load('.').mean)"
    )
    done = execute(python("-c", program), cwd=tmp_path)
    assert done.stdout.strip() == "0.5", done.stderr


def test_a_missing_vtk_keeps_the_checkpoint(monkeypatch, tmp_path):
    imported = [name for name in sys.modules if name.startswith(("vtk", "firedrake.output"))]
    for name in [*imported, "vtk", "vtkmodules"]:
        monkeypatch.setitem(sys.modules, name, None)
    assert mlsc.solve_field(String(), tolerance=1e-2, store=tmp_path).converged
    assert (tmp_path / "field.h5").exists()


def test_a_script_that_calls_the_scripts_finds_the_same_environment():
    show = ["bash", "-c", f". {ROOT}/scripts/environment.sh; echo $mlsc_home"]
    program = f"import subprocess; subprocess.run({show}); import firedrake; subprocess.run({show})"
    before, after = execute([ROOT / "scripts" / "python", "-c", program]).stdout.split()
    assert before == after

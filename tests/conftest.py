import gc
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

import petsctools
import pytest
from hypothesis import settings


def quick_compiler_flags():
    """Most of the tests' time goes to compiling kernels that run for milliseconds, and most of that to PETSc's headers.

    So those are precompiled. If that fails, or a kernel has other flags, the compiler reads them as usual.
    """
    header = Path(sys.prefix if os.access(sys.prefix, os.W_OK) else tempfile.mkdtemp()) / "mlsc-test-kernels.h"
    header.write_text("#include <complex.h>\n#include <math.h>\n#include <petsc.h>\n")
    flags = ["-fPIC", "-std=gnu11", "-march=native", "-ffast-math", "-Og", "-x", "c-header", "-c"]
    folders = petsctools.get_petsc_dirs(prefix="-I", subdir="include")
    subprocess.run(["mpicc", *flags, *folders, header, "-o", f"{header}.gch"], check=False)
    return shlex.join(["-Og", "-include", str(header)])


if "PYOP2_CFLAGS" not in os.environ:  # the workers inherit it
    os.environ["PYOP2_CFLAGS"] = quick_compiler_flags()
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each of hundreds of child processes compiles the package
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("LOOPY_NO_CACHE", "1")
del sys.argv[1:]  # Firedrake would hand pytest's options to PETSc

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collectstart():
    """Irksome must come before anything is assembled. It starts MPI, which the workers' parent must not do."""
    import irksome  # noqa: F401


@pytest.fixture(autouse=True)
def short_collections():
    """Each solve collects garbage, and would walk through all that earlier tests have cached."""
    gc.collect()
    gc.freeze()


@pytest.fixture(autouse=True)
def no_silent_change_of_road(request, caplog):
    """The plain solver would hide a fault of the adaptive one behind a right answer."""
    yield
    failures = [record.message for record in caplog.get_records("call") if "adaptive one failed" in record.message]
    assert request.node.get_closest_marker("falls_back") or not failures

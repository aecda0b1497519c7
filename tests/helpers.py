"""Small problems with closed forms, and ways to run the command."""

import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import chaospy as cp
import firedrake as fd
import numpy as np
from firedrake import Constant, DirichletBC, UnitIntervalMesh, UnitSquareMesh, dx, grad, inner

import mlsc_firedrake as mlsc
from mlsc_firedrake.settings import Limits, preset

ROOT = Path(__file__).resolve().parent.parent
TORSION = 0.03514425373878843  # the integral of u for -Lap u = 1 on the unit square, by its sine series
ENVIRONMENT = os.environ | {
    "PYTHONPATH": os.pathsep.join([str(ROOT), str(ROOT / "tests")]),
    "OMPI_MCA_btl": "^tcp",
    "OMPI_MCA_mpi_yield_when_idle": "1",
}
MPIEXEC = ["mpiexec", "--oversubscribe", "--bind-to", "none", "-n"]


class Plate(mlsc.Problem):
    """-y[0] Lap u = load y[1], so the goal is TORSION load y[1] / y[0]."""

    distribution = cp.J(cp.Uniform(1, 2), cp.Uniform(1, 3))

    def __init__(self, load=1.0):
        self.load = Constant(load)

    def mesh(self, comm):
        return UnitSquareMesh(2, 2, comm=comm)

    def residual(self, u, v, y):
        return y[0] * inner(grad(u), grad(v)) * dx - self.load * y[1] * v * dx

    def boundary_conditions(self, V, y):
        return [DirichletBC(V, 0, "on_boundary")]

    def goal(self, u, y):
        return u * dx


PLATE = TORSION * 2 * 0.6931471805599453


class String(Plate):
    """The same in 1D, where the goal is load y[1] / (12 y[0])."""

    def mesh(self, comm):
        return UnitIntervalMesh(2, comm=comm)


STRING = 2 * 0.6931471805599453 / 12


class Loaded(String):
    """-Lap u = y, between 1 and 3. In 1D the goal is y / 12."""

    distribution = cp.Uniform(1, 3)

    def __init__(self):
        pass

    def mesh(self, comm):
        return UnitIntervalMesh(3, comm=comm)

    def load(self, u, y):
        return y[0]

    def residual(self, u, v, y):
        return inner(grad(u), grad(v)) * dx - self.load(u, y) * v * dx


def position(u):
    return fd.SpatialCoordinate(u.ufl_function_space().mesh())


def sine(thing, n=1):
    """On the mesh of a function space or of u."""
    return fd.sin(n * fd.pi * position(fd.Function(thing) if hasattr(thing, "dim") else thing)[0])


def held(u, expression, family="CG", degree=1):
    """Interpolated on the mesh of u."""
    return fd.Function(fd.FunctionSpace(u.ufl_function_space().mesh(), family, degree)).interpolate(expression)


def assert_right(result, exact):
    assert result.converged, result.stop_reason
    assert np.all(np.abs(result.mean - exact) <= result.tolerance), (result.mean, exact)


def variant(base, **members):
    """An instance of ``base`` with some members replaced."""
    return type(base.__name__, (base,), members)()


def spatial(method="auto", **changes):
    settings = preset(method)
    return replace(settings, spatial=replace(settings.spatial, **changes))


def limited(**limits):
    return mlsc.Settings(limits=Limits(**limits))


def python(*arguments, ranks=1):
    return (MPIEXEC + [str(ranks)]) * (ranks > 1) + [sys.executable, *map(str, arguments)]


def execute(command, **options):
    options = {"env": ENVIRONMENT, "cwd": ROOT} | options
    return subprocess.run(command, capture_output=True, text=True, timeout=600, stdin=subprocess.DEVNULL, **options)


def command(*arguments, ranks=1, **options):
    return execute(python("-m", "mlsc_firedrake", *arguments, ranks=ranks), **options)


def answer(*arguments, ranks=1, status=0, **options):
    done = command(*arguments, "--json", ranks=ranks, **options)
    assert done.returncode == status, done.stderr
    return json.loads(done.stdout)

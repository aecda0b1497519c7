"""Programs that test_mpi.py runs under mpiexec. Rank 0 prints what every rank saw."""

import json
import sys
import time

from mpi4py import MPI

NAME, TEAM = sys.argv.pop(1), int(sys.argv.pop(1))

from firedrake import UnitSquareMesh, assemble, dx  # noqa: E402
from helpers import Plate, String, spatial, variant  # noqa: E402

import mlsc_firedrake as mlsc  # noqa: E402
from benchmarks.cases.forms import Ellipse, Kirchhoff  # noqa: E402
from mlsc_firedrake.execution import team  # noqa: E402
from mlsc_firedrake.problems.one_peak import OnePeak  # noqa: E402
from mlsc_firedrake.spatial.adaptivity.sampler import SpatialSampler  # noqa: E402

RANK = MPI.COMM_WORLD.rank
solved, call = [], SpatialSampler.__call__
SpatialSampler.__call__ = lambda self, request, stop: (
    solved.extend([1] * (not request.audit)) or call(self, request, stop)
)


def spread():
    result = mlsc.solve(OnePeak(), tolerance=1e-5, ranks_per_sample=TEAM)
    return {"mean": result.mean, "solves": result.solves, "own": len(solved), "at": result.surrogate([0.1, 0.1])}


def kinds():
    runs = [
        (Plate(), spatial(linear_solver="multigrid"), 1e-7),
        (Plate(), spatial(degree=1, estimator="hierarchical", marking="dorfler"), 1e-3),
        (Kirchhoff(), "auto", 1e-6),
        (Ellipse(), "auto", 1e-6),
    ]
    return [mlsc.solve(p, tolerance=t, method=m, ranks_per_sample=TEAM).mean for p, m, t in runs]


def field():
    return assemble(mlsc.solve_field(String(), tolerance=1e-5).mean * dx)


def caught(problem):
    try:
        mlsc.solve(problem, tolerance=1e-8, ranks_per_sample=TEAM)
    except (mlsc.InputError, mlsc.SampleError) as error:
        return str(error)


def failing():
    def residual(self, u, v, y):
        if u.function_space().dim() > 100 and RANK == 1:
            raise RuntimeError("only rank 1 fails")
        return Plate.residual(self, u, v, y)

    return [
        caught(variant(Plate, residual=residual)),
        caught(variant(Plate, mesh=lambda s, comm: UnitSquareMesh(2, 2))),
    ]


def stuck():
    def goal(self, u, y):
        if RANK == 1:
            raise RuntimeError("only rank 1 fails")
        u.comm.Barrier()

    team.PATIENCE = 1
    return caught(variant(Plate, goal=goal))


def slow():
    def residual(self, u, v, y):
        time.sleep(0.5 * RANK)
        return String.residual(self, u, v, y)

    return mlsc.solve(variant(String, residual=residual), tolerance=1e-8, ranks_per_sample=TEAM).mean


def communicators():
    """The handle of a new communicator is the lowest free one, so it grows with every leak."""
    handles = []
    for _ in range(4):
        mlsc.solve(Plate(), tolerance=1e-4, method=spatial(keep_meshes=False), ranks_per_sample=TEAM)
        probes = [MPI.COMM_WORLD.Dup() for _ in range(20)]
        handles.append(max(probe.py2f() for probe in probes))
        for probe in probes:
            probe.Free()
    return handles


seen = MPI.COMM_WORLD.gather(globals()[NAME]())
if RANK == 0:
    print(json.dumps(seen))

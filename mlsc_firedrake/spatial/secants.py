"""Better starts for the iterations on a shared mesh: the typical solution, moved along a secant for each parameter."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError, SampleError
from mlsc_firedrake.forms.builder import Writer
from mlsc_firedrake.solvers.linear.iterative import Iterative

from .mesh_solver import Station

MOST_PARAMETERS = 4  # a secant costs half a sample, and all together save up to a third of each; a level may have few
ACCURACY = 1e-2  # the secants leave more than that of a solution's change


def draw_secants(station: Station, y: Array, other: Array) -> None:
    """For a station whose solver has just been told to keep the sample at ``y``. Each goes to the ``other``'s value."""
    problem, writer, varied = station.problem, station.scheme.writer, np.flatnonzero(other != y).tolist()
    if not (isinstance(solver := problem.solver, Iterative) and solver.takes_secants) or len(varied) > MOST_PARAMETERS:
        return
    solver.aim(ACCURACY)
    for n in varied:
        with suppress(SampleError, InputError):
            writer.set(np.where(np.arange(len(y)) == n, other, y))
            problem.solve()
            if solver.iterations:  # a parameter that only scales the solution needs none
                station.estimator()  # for its duals
                solver.add_secant(partial(_share, writer, n, y[n], other[n]))


def _share(writer: Writer, n: int, start: float, end: float) -> float:
    return float((writer.y.present[n] - start) / (end - start))

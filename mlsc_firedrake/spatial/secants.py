"""Better starts for the iterations on a shared mesh: the typical solution, moved along a secant for each parameter."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import InputError, SampleError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.solvers.linear.iterative import Iterative

from .mesh_solver import AdaptiveSolver

MOST_PARAMETERS = 4  # a secant costs half a sample, and all together save up to a third of each; a level may have few
ACCURACY = 1e-2  # the secants leave more than that of a solution's change


def draw_secants(mesh_solver: AdaptiveSolver, y: Array, other: Array) -> None:
    """For a station whose solver has just been told to keep the sample at ``y``. Each goes to the ``other``'s value."""
    discretisation, builder, varied = (
        mesh_solver.discretisation,
        mesh_solver.traits.builder,
        np.flatnonzero(other != y).tolist(),
    )
    if (
        not (isinstance(solver := discretisation.solver, Iterative) and solver.takes_secants)
        or len(varied) > MOST_PARAMETERS
    ):
        return
    solver.aim(ACCURACY)
    for n in varied:
        with suppress(SampleError, InputError):
            builder.set(np.where(np.arange(len(y)) == n, other, y))
            discretisation.solve()
            if solver.iterations:  # a parameter that only scales the solution needs none
                mesh_solver.estimator()  # for its duals
                solver.add_secant(partial(_share, builder, n, y[n], other[n]))


def _share(builder: FormBuilder, n: int, start: float, end: float) -> float:
    return float((builder.y.present[n] - start) / (end - start))

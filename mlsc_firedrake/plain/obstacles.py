"""How deep an obstacle reaches through the solution, which is held to its ``bounds`` at the nodes alone.

Levels that all touch it at one node agree exactly, and so do those that all miss it. The depth shows either.
"""

from __future__ import annotations

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.arrays import cell_count
from mlsc_firedrake.core.numerics import Array, largest, ratio
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.formulas.expressions import depends_on_position, nodes_of_type
from mlsc_firedrake.formulas.hidden import is_formula
from mlsc_firedrake.meshes.data_scan import position_trial
from mlsc_firedrake.peaks.polynomials import lattice, simplex_dimension
from mlsc_firedrake.solvers.bands import Band, States, has_states

DIVISIONS = {1: 7, 2: 5, 3: 3}  # of a cell's side; they are odd, so that no finer level has its nodes there
ZOOMED_CELLS = 32
ZOOMS = 24  # each halves the lattice around the deepest point
SAMPLE_ZOOMS = 6  # for every sample, since the tip of a pin may lie between the points of the lattice
MISSED = 0.1  # a depth of this share of the solution's range: the level does not see the obstacle


class Penetration:
    """For the bounds that are continuous formulas of the position. The scan of the data covers those that jump."""

    def __init__(self, forms: Forms) -> None:
        self.u = u = forms.u
        self.states = States(u) if forms.bounds and has_states(u) else None
        self.depths: list[Band] = []
        if not self.states:
            return
        cell = self.states.mesh.ufl_cell()
        divisions = DIVISIONS[cell.topological_dimension]
        self.lattice = lattice(cell.topological_dimension, simplex_dimension(cell), divisions) / divisions
        for side, given in zip((1, -1), forms.bounds or (), strict=True):
            bound = expand_derivatives(ufl.as_ufl(0 if given is None else given))
            for index in np.ndindex(u.ufl_shape):
                entry = bound[index] if bound.ufl_shape else bound
                is_continuous = depends_on_position([entry]) and not nodes_of_type([entry], c.Condition)
                if is_continuous and is_formula(entry, position_trial()):
                    self.depths.append(Band(side * (entry - (u[index] if index else u)), u=u))

    def share(self) -> float:
        """Return the greatest depth, over the size of the present u."""
        if not (self.depths and self.states):
            return 0.0
        rows = self.states.at(self.lattice)
        deepest = self._largest([self._zoomed(self.states, depth, rows, SAMPLE_ZOOMS) for depth in self.depths])
        return float(ratio(deepest, deepest + self._largest(np.abs(self._values(rows)))))

    def is_missed(self) -> bool:
        """Tell whether an obstacle, however narrow, reaches far through the present u."""
        if not (self.depths and self.states):
            return False
        rows = self.states.at(self.lattice)
        deepest = self._largest([self._zoomed(self.states, depth, rows, ZOOMS) for depth in self.depths])
        values = self._values(rows)
        extent = largest(self.u.comm, values) + largest(self.u.comm, -values)
        return deepest > MISSED * extent + 1e-9 * self._largest(np.abs(values))

    def _zoomed(self, states: States, depth: Band, rows: Array, zooms: int) -> Array:
        """Return the greatest depth in each of the cells where the ``rows`` of the lattice show it greatest."""
        values = depth.values(rows)
        cells = np.argsort(-values.max(axis=1), kind="stable")[:ZOOMED_CELLS]
        best = self.lattice[values[cells].argmax(axis=1), None]
        for zoom in range(1, zooms if cell_count(states.mesh) else 0):
            xi = np.concatenate([best, best + (self.lattice - best) / 2**zoom], axis=1)
            values = depth.values(states.at(xi, cells))
            best = xi[np.arange(len(cells)), values.argmax(axis=1), None]
        return values

    def _values(self, rows: Array) -> Array:
        first = self.u.function_space().mesh().unique().geometric_dimension
        return rows[..., first : first + int(np.prod(self.u.ufl_shape))]

    def _largest(self, values: Array | list[Array]) -> float:
        return max(largest(self.u.comm, np.array(values)), 0.0)

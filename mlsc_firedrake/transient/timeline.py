"""The first steps in time: they end where the goal is taken and where the data switch, and they see every pulse.

A pulse between two stages leaves no trace in any estimate, so the data are scanned before the first solve.
"""

from __future__ import annotations

import operator
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np
from scipy.stats import qmc
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.forms.expressions import Pointwise, Unsupported, is_rough, terminals

SCAN, PLACES = 2**15, 16  # times at which data are looked at, and points in space
SEEN = 0.1  # of a formula's variation, the stages may miss this share; the estimate takes care of the rest
NOISE = 1e-10  # variation, relative to the formula's level, that is none
SAME = 1e-11  # times that are closer, relative to the last, are one
NODES = np.array([1e-6, 0.3, 0.55, 0.8, 1 - 1e-6])  # in a step: about where its stages look
ORDERINGS = (c.LT, c.LE, c.GT, c.GE, c.MinValue, c.MaxValue, c.Abs)


@dataclass(frozen=True, eq=False)
class Steps:
    """``times`` are their ends, from 0. Among those are the ``knots``: the output times, and the ``switches``."""

    times: Array
    knots: Array
    switches: Array  # with 0: where the solution's rate may jump

    def __len__(self) -> int:
        return len(self.times) - 1

    def halved(self, counts: Array | int, graded: Array | bool = False) -> Steps:
        """Each so many times; if it is ``graded``, only towards its start."""
        rows = zip(self.times, self.times[1:], *np.broadcast_arrays(counts, graded, self.times[1:])[:2], strict=False)
        new = [
            start + (end - start) * (0.5 ** np.arange(1, n + 1) if is_graded else np.arange(1, 2**n) / 2**n)
            for start, end, n, is_graded in rows
        ]
        return replace(self, times=np.unique(np.concatenate([self.times, *new])))


class Timeline:
    """Of forms whose data move with ``y``; or, if that is None, with any Constant."""

    def __init__(self, forms: Forms, clock: Expr, y: Expr | None, outputs: Array) -> None:
        self.clock, self.outputs, self.end = clock, np.union1d(0, outputs), float(outputs[-1])
        self.places = _places(forms.u.function_space().mesh().unique())
        self.orderings, self.formulas = self._find([e for e in forms.expressions() if _holds(e, clock)])
        self.varying = [f for f in (*self.orderings, *self.formulas) if y is None or _holds(f, y)]
        self._narrow = self.formulas  # until a first scan has told

    def _find(self, expressions: list[Expr]) -> tuple[list[Expr], list[Expr]]:
        """What changes sign where the data switch, and the scalar formulas that are no polynomials in t."""
        in_time, in_space, orderings, formulas = {self.clock}, set[Expr](), list[Expr](), list[Expr]()
        nodes = (node for own in expressions for node in unique_post_traversal(expand_derivatives(own)))
        for node in dict.fromkeys(nodes):
            if isinstance(node, c.SpatialCoordinate) or not in_space.isdisjoint(node.ufl_operands):
                in_space.add(node)
            if in_time.isdisjoint(node.ufl_operands):
                continue
            in_time.add(node)
            if isinstance(node, ORDERINGS) and node not in in_space:
                orderings.append(reduce(operator.sub, node.ufl_operands))
            if is_rough(node, in_time.__contains__):
                formulas.append(node)
        return list(filter(self._is_formula, orderings)), list(filter(self._is_formula, formulas))

    def _is_formula(self, node: Expr) -> bool:
        try:
            return not (node.ufl_shape or node.ufl_free_indices) and self._values(node, np.ones(1)).size > 0
        except Unsupported:
            return False

    def _values(self, formula: Expr, times: Array) -> Array:
        """With a row for each place, or a single row."""
        with np.errstate(all="ignore"):
            values = Pointwise(self.places[..., None], {self.clock: times})(formula) + 0 * times
        return np.nan_to_num(np.atleast_2d(values), posinf=0, neginf=0)

    def first_steps(self) -> Steps:
        steps = self._between_knots()
        steps = steps.halved(np.ceil(np.log2(2 * np.diff(steps.times) / self.end)).clip(0).astype(int))
        self._narrow = [formula for formula in self.formulas if self._seeing(formula, steps) is not steps]
        for formula in self._narrow:
            steps = self._seeing(formula, steps)
        return steps

    def fitted(self, steps: Steps) -> Steps:
        """To the present y, from steps for another. They stretch with the switches, so errors stay smooth in y."""
        if any(ordering is own for ordering in self.orderings for own in self.varying):
            new = self._between_knots()
            if len(new.knots) == len(steps.knots):
                steps = replace(new, times=np.interp(steps.times, steps.knots, new.knots))
            else:
                steps = replace(new, times=self._joined(new.knots, steps.times))
        for formula in self._narrow:
            steps = self._seeing(formula, steps) if any(formula is own for own in self.varying) else steps
        return steps

    def _between_knots(self) -> Steps:
        """Inner orderings come first, so the kink of |t - a| is known when |t - a| < w is scanned."""
        found = np.zeros(0)
        for ordering in self.orderings:
            times = np.union1d(np.linspace(0, self.end, SCAN), found)
            signs = np.sign(self._values(ordering, times)[0])
            changes = np.flatnonzero(signs[1:] != signs[:-1])
            low, high, before = times[changes], times[changes + 1], signs[changes]
            while np.any(high - low > np.spacing(self.end)):
                inner = np.linspace(low, high, 129, axis=1)
                stays = np.sign(self._values(ordering, inner.ravel())[0]).reshape(inner.shape) == before[:, None]
                rows, first = np.arange(len(low)), np.argmin(stays, axis=1).clip(1)
                low, high = inner[rows, first - 1], inner[rows, first]
            found = np.append(found, low)
        knots = self._joined(self.outputs, found)
        return Steps(knots, knots, knots[np.searchsorted(knots, np.append(0, found - SAME * self.end))])

    def _joined(self, kept: Array, others: Array) -> Array:
        times = np.union1d(kept, others)
        nearest = kept[np.searchsorted(kept, times - SAME * self.end).clip(max=len(kept) - 1)]
        is_apart = (np.abs(times - nearest) > SAME * self.end) & (np.diff(times, prepend=-np.inf) > SAME * self.end)
        return np.union1d(kept, times[is_apart])

    def _seeing(self, formula: Expr, steps: Steps) -> Steps:
        """The same steps, if lines through the formula's values at their stages come near to it."""
        scan = (np.arange(SCAN) + 0.5) * self.end / SCAN
        exact = self._values(formula, scan)
        level = np.median(exact[:, ::64], axis=1, keepdims=True)
        allowed = np.sum(SEEN * np.abs(exact - level) + NOISE * np.abs(level), axis=1)
        while True:
            nodes = (steps.times[:-1, None] + np.diff(steps.times)[:, None] * NODES).ravel()
            gaps = np.abs([np.interp(scan, nodes, row) for row in self._values(formula, nodes)] - exact)
            owners, marked = np.searchsorted(steps.times, scan) - 1, np.zeros(len(steps), dtype=bool)
            for row in gaps[gaps.sum(axis=1) > allowed]:
                missed = np.bincount(owners, row, len(steps))
                marked |= missed >= 0.25 * missed.max()
            if not (marked := marked & (np.diff(steps.times) > 2 * self.end / SCAN)).any():
                return steps
            steps = steps.halved(marked.astype(int))


def _holds(expression: Expr, constant: Expr) -> bool:
    return any(terminal is constant for terminal in terminals([expression]))


def _places(mesh: Mesh) -> Array:
    """Shape (coordinates, points): spread over the mesh's box, and the same on all ranks."""
    x = mesh.coordinates.dat.data_ro.reshape(-1, mesh.geometric_dimension)
    ends = np.vstack(mesh.comm.allgather([x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)]))
    low, high = ends[::2].min(axis=0), ends[1::2].max(axis=0)
    cube = qmc.Halton(len(low), scramble=False).random(PLACES - 1)
    return (low + (high - low) * np.vstack([cube, np.ones(len(low))])).T

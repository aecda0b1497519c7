"""Finds the cells that are blind to a feature of the data, for both solvers and before any solve.

A source that falls between the quadrature points gives a solution, a dual and an estimate that are all zero, and the
same on several levels. So each formula is bounded on each cell, and held against its values where the forms look.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from scipy.spatial import Delaunay
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.dirichlet import boundary_value
from mlsc_firedrake.backend.elements import reference_points
from mlsc_firedrake.backend.types import Comm, Expr
from mlsc_firedrake.core.numerics import Array, largest, on_any_rank, over_ranks
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.quadrature import check_points, ordinary_rule, users_rule_degree
from mlsc_firedrake.formulas.expressions import nodes, nodes_of_type
from mlsc_firedrake.formulas.hidden import Formula, Pieces, foreseen, narrow_formulas, possible_excess, search
from mlsc_firedrake.formulas.pointwise import Pointwise

MAX_MISSED = 0.25  # of a formula's variation, that the forms' own rule may miss; the check rule measures that
MAX_UNSEEN = 1e-3  # and that no point at all may see
MIN_VARIATION = 1e-10  # of the data, relative to their level, that counts as a feature
MARKED_SHARE = 0.1  # cells that hide so much of what the worst one does are refined with it
RANDOM_TRIALS = 3  # points at which a feature that depends on y is looked for, beside the centre and the tails
SNAPSHOTS = 12  # times at which a transient's data are looked at first
ALGEBRAIC = (c.Division, c.Power, c.Ln)  # they may have a pole, which shows from afar
TOP_HALVINGS = 17  # of a cell's width, within which a peak that is no pole has levelled off
TOP_PIECES = 32
CORE_POWER = 4  # of a denominator, which puts the weight of its reciprocal where it is least
SIMPLICES = {1: ufl.interval, 2: ufl.triangle, 3: ufl.tetrahedron}


class Use(NamedTuple):
    """Where the forms look at some data: at the nodes of elements of this degree, or at the points of such a rule."""

    on_boundary: bool
    at_nodes: bool
    degree: int

    def rule(self, dimension: int) -> tuple[Array, Array]:
        """Return those points in the reference simplex, with weights that sum to 1."""
        if self.at_nodes:
            points = reference_points(fd.FiniteElement("Lagrange", SIMPLICES[dimension], self.degree))
            return points, np.full(len(points), 1 / len(points))
        points, weights = ordinary_rule(SIMPLICES[dimension], self.degree)
        return points, weights / weights.sum()


def uses_of(forms: Forms, degree: int, rule_degree: Callable[[Expr], int]) -> dict[Use, list[Expr]]:
    """Sort all expressions of the problem by their use. ``rule_degree`` gives that of an integrand's rule."""
    uses = defaultdict(list)
    for integral in forms.integrals():
        kind = integral.integral_type()
        if not kind.startswith("interior"):
            rule = users_rule_degree(integral, rule_degree(integral.integrand()))
            uses[Use(kind != "cell", False, int(np.max(rule)))].append(integral.integrand())
    uses[Use(True, True, degree)] = list(map(boundary_value, forms.bcs))
    uses[Use(False, True, degree)] = [bound for bound in forms.bounds or () if isinstance(bound, c.Expr)]
    return uses


def position_trial() -> Pointwise:
    """Return an evaluator that takes the formulas of the position and of Constants."""
    return Pointwise(np.full((3, 1), 0.37))


def narrow_data(
    builder: FormBuilder, forms: Forms, uses: dict[Use, list[Expr]], snapshots: int = SNAPSHOTS
) -> list[tuple[Use, Expr]]:
    """List the formulas of the position and y that could be narrow, each with its use."""
    data = []
    has_maximum = bool(forms.peak_masses())
    for use, expressions in uses.items():
        if has_maximum:  # its dual may not see the flanks of a quotient, which is no scalar if it comes from a gradient
            quotients = nodes_of_type(list(map(expand_derivatives, expressions)), c.Division)
            cores = [1 / node.ufl_operands[1] ** CORE_POWER for node in quotients if node.ufl_free_indices]
            expressions = expressions + cores
        formulas = narrow_formulas(expressions, lambda node: isinstance(node, c.SpatialCoordinate), position_trial())
        data += [(use, formula) for formula in builder.snapshots(formulas, forms, snapshots)]
    return data


def at_y(data: list[tuple[Use, Expr]], symbol: Expr, y: Array) -> list[tuple[Use, Formula]]:
    """Return the data as functions of the position alone."""
    return [(use, Formula(expression, {symbol: y})) for use, expression in data]


class Region:
    """The cells of a mesh as simplices. ``reference`` has the reference vertices, in the order of ``corners``."""

    def __init__(
        self, corners: Array, reference: Array, comm: Comm, place: Callable[[Array, Array], Array] | None = None
    ) -> None:
        self.comm = comm
        self.cell_count = len(corners)
        vertices, dimension = reference.shape
        parts = np.arange(vertices)[None] if vertices == dimension + 1 else Delaunay(reference).simplices
        cells = np.repeat(np.arange(self.cell_count), len(parts))
        self.inside = Pieces(
            corners[:, parts.ravel()].reshape(len(cells), dimension + 1, corners.shape[2]), cells, place
        )
        self.extent = over_ranks(comm, self.inside.volumes.sum()) ** (1 / dimension)

    @cached_property
    def boundary(self) -> Pieces:
        """The facets that belong to one simplex alone. Those between two ranks are among them, which does no harm."""
        inside = self.inside
        count = inside.dimension + 1
        facets = np.concatenate([np.delete(inside.corners, vertex, axis=1) for vertex in range(count)])
        centres = np.sort(facets, axis=1).sum(axis=1)
        _, first, repeats = np.unique(centres, axis=0, return_index=True, return_counts=True)
        return Pieces(facets, np.tile(inside.cells, count), inside.place)[first[repeats == 1]]

    def pieces(self, use: Use) -> Pieces:
        return self.boundary if use.on_boundary else self.inside

    def blind_cells(self, data: list[tuple[Use, Formula]], check_degree: int, *, for_maximum: bool = False) -> Array:
        """Return the mask of the cells that hide too much of a formula, from its own points or from the check rule.

        An algebraic peak is left to the dual, which sees its flanks. That ``for_maximum`` looks elsewhere.
        """
        marked = np.zeros(self.cell_count, dtype=bool)
        poles: set[Expr] = set()
        for use, formula in data:
            pieces = self.pieces(use)
            if not pieces.dimension or (poles and not poles.isdisjoint(nodes([formula.expression]))):
                continue
            hidden = self._hidden(formula, use, check_degree, for_maximum)
            if hidden is None:
                poles.add(formula.expression)
                continue
            worst = largest(self.comm, hidden)
            if worst > 0:
                marked[pieces.cells[hidden >= MARKED_SHARE * worst]] = True
        return marked

    def _hidden(self, formula: Formula, use: Use, check_degree: int, for_maximum: bool) -> Array | None:
        """Return what each piece hides, or zeros if all that is little. Return None for a pole."""
        comm = self.comm
        pieces = self.pieces(use)
        xi, _ = use.rule(pieces.dimension)
        values = formula.values(pieces.points(xi))
        level = np.median(values[:, 0]) if len(values) else 0.0
        variation = over_ranks(comm, pieces.volumes @ np.abs(values - level).mean(axis=1))
        noise = MIN_VARIATION * over_ranks(comm, abs(level) * pieces.volumes.sum())
        result = np.zeros(len(values))
        doubtful = np.flatnonzero(possible_excess(formula, pieces, foreseen(values)))
        pieces = pieces[doubtful]
        values = values[doubtful]
        for share in (MAX_UNSEEN,) if use.at_nodes else (MAX_MISSED, MAX_UNSEEN):
            if share == MAX_UNSEEN and not use.at_nodes:
                finer, _ = check_points(pieces.dimension, check_degree)
                values = np.hstack([values, formula.values(pieces.points(finer))])
            allowed = share * variation + noise
            hidden = search(formula, pieces, foreseen(values), allowed / comm.size, self.extent)
            if over_ranks(comm, hidden.shown.sum()) <= allowed:
                continue
            if not on_any_rank(comm, not hidden.is_complete):
                result[doubtful] = hidden.shown
            elif isinstance(formula.expression, ALGEBRAIC) and not (for_maximum and self._has_top(formula, pieces)):
                return None
            else:
                result[doubtful] = np.nan_to_num(hidden.shown + hidden.possible)
            break
        return result

    def _has_top(self, formula: Formula, pieces: Pieces) -> bool:
        """Tell whether a formula levels off where it is largest, unlike a pole or a guard against one."""
        for _ in range(TOP_HALVINGS * pieces.dimension):
            pieces = pieces.halved()
            bounds = formula.range(*pieces.boxes())
            sizes = np.nan_to_num(np.maximum(bounds.high, -bounds.low), nan=np.inf, posinf=np.inf)
            pieces = pieces[np.argsort(-sizes, kind="stable")[:TOP_PIECES]]
        return largest(self.comm, np.nan_to_num(bounds.width, nan=np.inf)) < largest(self.comm, sizes) / 2 < np.inf

    def is_steep(self, formula: Formula) -> bool:
        """Tell whether a formula may make half of its whole change in a quarter of a cell's width."""
        pieces = self.inside
        bounds = formula.range(*pieces.boxes())
        ends = self.comm.allgather((bounds.low.min(initial=np.inf), bounds.high.max(initial=-np.inf)))
        change = max(high for _, high in ends) - min(low for low, _ in ends)
        for _ in range(2 * pieces.dimension):
            pieces = pieces[bounds.width >= change / 2].halved()
            bounds = formula.range(*pieces.boxes())
        return on_any_rank(self.comm, np.any(bounds.width >= change / 2) and change > 0)

    def too_narrow(self, marked: Array, cells: int) -> InputError:
        """Say where the data have a feature that so many cells still miss."""
        centres = self.inside[marked[self.inside.cells]].points(np.zeros((1, self.inside.dimension)))
        place = np.vstack(self.comm.allgather(centres[:1, 0]))[0]
        return InputError(
            f"the data have a feature near x = {np.round(place, 6).tolist()} that is too thin for {cells:,} cells to "
            "see; let the first mesh follow it or resolve it, or write it as a term on facets, or with mlsc.at"
        )

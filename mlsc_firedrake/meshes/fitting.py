"""Gives a mesh of intervals a vertex wherever the data jump, unless that place moves with t or u.

Inside a cell a jump costs the elements their order, and each level rounds it in a way of its own.
"""

from __future__ import annotations

from contextlib import suppress

import firedrake as fd
import numpy as np
from ufl import classes as c

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.arrays import modify
from mlsc_firedrake.backend.dial import Dial
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array, on_any_rank
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.validation import refusing_wide_data
from mlsc_firedrake.formulas.expressions import depends_on_position, holds, nodes_of_type, terminals
from mlsc_firedrake.formulas.hidden import Formula, is_formula
from mlsc_firedrake.formulas.in_unknown import COMPARISONS

from .data_scan import position_trial
from .first import nest
from .given import Domain
from .nested import BisectedMesh, NestedMesh
from .probe import Probe

MAX_JUMPS = 500  # more are a texture, which the first mesh is not made to follow
SAME_PLACE = 1e-7  # of the domain's length
SECTIONS = 32  # into which an interval that holds a jump is cut
FORMULA_ROUNDS = 10
SCAN_POINTS = 8192  # at which Functions are probed first
PROBE_ROUNDS = 6
STANDING_OUT = 20.0  # a step of so many times those beside it is a jump
MIN_JUMP = 1e-6  # of the Function's size


def fitted(builder: FormBuilder, mesh: NestedMesh, degree: int) -> NestedMesh:
    """Return a new first mesh with a vertex at each jump that all y share, or the same mesh if there is none."""
    y = builder.parameters.typical()
    if not is_line(mesh) or builder.deformation(mesh.mesh, y) is not None:
        return mesh
    builder.y.was_read = False
    with refusing_wide_data(mesh.comm):
        forms = builder.forms(mesh.mesh, degree, y)
    if on_any_rank(mesh.comm, builder.y.was_read):
        return mesh
    fixed = [condition for condition in conditions_of(forms, builder.y) if not holds([condition], builder.y)]
    probe = Probe(builder, mesh.mesh) if forms.functions() else None
    fine = with_vertices(mesh, jumps_of(mesh, fixed, probe, {builder.y: y}))
    if fine is mesh:
        return mesh
    refinement = "bisection" if isinstance(mesh, BisectedMesh) else "firedrake"
    return nest(Domain(fine.mesh, None), refinement=refinement, hierarchy=mesh.hierarchy)


def is_line(mesh: NestedMesh) -> bool:
    return mesh.corners().shape[-1] == 1 and not mesh.curving


def conditions_of(forms: Forms, y: Dial) -> list[Expr]:
    """List the comparisons that are formulas of the position, and perhaps of y."""
    expressions = [*forms.expressions(), *(bound for bound in forms.bounds or () if isinstance(bound, c.Expr))]
    conditions = []
    for condition in dict.fromkeys(nodes_of_type(expressions, COMPARISONS)):
        others = [leaf for leaf in terminals([condition]) if isinstance(leaf, (Dial, fd.Function)) and leaf is not y]
        if not others and depends_on_position([condition]) and is_formula(condition, position_trial()):
            conditions.append(condition)
    return conditions


def jumps_of(mesh: NestedMesh, conditions: list[Expr], probe: Probe | None, given: dict[Expr, Array]) -> Array:
    """Return where these conditions change, or the probed Functions jump, for the y that is ``given``."""
    cells = _all_cells(mesh)
    jumps = [np.zeros(0), *(_sign_changes(Formula(condition, given), cells) for condition in conditions)]
    if probe:
        (y,) = given.values()
        with suppress(InputError):  # the user's code needs a real mesh
            jumps.append(_probed_jumps(probe, cells, y))
    return np.sort(np.concatenate(jumps))


def _all_cells(mesh: NestedMesh) -> Array:
    """Return the ends of the cells of all ranks, from left to right."""
    cells = np.sort(np.vstack(mesh.comm.allgather(mesh.corners()[..., 0])), axis=1)
    return cells[np.argsort(cells[:, 0])]


def _sections(intervals: Array) -> Array:
    """Return the ends of each interval's sections, a row for each interval."""
    return np.linspace(intervals[:, 0], intervals[:, 1], SECTIONS + 1, axis=1)


def _sign_changes(formula: Formula, intervals: Array) -> Array:
    """Narrow down the intervals on which a condition's range shows that it may change."""
    for _ in range(FORMULA_ROUNDS):
        ends = _sections(intervals)
        intervals = np.column_stack([ends[:, :-1].ravel(), ends[:, 1:].ravel()])
        intervals = intervals[formula.range(intervals[:, :1], intervals[:, 1:]).width > 0]
        # Sections of the size of round-off coincide.
        intervals = np.unique(intervals, axis=0)
        if not 0 < len(intervals) <= SECTIONS * MAX_JUMPS:
            return np.zeros(0)
    return intervals.mean(axis=1)


def _probed_jumps(probe: Probe, cells: Array, y: Array) -> Array:
    """Find the steps that stand out in a scan of the Functions' true values, and narrow each down."""

    def steps(x: Array) -> Array:
        """Return the change from each point of a row to the next, as a share of the Function's size."""
        points = x.reshape(-1, 1, 1)
        functions = probe(points, points + np.ptp(cells) * np.array([[-0.01], [0.01]]), np.array([[0.5]]), y)
        values = np.nan_to_num(np.concatenate([own.reshape(*x.shape, -1) for own in functions], axis=-1))
        return np.abs(np.diff(values, axis=1)) / (np.abs(values).max(axis=(0, 1)) + np.finfo(float).tiny)

    probe.forms_near(cells[..., None], y)
    scan = cells[0, 0] + np.ptp(cells) * (np.arange(SCAN_POINTS) + 0.5) / SCAN_POINTS
    (changes,) = steps(scan[None])
    padded = np.pad(changes, ((2, 2), (0, 0)))
    beside = np.minimum(np.maximum(padded[:-4], padded[1:-3]), np.maximum(padded[3:-1], padded[4:]))
    (found,) = np.nonzero(np.any(changes > np.maximum(STANDING_OUT * beside, MIN_JUMP), axis=1)[2:-2])
    if not 0 < len(found) <= MAX_JUMPS:
        return np.zeros(0)
    intervals = np.column_stack([scan[found + 2], scan[found + 3]])
    rows = np.arange(len(intervals))
    for _ in range(PROBE_ROUNDS):
        ends = _sections(intervals)
        largest = steps(ends).max(axis=2).argmax(axis=1)
        intervals = np.column_stack([ends[rows, largest], ends[rows, largest + 1]])
    return intervals.mean(axis=1)


def _apart(places: Array, vertices: Array) -> Array:
    """Leave out those of the sorted places that nearly coincide with a vertex, or with the one before."""
    gap = SAME_PLACE * np.ptp(vertices)
    has_vertex = np.searchsorted(vertices, places - gap) != np.searchsorted(vertices, places + gap)
    places = places[~has_vertex]
    return places[np.diff(places, prepend=-np.inf) > gap]


def with_vertices(mesh: NestedMesh, places: Array) -> NestedMesh:
    """Bisect the cells that hold some of the sorted places, move each new vertex to the middle one, and repeat."""
    places = _apart(places, np.unique(_all_cells(mesh)))
    while len(places) <= MAX_JUMPS:
        cells = np.sort(mesh.corners()[..., 0], axis=1)
        first = np.searchsorted(places, cells[:, 0], side="right")
        last = np.searchsorted(places, cells[:, 1], side="left")
        is_cut = first < last
        if not on_any_rank(mesh.comm, is_cut.any()):
            break
        chosen = places[(first + last)[is_cut] // 2]
        moves = np.vstack(mesh.comm.allgather(np.column_stack([cells[is_cut], chosen])))
        mesh = mesh.refine(is_cut.astype(int))
        x = mesh.simplices.vertices if isinstance(mesh, BisectedMesh) else modify(mesh.mesh.coordinates, halos=True)
        for low, high, place in moves:
            x[(low < x) & (x < high)] = place
        if not isinstance(mesh, BisectedMesh):
            dmplex.copy_coordinates_to_plex(mesh.mesh)
    return mesh

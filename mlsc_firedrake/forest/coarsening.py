"""A coarser triangulation of the same polygons, by collapsing edges."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array

FAIR = 0.35  # the quality that a collapse must leave, unless it was worse before; 1 is that of an equilateral triangle
STRAIGHT = 1e-12  # the sine of an angle that is none
PROGRESS = 0.99  # a round that leaves more of the cells is the last


def coarsened(points: Array, cells: Array, lines: Array, most: int) -> tuple[Array, Array, Array]:
    """Towards ``most`` cells. ``lines`` has a row (vertex, vertex, kind) for each edge whose course must be kept.

    Returns the new cells, the old cell that each descends from, and the new lines. No vertex moves.
    """
    cells, origins = np.where(_quality(points[cells])[:, None] > 0, cells, cells[:, ::-1]), np.arange(len(cells))
    while len(cells) > most:
        targets, count = _collapses(points, cells, lines, (len(cells) - most) // 2 + 1), len(cells)
        cells, lines = targets[cells], np.column_stack([targets[lines[:, :2]], lines[:, 2]])
        stays = np.all(cells != np.roll(cells, 1, axis=1), axis=1)
        cells, origins, lines = cells[stays], origins[stays], lines[lines[:, 0] != lines[:, 1]]
        if len(cells) > PROGRESS * count:
            break
    return cells, origins, lines


def _quality(corners: Array) -> Array:
    """Negative for a triangle that runs clockwise."""
    sides = corners - np.roll(corners, 1, axis=-2)
    return 12**0.5 * _cross(sides[..., 0, :], sides[..., 1, :]) / np.sum(sides**2, axis=(-1, -2))


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


def _collapses(points: Array, cells: Array, lines: Array, most: int) -> Array:
    """Where each vertex goes. No two that go are neighbours, and only the half with the shortest ways may."""
    fans = np.vstack([np.roll(cells, -n, axis=1) for n in range(3)])  # each cell, once from each of its vertices
    fans = fans[np.argsort(fans[:, 0], kind="stable")]
    firsts = np.searchsorted(fans[:, 0], np.arange(len(points) + 1))
    moves = _allowed(points, fans[:, :2], lines)
    counts = np.diff(firsts)[moves[:, 0]]
    starts = np.cumsum(counts) - counts
    around = fans[np.repeat(firsts[moves[:, 0]] - starts, counts) + np.arange(counts.sum())]
    after = np.column_stack([np.repeat(moves[:, 1], counts), around[:, 1:]])
    vanishes = np.any(after[:, 1:] == after[:, :1], axis=1)
    worst = np.minimum.reduceat(np.where(vanishes, 1, _quality(points[after])), starts) if len(moves) else counts
    before = np.minimum.reduceat(_quality(points[around]), starts) if len(moves) else counts
    moves, worst = (own[worst >= np.minimum(FAIR, before)] for own in (moves, worst))
    moves = moves[np.argsort(-worst, kind="stable")]
    moves = moves[np.unique(moves[:, 0], return_index=True)[1]]
    lengths = np.linalg.norm(points[moves[:, 0]] - points[moves[:, 1]], axis=1).astype(np.float32)
    targets, is_held = np.arange(len(points)), np.zeros(len(points), dtype=bool)
    for vertex, target in moves[np.argsort(lengths, kind="stable")][: (len(moves) + 1) // 2].tolist():
        if most and not is_held[vertex]:
            targets[vertex], is_held[fans[firsts[vertex] : firsts[vertex + 1]]], most = target, True, most - 1
    return targets


def _allowed(points: Array, edges: Array, lines: Array) -> Array:
    """A vertex on no line may go along any edge; one in the middle of a straight line of one kind, along that."""
    both = np.vstack([lines, lines[:, [1, 0, 2]]])
    both, degrees = both[np.argsort(both[:, 0], kind="stable")], np.bincount(both[:, 0], minlength=len(points))
    pairs = both[degrees[both[:, 0]] == 2].reshape(-1, 2, 3)
    one, other = (points[pairs[:, n, 1]] - points[pairs[:, n, 0]] for n in (0, 1))
    is_straight = np.abs(_cross(one, other)) < -STRAIGHT * np.sum(one * other, axis=1)
    along = pairs[is_straight & (pairs[:, 0, 2] == pairs[:, 1, 2]), :, :2].reshape(-1, 2)
    return np.vstack([edges[degrees[edges[:, 0]] == 0], along])

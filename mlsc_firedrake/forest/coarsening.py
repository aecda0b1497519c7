"""A coarser triangulation of the same polygons, by collapsing edges.

A *move* (vertex, target) merges a vertex into a neighbour, and so removes the triangles that have both. No vertex
changes its place. A *line* (vertex, vertex, kind) is an edge whose course must be kept, such as one on the boundary.
"""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array

MIN_QUALITY = 0.35  # that a move must leave, unless it was worse before; an equilateral triangle has 1
STRAIGHT_SINE = 1e-12  # a line that turns by less is straight
STALLED_SHARE = 0.99  # a round that leaves more of the cells is the last


def coarsened(points: Array, cells: Array, lines: Array, max_cells: int) -> tuple[Array, Array, Array]:
    """Coarsen towards ``max_cells``. Return the new cells, the old cell that each descends from, and the new lines."""
    is_anticlockwise = _quality(points[cells]) > 0
    cells = np.where(is_anticlockwise[:, None], cells, cells[:, ::-1])
    origins = np.arange(len(cells))
    while len(cells) > max_cells:
        count = len(cells)
        max_moves = (count - max_cells) // 2 + 1
        targets = _targets(points, cells, lines, max_moves)
        cells = targets[cells]
        stays = _is_triangle(cells)
        cells = cells[stays]
        origins = origins[stays]
        starts, stops = targets[lines[:, :2].T]
        lines = np.column_stack([starts, stops, lines[:, 2]])
        lines = lines[starts != stops]
        if len(cells) > STALLED_SHARE * count:
            break
    return cells, origins, lines


def _is_triangle(cells: Array) -> Array:
    """Tell which cells still have three different vertices."""
    return np.all(cells != np.roll(cells, 1, axis=1), axis=1)


def _quality(corners: Array) -> Array:
    """Return 4 sqrt(3) area / (a^2 + b^2 + c^2) for sides a, b and c. It is negative if a triangle runs clockwise."""
    sides = corners - np.roll(corners, 1, axis=1)
    double_area = _cross(sides[:, 0], sides[:, 1])
    return 12**0.5 * double_area / np.sum(sides**2, axis=(1, 2))


def _cross(a: Array, b: Array) -> Array:
    """Return the cross products of rows of plane vectors."""
    return a[:, 0] * b[:, 1] - a[:, 1] * b[:, 0]


def _targets(points: Array, cells: Array, lines: Array, max_moves: int) -> Array:
    """Return where each vertex goes in one round.

    No two vertices that go are neighbours, and only the half with the shortest moves may go.
    """
    fans = np.vstack([np.roll(cells, -n, axis=1) for n in range(3)])  # each cell, once from each of its vertices
    fans = _sorted_by(fans[:, 0], fans)
    offsets = np.searchsorted(fans[:, 0], np.arange(len(points) + 1))  # where the fan of each vertex starts
    moves = _allowed_moves(points, fans[:, :2], lines)
    moves = _best_moves(points, moves, fans, offsets)
    starts, stops = points[moves.T]
    lengths = np.linalg.norm(starts - stops, axis=1).astype(np.float32)  # so that round-off breaks no tie
    shorter_half = _sorted_by(lengths, moves)[: (len(moves) + 1) // 2]
    targets = np.arange(len(points))
    is_pinned = np.zeros(len(points), dtype=bool)
    for vertex, target in shorter_half.tolist():
        if max_moves and not is_pinned[vertex]:
            targets[vertex] = target
            neighbours = fans[offsets[vertex] : offsets[vertex + 1]]
            is_pinned[neighbours] = True
            max_moves -= 1
    return targets


def _best_moves(points: Array, moves: Array, fans: Array, offsets: Array) -> Array:
    """Return for each vertex the move whose worst triangle is best, if that triangle is good enough."""
    vertices, targets = moves.T
    sizes = np.diff(offsets)[vertices]
    starts = np.cumsum(sizes) - sizes
    rows = np.repeat(offsets[vertices] - starts, sizes) + np.arange(sizes.sum())
    triangles = fans[rows]  # the fan of each move's vertex, one after another
    before = np.minimum.reduceat(_quality(points[triangles]), starts)
    triangles[:, 0] = targets.repeat(sizes)
    qualities = np.where(_is_triangle(triangles), _quality(points[triangles]), 1)
    after = np.minimum.reduceat(qualities, starts)
    is_good = after >= np.minimum(MIN_QUALITY, before)
    moves = _sorted_by(-after[is_good], moves[is_good])
    _, best = np.unique(moves[:, 0], return_index=True)
    return moves[best]


def _allowed_moves(points: Array, edges: Array, lines: Array) -> Array:
    """Return the moves that keep the lines.

    A vertex on no line may go along any edge. One in the middle of a straight line of one kind may go along that.
    """
    directed = np.vstack([lines, lines[:, [1, 0, 2]]])
    directed = _sorted_by(directed[:, 0], directed)
    starts = directed[:, 0]
    degrees = np.bincount(starts, minlength=len(points))
    pairs = directed[degrees[starts] == 2].reshape(-1, 2, 3)  # the two lines that leave a vertex
    vertices, neighbours, kinds = pairs.T
    one, other = points[neighbours] - points[vertices]
    is_straight = np.abs(_cross(one, other)) < -STRAIGHT_SINE * np.sum(one * other, axis=1)
    may_slide = is_straight & (kinds[0] == kinds[1])
    along_lines = pairs[may_slide, :, :2].reshape(-1, 2)
    is_free = degrees[edges[:, 0]] == 0
    return np.vstack([edges[is_free], along_lines])


def _sorted_by(keys: Array, rows: Array) -> Array:
    """Return the rows in the order of their keys. Ties keep their order."""
    return rows[np.argsort(keys, kind="stable")]

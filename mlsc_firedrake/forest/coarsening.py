"""A coarser mesh of the same polygons or polyhedra, by collapsing edges.

A *move* (vertex, target) merges a vertex into a neighbour, and so removes the cells that have both. No vertex changes
its place. Some facets must keep their course, such as those on the boundary; a row of ``kept`` has the vertices of
one, and then its kind. A vertex on those may slide only within them, and one on their border only along that.
"""

from __future__ import annotations

import itertools

import numpy as np
from scipy import sparse

from mlsc_firedrake.core.numerics import Array

MIN_QUALITY = {2: 0.35, 3: 0.18}  # that a move must leave, unless it was worse before; a regular simplex has 1
STRAIGHT_SINE = 1e-12  # a line or a surface that turns by less is straight


def coarsened(points: Array, cells: Array, kept: Array, max_cells: int) -> tuple[Array, Array, Array]:
    """Coarsen towards ``max_cells``. Return the new cells, the old cell that each comes from, and the kept facets."""
    volumes = _volumes(points[cells])
    cells = cells.copy()
    cells[volumes < 0, :2] = cells[volumes < 0, 1::-1]
    volumes = np.abs(volumes)
    origins = np.arange(len(cells))
    features = _features(points, kept)
    is_stuck = np.isin(np.arange(len(points)), features[-1][:, 0])
    while len(cells) > max_cells:
        fans = _fans(cells, len(points))
        vertices = _smallest_apart(cells, volumes, fans, is_stuck, len(cells) - max_cells)
        if not len(vertices):
            break
        moves = _best_moves(points, cells, fans, _allowed_moves(vertices, cells[fans[vertices].indices], features))
        moves = _without_lone_corners(cells, fans, moves)
        changed = fans[moves[:, 0]].indices
        is_stuck[vertices] = True
        is_stuck[cells[changed]] = False
        targets = _targets(moves, len(points))
        cells = targets[cells]
        volumes[changed] = _volumes(points[cells[changed]])
        stays = _is_simplex(cells)
        cells = cells[stays]
        volumes = volumes[stays]
        origins = origins[stays]
        features = [_moved(rows, targets) for rows in features]
    return cells, origins, features[0]


def faces_of(simplices: Array) -> Array:
    """Return the vertices of the face opposite each vertex in turn, with a row for each face."""
    count = simplices.shape[1]
    others = [np.delete(np.arange(count), vertex) for vertex in range(count)]
    return simplices[:, others].reshape(-1, count - 1)


def _volumes(corners: Array) -> Array:
    """Return the signed volumes of the parallelepipeds that the cells span."""
    return np.linalg.det(corners[:, 1:] - corners[:, :1])


def _is_simplex(rows: Array) -> Array:
    """Tell which rows still have vertices that all differ."""
    differ = np.ones(len(rows), dtype=bool)
    for first, second in itertools.combinations(rows.T, 2):
        differ &= first != second
    return differ


def _moved(rows: Array, targets: Array) -> Array:
    """Return what the moves leave of simplices that each have a kind."""
    vertices = targets[rows[:, :-1]]
    return np.column_stack([vertices, rows[:, -1]])[_is_simplex(vertices)]


def _features(points: Array, kept: Array) -> list[Array]:
    """List the kept facets, their borders, and so on down to the vertices that cannot move."""
    features = [kept]
    while features[-1].shape[1] > 2:
        features.append(_borders(points, features[-1]))
    return features


def _borders(points: Array, rows: Array) -> Array:
    """Return the faces of these simplices, but for those across which two of one kind go straight on."""
    simplices = rows[:, :-1]
    faces = np.sort(faces_of(simplices), axis=1)
    across = points[simplices.ravel()] - points[faces[:, 0]]
    if faces.shape[1] == 2:
        along = _unit(points[faces[:, 1]] - points[faces[:, 0]])
        across -= np.vecdot(across, along)[:, None] * along
    faces, group, counts = np.unique(faces, axis=0, return_inverse=True, return_counts=True)
    turns = np.column_stack([np.bincount(group, component) for component in _unit(across).T])
    kinds = rows[:, -1].repeat(simplices.shape[1])
    is_mixed = np.bincount(group, kinds * counts[group] != np.bincount(group, kinds)[group]) > 0
    is_border = (counts != 2) | is_mixed | (np.linalg.norm(turns, axis=1) > STRAIGHT_SINE)
    return np.column_stack([faces, 0 * counts])[is_border]


def _unit(vectors: Array) -> Array:
    return vectors / np.linalg.norm(vectors, axis=1, keepdims=True)


def _fans(cells: Array, vertex_count: int) -> sparse.csr_array:
    """Return the matrix whose row for a vertex has the cells around that."""
    starts = np.arange(0, cells.size + 1, cells.shape[1])
    return sparse.csc_array((np.ones(cells.size), cells.ravel(), starts), (vertex_count, len(cells))).tocsr()


def _smallest_apart(cells: Array, volumes: Array, fans: sparse.csr_array, is_stuck: Array, surplus: int) -> Array:
    """Choose vertices that are no neighbours, among the half with the smallest cells, to remove about so many cells."""
    counts = np.diff(fans.indptr)
    candidates = np.flatnonzero((counts > 0) & ~is_stuck)
    sizes = ((fans @ volumes)[candidates] / counts[candidates]).astype(np.float32)  # so that round-off breaks no tie
    smaller_half = candidates[np.argsort(sizes, kind="stable")][: (len(candidates) + 1) // 2]
    dimension = cells.shape[1] - 1
    most = surplus // (dimension * (dimension - 1)) + 1  # an inner edge has about 2 triangles, or 6 tetrahedra
    starts = fans.indptr.tolist()
    is_pinned = np.zeros(len(counts), dtype=bool)
    chosen: list[int] = []
    for vertex in smaller_half.tolist():
        if len(chosen) < most and not is_pinned[vertex]:
            chosen.append(vertex)
            is_pinned[cells[fans.indices[starts[vertex] : starts[vertex + 1]]]] = True
    return np.array(chosen, dtype=int)


def _allowed_moves(vertices: Array, cells: Array, features: list[Array]) -> Array:
    """Return the moves of these vertices: along the edges of the lowest feature that holds each, or of its cells."""
    moves = _edges_from(vertices, cells)
    for rows in features:
        simplices = rows[:, :-1]
        is_free = ~np.isin(moves[:, 0], simplices)
        on_feature = _edges_from(moves[~is_free, 0], simplices)
        moves = np.vstack([moves[is_free], on_feature])
    base = moves.max(initial=0) + 1
    return np.column_stack(np.divmod(np.unique(moves @ [base, 1]), base))


def _edges_from(vertices: Array, simplices: Array) -> Array:
    """Return the edges of these simplices that leave those vertices, some of them several times."""
    rows, places = np.nonzero(np.isin(simplices, vertices))
    count = simplices.shape[1]
    starts = simplices[rows, places].repeat(count)
    stops = simplices[rows].ravel()
    return np.column_stack([starts, stops])[starts != stops].astype(np.int64)


def _best_moves(points: Array, cells: Array, fans: sparse.csr_array, moves: Array) -> Array:
    """Return for each vertex the move whose worst cell is best, if that cell is good enough."""
    vertices, of_move = np.unique(moves[:, 0], return_inverse=True)
    if not len(vertices):
        return moves
    around = fans[vertices]
    sizes = np.diff(around.indptr)
    fan = _Cones(points, cells[around.indices], vertices.repeat(sizes))
    before = np.minimum.reduceat(fan.qualities(np.arange(sizes.sum()), vertices.repeat(sizes)), around.indptr[:-1])
    counts = sizes[of_move]
    starts = np.cumsum(counts) - counts
    rows = np.repeat(around.indptr[of_move] - starts, counts) + np.arange(counts.sum())  # each move's fan in turn
    targets = moves[:, 1].repeat(counts)
    vanishes = np.any([column[rows] == targets for column in fan.cells.T], axis=0)
    after = np.minimum.reduceat(np.where(vanishes, 1, fan.qualities(rows, targets)), starts)
    is_good = after >= np.minimum(MIN_QUALITY[points.shape[1]], before[of_move])
    moves = moves[is_good][np.argsort(-after[is_good].astype(np.float32), kind="stable")]
    _, best = np.unique(moves[:, 0], return_index=True)
    return moves[best]


def _targets(moves: Array, vertex_count: int) -> Array:
    """Return where each vertex goes."""
    targets = np.arange(vertex_count)
    targets[moves[:, 0]] = moves[:, 1]
    return targets


def _without_lone_corners(cells: Array, fans: sparse.csr_array, moves: Array) -> Array:
    """Drop the moves that leave a corner to a single cell, in which no free velocity would determine the pressure."""
    counts = np.diff(fans.indptr)
    while True:
        around = fans[moves[:, 0]]
        before = cells[around.indices]
        after = _targets(moves, len(counts))[before]
        gains = np.bincount(after[_is_simplex(after)].ravel(), minlength=len(counts))
        losses = np.bincount(before.ravel(), minlength=len(counts))
        is_lone = (counts + gains - losses == 1) & (counts > 1)
        if not is_lone.any():
            return moves
        moves = moves[~np.logical_or.reduceat(is_lone[before].any(axis=1), around.indptr[:-1])]


class _Cones:
    """Cells, each seen as a cone over the facet opposite its ``apex``, which is to be put elsewhere."""

    def __init__(self, points: Array, cells: Array, apexes: Array) -> None:
        self.points = points
        self.cells = cells
        self.dimension = dimension = points.shape[1]
        base = points[cells[cells != apexes[:, None]].reshape(-1, dimension)]
        self.centres = base.mean(axis=1)
        sides = base[:, 1:] - base[:, :1]
        normals = np.cross(sides[:, 0], sides[:, 1]) if dimension == 3 else sides[:, 0, ::-1] * [1, -1]
        self.normals = normals * np.sign(np.vecdot(normals, points[apexes] - self.centres))[:, None]
        self.spreads = np.sum((base - self.centres[:, None]) ** 2, axis=(1, 2))

    def qualities(self, rows: Array, apexes: Array) -> Array:
        """Return the volume over that of a regular simplex with the same mean square edge, with its sign."""
        dimension = self.dimension
        offsets = self.points[apexes] - self.centres[rows]
        volumes = np.einsum("ij,ij->i", offsets, self.normals[rows])
        mean_squares = 2 * (self.spreads[rows] / dimension + np.einsum("ij,ij->i", offsets, offsets) / (dimension + 1))
        return volumes / np.sqrt((dimension + 1) * (mean_squares / 2) ** dimension)

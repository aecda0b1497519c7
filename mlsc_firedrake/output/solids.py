"""A body in 3D on a plain axis: its shaded surface, with a part cut away to show the inside."""

from __future__ import annotations

import itertools

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.image import AxesImage

from mlsc_firedrake.backend.elements import cell_values, reference_element, tabulated
from mlsc_firedrake.core.numerics import Array, ratio

from .plots import GREY

AZIMUTH, ELEVATION = np.radians(-55), np.radians(28)
TOWARDS = np.array([np.cos(ELEVATION) * np.cos(AZIMUTH), np.cos(ELEVATION) * np.sin(AZIMUTH), np.sin(ELEVATION)])
RIGHT = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
VIEW = np.column_stack([RIGHT, np.cross(TOWARDS, RIGHT), TOWARDS])  # to the picture's coordinates, and nearness
LIGHT = np.array([-0.35, 0.6, 0.72])  # in those
SHOWN = 0.08  # the largest displacement is drawn as this share of the body's size
PIXELS = 700
MOST_PIECES = 40_000  # cells are split into pieces for smooth curves and colours, as long as there are fewer
CUT = 0.5003  # of each side; a little off the middle, where meshes have facets


def draw_solid(values: fd.Function, displacement: fd.Function | None, scale: ScalarMappable, ax: Axes) -> None:
    """``values`` colour the surface. With a ``displacement`` they are its length."""
    mesh = values.function_space().mesh()
    xi = _pieces(mesh)
    fields = [mesh.coordinates, displacement or mesh.coordinates, values]
    # A vertex is a row: where it lies, its displacement, its value, and its reference coordinates.
    rows = [tabulated(f.ufl_element(), xi.reshape(-1, xi.shape[-1])) @ cell_values(f) for f in fields]
    rows.append(np.broadcast_to(xi.reshape(-1, xi.shape[-1]), (len(rows[0]), xi[..., 0].size, xi.shape[-1])))
    simplices = np.concatenate(rows, axis=-1).reshape(-1, xi.shape[1], 7 + xi.shape[-1])
    low, high = simplices[..., :3].min(axis=(0, 1)), simplices[..., :3].max(axis=(0, 1))
    triangles, is_cut = _cut_open(simplices, low, high) if xi.shape[1] == 4 else (simplices, False)
    largest = scale.get_clim()[1]
    magnified = float(f"{SHOWN * (high - low).max() / largest:.1g}") if displacement is not None and largest else 0.0
    magnified = max(magnified, 1.0) if magnified else 0.0
    _paint(
        ax,
        (triangles[..., :3] + magnified * triangles[..., 3:6]) @ VIEW,
        triangles[..., 6:],
        scale,
        mesh.ufl_cell().is_simplex,
    )
    _draw_compass(ax)
    ax.set(xticks=[], yticks=[], aspect="equal", frame_on=False)
    ax.set_xlabel(", ".join(["cut open"] * is_cut + [f"displacement × {magnified:g}"] * bool(magnified)), color=GREY)


def _pieces(mesh: fd.MeshGeometry) -> Array:
    """Simplices that fill the reference cell, shape (pieces, vertices, coordinates): those of a lattice of cubes."""
    dimension = mesh.topological_dimension
    count = int(
        np.clip((MOST_PIECES / mesh.num_cells() / (1 if mesh.ufl_cell().is_simplex else 6)) ** (1 / dimension), 1, 6)
    )
    paths = [
        np.vstack([np.zeros(dimension), np.cumsum(np.eye(dimension)[list(order)], axis=0)])
        for order in itertools.permutations(range(dimension))
    ]
    pieces = np.array([(corner + path) / count for corner in np.ndindex((count,) * dimension) for path in paths])
    if not reference_element(mesh.coordinates.ufl_element()).get_reference_element().is_simplex():
        return pieces
    ordered = pieces[np.all(np.diff(pieces.mean(axis=1), axis=1) < 0, axis=1)]
    return -np.diff(ordered, axis=2, append=0)


def _cut_open(tetrahedra: Array, low: Array, high: Array) -> tuple[Array, bool]:
    """The visible triangles, once the quarter or eighth that faces the viewer is taken away; and whether any was."""
    sides = tetrahedra[:, list(itertools.combinations(range(4), 3))].reshape(-1, 3, tetrahedra.shape[-1])
    keys = np.round((sides[..., :3].mean(axis=1) - low) / (high - low).max() * 2**30 + 0.37).astype(np.int64)
    _, first, counts = np.unique(
        keys @ np.array([1, 2**21 + 17, 2**42 + 2**11 + 3]), return_index=True, return_counts=True
    )
    planes = np.zeros((3, 4))
    planes[:, :3], planes[:, 3] = np.diag(np.sign(TOWARDS)), -np.sign(TOWARDS) * (low + CUT * (high - low))
    kept, inside = [], sides[first[counts == 1]]
    for n, plane in enumerate(planes):
        kept.append(_clipped(inside, -plane))
        inside, section = _clipped(inside, plane), _section(tetrahedra, plane)
        for other in np.delete(planes, n, axis=0):
            section = _clipped(section, other)
        kept.append(section)
    return np.concatenate(kept), len(inside) > 0


def _by_height(simplices: Array, plane: Array) -> tuple[Array, Array]:
    heights = simplices[..., :3] @ plane[:3] + plane[3]
    order = np.argsort(-heights, axis=1)
    return np.take_along_axis(simplices, order[..., None], axis=1), np.take_along_axis(heights, order, axis=1)


def _crossings(simplices: Array, heights: Array, above: int, *triangles: list[tuple[int, int]]) -> list[Array]:
    """Of the simplices with so many vertices above the plane. A pair names an edge's crossing, or twice a vertex."""
    chosen = np.count_nonzero(heights > 0, axis=1) == above
    v, h = simplices[chosen], heights[chosen]

    def point(i: int, j: int) -> Array:
        return v[:, i] + (v[:, j] - v[:, i]) * (ratio(h[:, i], h[:, i] - h[:, j]) * (i != j)).clip(0, 1)[:, None]

    return [np.stack([point(*pair) for pair in triangle], axis=1) for triangle in triangles]


def _clipped(triangles: Array, plane: Array) -> Array:
    """What lies above the plane."""
    v, h = _by_height(triangles, plane)
    tips, stumps = (
        _crossings(v, h, 1, [(0, 0), (0, 1), (0, 2)]),
        _crossings(v, h, 2, [(0, 0), (1, 1), (1, 2)], [(0, 0), (1, 2), (0, 2)]),
    )
    return np.concatenate([v[h[:, 2] > 0], *tips, *stumps])


def _section(tetrahedra: Array, plane: Array) -> Array:
    heights = tetrahedra[..., :3] @ plane[:3] + plane[3]
    v, h = _by_height(tetrahedra[(heights.min(axis=1) <= 0) & (heights.max(axis=1) > 0)], plane)
    parts = _crossings(v, h, 1, [(0, 1), (0, 2), (0, 3)]) + _crossings(v, h, 3, [(0, 3), (1, 3), (2, 3)])
    return np.concatenate(parts + _crossings(v, h, 2, [(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]))


def _paint(ax: Axes, corners: Array, data: Array, scale: ScalarMappable, is_simplex: bool) -> AxesImage:
    """With a depth buffer, since matplotlib's own sorting of polygons fails on cells of very different sizes."""
    low, high = corners[..., :2].min(axis=(0, 1)), corners[..., :2].max(axis=(0, 1))
    size = (high - low).max() / PIXELS
    flat, shape = (corners[..., :2] - low) / size, np.ceil((high - low) / size).astype(int) + 1
    first, extent = (
        np.ceil(flat.min(axis=1)).astype(int),
        np.floor(flat.max(axis=1)).astype(int) - np.ceil(flat.min(axis=1)).astype(int) + 1,
    )
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    counts = extent.prod(axis=1) * (np.abs(normals[:, 2]) > 1e-9 * size**2)
    owner = np.repeat(np.arange(len(flat)), counts)
    pixels = first[owner] + np.column_stack(
        np.divmod(np.arange(len(owner)) - np.repeat(np.cumsum(counts) - counts, counts), extent[owner, 1])
    )
    inverse = np.linalg.inv(np.where(counts[:, None, None] > 0, flat[:, 1:] - flat[:, :1], np.eye(2)))
    local = np.einsum("pi,pij->pj", pixels - flat[owner, 0], inverse[owner])
    shares = np.column_stack([1 - local.sum(axis=1), local])
    hit = np.flatnonzero(shares.min(axis=1) > -1e-9)
    hit = hit[np.argsort(np.sum(shares[hit] * corners[owner[hit], :, 2], axis=1))]  # the nearest is written last
    seen, xi = np.hsplit(np.einsum("pv,pvk->pk", shares[hit], data[owner[hit]]), [1])
    normals = ratio(normals * np.sign(normals[:, 2:]), np.linalg.norm(normals, axis=1, keepdims=True))
    light = 0.5 + 0.5 * np.clip(normals @ LIGHT, 0, 1)[owner[hit]]
    to_sides = np.sort(np.column_stack([xi, 1 - xi.sum(axis=1) if is_simplex else 1 - xi]), axis=1)
    to_edge = np.where(to_sides[:, 0] < 1e-9, to_sides[:, 1], to_sides[:, 0])
    image = np.zeros((shape[1], shape[0], 4))
    colours = scale.to_rgba(seen[:, 0])
    colours[:, :3] = colours[:, :3] * light[:, None] * np.where(to_edge < 0.02, 0.8, 1)[:, None] + 0.06
    image[pixels[hit, 1], pixels[hit, 0]] = colours.clip(0, 1)
    return ax.imshow(image, origin="lower", extent=(low[0], high[0], low[1], high[1]))


def _draw_compass(ax: Axes) -> None:
    for n, direction in enumerate(VIEW[:, :2], 1):
        style = {"arrowstyle": "<-", "color": GREY, "shrinkB": 0}
        ax.annotate(
            f"$x_{n}$",
            (0, 0),
            34 * direction,
            "axes fraction",
            "offset points",
            arrowprops=style,
            color=GREY,
            ha="center",
            va="center",
        )

"""A body in 3D on a plain axis: its shaded surface, with a part cut away to show the inside.

Three planes through the middle of the body cut off the corner that faces the viewer. No triangle is clipped for that.
The surface and the three whole sections are drawn, and the pixels that lie above all three planes are left out.
What is then too much of the sections lies inside the body, and is hidden.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import firedrake as fd
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable

from mlsc_firedrake.backend.elements import cell_values, tabulated
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.numerics import Array, ratio, unique_rows
from mlsc_firedrake.peaks.peak import Place

from .plots import GREY
from .raster import rasterise

AZIMUTH = np.radians(-55)
ELEVATION = np.radians(28)
RIGHT = np.array([-np.sin(AZIMUTH), np.cos(AZIMUTH), 0])
TO_VIEWER = np.cos(ELEVATION) * np.array([np.cos(AZIMUTH), np.sin(AZIMUTH), np.tan(ELEVATION)])
UP = np.cross(TO_VIEWER, RIGHT)
VIEW = np.column_stack([RIGHT, UP, TO_VIEWER])  # x @ VIEW is the place in the picture, and the nearness
TO_LIGHT = np.array([-0.35, 0.6, 0.72])  # in those coordinates

PIXELS = 700  # along the longer side
DISPLACEMENT_SHOWN = 0.08  # the largest displacement is drawn as this share of the body's size
MAX_PIECES = 40_000  # cells are split into flat pieces for smooth curves and colours, as long as there are fewer
CUT_AT = 0.5003  # of each side: a little off the middle, where meshes have facets
ON_PLANE = 1e-9  # a smaller distance from a plane, relative to the body or the cell, is round-off
EDGE_WIDTH = 0.02  # of the mesh's lines, relative to a cell

# A vertex is one row of numbers, all of which are interpolated linearly between vertices. These are its columns.
VIEWED = slice(0, 3)  # the displaced position, in the coordinates of VIEW
HEIGHTS = slice(3, 6)  # above the three cutting planes, before the displacement, relative to the body's size
VALUE = 6
REFERENCE = slice(7, None)  # the coordinates in the reference cell

# The triangles in which a plane meets a tetrahedron whose vertices are numbered from the highest down. Each has the
# number of vertices above the plane, and the upper and the lower ends of the three edges on which its corners lie.
SECTION_TRIANGLES = [
    (1, [0, 0, 0], [1, 2, 3]),
    (2, [0, 0, 1], [2, 3, 3]),
    (2, [0, 1, 1], [2, 3, 2]),
    (3, [0, 1, 2], [3, 3, 3]),
]


def values_in_cells(function: fd.Function, reference_points: Array) -> Array:
    """Evaluate at the same reference points in each cell. The shape is (cells, points, components)."""
    return tabulated(function.ufl_element(), reference_points) @ cell_values(function)


def value_at(function: fd.Function, place: Place) -> Array:
    """Evaluate at one place. The shape is (1, components)."""
    return values_in_cells(function, place.xi)[place.cells, 0]


def draw_solid(
    values: fd.Function, displacement: fd.Function | None, palette: ScalarMappable, ax: Axes
) -> Callable[[Place], Array]:
    """Draw a body or a shell in the colours of the ``values``. With a ``displacement``, they are its length.

    Return a function that tells where a place of the body lies in the picture.
    """
    mesh = values.function_space().mesh()
    reference_points = _pieces(mesh)
    positions = values_in_cells(mesh.coordinates, reference_points)
    low = positions.min(axis=(0, 1))
    sides = positions.max(axis=(0, 1)) - low
    size = sides.max()
    heights = np.sign(TO_VIEWER) * (positions - low - CUT_AT * sides) / size

    remarks = []
    magnification = 0.0
    _, largest = palette.get_clim()
    if displacement is not None and largest:
        one_digit = f"{DISPLACEMENT_SHOWN * size / largest:.1g}"
        magnification = max(float(one_digit), 1)
        positions += magnification * values_in_cells(displacement, reference_points)
        remarks.append(f"displacement × {magnification:g}")

    in_each_cell = np.tile(reference_points, (len(positions), 1, 1))
    vertices = np.dstack([positions @ VIEW, heights, values_in_cells(values, reference_points), in_each_cell])
    simplices = vertices.reshape(-1, mesh.topological_dimension + 1, vertices.shape[2])
    if mesh.topological_dimension == 3:
        sections = [_section(simplices, plane) for plane in range(3)]
        triangles = np.concatenate([_surface(simplices), *sections])
    else:  # a shell has no inside to show, so it lies below the planes
        triangles = simplices
        triangles[..., HEIGHTS] = -1
    is_cut = _paint(ax, triangles, palette, is_simplex=mesh.ufl_cell().is_simplex)
    if is_cut:
        remarks.insert(0, "cut open")
    _draw_compass(ax)
    ax.set(xticks=[], yticks=[], aspect="equal", frame_on=False)
    ax.set_xlabel(", ".join(remarks), color=GREY)

    def in_picture(place: Place) -> Array:
        moved = 0 if displacement is None else magnification * value_at(displacement, place)
        return (value_at(mesh.coordinates, place) + moved) @ VIEW[:, :2]

    return in_picture


def _pieces(mesh: Mesh) -> Array:
    """Split the reference cell into small simplices, and list the vertices of one after the other.

    The unit cube is split into a lattice of cubes, and each of those into a simplex for each order of the axes (Kuhn's
    triangulation). The pieces with x_1 > x_2 > ... fill a simplex, which differences map to the reference one.
    """
    dimension = mesh.topological_dimension
    is_simplex = mesh.ufl_cell().is_simplex
    pieces_per_cube = 1 if is_simplex else 6
    cubes_per_cell = MAX_PIECES / mesh.num_cells() / pieces_per_cube
    divisions = int(np.clip(cubes_per_cell ** (1 / dimension), 1, 6))
    staircase = np.tri(dimension + 1, dimension, -1)  # from the origin, a step along each axis in turn
    paths = [staircase[:, order] for order in itertools.permutations(range(dimension))]
    corners = itertools.product(range(divisions), repeat=dimension)
    pieces = np.array([corner + path for corner in corners for path in paths]) / divisions
    if is_simplex:
        centres = pieces.mean(axis=1)
        is_descending = np.all(np.diff(centres) < 0, axis=1)
        pieces = -np.diff(pieces[is_descending], append=0)
    return pieces.reshape(-1, dimension)


def _surface(tetrahedra: Array) -> Array:
    """Return the faces that belong to only one tetrahedron. Faces are matched by their rounded centres."""
    corners = list(itertools.combinations(range(4), 3))
    faces = np.concatenate(tetrahedra[:, corners].swapaxes(0, 1))
    centres = faces[..., HEIGHTS].mean(axis=1)
    keys = np.round(centres * 2**30 + 0.37)  # the shift keeps simple fractions away from where rounding jumps
    _, key_of_face = unique_rows(keys)
    counts = np.bincount(key_of_face)
    return faces[counts[key_of_face] == 1]


def _section(tetrahedra: Array, plane: int) -> Array:
    """Return the triangles in which one of the cutting planes meets the tetrahedra."""
    column = HEIGHTS.start + plane
    count_above = np.sum(tetrahedra[..., column] > 0, axis=1)
    triangles = []
    for count, upper_ends, lower_ends in SECTION_TRIANGLES:
        crossed = tetrahedra[count_above == count]
        highest_first = np.argsort(-crossed[..., [column]], axis=1)
        crossed = np.take_along_axis(crossed, highest_first, axis=1)
        upper = crossed[:, upper_ends]
        edges = crossed[:, lower_ends] - upper
        shares = upper[..., [column]] / edges[..., [column]]
        triangles.append(upper - shares * edges)
    return np.concatenate(triangles)


def _paint(ax: Axes, triangles: Array, palette: ScalarMappable, *, is_simplex: bool) -> bool:
    """Give each pixel the colour of the nearest point on it that is not cut away. Return whether any point was."""
    corners = triangles[..., :2]
    left, bottom = corners.min(axis=(0, 1))
    right, top = corners.max(axis=(0, 1))
    pixel_size = max(right - left, top - bottom) / PIXELS
    triangle, pixel, barycentric = rasterise((corners - [left, bottom]) / pixel_size)
    points = np.einsum("pv,pvk->pk", barycentric, triangles[triangle])

    # Of all that is written to one pixel, the last stays.
    remains = points[:, HEIGHTS].min(axis=1) <= ON_PLANE
    nearest_last = np.argsort(points[:, 2])
    nearest_last = nearest_last[remains[nearest_last]]
    columns, rows = pixel[nearest_last].T
    width, height = pixel.max(axis=0) + 1
    point_of_pixel = np.full((height, width), -1)
    point_of_pixel[rows, columns] = nearest_last
    is_covered = point_of_pixel >= 0
    visible = point_of_pixel[is_covered]

    colours = palette.to_rgba(points[visible, VALUE])
    brightness = _lighting(triangles[..., VIEWED])[triangle[visible]]
    brightness[_is_on_mesh_line(points[visible, REFERENCE], is_simplex=is_simplex)] *= 0.8
    colours[:, :3] *= brightness[:, None]
    colours[:, :3] += 0.06  # so that no face is black
    image = np.zeros((*is_covered.shape, 4))
    image[is_covered] = colours.clip(0, 1)
    ax.imshow(image, origin="lower", extent=(left, right, bottom, top))
    return not remains.all()


def _lighting(corners: Array) -> Array:
    """Return each triangle's brightness: half is ambient, and half the cosine of the angle to the light."""
    a, b, c = corners.swapaxes(0, 1)
    normals = np.cross(b - a, c - a)
    normals *= np.sign(normals[:, 2:])  # towards the viewer
    cosines = ratio(normals @ TO_LIGHT, np.linalg.norm(normals, axis=1))
    return 0.5 + 0.5 * cosines.clip(0, 1)


def _is_on_mesh_line(reference_points: Array, *, is_simplex: bool) -> Array:
    """Tell which points lie near a facet of their cell, other than the one on which they lie."""
    far_sides = reference_points.sum(axis=1) if is_simplex else reference_points
    distances = np.sort(np.column_stack([reference_points, 1 - far_sides]))
    is_on_facet = distances[:, 0] < ON_PLANE
    to_line = np.where(is_on_facet, distances[:, 1], distances[:, 0])
    return to_line < EDGE_WIDTH


def _draw_compass(ax: Axes) -> None:
    """Draw the directions of the three axes in the lower left corner."""
    arrow = {"arrowstyle": "<-", "color": GREY, "shrinkB": 0}
    for number, direction in enumerate(VIEW[:, :2], 1):
        label = ax.annotate(
            f"$x_{number}$",
            xy=(0, 0),
            xytext=34 * direction,
            xycoords="axes fraction",
            textcoords="offset points",
            arrowprops=arrow,
        )
        label.set(color=GREY, ha="center", va="center")

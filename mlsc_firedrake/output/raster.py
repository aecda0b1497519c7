"""Triangles as pixels. matplotlib's own sorting of polygons by depth fails on cells of very different sizes."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array

MIN_AREA = 1e-9  # in pixels: a smaller triangle is seen from its edge, and has no barycentric coordinates
EDGE_SLACK = 1e-9  # lets a pixel on an edge count as inside, so that round-off leaves no gaps


def rasterise(corners: Array) -> tuple[Array, Array, Array]:
    """Find the pixels that each triangle covers. The centres of pixels are the points with whole coordinates.

    Args:
        corners: The triangles in the plane, with shape (triangles, 3, 2).

    Returns:
        Three arrays with a row for each pair of a triangle and a pixel in it: the number of the triangle, the pixel's
        two coordinates, and its three barycentric coordinates.
    """
    edges = corners[:, 1:] - corners[:, :1]
    is_edge_on = abs(np.linalg.det(edges)) <= MIN_AREA
    edges[is_edge_on] = np.eye(2)

    # The candidates are all pixels of each triangle's bounding box.
    first = np.ceil(corners.min(axis=1)).astype(int)
    last = np.floor(corners.max(axis=1)).astype(int)
    widths, heights = np.transpose(last - first + 1)
    counts = np.where(is_edge_on, 0, widths * heights)
    triangle = np.repeat(np.arange(len(corners)), counts)
    starts = np.cumsum(counts) - counts
    number_in_box = np.arange(len(triangle)) - starts[triangle]
    offsets = np.divmod(number_in_box, heights[triangle])
    pixel = first[triangle] + np.column_stack(offsets)

    inverses = np.linalg.inv(edges)
    s, t = np.einsum("pi,pij->jp", pixel - corners[triangle, 0], inverses[triangle])
    barycentric = np.column_stack([1 - s - t, s, t])
    is_inside = barycentric.min(axis=1) > -EDGE_SLACK
    return triangle[is_inside], pixel[is_inside], barycentric[is_inside]

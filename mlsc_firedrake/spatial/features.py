"""Narrow features of the data, found by a dense scan before any solve.

A source that falls between the quadrature points gives a solution, a dual and an estimate that are all
zero, so no estimator can find it. Cells are refined until quadrature sees each feature roughly.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from ..sample import Array
from .expressions import Pointwise, Unsupported, is_rough, terminals
from .meshes import NestedMesh
from .quadrature import ordinary_rule

SCAN_POINTS = {1: 20_000, 2: 200_000, 3: 200_000}  # over the whole mesh, by dimension
SCAN_VALUES = 20_000_000  # points times operators, which bounds time and memory for long expansions
SEEN = 0.25  # quadrature may miss this share of a feature; the estimator takes care of the rest
ROUNDS = 12


def find_features(expressions: Sequence[Any], dimension: int) -> list[Any]:
    """The scalar subexpressions of position and Constants alone that could be narrow. Waves cannot."""
    features: dict[Any, None] = {}
    varying, narrow = set(), set()
    trial = Pointwise(np.full((dimension, 1), 0.37))
    expanded = [expand_derivatives(expression) for expression in expressions]
    for node in (node for expression in expanded for node in unique_post_traversal(expression)):
        if isinstance(node, c.SpatialCoordinate) or any(operand in varying for operand in node.ufl_operands):
            varying.add(node)
        rough = is_rough(node, varying.__contains__) and not isinstance(node, (c.Sin, c.Cos))
        inherited = sum(operand in narrow for operand in node.ufl_operands)
        if rough or inherited:
            narrow.add(node)
        if (
            (rough or inherited > 1)
            and not isinstance(node, c.Condition)
            and not (node.ufl_shape or node.ufl_free_indices)
        ):
            try:
                with np.errstate(all="ignore"):
                    trial(node)
                features[node] = None
            except Unsupported:
                pass
    return list(features)


def depends_on(expression: Any, terminal: Any) -> bool:
    return any(t is terminal for t in terminals([expression]))


def resolve(mesh: NestedMesh, features: list[Any], deformation: Any, degree: int, comm: Any) -> NestedMesh:
    """Refine until the rule of this degree sees every feature; the same mesh if it already does."""
    if features:
        operators = len({id(node) for feature in features for node in unique_post_traversal(feature)})
        budget = min(SCAN_POINTS[mesh.dimension], SCAN_VALUES // operators) // comm.size
        for _ in range(ROUNDS):
            marked = _missed(mesh.corners(), features, deformation, degree, budget, comm)
            if not comm.allreduce(int(marked.sum())):
                break
            mesh = mesh.refine(marked * mesh.dimension)
    return mesh


def _missed(corners: Array, features: list[Any], deformation: Any, degree: int, budget: int, comm: Any) -> Array:
    dimension = corners.shape[1] - 1
    points, weights = ordinary_rule(dimension, degree)
    edges = corners[:, 1:] - corners[:, :1]
    volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
    # Cells so small that the scan would be no denser than their own quadrature need none.
    large = np.flatnonzero(volumes * budget > len(weights) * volumes.sum())
    count = max(2 * len(weights), budget // max(len(large), 1))
    dense = _even_points(dimension, 1 << count.bit_length() - 1)
    x = np.moveaxis(corners[large, :1] + np.vstack([points, dense]) @ edges[large], -1, 0)
    small = np.setdiff1d(np.arange(len(corners)), large)
    x_small = np.moveaxis(corners[small, :1] + points @ edges[small], -1, 0)
    marked = np.zeros(len(corners), dtype=bool)
    with np.errstate(all="ignore"):
        on_large, on_small = (Pointwise(_moved(deformation, at)) for at in (x, x_small))
        for feature in features:
            values = np.nan_to_num(on_large(feature) + 0 * x[0], posinf=0, neginf=0)
            level = np.median(values[:, -64:]) if values.size else 0.0
            rest = np.nan_to_num(on_small(feature) + 0 * x_small[0], posinf=0, neginf=0) - level
            ordinary, scanned = values[:, : len(weights)] - level, values[:, len(weights) :] - level
            missed = volumes[large] * np.abs(scanned.mean(axis=1) - ordinary @ weights / weights.sum())
            mass = volumes[large] @ np.abs(scanned).mean(axis=1) + volumes[small] @ np.abs(rest).mean(axis=1)
            noise = 1e-12 * abs(level) * volumes.sum()
            if comm.allreduce(missed.sum() - SEEN * mass - noise) > 0:
                marked[large] |= missed >= 0.1 * max(comm.allgather(missed.max(initial=0)))
    return marked


def _moved(deformation: Any, x: Array) -> Array:
    if deformation is None:
        return x
    evaluate = Pointwise(x)
    try:
        return np.array([evaluate(deformation, (i,)) + 0 * x[0] for i in range(len(x))])
    except Unsupported:
        return x


@cache
def _even_points(dimension: int, count: int) -> Array:
    """Low-discrepancy points in the reference simplex: gaps between sorted coordinates of a Kronecker sequence."""
    golden = {1: 1.6180339887498949, 2: 1.324717957244746, 3: 1.2207440846057595}[dimension]
    cube = (0.5 + np.arange(count)[:, None] * golden ** -np.arange(1.0, dimension + 1)) % 1
    return np.diff(np.sort(cube, axis=1), axis=1, prepend=0)

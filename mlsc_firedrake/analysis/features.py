"""Narrow features of the data, found by a dense scan before any solve.

A source that falls between the quadrature points gives a solution, a dual and an estimate that are all
zero, so no estimator can find it. Cells are refined until quadrature sees each feature roughly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array, largest, on_any_rank
from mlsc_firedrake.forms.quadrature import even_points, ordinary_rule
from mlsc_firedrake.formulas.expressions import is_rough, nodes
from mlsc_firedrake.formulas.pointwise import NotAFormula, Pointwise
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.probe import Probe
from mlsc_firedrake.meshes.sampling import PROBE_POINTS, spanned_volumes

SCAN_POINTS = {1: 20_000, 2: 200_000, 3: 200_000}  # over the whole mesh, by dimension
SCAN_VALUES = 20_000_000  # points times operators, which bounds time and memory for long expansions
MAX_MISSED = 0.25  # quadrature may miss this share of a feature; the estimator takes care of the rest
MIN_VARIATION = 1e-10  # of the data, relative to their level, that counts as a feature
MAX_ROUNDS = 12


class Features(NamedTuple):
    """``values`` takes points (cells, count, coordinates), their cells' corners, their reference points, and y."""

    values: Callable[[Array, Array, Array, Array], list[Array]]
    budget: int  # of points


def find_formulas(expressions: Sequence[Expr], dimension: int) -> list[Expr]:
    """List the scalar subexpressions of position and Constants alone that could be narrow. Waves cannot."""
    formulas: dict[Expr, None] = {}
    varying: set[Expr] = set()
    narrow = set()
    evaluate = Pointwise(np.full((dimension, 1), 0.37))
    expanded = list(map(expand_derivatives, expressions))
    for node in nodes(expanded):
        if isinstance(node, c.SpatialCoordinate) or not varying.isdisjoint(node.ufl_operands):
            varying.add(node)
        is_source = is_rough(node, varying.__contains__) and not isinstance(node, (c.Sin, c.Cos))
        inherited = sum(operand in narrow for operand in node.ufl_operands)
        if is_source or inherited:
            narrow.add(node)
        if isinstance(node, c.Condition) or not (is_source or inherited > 1):
            continue
        if not (node.ufl_shape or node.ufl_free_indices):
            with suppress(NotAFormula), np.errstate(all="ignore"):
                evaluate(node)
                formulas[node] = None
    return list(formulas)


def of_formulas(formulas: list[Expr], symbol: Expr, dimension: int) -> list[Features]:
    """Return the features of formulas in which this ``symbol`` stands for y."""

    def values(points: Array, corners: Array, xi: Array, y: Array) -> list[Array]:
        evaluate = Pointwise(np.moveaxis(points, -1, 0), {symbol: y})
        return [evaluate(formula) + 0 * points[..., 0] for formula in formulas]

    if not formulas:
        return []
    operators = len(set(map(id, nodes(formulas))))
    return [Features(values, min(SCAN_POINTS[dimension], SCAN_VALUES // operators))]


def of_functions(probe: Probe, probed: list[bool]) -> list[Features]:
    def values(points: Array, corners: Array, xi: Array, y: Array) -> list[Array]:
        pairs = zip(probe(points, corners, xi, y), probed, strict=False)
        arrays = (array for array, is_probed in pairs if is_probed)
        return [array[(..., *component)] for array in arrays for component in np.ndindex(array.shape[2:])]

    return [Features(values, PROBE_POINTS)] if any(probed) else []


class Scanner:
    """Scans for what a rule of this degree misses, on meshes like that of the geometry."""

    def __init__(self, geometry: Geometry, symbol: Expr, degree: int) -> None:
        self.cell = geometry.mesh.ufl_cell()
        self.rule = ordinary_rule(self.cell, degree)
        self.symbol = symbol
        self.deformation = None if geometry.deformation is None else expand_derivatives(geometry.deformation)

    def resolve(self, mesh: NestedMesh, all_features: list[Features], y: Array) -> NestedMesh:
        """Refine until the rule sees every feature at y. Return the same mesh if it already does."""
        for features in all_features:
            for _ in range(MAX_ROUNDS):
                with np.errstate(all="ignore"):
                    marked = self._missed(mesh, features, y)
                if not on_any_rank(mesh.comm, marked.any()):
                    break
                mesh = mesh.refine(marked * mesh.dimension)
        return mesh

    def _missed(self, mesh: NestedMesh, features: Features, y: Array) -> Array:
        comm = mesh.comm
        points, weights = self.rule
        count = len(weights)
        volumes = spanned_volumes(mesh.corners())
        # Cells so small that the scan would be no denser than their own quadrature need none.
        is_large = volumes * (features.budget // comm.size) > count * volumes.sum()
        marked = np.zeros_like(is_large)
        large_cells = comm.allreduce(int(is_large.sum()))
        if not large_cells:
            return marked
        extra = max(2 * count, features.budget // large_cells)
        dense = np.vstack([points, even_points(self.cell, 1 << extra.bit_length() - 1)])
        large = self._values(mesh, features, y, is_large, dense)
        if large_cells < mesh.cell_count():
            small = self._values(mesh, features, y, ~is_large, points)
        else:
            small = [values[:0] for values in large]
        for on_large, on_small in zip(large, small, strict=True):
            level = np.median(on_large[:, -64:]) if on_large.size else 0.0
            ordinary, scanned = np.hsplit(on_large - level, [count])
            missed = volumes[is_large] * np.abs(scanned.mean(axis=1) - ordinary @ weights / weights.sum())
            mass = volumes[is_large] @ np.abs(scanned).mean(axis=1)
            mass += volumes[~is_large] @ np.abs(on_small - level).mean(axis=1)
            noise = MIN_VARIATION * abs(level) * volumes.sum()
            if comm.allreduce(missed.sum() - MAX_MISSED * mass - noise) > 0:
                marked[is_large] |= missed >= 0.1 * largest(comm, missed)
        return marked

    def _values(self, mesh: NestedMesh, features: Features, y: Array, cells: Array, xi: Array) -> list[Array]:
        count, dimension = xi.shape
        with_corners = np.vstack([xi, np.zeros(dimension), np.eye(dimension)])
        barycentric = np.vstack([1 - with_corners.sum(axis=1), with_corners.T])
        # Formulas read one axis at a time, so each axis lies together in memory.
        x = np.moveaxis(mesh.corners()[cells].transpose(2, 0, 1) @ barycentric, 0, -1)
        if mesh.curving and cells.any():
            x = mesh.curving.positions(x, mesh.roots[cells])
        if self.deformation is not None:
            evaluate = Pointwise(np.moveaxis(x, -1, 0), {self.symbol: y})
            with suppress(NotAFormula):
                x = np.stack([evaluate(self.deformation, (i,)) + 0 * x[..., 0] for i in range(x.shape[-1])], axis=-1)
        values = features.values(x[:, :count], x[:, count:], xi, y)
        return [np.nan_to_num(array, posinf=0, neginf=0) for array in values]

"""Narrow features of the data, found by a dense scan before any solve.

A source that falls between the quadrature points gives a solution, a dual and an estimate that are all
zero, so no estimator can find it. Cells are refined until quadrature sees each feature roughly.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from mlsc_firedrake.backend.types import Comm, Expr
from mlsc_firedrake.core.numerics import Array, largest
from mlsc_firedrake.forms.expressions import Pointwise, Unsupported, is_rough
from mlsc_firedrake.forms.quadrature import even_points, ordinary_rule
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.probe import Probe
from mlsc_firedrake.meshes.sampling import SCAN

SCAN_POINTS = {1: 20_000, 2: 200_000, 3: 200_000}  # over the whole mesh, by dimension
SCAN_VALUES = 20_000_000  # points times operators, which bounds time and memory for long expansions
SEEN = 0.25  # quadrature may miss this share of a feature; the estimator takes care of the rest
NOISE = 1e-10  # variation of the data, relative to their level, that is no feature
ROUNDS = 12


class Features(NamedTuple):
    """``values`` takes points (cells, count, coordinates), their cells' corners, and their reference coordinates."""

    values: Callable[[Array, Array, Array], list[Array]]
    budget: int


def find_formulas(expressions: Sequence[Expr], dimension: int) -> list[Expr]:
    """The scalar subexpressions of position and Constants alone that could be narrow. Waves cannot."""
    found: dict[Expr, None] = {}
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
        if (rough or inherited > 1) and not (isinstance(node, c.Condition) or node.ufl_shape or node.ufl_free_indices):
            try:
                with np.errstate(all="ignore"):
                    trial(node)
                found[node] = None
            except Unsupported:
                pass
    return list(found)


def of_formulas(formulas: list[Expr], dimension: int) -> list[Features]:
    def values(points: Array, corners: Array, xi: Array) -> list[Array]:
        evaluate = Pointwise(np.moveaxis(points, -1, 0))
        return [evaluate(formula) + 0 * points[..., 0] for formula in formulas]

    operators = len({id(node) for formula in formulas for node in unique_post_traversal(formula)})
    return [Features(values, min(SCAN_POINTS[dimension], SCAN_VALUES // operators))] if formulas else []


def of_functions(probe: Probe, probed: list[bool]) -> list[Features]:
    def values(points: Array, corners: Array, xi: Array) -> list[Array]:
        found = (array for array, wanted in zip(probe(points, corners, xi), probed, strict=False) if wanted)
        return [array[(..., *component)] for array in found for component in np.ndindex(array.shape[2:])]

    return [Features(values, SCAN)] if any(probed) else []


class Scanner:
    """For a rule of this degree on these cells, moved by the deformation for the present y."""

    def __init__(self, cell: ufl.Cell, degree: int, deformation: Expr | None, comm: Comm) -> None:
        self.cell, self.rule, self.comm = cell, ordinary_rule(cell, degree), comm
        self.deformation = None if deformation is None else expand_derivatives(deformation)

    def resolve(self, mesh: NestedMesh, all_features: list[Features]) -> NestedMesh:
        """Refine until the rule sees every feature; the same mesh if it already does."""
        for features in all_features:
            for _ in range(ROUNDS):
                with np.errstate(all="ignore"):
                    marked = self._missed(mesh, features)
                if not self.comm.allreduce(int(marked.sum())):
                    break
                mesh = mesh.refine(marked * mesh.dimension)
        return mesh

    def _missed(self, mesh: NestedMesh, features: Features) -> Array:
        comm, (points, weights), corners = self.comm, self.rule, mesh.corners()
        edges, budget = corners[:, 1:] - corners[:, :1], features.budget // comm.size
        volumes = np.sqrt(np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))))
        # Cells so small that the scan would be no denser than their own quadrature need none.
        is_large = volumes * budget > len(weights) * volumes.sum()
        marked = np.zeros(len(corners), dtype=bool)
        if not (large_cells := comm.allreduce(int(is_large.sum()))):
            return marked

        def values(cells: Array, xi: Array) -> list[Array]:
            own = np.vstack([xi, np.zeros(xi.shape[1]), np.eye(xi.shape[1])])
            by_axis = corners[cells].transpose(2, 0, 1) @ np.vstack([1 - own.sum(axis=1), own.T])
            straight = np.moveaxis(by_axis, 0, -1)  # formulas read one axis at a time
            x = self._moved(
                mesh.curving.positions(straight, mesh.roots[cells]) if mesh.curving and cells.any() else straight
            )
            return [np.nan_to_num(v, posinf=0, neginf=0) for v in features.values(x[:, : len(xi)], x[:, len(xi) :], xi)]

        count = max(2 * len(weights), features.budget // large_cells)
        dense = np.vstack([points, even_points(self.cell, 1 << count.bit_length() - 1)])
        large = values(is_large, dense)
        small = values(~is_large, points) if large_cells < mesh.cell_count() else [v[:0] for v in large]
        for on_large, on_small in zip(large, small, strict=True):
            level = np.median(on_large[:, -64:]) if on_large.size else 0.0
            ordinary, scanned = on_large[:, : len(weights)] - level, on_large[:, len(weights) :] - level
            missed = volumes[is_large] * np.abs(scanned.mean(axis=1) - ordinary @ weights / weights.sum())
            mass = volumes[is_large] @ np.abs(scanned).mean(axis=1)
            mass += volumes[~is_large] @ np.abs(on_small - level).mean(axis=1)
            noise = NOISE * abs(level) * volumes.sum()
            if comm.allreduce(missed.sum() - SEEN * mass - noise) > 0:
                marked[is_large] |= missed >= 0.1 * largest(comm, missed)
        return marked

    def _moved(self, x: Array) -> Array:
        if self.deformation is None:
            return x
        evaluate = Pointwise(np.moveaxis(x, -1, 0))
        try:
            return np.stack([evaluate(self.deformation, (i,)) + 0 * x[..., 0] for i in range(x.shape[-1])], axis=-1)
        except Unsupported:
            return x

"""Values and loads at points."""

from __future__ import annotations

import weakref
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.arrays import modify
from mlsc_firedrake.backend.elements import cell_values, function_cell_nodes, pulled_back, tabulated
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.core.numerics import Array, largest
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.known import CellPoints, Evaluator, KnownFunction
from mlsc_firedrake.forms.quadrature import polynomial_degree
from mlsc_firedrake.formulas.expressions import is_time_derivative, rewritten
from mlsc_firedrake.peaks.polynomials import broken_element, representer

MAX_CURVE_GAP = 1e-2  # of a cell's size, for a point on a curved boundary that the cells miss a little
MAX_ROUNDING = 1e-6  # of the domain's size, for coordinates that were rounded
MAX_DEGREE = 6
MAX_BULGE = 0.25  # of its size: how far a curved cell may extend beyond its nodes
_boxes: weakref.WeakKeyDictionary[Mesh, tuple[Array, Array, Array]] = weakref.WeakKeyDictionary()


def at(expression: Expr, point: Sequence[float] | float) -> Any:
    """Return the value of an expression at a point, as a form: a goal, a part of one, or with ``v`` a load.

    Args:
        expression: A UFL expression. A vector or a tensor gives nested lists of forms.
        point: Plain numbers. On a random domain the point is nominal, and moves with the material.

    Example:
        >>> mesh = fd.UnitSquareMesh(2, 2)
        >>> x = fd.SpatialCoordinate(mesh)
        >>> print(f"{fd.assemble(at(x[0] * x[1], (0.3, 0.6))):.6f}")
        0.180000
    """
    if not isinstance(expression, ufl.classes.Expr) or expression.ufl_free_indices:
        raise InputError("at() takes a UFL expression, such as u, sym(grad(u)) or dot(force, v), and then the point")
    meshes = ufl.domain.extract_domains(expression)
    if len(meshes) != 1:
        raise InputError("at() needs an expression on the current mesh, such as one with u or v in it")
    (mesh,) = meshes
    place = _plain_numbers(point)
    if len(place) != mesh.geometric_dimension or not np.isfinite(place).all():
        raise InputError(
            f"the point of at() must be {mesh.geometric_dimension} plain numbers, not {point!r}; "
            "move a random one with deformation()"
        )
    steady = rewritten(expression, lambda node: node.ufl_operands[0] if is_time_derivative(node) else node)
    degree = max(polynomial_degree(expand_derivatives(steady)), 1)
    mass = PointMass.at(mesh, place, min(degree, MAX_DEGREE))
    volume = abs(ufl.JacobianDeterminant(mesh))

    def value(entry: Expr) -> Any:
        if entry.ufl_shape:
            return [value(entry[n, ...]) for n in range(entry.ufl_shape[0])]
        if isinstance(entry, ufl.classes.Zero):  # which would leave no form
            entry = fd.Constant(0)
        return entry * mass / volume * fd.dx(domain=mesh)

    return value(expression)


def _plain_numbers(point: Any) -> Array:
    """Return the coordinates, or none if they are anything but numbers."""
    with suppress(TypeError, ValueError):
        entries = np.array(point, dtype=object).ravel()
        if not any(isinstance(x, ufl.classes.Expr) and not isinstance(x, ufl.classes.ScalarValue) for x in entries):
            return np.array(point, dtype=float).ravel()
    return np.zeros(0)


class PointMass(KnownFunction):
    """The polynomial on one reference cell whose integral against any other is that one's value at a point."""

    @classmethod
    def at(cls, mesh: Mesh, point: Array, degree: int) -> PointMass:
        mass = cls(fd.FunctionSpace(mesh, broken_element(mesh.ufl_cell(), degree)))
        mass.identity = point
        mass.support, mass.xi = _locate(mesh, point)
        nodes = function_cell_nodes(mass)[mass.support]
        modify(mass)[nodes] = representer(mass.ufl_element(), mass.xi)
        return mass

    def evaluator(self, points: CellPoints, *, moves: bool) -> Evaluator:
        """Take the polynomial of the highest degree that the rule integrates exactly."""
        element = broken_element(self.ufl_element().cell, min(max(points.degree // 2, 1), 2 * MAX_DEGREE))
        values = representer(element, self.xi) @ tabulated(element, points.xi).T
        return lambda y, truncated: values


def _locate(mesh: Mesh, point: Array) -> tuple[Array, Array]:
    """Return the cell that holds the point, and its reference coordinates there. All ranks but one get no cell."""
    xi = np.zeros((0, mesh.topological_dimension))
    if hasattr(mesh, "mlsc_probe"):
        return np.zeros(0, dtype=int), xi
    nominal = getattr(mesh, "mlsc_nominal", mesh)
    if nominal not in _boxes:
        nodes = cell_values(nominal.coordinates)
        _boxes[nominal] = nodes, nodes.min(axis=1), nodes.max(axis=1)
    nodes, low, high = _boxes[nominal]
    sizes = (high - low).max(axis=1)
    rounding = MAX_ROUNDING * largest(mesh.comm, high.max(axis=0, initial=-np.inf) - low.min(axis=0, initial=np.inf))
    outside = np.maximum(low - point, point - high).max(axis=1)
    near = np.flatnonzero(outside <= MAX_BULGE * sizes + rounding)
    gaps = np.zeros(0)
    if len(near):
        element = nominal.coordinates.ufl_element()
        xi = np.clip(pulled_back(element, nodes[near], np.tile(point, (len(near), 1))), 0, 1)
        base = element.cell.sub_cells[0] if mesh.extruded else element.cell
        if base.is_simplex:
            across = xi[:, : base.topological_dimension]
            across /= np.maximum(across.sum(axis=1, keepdims=True), 1)
        nearest = np.einsum("cn,cng->cg", tabulated(element, xi), nodes[near])
        gaps = np.linalg.norm(nearest - point, axis=1)
        is_curved = np.max(element.degree()) > 1
        gaps[gaps > rounding + is_curved * MAX_CURVE_GAP * sizes[near]] = np.inf
    offers = mesh.comm.allgather(gaps.min(initial=np.inf))
    if min(offers) == np.inf:
        raise InputError(f"the point {tuple(point.tolist())} of at() lies outside the domain")
    best = [np.argmin(gaps)] if mesh.comm.rank == np.argmin(offers) else []
    return near[best], xi[best]

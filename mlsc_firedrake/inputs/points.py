"""Values and loads at points."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives

from mlsc_firedrake.backend.elements import cell_nodes, cell_values, pulled_back, tabulated
from mlsc_firedrake.backend.types import Element, Expr, Mesh
from mlsc_firedrake.core.numerics import Array, largest
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.expressions import is_time_derivative, rewritten
from mlsc_firedrake.forms.known import Known, Places
from mlsc_firedrake.forms.quadrature import ordinary_rule

NEARLY_INSIDE = 1e-2  # of a cell's size, for a point on a curved boundary that the cells miss a little
ON_BOUNDARY = 1e-6  # of the domain's size, for coordinates that were rounded
MOST_DEGREE = 6
BULGE = 0.25  # of its size: how far a curved cell may reach beyond its nodes
_boxes: weakref.WeakKeyDictionary[Mesh, tuple[Array, Array, Array]] = weakref.WeakKeyDictionary()


def at(expression: Expr, point: Sequence[float] | float) -> Any:
    """The value of an expression at a point, as a form: a goal, a part of one, or with ``v`` a load.

    A vector or a tensor gives nested lists of forms. On a random domain the point is nominal, and moves with the
    material.
    """
    if not isinstance(expression, ufl.classes.Expr) or expression.ufl_free_indices:
        raise InputError("at() takes a UFL expression, such as u, sym(grad(u)) or dot(force, v), and then the point")
    if len(meshes := ufl.domain.extract_domains(expression)) != 1:
        raise InputError("at() needs an expression on the current mesh, such as one with u or v in it")
    mesh = meshes[0]
    try:
        if any(
            isinstance(x, ufl.classes.Expr) and not isinstance(x, ufl.classes.ScalarValue)
            for x in np.ravel(np.array(point, dtype=object))
        ):
            raise TypeError
        place = np.array(point, dtype=float).ravel()
    except (TypeError, ValueError):
        place = np.zeros(0)
    if len(place) != mesh.geometric_dimension or not np.isfinite(place).all():
        raise InputError(
            f"the point of at() must be {mesh.geometric_dimension} plain numbers, not {point!r}; "
            "move a random one with deformation()"
        )
    steady = rewritten(expression, lambda node: node.ufl_operands[0] if is_time_derivative(node) else node)
    degree = max(int(np.max(estimate_total_polynomial_degree(expand_derivatives(steady)))), 1)
    mass, volume = PointMass.at(mesh, place, min(degree, MOST_DEGREE)), abs(ufl.JacobianDeterminant(mesh))

    def value(entry: Expr) -> Any:
        if entry.ufl_shape:
            return [value(entry[n, ...]) for n in range(entry.ufl_shape[0])]
        return (fd.Constant(0) if isinstance(entry, ufl.classes.Zero) else entry) * mass / volume * fd.dx(domain=mesh)

    return value(expression)


class PointMass(Known):
    """The polynomial on one reference cell whose integral against any other is that one's value at a point."""

    xi: Array

    @classmethod
    def at(cls, mesh: Mesh, point: Array, degree: int) -> PointMass:
        mass = cls(fd.FunctionSpace(mesh, _element(mesh.ufl_cell(), degree)))
        mass.identity, (mass.support, mass.xi) = point, _locate(mesh, point)
        nodes = cell_nodes(mass)[mass.support]
        mass.dat.data[nodes] = _representer(mass.ufl_element(), mass.xi)
        return mass

    def sampler(self, places: Places, moves: bool) -> Callable[[], Array]:
        """Of the highest degree that the rule integrates exactly."""
        element = _element(self.ufl_element().cell, min(max(places.degree // 2, 1), 2 * MOST_DEGREE))
        values = _representer(element, self.xi) @ tabulated(element, places.xi).T
        return lambda: values


@cache
def _element(cell: ufl.Cell, degree: int) -> Element:
    if isinstance(cell, ufl.TensorProductCell):
        return fd.TensorProductElement(*(_element(factor, degree) for factor in cell.sub_cells))
    return fd.FiniteElement("DG" if cell.is_simplex else "DQ", cell, degree)


@cache
def _inverse_mass(element: Element) -> Array:
    points, weights = ordinary_rule(element.cell, 2 * int(np.max(element.degree())))
    table = tabulated(element, points)
    return np.linalg.inv(table.T @ (weights[:, None] * table))


def _representer(element: Element, xi: Array) -> Array:
    return tabulated(element, xi) @ _inverse_mass(element) if len(xi) else np.zeros((0, len(_inverse_mass(element))))


def _locate(mesh: Mesh, point: Array) -> tuple[Array, Array]:
    """The cell that holds the point, and its reference coordinates there; on all ranks but one, no cell."""
    nominal = getattr(mesh, "mlsc_nominal", mesh)
    if hasattr(mesh, "mlsc_probe"):
        return np.zeros(0, dtype=int), np.zeros((0, mesh.topological_dimension))
    if nominal not in _boxes:
        nodes = cell_values(nominal.coordinates)
        _boxes[nominal] = nodes, nodes.min(axis=1), nodes.max(axis=1)
    (nodes, low, high), element = _boxes[nominal], nominal.coordinates.ufl_element()
    sizes = (high - low).max(axis=1)
    extent = largest(mesh.comm, high.max(axis=0, initial=-np.inf) - low.min(axis=0, initial=np.inf))
    reach = (BULGE * sizes + ON_BOUNDARY * extent)[:, None]
    near = np.flatnonzero(np.all((point >= low - reach) & (point <= high + reach), axis=1))
    gaps, xi = np.zeros(0), np.zeros((0, mesh.topological_dimension))
    if len(near):
        xi = np.clip(pulled_back(element, nodes[near], np.tile(point, (len(near), 1))), 0, 1)
        base = element.cell.sub_cells[0] if mesh.extruded else element.cell
        across = xi[:, : base.topological_dimension]
        across /= np.maximum(across.sum(axis=1, keepdims=True), 1) if base.is_simplex else 1
        gaps = np.linalg.norm(np.einsum("cn,cng->cg", tabulated(element, xi), nodes[near]) - point, axis=1)
        gaps[gaps > ON_BOUNDARY * extent + NEARLY_INSIDE * sizes[near] * (np.max(element.degree()) > 1)] = np.inf
    offers = mesh.comm.allgather(gaps.min(initial=np.inf))
    if min(offers) == np.inf:
        raise InputError(f"the point {tuple(point.tolist())} of at() lies outside the domain")
    best = [np.argmin(gaps)] if mesh.comm.rank == np.argmin(offers) else []
    return near[best], xi[best]

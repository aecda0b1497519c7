"""The conductivity, diffusivity or stiffness k of one part of the space, as ranges and values on the cells."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.elements import NODAL, cell_values, reference_element, tabulated
from mlsc_firedrake.backend.types import Element, Expr, Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.quadrature import DEGREE, ordinary_rule
from mlsc_firedrake.formulas.expressions import integrands, terminals
from mlsc_firedrake.formulas.hidden import Pieces
from mlsc_firedrake.formulas.intervals import Interval, Ranges
from mlsc_firedrake.formulas.pointwise import NotAFormula, Pointwise
from mlsc_firedrake.formulas.stiffness import generic_stiffness
from mlsc_firedrake.meshes.sampling import corners_of

from .operators import Operators


class Rule(NamedTuple):
    xi: Array
    weights: Array
    is_check: bool = False


def nodal_parts(space: Space) -> list[int]:
    """List the parts of a space that have values at nodes and a gradient."""
    elements = enumerate(part.ufl_element() for part in space)
    return [i for i, element in elements if element.family() in NODAL and element.degree() > 0]


def basis_gradients(element: Element, xi: Array) -> Array:
    """Tabulate the reference gradients of a basis, with shape (points, nodes, directions)."""
    table = reference_element(element).tabulate(1, xi)
    return np.stack([table[tuple(axis)].T for axis in np.eye(xi.shape[1], dtype=int)], axis=-1)


class Coefficient:
    """Reads the operators' present y and u, on simplices. It raises ``NotAFormula`` for what it cannot evaluate."""

    def __init__(self, operators: Operators, part: int) -> None:
        self.operators = operators
        self.element = operators.space[part].ufl_element()
        ends = np.cumsum([0, *(space.value_size for space in operators.space)])
        self._components = list(map(slice, ends, ends[1:]))
        self.integrals = generic_stiffness(operators.forms.residual, operators.u, self._components[part]).integrals()
        degree = max((integral.metadata()[DEGREE] for integral in self.integrals), default=0)
        self.rule = Rule(*ordinary_rule(self.element.cell, degree))
        self.check_rule = Rule(*operators.check_points(), is_check=True)
        functions = [leaf for leaf in terminals(integrands(self.integrals)) if isinstance(leaf, fd.Function)]
        self._holds_u = any(function is operators.u for function in functions)
        self._data = [
            f for f in functions if f is not operators.u and f.ufl_element().family() in (*NODAL, "Quadrature")
        ]
        markers = dmplex.marked_cells(operators.mesh)
        self._masks = []
        for integral in self.integrals:
            mask = np.zeros(operators.cells.owned, dtype=bool)
            for marker in np.atleast_1d(integral.subdomain_id()).tolist():
                mask |= marker in ("everywhere", dmplex.EVERYWHERE) or markers.get(marker, False)
            self._masks.append(mask)

    def shapes(self, cells: Array) -> tuple[Array, Array]:
        """Return the matrices that take reference gradients to true ones in these cells, and their Jacobians' sizes."""
        corners = corners_of(self.operators.mesh)[cells]
        return np.linalg.pinv(corners[:, 1:] - corners[:, :1]), Pieces(corners, cells).volumes

    def ranges(self) -> Interval:
        """Bound k on each owned cell. The gradient of u is taken at the centre alone."""
        operators = self.operators
        cells = np.arange(operators.cells.owned)
        given: dict[Expr, Any] = {}
        if self._holds_u:
            given = self._of_u(cells, self.rule.xi)
            values = given[operators.u]
            given = {symbol: array.mean(axis=-2) for symbol, array in given.items()}
            given[operators.u] = Interval(values.min(axis=-2), values.max(axis=-2))
        for function in self._data:
            values = self._stored(function, is_check=True).T.reshape(*function.ufl_shape, -1, len(cells))
            given[function] = Interval(values.min(axis=-2), values.max(axis=-2))
        low, high = Pieces(corners_of(operators.mesh), cells).boxes()
        ranges = Ranges(Interval(low.T, high.T), given)
        return Interval(
            self._summed(cells, lambda integrand: ranges.of(integrand).low),
            self._summed(cells, lambda integrand: ranges.of(integrand).high),
        )

    def values(self, cells: Array, rule: Rule) -> Array:
        """Return k at the points of a rule, with shape (cells, points)."""
        shape = len(rule.xi), len(cells)
        given = self._of_u(cells, rule.xi) if self._holds_u else {}
        for function in self._data:
            values = self._stored(function, is_check=rule.is_check)[cells]
            if function.ufl_element().family() != "Quadrature":
                values = tabulated(function.ufl_element(), rule.xi) @ values
            elif values.shape[1] != len(rule.xi):
                raise NotAFormula("the data have a rule of their own")
            given[function] = values.T.reshape(function.ufl_shape + shape)
        coordinates = self.operators.mesh.coordinates
        x = tabulated(coordinates.ufl_element(), rule.xi) @ cell_values(coordinates)[cells]
        return np.broadcast_to(self._summed(cells, Pointwise(x.T, given)), shape).T

    def _summed(self, cells: Array, evaluate: Callable[[Expr], Any]) -> Any:
        """Add up the integrands, each on its own subdomain."""
        pairs = zip(self._masks, integrands(self.integrals), strict=True)
        return sum(np.where(mask[cells], evaluate(integrand), 0.0) for mask, integrand in pairs)

    def _stored(self, function: fd.Function, *, is_check: bool) -> Array:
        if is_check:
            function = self.operators.stand_ins.for_check.get(function, function)
        return cell_values(function)

    def _of_u(self, cells: Array, xi: Array) -> dict[Expr, Array]:
        """Return u and its gradient, with shape (components..., points, cells). Parts without nodes count as 0."""
        u = self.operators.u
        gradient = ufl.classes.Grad(u)
        shape = len(xi), len(cells)
        values = np.zeros((self.operators.space.value_size, *shape))
        gradients = np.zeros((len(values), gradient.ufl_shape[-1], *shape))
        inverses, _ = self.shapes(cells)
        for i in nodal_parts(self.operators.space):
            part = u.subfunctions[i]
            nodal = cell_values(part)[cells]
            values[self._components[i]] = (tabulated(part.ufl_element(), xi) @ nodal).T
            reference = np.tensordot(nodal, basis_gradients(part.ufl_element(), xi), (1, 1))
            gradients[self._components[i]] = np.einsum("cgd,ckqd->kgqc", inverses, reference)
        return {u: values.reshape(u.ufl_shape + shape), gradient: gradients.reshape(gradient.ufl_shape + shape)}

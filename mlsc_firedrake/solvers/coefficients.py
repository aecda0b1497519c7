"""The leading coefficient of each equation as a formula, and its values on the cells, with nothing compiled.

For a component e of u and a direction n it is A (e ⊗ n) : (e ⊗ n), where A is the principal part. Legendre and
Hadamard's condition is that this has one sign.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from functools import cache, cached_property, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as c

from mlsc_firedrake.backend.arrays import layered_cell_nodes, marked_cells, read
from mlsc_firedrake.backend.dial import Dial
from mlsc_firedrake.backend.dirichlet import boundary_value
from mlsc_firedrake.backend.elements import NODAL
from mlsc_firedrake.backend.types import Expr, Mesh
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, largest
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.known import Auxiliary
from mlsc_firedrake.formulas.expressions import CELL_SIZES, integrands, nodes_of_type, terminals, uses_cell_size
from mlsc_firedrake.formulas.intervals import Interval, Ranges
from mlsc_firedrake.formulas.principal_part import cell_derivative, part_of_order

SMALL_GRADIENT = 1e-6  # stands for grad(u): a finite strain's tangent need be positive only near rest
SMALL_CELL = 1e-12  # stands for a cell's size, since a stabilisation vanishes under refinement
REACH = {1: 1, 2: 4, 3: 2}  # by dimension: directions point to the nodes of a lattice with so many on each side
POINT_FAMILIES = (*NODAL, "Quadrature", "Crouzeix-Raviart")


@cache
def _direction(dimension: int) -> tuple[fd.Constant, Array]:
    """Return the symbol for n and its unit vectors, on an axis before that of the cells."""
    reach = range(-REACH[dimension], REACH[dimension] + 1)
    nodes = [node for node in itertools.product(reach, repeat=dimension) if node > (0,) * dimension]
    vectors = np.array([node for node in nodes if np.gcd.reduce(np.abs(node)) == 1]).T
    return fd.Constant(np.ones(dimension)), (vectors / np.linalg.norm(vectors, axis=0))[..., None]


@dataclass(frozen=True, eq=False)
class Coefficient:
    """The formula on the cells with one ``marker``, or on all. For a finite strain it is taken ``at_rest``."""

    component: int
    marker: int | str
    formula: Expr
    at_rest: bool

    @cached_property
    def leaves(self) -> list[Expr]:
        return terminals([self.formula])

    @property
    def functions(self) -> list[fd.Function]:
        return [leaf for leaf in self.leaves if isinstance(leaf, fd.Function)]

    def holds_dial(self, label: str) -> bool:
        return any(isinstance(leaf, Dial) and leaf.label == label for leaf in self.leaves)

    @property
    def holds_position(self) -> bool:
        return any(isinstance(leaf, c.SpatialCoordinate) for leaf in self.leaves)

    def range(self, u: fd.Function, y: Any, place: Any, functions: dict[Expr, Any]) -> Interval:
        """Evaluate it for each direction, where ``place`` holds the position and then the time."""
        dimension = u.function_space().mesh().unique().geometric_dimension
        symbol, directions = _direction(dimension)
        given = functions | {symbol: directions, c.Grad(u): np.full((*u.ufl_shape, dimension), SMALL_GRADIENT)}
        if self.at_rest:
            given[u] = np.zeros(u.ufl_shape)
        by_label = {"y": y, "t": place[-1], "lambda": np.float64(0)}
        for leaf in self.leaves:
            if isinstance(leaf, Dial):
                given[leaf] = by_label.get(leaf.label, leaf.peek())
            elif isinstance(leaf, CELL_SIZES):
                given[leaf] = np.float64(SMALL_CELL)
        return Ranges(place, given).of(self.formula)


class Equations:
    """The equations of a residual, one for each component of u."""

    def __init__(self, residual: ufl.Form, u: fd.Function) -> None:
        self.residual = residual
        self.u = u
        self.size = int(np.prod(u.ufl_shape))
        space = u.function_space()
        has_one_mesh = len({part.mesh() for part in space}) == 1 and len(residual.ufl_domains()) == 1
        self.is_readable = has_one_mesh and not residual.base_form_operators()
        self.dimension = space[0].mesh().geometric_dimension
        self._parts = [part for part in space for _ in range(part.value_size)]

    @cached_property
    def _jacobian(self) -> ufl.Form:
        return cell_derivative(self.residual, self.u)

    def _wave(self, components: list[int], order: int) -> Expr:
        """Return e ⊗ n ⊗ ... with ``order`` directions, and with e the sum of these components."""
        symbol, _ = _direction(self.dimension)
        shape = self.u.ufl_shape + (self.dimension,) * order
        entries = np.zeros((self.size, *(self.dimension,) * order), dtype=object)
        for component in components:
            for index in np.ndindex(entries.shape[1:]):
                entries[component, *index] = reduce(lambda product, i: product * symbol[i], index, ufl.as_ufl(1))
        entries = entries.reshape(shape).tolist()
        return ufl.as_tensor(entries) if shape else ufl.as_ufl(entries)

    def _part(self, bilinear: ufl.Form, order: int, tests: list[int], trials: list[int]) -> ufl.Form:
        return part_of_order(bilinear, order, self._wave(tests, order), self._wave(trials, order))

    def _field_of(self, component: int) -> list[int]:
        """List the components of a displacement or a velocity. Any other component is a field by itself."""
        part = self._parts[component]
        if part.value_shape != (self.dimension,):
            return [component]
        return [i for i, other in enumerate(self._parts) if other is part]

    def _coefficients(self, bilinear: ufl.Form, order: int, component: int) -> list[Coefficient]:
        by_marker: dict[Any, list[Expr]] = {}
        for integral in self._part(bilinear, order, [component], [component]).integrals():
            markers = integral.subdomain_id()
            for marker in markers if isinstance(markers, tuple) else [markers]:
                by_marker.setdefault(marker, []).append(integral.integrand())
        everywhere = by_marker.get("everywhere", [])
        coefficients = []
        for marker, terms in by_marker.items():
            formula = sum(terms if terms is everywhere else terms + everywhere)
            is_strained = len(self._field_of(component)) > 1 and c.Grad(self.u) in nodes_of_type([formula], c.Grad)
            coefficients.append(Coefficient(component, marker, formula, is_strained))
        return coefficients

    def leading(self, component: int) -> list[Coefficient]:
        """Return a plate's bending stiffness, or else a diffusivity, or else a mixed method's resistance to flow."""
        if not self.is_readable:
            return []
        orders = [2, 1] if self._bends else [1]
        if self._parts[component].ufl_element().sobolev_space == ufl.HDiv and len(self.u.subfunctions) > 1:
            orders.append(0)
        found = (self._coefficients(self._jacobian, order, component) for order in orders)
        return next(filter(None, found), [])

    @cached_property
    def _bends(self) -> bool:
        gradients = nodes_of_type(integrands(self._jacobian.integrals()), c.Grad)
        has_second = any(isinstance(gradient.ufl_operands[0], c.Grad) for gradient in gradients)
        return has_second and not uses_cell_size(self.residual)

    def storage(self, component: int) -> list[Coefficient]:
        """Return what multiplies the component's rate in its own equation."""
        offsets = [function for function in self.residual.coefficients() if type(function) is Auxiliary]
        if not (offsets and self.is_readable):
            return []
        return self._coefficients(cell_derivative(self.residual, offsets[0]), 0, component)

    def is_coupled(self, component: int) -> bool:
        """Tell whether other fields' gradients may outweigh its own, as where a fourth-order equation is split."""
        own = self._field_of(component)
        others = [i for i in range(self.size) if i not in own]
        if not (others and self.is_readable):
            return False
        return not any(self._part(self._jacobian, 1, *pair).empty() for pair in [(own, others), (others, own)])


def nodal_values(function: fd.Function) -> tuple[Array, Array, Array]:
    """Return the least, the mean and the largest value on each cell, on the last axis. What is unknown is NaN."""
    mesh = function.function_space().mesh().unique()
    count = len(layered_cell_nodes(mesh.coordinates.function_space()))
    parts = []
    for part in function.subfunctions:
        space = part.function_space()
        family = space.ufl_element().family()
        values = np.full((count, 1, space.value_size), np.nan)
        if family == "Real":
            values[:] = read(part).ravel()
        elif family in POINT_FAMILIES and space.block_size == space.value_size:
            values = read(part, halos=True).reshape(-1, space.value_size)[layered_cell_nodes(space)]
        parts.append([np.fmin.reduce(values, axis=1).T, values.mean(axis=1).T, np.fmax.reduce(values, axis=1).T])
    low, mean, high = np.concatenate(parts, axis=1).reshape(3, *function.ufl_shape, count)
    return low, mean, high


def hull(comm: Any, low: Array, high: Array) -> Interval:
    """Return the range over the last axis and all ranks, leaving out NaN. It is NaN if nothing else is there."""
    lowest = np.fmin.reduce(comm.allgather(np.fmin.reduce(low, axis=-1, initial=np.nan)))
    highest = np.fmax.reduce(comm.allgather(np.fmax.reduce(high, axis=-1, initial=np.nan)))
    return Interval(np.asarray(lowest), np.asarray(highest))


def free_dofs(forms: Forms) -> Array:
    """Return the mask of the dofs that no Dirichlet condition holds."""
    free = fd.Function(forms.u.function_space())
    assign(free, np.ones_like(flat(free)))
    for bc in forms.bcs:
        bc.zero(free)
    return flat(free) > 0


def boundary_range(u: fd.Function, bcs: list[fd.DirichletBC]) -> Interval:
    """Return the range of each component's Dirichlet values."""
    dials = [leaf for leaf in terminals(map(boundary_value, bcs)) if isinstance(leaf, Dial) and not leaf.was_read]
    held = fd.Function(u.function_space())
    assign(held, np.full_like(flat(held), np.nan))
    for bc in bcs:
        bc.apply(held)
    for dial in dials:
        dial.was_read = False
    ranges = []
    for part in held.subfunctions:
        space = part.function_space()
        values = np.full((space.value_size, 0), np.nan)
        if space.ufl_element().family() in POINT_FAMILIES and space.block_size == space.value_size:
            values = read(part).reshape(-1, space.value_size).T
        ranges.append(hull(u.comm, values, values))
    low, high = np.concatenate([[part.low, part.high] for part in ranges], axis=1).reshape(2, *u.ufl_shape)
    return Interval(np.asarray(low), np.asarray(high))


def cell_corners(mesh: Mesh) -> Array:
    """Return each cell as the image of a cube, of shape (cells, 2, ..., 2, coordinates). A simplex repeats corners.

    A cell whose corners are not known shrinks to its middle.
    """
    dimension = mesh.topological_dimension
    nodes = read(mesh.coordinates, halos=True)[layered_cell_nodes(mesh.coordinates.function_space())]
    nodes = nodes.reshape(*nodes.shape[:2], mesh.geometric_dimension)
    count = nodes.shape[1]
    if count == dimension + 1:
        corners = nodes[:, [number.bit_length() for number in range(2**dimension)]]
    elif count == 2**dimension:
        corners = nodes
    else:
        corners = np.repeat(nodes.mean(axis=1, keepdims=True), 2**dimension, axis=1)
    return corners.reshape(len(nodes), *(2,) * dimension, mesh.geometric_dimension)


def cells_of(coefficient: Coefficient, siblings: list[Coefficient], mesh: Mesh) -> Array:
    """List the cells on which it counts. One without a marker has those that its siblings leave."""
    count = len(layered_cell_nodes(mesh.coordinates.function_space()))
    if coefficient.marker != "everywhere":
        return np.flatnonzero(np.resize(marked_cells(mesh, coefficient.marker), count))
    is_left = np.ones(count, dtype=bool)
    for other in siblings:
        if other.component == coefficient.component and other is not coefficient:
            is_left[cells_of(other, [], mesh)] = False
    return np.flatnonzero(is_left)


def extreme(comm: Any, values: Array) -> float:
    """Return the finite value of the largest size on all ranks, or 0."""
    values = np.append(values[np.isfinite(values)], 0)
    return max(largest(comm, values), -largest(comm, -values), key=abs)

"""The part of a mesh in which a maximum is sought. It is made of *patches*, which are cells or facets of cells."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, reduce
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from finat.element_factory import as_fiat_cell
from ufl import classes as c

from mlsc_firedrake.backend import entities
from mlsc_firedrake.backend.elements import cell_values, function_cell_nodes
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.forms.known import PeakMass
from mlsc_firedrake.formulas.expressions import nodes_of_type
from mlsc_firedrake.formulas.pointwise import Pointwise
from mlsc_firedrake.kernels.interpolation import interpolator

from .climbing import shape_of
from .polynomials import broken_element, lattice, monomials, simplex_dimension

DIVISIONS = {0: 1, 1: 24, 2: 10, 3: 6}  # of a patch's side, by its dimension
CONDITION_DEGREE = 3  # at least, of the polynomials that stand for the position and for Functions in a condition


class Region:
    """A point s of a patch has the reference coordinates origin + s edges in its cell.

    Attributes:
        cells: The cell of each patch.
        sides: Its facet's number in that cell, or 0 if it is the whole cell.
        lattice: The points s at which each patch is looked at first.
    """

    def __init__(self, mass: PeakMass) -> None:
        self.mass = mass
        self.mesh = mesh = mass.function_space().mesh().unique()
        self.cell = cell = mesh.ufl_cell()
        dimension = cell.topological_dimension
        kind = mass.measure.integral_type()
        self.cells, self.sides = _patches(mass)
        if kind == "cell":
            self.origins = np.zeros((1, dimension))
            self.edges = np.eye(dimension)[None]
            self.shape = shape_of(dimension, simplex_dimension(cell))
        else:
            reference = as_fiat_cell(cell)
            facets = list(reference.get_topology()[dimension - 1].values())
            corners = np.array(reference.get_vertices())[np.array(facets)]
            self.origins = corners[:, 0]
            self.edges = corners[:, 1:dimension] - corners[:, :1]
            self.shape = shape_of(dimension - 1, dimension - 1 if cell.is_simplex else 1)
        divisions = DIVISIONS[self.shape.dimension]
        self.lattice = lattice(self.shape.dimension, self.shape.simplex, divisions) / divisions
        self.spacing = 1 / divisions
        self._tables: dict[int, Array] = {}

    def normal(self, side: int) -> Array:
        """Return a vector that points straight out of the reference cell on this side."""
        inwards = np.mean(as_fiat_cell(self.cell).get_vertices(), axis=0) - self.origins[side]
        edges = self.edges[side]
        return np.linalg.pinv(edges) @ edges @ inwards - inwards

    def xi(self, patches: Array, s: Array) -> Array:
        """Return the reference coordinates of points s with the shape (patches, count, coordinates)."""
        sides = self.sides[patches]
        return self.origins[sides, None] + s @ self.edges[sides]

    def on_lattice(self, degree: int, polynomials: Array) -> Array:
        """Evaluate polynomials with the shape (..., patches, monomials) at the lattice, which makes the last axis."""
        if degree not in self._tables:
            self._tables[degree] = monomials(self.cell, degree).at(self.origins[:, None] + self.lattice @ self.edges).mT
        tables = self._tables[degree]
        if len(tables) == 1:
            return polynomials @ tables[0]
        values = np.empty((*polynomials.shape[:-1], len(self.lattice)))
        for side, table in enumerate(tables):
            values[..., self.sides == side, :] = polynomials[..., self.sides == side, :] @ table
        return values

    def at(self, degree: int, polynomials: Array, patches: Array, s: Array) -> Array:
        """Evaluate those of some patches at points of their own."""
        table = monomials(self.cell, degree).at(self.xi(patches, s))
        return (table @ polynomials[..., patches, :, None])[..., 0]

    def sizes(self) -> Array:
        """Return the width of each patch's cell over that of the domain."""
        nodes = cell_values(self.mesh.coordinates)
        comm = self.mesh.comm
        low = np.min(comm.allgather(nodes.min(axis=(0, 1), initial=np.inf)), axis=0)
        high = np.max(comm.allgather(nodes.max(axis=(0, 1), initial=-np.inf)), axis=0)
        return np.ptp(nodes[self.cells], axis=1).max(axis=1, initial=0) / (high - low).max()

    @cached_property
    def condition(self) -> Condition | None:
        return None if self.mass.where is None else Condition(self, self.mass.where)


def _patches(mass: PeakMass) -> tuple[Array, Array]:
    """Return the cell and the side of each of this rank's patches. An inner facet is one from either side."""
    mesh = mass.function_space().mesh().unique()
    kind = mass.measure.integral_type()
    subdomain = mass.measure.subdomain_id()
    count = len(function_cell_nodes(mass))
    if kind == "cell" and subdomain == "everywhere":
        return np.arange(count), np.zeros(count, dtype=int)
    markers = subdomain if isinstance(subdomain, tuple) else [subdomain]
    if kind == "cell":
        columns = np.unique(np.concatenate([entities.owned_entities(mesh, kind, marker, ()) for marker in markers]))
        layers = mesh.layers - 1 if mesh.extruded else 1
        cells = (columns[:, None] * layers + np.arange(layers)).ravel()
        return cells, 0 * cells
    return entities.facets_of_owned_cells(mesh, kind, markers)


class Condition:
    """A condition on the position, as a number that is positive where it is broken."""

    def __init__(self, region: Region, where: Expr) -> None:
        self.region = region
        self.where = where
        mesh = region.mesh
        self.degree = max(CONDITION_DEGREE, int(np.max(mesh.coordinates.ufl_element().degree())))
        element = broken_element(region.cell, self.degree)
        self._fields = {}  # for the position and each Function, its interpolant and the way to bring that up to date
        for field in dict.fromkeys(nodes_of_type([where], (c.SpatialCoordinate, c.Coefficient))):
            entries = ufl.as_vector([field[index] if index else field for index in np.ndindex(field.ufl_shape)])
            interpolant = fd.Function(fd.VectorFunctionSpace(mesh, element, dim=len(entries)))
            self._fields[field] = interpolant, interpolator(entries, interpolant)

    def update(self) -> None:
        """Follow the mesh, which may have moved."""
        of_nodal = monomials(self.region.cell, self.degree).of_nodal
        self._polynomials = {}
        for field, (interpolant, interpolate) in self._fields.items():
            interpolate()
            polynomials = np.moveaxis(of_nodal @ cell_values(interpolant)[self.region.cells], -1, 0)
            self._polynomials[field] = polynomials.reshape(*field.ufl_shape, *polynomials.shape[1:])

    def on_lattice(self) -> Array:
        region = self.region
        zeros = np.zeros((len(region.cells), len(region.lattice)))
        return zeros + self._violation(lambda polynomials: region.on_lattice(self.degree, polynomials))

    def at(self, patches: Array, s: Array) -> Array:
        zeros = np.zeros(s.shape[:2])
        return zeros + self._violation(lambda polynomials: self.region.at(self.degree, polynomials, patches, s))

    @np.errstate(all="ignore")
    def _violation(self, evaluate: Callable[[Array], Array]) -> Array:
        formulas = Pointwise(None, {field: evaluate(polynomials) for field, polynomials in self._polynomials.items()})

        def of(node: Expr) -> Any:
            operands = node.ufl_operands
            if isinstance(node, c.NotCondition):
                return -of(operands[0])
            if isinstance(node, (c.AndCondition, c.OrCondition)):
                return reduce(np.maximum if isinstance(node, c.AndCondition) else np.minimum, map(of, operands))
            left, right = map(formulas, operands)
            if isinstance(node, (c.EQ, c.NE)):
                return np.where(np.isclose(left, right) == isinstance(node, c.EQ), -1.0, 1.0)
            return left - right if isinstance(node, (c.LT, c.LE)) else right - left

        return np.nan_to_num(of(self.where), nan=1.0)

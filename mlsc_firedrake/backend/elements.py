"""Finite element functions cell by cell: values at points, and the highest-degree part, by small matrices."""

from __future__ import annotations

from functools import cache, reduce

import FIAT
import firedrake as fd
import numpy as np
from FIAT.tensor_product import FlattenedDimensions
from finat.element_factory import create_element

from mlsc_firedrake.core.numerics import Array

from .parloops import entries_of
from .types import Element, Space, Vector

Parts = dict[int, Array]  # by part of a mixed space, shape (cells, nodes, components)
ARRIVED = 1e-10  # a Newton step of this length in the reference cell leaves round-off
NEWTON_STEPS = 8
NODAL = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")  # their degrees of freedom are point values
GRADED_FAMILIES = (
    *NODAL,
    *("Raviart-Thomas", "Brezzi-Douglas-Marini", "Nedelec 1st kind H(curl)", "Nedelec 2nd kind H(curl)"),
)


def cell_values(function: fd.Function, nodes: Array | None = None) -> Array:
    """A Function's values on each owned cell, shape (cells, nodes, components). Given its ``nodes``, it is quicker."""
    values, nodes = function.dat.data_ro_with_halos, cell_nodes(function) if nodes is None else nodes
    return values.reshape(len(values), function.dat.cdim).take(nodes, axis=0)


def cell_nodes(function: fd.Function) -> Array:
    """Shape (cells, nodes). An extruded mesh lists only the lowest cell of each column."""
    nodes = function.cell_node_map()
    if nodes.offset is None:
        return nodes.values
    layers = np.arange(function.function_space().mesh().layers - 1)[:, None]
    return (nodes.values[:, None] + layers * nodes.offset).reshape(-1, nodes.arity)


def tabulated(element: Element, xi: Array) -> Array:
    """The basis of one component at reference points, shape (points, nodes)."""
    return reference_element(element).tabulate(0, xi)[(0,) * xi.shape[-1]].T


def reference_points(element: Element) -> Array:
    """Of an element whose degrees of freedom are point values."""
    return np.array([next(iter(functional.get_point_dict())) for functional in reference_element(element).dual_basis()])


def node_positions(space: Space) -> Array:
    """Of this rank's own nodes of a nodal space."""
    coordinates, nodes = space.mesh().coordinates, space.cell_node_map().values
    table = tabulated(coordinates.ufl_element(), reference_points(space.ufl_element()))
    positions = np.zeros((space.node_set.total_size, space.mesh().geometric_dimension))
    positions[nodes] = table @ cell_values(coordinates)
    return positions[: space.node_set.size]


def reference_element(element: Element) -> FIAT.FiniteElement:
    """The FIAT element of one component."""
    finat_element = create_element(element)
    scalar = getattr(finat_element, "base_element", finat_element)
    if len(factors := getattr(getattr(scalar, "product", None), "factors", ())) == 3:  # FInAT converts only pairs
        return FlattenedDimensions(reduce(FIAT.TensorProductElement, (factor.fiat_equivalent for factor in factors)))
    return scalar.fiat_equivalent


@cache
def interpolation_matrix(source: Element, target: Element) -> Array:
    """From the cell's degrees of freedom in one UFL element to those in another."""
    if source.family() == "Real":
        return np.ones((1, 1))
    old, new = reference_element(source), reference_element(target)
    matrix = np.zeros((new.space_dimension(), old.space_dimension()))
    for row, functional in zip(matrix, new.dual_basis(), strict=True):
        points = functional.get_point_dict()
        table = old.tabulate(0, list(points))[(0,) * old.get_reference_element().get_spatial_dimension()]
        for i, weights in enumerate(points.values()):
            for weight, component in weights:
                row += weight * table[(slice(None), *component, i)]
    return matrix


@cache
def detail_matrix(element: Element, lower: Element) -> Array:
    """The identity less the interpolation into the ``lower`` element."""
    there_and_back = interpolation_matrix(lower, element) @ interpolation_matrix(element, lower)
    return np.eye(len(there_and_back)) - there_and_back


def wider_details(element: Element, drops: list[int]) -> list[Array]:
    """The detail matrices for these drops in degree, as far as the element's family goes down."""
    matrices = []
    for degree in (element.degree() - drop for drop in drops):
        if degree > 0 and element.family() in GRADED_FAMILIES:
            matrices.append(detail_matrix(element, element.reconstruct(degree=degree)))
        elif degree == 0 and element.family() in NODAL:
            size = reference_element(element).space_dimension()
            matrices.append(2 * (np.eye(size) - 1 / size))  # the first step of decay is about twice the later ones
    return matrices


def elements(space: Space) -> list[Element]:
    return [part.ufl_element() for part in space]


class CellView:
    """Functions of one space as arrays of shape (cells, nodes, components), one for each part of a mixed space.

    Halo cells are included, so every rank can work on its own cells without further messages.
    """

    def __init__(self, space: Space, cells: int) -> None:
        self.owned, self._width = cells, space[0].block_size
        self.maps = {
            i: part.cell_node_map().values_with_halo.astype(np.intp)
            for i, part in enumerate(space)
            if part.cell_node_map()
        }
        self.shares = {i: (1 / np.bincount(nodes.ravel()).clip(1)).take(nodes) for i, nodes in self.maps.items()}

    def gather(self, function: Vector) -> Parts:
        if entries := entries_of(function):
            return {0: entries[0].reshape(-1, self._width).take(self.maps[0], axis=0)}
        values = [dat.data_ro_with_halos for dat in function.dat]
        return {i: values[i].reshape(len(values[i]), -1).take(nodes, axis=0) for i, nodes in self.maps.items()}

    def scatter(self, parts: Parts, function: Vector) -> None:
        if (entries := entries_of(function)) and parts:
            entries[0].reshape(-1, self._width)[self.maps[0]] = parts[0]
            return entries[1]()
        for i, dat in enumerate(function.dat):
            if i in parts:
                values = dat.data_wo_with_halos
                values.reshape(len(values), -1)[self.maps[i]] = parts[i]

    def products(self, left: Parts, right: Parts) -> Array:
        """Nodal products, each shared equally among the cells at its node; shape (parts, owned cells)."""
        return np.array([np.einsum("cnk,cnk,cn->c", left[i], right[i], self.shares[i]) for i in left])[:, : self.owned]


def on_cells(matrix: Array, values: Array) -> Array:
    if values.shape[2] == 1:
        return (values[..., 0] @ matrix.T)[..., None]
    return (
        (values.transpose(0, 2, 1).reshape(-1, values.shape[1]) @ matrix.T)
        .reshape(len(values), -1, len(matrix))
        .transpose(0, 2, 1)
    )


def apply(matrices: list[Array], parts: Parts) -> Parts:
    """One matrix for each part, on every cell."""
    return {i: on_cells(matrices[i], values) for i, values in parts.items()}


def norms(values: Array) -> Array:
    """For each cell."""
    return np.sqrt(np.einsum("cnk,cnk->c", values, values))


def pulled_back(element: Element, nodes: Array, points: Array) -> Array:
    """The reference coordinates of one point (cells, coordinates) in each cell with these coordinate ``nodes``."""
    basis = reference_element(element)
    xi = np.tile(np.mean(basis.get_reference_element().get_vertices(), axis=0), (len(points), 1))
    axes = [tuple(row) for row in np.eye(xi.shape[1], dtype=int).tolist()]
    is_affine = element.cell.is_simplex and element.degree() == 1
    for _ in range(0 if not len(points) else 1 if is_affine else NEWTON_STEPS):
        table = basis.tabulate(1, xi)
        gap = points - np.einsum("nc,cng->cg", table[(0,) * len(axes)], nodes)
        jacobian = np.stack([np.einsum("nc,cng->cg", table[axis], nodes) for axis in axes], axis=1)
        xi, before = np.clip(xi + (gap[:, None] @ np.linalg.pinv(jacobian))[:, 0], -1, 2), xi
        if np.all(np.abs(xi - before) < ARRIVED):
            break
    return xi

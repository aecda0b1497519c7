"""The errors of solving a slightly different problem: by quadrature, on cells that miss a curve, or stabilised."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.elements import detail_matrix
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.meshes.geometry import shaping_nodes
from mlsc_firedrake.solvers.discretisation import Discretisation

from .estimate import Part

FINER = 1 / 16  # cells this much smaller stand for the limit
SPILL = 0.5  # what a lifting takes of a neighbouring support, over what a whole hat function adds: exact at degree 2
CRUDER = 0.25  # the boundary's error, as a share of what one degree less would add


class Consistency:
    """``markers`` are those of the facets that shape the problem; with None, every node does."""

    def __init__(self, discretisation: Discretisation, markers: list[int] | None) -> None:
        self.discretisation, self.markers = discretisation, markers

    def changes(self, measure: Callable[[bool], Array]) -> dict[Part, Array]:
        """How a quantity would change with the check rule, which ``measure(True)`` uses, and on the true problem."""
        discretisation, found = self.discretisation, dict[Part, Array]()
        if discretisation.exact_quadrature and discretisation.fineness is None and not self._touching:
            return found
        base = measure(False)
        if not discretisation.exact_quadrature:
            discretisation.stand_ins.fill(check=True)
            found[Part.DATA] = measure(True) - base
        if discretisation.fineness is not None:
            discretisation.fineness.assign(FINER)
            found[Part.STABILISATION] = (measure(False) - base) / (1 - FINER)
            discretisation.fineness.assign(1)
        if self._touching:
            self._swap_liftings()
            found[Part.SUPPORT] = SPILL * (base - measure(False))
            self._swap_liftings()
        if self.discretisation.geometry.degree > 1:
            with self._cruder_boundary():
                found[Part.GEOMETRY] = CRUDER * (base - measure(False))
        return found

    @cached_property
    def _touching(self) -> list[tuple[fd.Function, fd.Function]]:
        return [
            (lifting, lifting.wider) for lifting in self.discretisation.forms.liftings() if lifting.wider is not None
        ]

    def _swap_liftings(self) -> None:
        for own, other in (
            pair for lifting, wider in self._touching for pair in zip(lifting.dat, wider.dat, strict=True)
        ):
            own.data_with_halos[...], other.data_with_halos[...] = (
                other.data_with_halos.copy(),
                own.data_with_halos.copy(),
            )

    @cached_property
    def _shape(self) -> tuple[Array, Array, Array]:
        space = self.discretisation.geometry.mesh.coordinates.function_space()
        element = space.ufl_element().sub_elements[0]
        matrix = detail_matrix(element, element.reconstruct(degree=element.degree() - 1))
        return matrix, space.cell_node_map().values_with_halo, shaping_nodes(space, self.markers)

    @contextmanager
    def _cruder_boundary(self) -> Iterator[None]:
        """The curved boundary and interfaces are one degree lower."""
        (matrix, cells, nodes), coordinates = self._shape, self.discretisation.geometry.mesh.coordinates
        values = coordinates.dat.data_with_halos
        saved, detail = values.copy(), np.zeros_like(values)
        detail[cells] = np.einsum("ij,cj...->ci...", matrix, values[cells])
        values[nodes] -= detail[nodes]
        try:
            yield
        finally:
            coordinates.dat.data_wo_with_halos[...] = saved

"""The true values of data that the user puts into Functions.

Such a Function is only an interpolant of its data, whether it came from a formula, a raster or a NumPy routine. The
data themselves are its limit under refinement. So the user's methods are called on a mesh of tiny, separate cells,
one at each point of interest.
"""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.arrays import cell_count, cell_nodes, overwrite, read
from mlsc_firedrake.backend.elements import NODAL, reference_element, tabulated
from mlsc_firedrake.backend.types import Mesh, Space
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import after_user_code
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder
from mlsc_firedrake.forms.forms import Forms

TINY_SIZE = 1e-7  # of a tiny cell, relative to the cell that it lies in
CELL_COUNTS = (64, 512, 2048, 8192, 32_768)  # of the probe meshes, on each rank
DEGREE = 2  # of u there: the lowest at which every pair of spaces exists


class Probe:
    """Probes the cells of meshes like ``first``. Its calls are collective."""

    def __init__(self, builder: FormBuilder, first: Mesh) -> None:
        self.builder = builder
        self.first = first
        self.comm = first.comm
        self._templates: dict[tuple[int, bool], Mesh] = {}
        self._spare_cell: Array  # a tiny cell inside the domain

    def __call__(self, points: Array, corners: Array, xi: Array, y: Array, *, contrary: bool = False) -> list[Array]:
        """Evaluate the forms' Functions at ``points`` (cells, count, coordinates), which lie at ``xi`` in their cells.

        A ``contrary`` probe differs in all that must not matter: its cells' size, their order and their markers.
        """
        cells, count = points.shape[:2]
        order = np.arange(cells * count)
        size = TINY_SIZE
        if contrary:
            order = order[::-1]
            size *= 7
        most = max(self.comm.allgather(len(order)))
        template = self._template(next((n for n in CELL_COUNTS if 2 * n >= most), CELL_COUNTS[-1]), marked=contrary)
        batch = cell_count(template)
        rounds = max(1, *self.comm.allgather(math.ceil(len(order) / batch)))
        batches = []
        for start in range(0, batch * rounds, batch):
            cell, point = np.divmod(np.resize(order[start : start + batch], batch), count)
            if cells:
                centres = points[cell, point, None]
                tiny = centres + size * (corners[cell] - centres)
            else:  # this rank has nothing to ask, but must take part
                tiny = np.tile(self._spare_cell, (batch, 1, 1))
            functions = self._forms(template, tiny, y).functions()
            batches.append([_evaluate(function, xi, point) for function in functions])
        by_function = [np.concatenate(pieces)[order] for pieces in zip(*batches, strict=True)]
        return [values.reshape(cells, count, *values.shape[1:]) for values in by_function]

    def forms_near(self, corners: Array, y: Array) -> Forms:
        """Build the forms on tiny copies of some cells. This comes before any other call."""
        template = self._template(CELL_COUNTS[0], marked=False)
        some = np.vstack(self.comm.allgather(corners[: CELL_COUNTS[0]]))
        some = np.resize(some, (cell_count(template), *corners.shape[1:]))
        tiny = some.mean(axis=1, keepdims=True) * (1 - TINY_SIZE) + TINY_SIZE * some
        self._spare_cell = tiny[0]
        return self._forms(template, tiny, y)

    def _forms(self, template: Mesh, tiny: Array, y: Array) -> Forms:
        """Build the forms on a new mesh each time, since the user may keep data for the meshes that have come by."""
        space = template.coordinates.function_space()
        position = fd.Function(space)
        overwrite(position).reshape(-1, tiny.shape[-1])[cell_nodes(space)] = tiny
        mesh = fd.Mesh(position)
        mesh.mlsc_probe = True
        failure = ""
        token = after_user_code.set(lambda: None)
        try:
            forms = self.builder.forms(mesh, DEGREE, y)
        except InputError as error:
            failure = str(error)
        finally:
            after_user_code.reset(token)
        failure = max(self.comm.allgather(failure))
        if failure:
            raise InputError(failure)
        return forms

    def _template(self, cells: int, *, marked: bool) -> Mesh:
        key = cells, marked
        if key not in self._templates:
            self._templates[key] = dmplex.separate_cells(self.first, cells * self.comm.size, marked)
        return self._templates[key]


def space_of_shape(mesh: Mesh, element: fd.FiniteElement, shape: tuple[int, ...]) -> Space:
    if shape:
        return fd.TensorFunctionSpace(mesh, element, shape=shape)
    return fd.FunctionSpace(mesh, element)


def _mesh_of(function: fd.Function) -> Mesh:
    return function.subfunctions[0].function_space().mesh()


def _evaluate(function: fd.Function, xi: Array, point: Array) -> Array:
    """Return the value in each cell at the reference point ``xi[point]``, with shape (cells, *value shape)."""
    family = function.ufl_element().family()
    shape = function.ufl_shape
    has_point_values = len(function.subfunctions) == 1 and read(function).shape[1:] == shape
    if not (has_point_values and family in (*NODAL, "Quadrature")):
        mesh = _mesh_of(function)
        linear = fd.FunctionSpace(mesh, "DG", 1).ufl_element()
        function = fd.Function(space_of_shape(mesh, linear, shape)).interpolate(function)
    values = read(function, halos=True)[cell_nodes(function.function_space())]
    if family == "Quadrature":
        return values.mean(axis=1)
    basis = tabulated(function.ufl_element(), xi)[point]
    return np.einsum("cn,cn...->c...", basis, values)


def centre_values(function: fd.Function) -> Array:
    """Return the value at the middle of each owned cell."""
    mesh = _mesh_of(function)
    vertices = reference_element(mesh.coordinates.ufl_element()).get_reference_element().get_vertices()
    middle = np.mean(vertices, axis=0, keepdims=True)
    return _evaluate(function, middle, np.zeros(cell_count(mesh), dtype=int))

"""The true values of data that the user puts into Functions.

Such a Function is only an interpolant of its data, whether it came from a formula, a raster or a NumPy routine. The
data themselves are its limit under refinement. So the user's methods are called on a mesh of tiny, separate cells,
one at each point of interest.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.elements import NODAL, reference_element, tabulated
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import after_user_code
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import FormBuilder, Forms

SIZE = 1e-7  # of a tiny cell, relative to the cell that it lies in
CELLS = (64, 512, 2048, 8192, 32_768)  # of the probe meshes, on each rank
DEGREE = 2  # of u there: the lowest at which every pair of spaces exists


class Probe:
    """For the cells of meshes like ``first``. Its calls are collective."""

    def __init__(self, builder: FormBuilder, first: Mesh) -> None:
        self.builder, self.first, self.comm = builder, first, first.comm
        self._meshes: dict[tuple[int, bool], Mesh] = {}
        self._spare: Array  # a tiny cell inside the domain

    def __call__(self, points: Array, corners: Array, xi: Array, contrary: bool = False) -> list[Array]:
        """Each of the forms' Functions at ``points`` (cells, count, coordinates), which lie at ``xi`` in their cells.

        A ``contrary`` probe differs in all that must not matter: its cells' size, their order and their markers.
        """
        (cells, count), size = points.shape[:2], SIZE * (7 if contrary else 1)
        todo = np.arange(cells * count)[:: -1 if contrary else 1]
        most = max(self.comm.allgather(len(todo)))
        template = self._template(next((n for n in CELLS if 2 * n >= most), CELLS[-1]), contrary)
        held, parts = template.cell_set.size, []
        for start in range(0, held * max(1, *self.comm.allgather(-(-len(todo) // held))), held):
            cell, point = np.divmod(np.resize(todo[start : start + held], held), count)
            if not cells:  # this rank has nothing to ask, but must take part
                tiny = np.broadcast_to(self._spare, (held, *self._spare.shape))
            else:
                tiny = points[cell, point, None] + size * (corners[cell] - points[cell, point, None])
            parts.append([_read(f, xi, point) for f in self.forms(template, tiny).functions()])
        found = [np.concatenate(pieces)[: len(todo)][todo] for pieces in zip(*parts, strict=True)]
        return [values.reshape(cells, count, *values.shape[1:]) for values in found]

    def forms(self, template: Mesh, tiny: Array) -> Forms:
        """On a new mesh each time, since the user may keep data for the meshes that have come by."""
        position = fd.Function(template.coordinates.function_space())
        position.dat.data_wo.reshape(-1, tiny.shape[-1])[position.cell_node_map().values] = tiny
        mesh = fd.Mesh(position)
        mesh.mlsc_probe = True
        token, forms, failure = after_user_code.set(lambda: None), None, ""
        try:
            forms = self.builder.forms(mesh, DEGREE)
        except InputError as error:
            failure = str(error)
        finally:
            after_user_code.reset(token)
        if failure := max(self.comm.allgather(failure)):
            raise InputError(failure)
        assert forms is not None
        return forms

    def forms_near(self, corners: Array) -> Forms:
        """On tiny copies of some cells. This comes before any other call."""
        template = self._template(CELLS[0], False)
        some = np.resize(
            np.vstack(self.comm.allgather(corners[: CELLS[0]])), (template.cell_set.size, *corners.shape[1:])
        )
        tiny = some.mean(axis=1, keepdims=True) * (1 - SIZE) + SIZE * some
        self._spare = tiny[0]
        return self.forms(template, tiny)

    def _template(self, cells: int, marked: bool) -> Mesh:
        if (cells, marked) not in self._meshes:
            self._meshes[cells, marked] = dmplex.separate_cells(self.first, cells * self.comm.size, marked)
        return self._meshes[cells, marked]


def _read(function: fd.Function, xi: Array, point: Array) -> Array:
    """Shape (cells, *value shape): its value in each cell, at the reference point of that number."""
    element, shape = function.ufl_element(), function.ufl_shape
    is_plain = len(function.subfunctions) == 1 and function.dat.data_ro.shape[1:] == shape
    if not (is_plain and element.family() in (*NODAL, "Quadrature")):
        mesh = function.subfunctions[0].function_space().mesh()
        space = fd.TensorFunctionSpace(mesh, "DG", 1, shape=shape) if shape else fd.FunctionSpace(mesh, "DG", 1)
        function = fd.Function(space).interpolate(function)
    values = function.dat.data_ro_with_halos[function.cell_node_map().values]
    if element.family() == "Quadrature":
        return values.mean(axis=1)
    return np.einsum("cn,cn...->c...", tabulated(function.ufl_element(), xi)[point], values)


def centre_values(function: fd.Function) -> Array:
    """At the middle of each owned cell."""
    mesh = function.subfunctions[0].function_space().mesh()
    middle = np.mean(reference_element(mesh.coordinates.ufl_element()).get_reference_element().get_vertices(), axis=0)
    return _read(function, middle[None], np.zeros(mesh.cell_set.size, dtype=int))

"""Every use of Firedrake's private or undocumented names. Check this file first after an upgrade."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import ParloopBuilder, get_assembler
from firedrake.cython import dmcommon, mgimpl
from firedrake.mesh import plex_from_cell_list
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop
from tsfc.ufl_utils import extract_firedrake_constants

from ..sample import Array

CELL_LABEL, FACET_LABEL = dmcommon.CELL_SETS_LABEL, dmcommon.FACE_SETS_LABEL


@dataclass(frozen=True)
class Kernel:
    """One compiled integral of a form, tied to no mesh. It names its data by their places in a list of inputs."""

    compiled: Any
    subdomain: Any
    subdomains: Any  # all that the form mentions, which "otherwise" leaves out
    functions: list[tuple[int, int]]  # the place, and the part of a mixed space
    constants: list[int]

    @property
    def parts(self) -> tuple[int, ...]:
        """For each argument of the form, its part of a mixed space."""
        return tuple(part or 0 for part in self.compiled.indices)

    @property
    def entities(self) -> str:
        return self.compiled.kinfo.integral_type

    def loop(self, outline: Any, inputs: Sequence[Any], output: Any) -> Any:
        """The PyOP2 loop on the mesh of the form ``outline``, which may be any form at all."""
        builder = ParloopBuilder(outline, (), self.compiled, self.subdomain, self.subdomains, diagonal=False)
        builder._active_coefficients = (inputs[place].subfunctions[part] for place, part in self.functions)
        builder._constants = (inputs[place] for place in self.constants)
        bound = map(builder._as_parloop_arg, self.compiled.kinfo.arguments[1:])
        read = [a.data(op2.READ, a.map_) if getattr(a, "map_", None) else a.data(op2.READ) for a in bound]
        return op2.ParLoop(self.compiled.kinfo.kernel, builder._iterset, output, *read)


def form_inputs(form: Any) -> list[Any]:
    """Its Functions and Constants, in the order in which its signature counts them."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def compile_kernels(form: Any, inputs: Sequence[Any]) -> list[Kernel] | None:
    """None if the form is more than integrals of ``inputs`` over a mesh's own cells and facets."""
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        return None
    if form.empty():
        return []
    place = {id(thing): i for i, thing in reversed(list(enumerate(inputs)))}
    if any(i.subdomain_data() is not None for i in form.integrals()) or {*map(id, form_inputs(form))} - {*place}:
        return None
    functions, constants = form.coefficients(), extract_firedrake_constants(form)
    assembler = get_assembler(form, is_base_form_preprocessed=True, mat_type="aij")
    return [
        Kernel(
            compiled,
            subdomain,
            assembler.all_integer_subdomain_ids[compiled.indices][compiled.kinfo.domain_number],
            [(place[id(functions[i])], part) for i, parts in compiled.kinfo.coefficient_numbers for part in parts],
            [place[id(constants[i])] for i in compiled.kinfo.constant_numbers],
        )
        for compiled, subdomain in assembler.local_kernels
    ]


def general_assembler(form: Any) -> Callable[[], Any]:
    """For any form that Firedrake can assemble."""
    return get_assembler(form).assemble


def runner(loops: Sequence[Any], outputs: Sequence[Any]) -> Callable[[], list[Array]]:
    """A function that zeroes the PyOP2 data ``outputs``, runs the loops that add to them, and returns their arrays."""
    serial = outputs[0].comm.size == 1 if outputs else True
    arrays, steps = [output._data for output in outputs], [_direct(loops)] if serial else loops
    # A loop sums into a number of its own, and leaves it to the bookkeeping to add that to the output.
    sums = [(own._data, a.data._data) for loop in loops if serial for own, a in loop.reduced_globals.items()]

    def run() -> list[Array]:
        for array in (*arrays, *(own for own, _ in sums)):
            array[...] = 0
        for step in steps:
            step()
        for own, total in sums:
            total += own
        return arrays

    return run


def _direct(loops: Sequence[Any]) -> Callable[[], None]:
    """Calls compiled loops directly. On one rank there are no halos to keep, and on a small mesh their
    bookkeeping costs several times the loop. The closure keeps the loops, which own the arrays, alive."""
    calls = [
        (compile_global_kernel(loop.global_kernel, loop.comm), (0, loop.iterset.size, *loop.arglist), loop)
        for loop in loops
    ]

    def run() -> None:
        for function, arguments, _ in calls:
            function(*arguments)

    return run


def interpolator(expression: Any, target: Any) -> Callable[[], Any]:
    """A function that interpolates ``expression`` into the Function ``target``, with no symbolic work."""
    run = fd.get_interpolator(fd.interpolate(expression, target.function_space()))._get_callable(tensor=target)
    loops = inspect.getclosurevars(run).nonlocals.get("loops", [None])
    return _direct(loops) if target.comm.size == 1 and all(isinstance(loop, Parloop) for loop in loops) else run


def plex_from_arrays(cells: Array, vertices: Array, comm: Any) -> Any:
    """A DMPlex whose first points are the cells in order, followed by the vertices in order."""
    return plex_from_cell_list(cells.shape[1] - 1, cells, vertices, comm)


def plex_points(mesh: Any) -> Array:
    """For each local cell, the DMPlex points of its vertices, edges, faces and itself, in reference order."""
    return mesh.cell_closure


def parent_cells(coarse: Any, fine: Any) -> Array:
    """For each owned cell of a mesh made by ``refine_marked_elements``, its cell of the mesh before."""
    _, parents = mgimpl.coarse_to_fine_cells(coarse, fine, fine._adaptive_fine_to_coarse_points)
    return parents[: fine.cell_set.size, 0]


def forget_parent(mesh: Any) -> None:
    """Let the meshes that this one was refined from be freed."""
    mesh._adaptive_parent = None


def copy_coordinates_to_plex(mesh: Any) -> None:
    """Firedrake refines the DMPlex's coordinates, which miss any change made to ``mesh.coordinates``."""
    plex, corners = mesh.topology_dm, mesh.ufl_cell().num_vertices
    vertices = plex_points(mesh)[:, :corners] - plex.getDepthStratum(0)[0]
    local = plex.getCoordinatesLocal()
    values = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    local.array.reshape(-1, mesh.geometric_dimension)[vertices] = values[
        mesh.coordinates.cell_node_map().values_with_halo
    ]
    plex.setCoordinatesLocal(local)


def boundary_value(bc: Any) -> Any:
    """The data of a ``DirichletBC`` as the user wrote them, as a UFL expression."""
    value = bc._original_arg
    return ufl.as_tensor(value) if isinstance(value, (list, tuple, np.ndarray)) else ufl.as_ufl(value)


def boundary_data(bc: Any) -> Callable[[], Array | float]:
    """A function that gives a ``DirichletBC``'s present values, at all nodes of its space or as one number."""
    value, update = bc._function_arg, getattr(bc, "_function_arg_update", lambda: None)
    if not isinstance(value, fd.Function):
        return lambda: 0.0 if isinstance(value, ufl.classes.Zero) else float(value)
    if isinstance(update, partial):  # an interpolation, which Firedrake would set up anew at every use
        update = bc._function_arg_update = interpolator(boundary_value(bc), value)

    def data() -> Array:
        update()
        return value.dat.data_ro_with_halos

    return data


def boundary_part(bc: Any) -> tuple[int, ...]:
    """The subspace and component numbers of a ``DirichletBC``."""
    return bc._indices

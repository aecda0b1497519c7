"""Every use of Firedrake's private or undocumented names. Check this file first after an upgrade."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import ParloopBuilder, get_assembler
from firedrake.cython import dmcommon, mgimpl
from firedrake.mesh import plex_from_cell_list
from pyop2 import op2
from pyop2.global_kernel import compile_global_kernel
from pyop2.parloop import Parloop

from ..sample import Array

CELL_LABEL, FACET_LABEL = dmcommon.CELL_SETS_LABEL, dmcommon.FACE_SETS_LABEL


def assembler(form: Any, kernels: dict[Any, Any], name: Any) -> Callable[[], Any]:
    """A function that assembles a 0- or 1-form into the same tensor each time, with no symbolic work after the first.

    ``kernels`` remembers compiled forms by ``name``, which spares the same form on another mesh its
    expansion and its signature: on a small mesh, those cost more than the solve.
    """
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        return get_assembler(form).assemble
    kept, rank = _compiled(form, kernels, name), len(form.arguments())
    tensor: Any = kept.allocate()
    if form.ufl_domains()[0].comm.size > 1:
        return lambda: kept.assemble(tensor=tensor if rank else None)
    loops = kept.parloops(tensor)
    run, outputs = _direct(loops), list(tensor.dat) if rank else [loop.arguments[0].data for loop in loops]

    def assemble() -> Any:
        for output in outputs:
            output._data[...] = 0
        run()
        return tensor if rank else sum(output._data[0] for output in outputs)

    return assemble


def _compiled(form: Any, kernels: dict[Any, Any], name: Any, **options: Any) -> Any:
    kept = get_assembler(form, is_base_form_preprocessed=True, **options)
    if name not in kernels:
        kernels[name] = kept.local_kernels
    kept.local_kernels = kernels[name]
    return kept


class ElementMatrices(NamedTuple):
    """Of one block of a mixed space, over cells or facets: the part of the space and its nodes for each side."""

    values: Array  # shape (entities, rows, columns)
    rows: tuple[int, Array]
    columns: tuple[int, Array]


def element_matrices(form: Any, kernels: dict[Any, Any]) -> tuple[Callable[[], None], list[ElementMatrices]]:
    """A function that computes a 2-form's element matrices, and the arrays that it writes them to."""
    kept = _compiled(form, kernels, "jacobian", mat_type="aij")
    loops, outputs, blocks = [], {}, []
    for kernel, subdomain in kept.local_kernels:
        subdomains = kept.all_integer_subdomain_ids[kernel.indices][kernel.kinfo.domain_number]
        builder = ParloopBuilder(form, (), kernel, subdomain, subdomains, diagonal=False)
        key = kernel.indices, kernel.kinfo.integral_type
        if key not in outputs:
            spaces = builder._indexed_function_spaces
            maps = [builder._get_map(space) for space in spaces]
            shape = tuple(nodes.arity * space.block_size for nodes, space in zip(maps, spaces, strict=True))
            outputs[key] = op2.Dat(maps[0].iterset ** shape, dtype=float)
            sides = ((part or 0, nodes.values) for part, nodes in zip(kernel.indices, maps, strict=True))
            blocks.append(ElementMatrices(outputs[key]._data[: maps[0].iterset.size].reshape(-1, *shape), *sides))
        inputs = [builder._as_parloop_arg(argument) for argument in kernel.kinfo.arguments[1:]]
        read = [i.data(op2.READ, i.map_) if getattr(i, "map_", None) else i.data(op2.READ) for i in inputs]
        loops.append(op2.ParLoop(kernel.kinfo.kernel, builder._iterset, outputs[key](op2.INC), *read))
    runs = [_direct(loops)] if form.ufl_domains()[0].comm.size == 1 else loops

    def fill() -> None:
        for block in blocks:
            block.values[...] = 0
        for run in runs:
            run()

    return fill, blocks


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


def boundary_part(bc: Any) -> tuple[int, ...]:
    """The subspace and component numbers of a ``DirichletBC``."""
    return bc._indices

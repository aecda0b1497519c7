"""Every use of Firedrake's private or undocumented names. Check this file first after an upgrade.

Another release must be able to import it, and to do what the plain road asks of it.
"""

from __future__ import annotations

import inspect
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike
from petsctools import get_external_packages

from mlsc_firedrake.numerics import Array
from mlsc_firedrake.version import other_firedrake

from .kinds import Comm, Datum, Expr, Mesh, Space, Vector

if IS_SUPPORTED := not other_firedrake():
    from firedrake.assemble import ParloopBuilder, get_assembler
    from firedrake.cython import mgimpl
    from pyop2 import compilation, op2
    from pyop2.global_kernel import compile_global_kernel
    from pyop2.parloop import Parloop
    from tsfc.ufl_utils import extract_firedrake_constants

CELL_LABEL, FACET_LABEL = "Cell Sets", "Face Sets"
_meshes = sys.modules["firedrake.mesh"]
EVERYWHERE = 1_000_000_007  # a marker that no user has
_compilers: dict[str, Any] = {}


@dataclass(frozen=True)
class Kernel:
    """One compiled integral of a form, tied to no mesh. It names its data by their places in a list of inputs."""

    compiled: Any
    subdomain: Any
    subdomains: Any  # all that the form mentions, which "otherwise" leaves out
    functions: list[tuple[int, int]]  # the place, and the part of a mixed space
    constants: list[int]
    narrow: int | None  # the place of a Function whose few cells are all that count

    @property
    def parts(self) -> tuple[int, ...]:
        """For each argument of the form, its part of a mixed space."""
        return tuple(part or 0 for part in self.compiled.indices)

    @property
    def entities(self) -> str:
        return self.compiled.kinfo.integral_type

    def loop(self, outline: ufl.Form, inputs: Sequence[Datum], output: Any) -> Parloop:
        """The PyOP2 loop on the mesh of the form ``outline``, which may be any form at all."""
        builder = ParloopBuilder(outline, (), self.compiled, self.subdomain, self.subdomains, diagonal=False)
        builder._active_coefficients = (inputs[place].subfunctions[part] for place, part in self.functions)
        builder._constants = (inputs[place] for place in self.constants)
        bound = map(builder._as_parloop_arg, self.compiled.kinfo.arguments[1:])
        read = [a.data(op2.READ, a.map_) if getattr(a, "map_", None) else a.data(op2.READ) for a in bound]
        cells = builder._iterset if self.narrow is None else op2.Subset(builder._iterset, inputs[self.narrow].support)
        return op2.ParLoop(self.compiled.kinfo.kernel, cells, output, *read)


def form_inputs(form: ufl.Form) -> list[Datum]:
    """Its Functions and Constants, in the order in which its signature counts them."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def compile_kernels(form: ufl.BaseForm, inputs: Sequence[Datum]) -> list[Kernel] | None:
    """None if the form is more than integrals of ``inputs`` over a mesh's own cells and facets."""
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        return None
    if form.empty():
        return []
    place = {id(thing): i for i, thing in reversed(list(enumerate(inputs)))}
    if any(i.subdomain_data() is not None for i in form.integrals()) or {*map(id, form_inputs(form))} - {*place}:
        return None
    if not (narrow := [f for f in form.coefficients() if getattr(f, "support", None) is not None]):
        return _kernels(form, place, None)
    parts: dict[int | None, list[ufl.Integral]] = {}
    for integral in ufl.algorithms.expand_derivatives(form).integrals():
        held = ufl.algorithms.extract_coefficients(integral.integrand())
        parts.setdefault(next((place[id(f)] for f in narrow if f in held), None), []).append(integral)
    return [kernel for own, integrals in parts.items() for kernel in _kernels(ufl.Form(integrals), place, own)]


def _kernels(form: ufl.Form, place: dict[int, int], narrow: int | None) -> list[Kernel]:
    functions, constants = form.coefficients(), extract_firedrake_constants(form)
    assembler = get_assembler(form, is_base_form_preprocessed=True, mat_type="aij")
    return [
        Kernel(
            compiled,
            subdomain,
            assembler.all_integer_subdomain_ids[compiled.indices][compiled.kinfo.domain_number],
            [(place[id(functions[i])], part) for i, parts in compiled.kinfo.coefficient_numbers for part in parts],
            [place[id(constants[i])] for i in compiled.kinfo.constant_numbers],
            narrow,
        )
        for compiled, subdomain in assembler.local_kernels
    ]


def general_assembler(form: ufl.BaseForm) -> Callable[[], Any]:
    """For any form that Firedrake can assemble."""
    return get_assembler(form).assemble


def empty_matrix(form: ufl.Form) -> fd.Matrix:
    return get_assembler(form, mat_type="aij").allocate()


def array_of(dat: op2.Dat) -> Array:
    """Its own, which stays writable."""
    return dat._data


def entries_of(vector: Vector) -> tuple[Array, Callable[[], None]] | None:
    """Its own flat array, and what to call after a change; None if it has several parts or ranks.

    They are kept on the vector: on a small mesh, asking Firedrake for them costs more than a kernel.
    """
    try:
        return vars(vector)["_mlsc_entries"]
    except KeyError:
        dat = vector.dat
        is_simple = IS_SUPPORTED and type(dat) is op2.Dat and dat.comm.size == 1
        vars(vector)["_mlsc_entries"] = (array_of(dat).reshape(-1), dat.increment_dat_version) if is_simple else None
        return entries_of(vector)


def runner(loops: Sequence[Parloop], outputs: Sequence[op2.Dat]) -> Callable[[], list[Array]]:
    """A function that zeroes the PyOP2 data ``outputs``, runs the loops that add to them, and returns their arrays."""
    serial = outputs[0].comm.size == 1 if outputs else True
    arrays, steps = [output._data for output in outputs], [_direct(loops)] if serial else loops
    # A loop sums into a number of its own, and leaves it to the bookkeeping to add that to the output.
    sums = [(own._data, a.data._data) for loop in loops if serial for own, a in loop.reduced_globals.items()]
    zeroed = [*arrays, *(own for own, _ in sums)]

    def run() -> list[Array]:
        for array in zeroed:
            array.fill(0)
        for step in steps:
            step()
        for own, total in sums:
            total += own
        return arrays

    return run


def _direct(loops: Sequence[Parloop]) -> Callable[[], None]:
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


def interpolator(expression: Expr, target: fd.Function) -> Callable[[], object]:
    """A function that interpolates ``expression`` into the Function ``target``, with no symbolic work."""
    run = fd.get_interpolator(fd.interpolate(expression, target.function_space()))._get_callable(tensor=target)
    loops = inspect.getclosurevars(run).nonlocals.get("loops", [None])
    return _direct(loops) if target.comm.size == 1 and all(isinstance(loop, Parloop) for loop in loops) else run


def plex_from_arrays(dimension: int, cells: Array, vertices: Array, comm: Comm) -> PETSc.DMPlex:
    """A DMPlex whose first points are the cells in order, followed by the vertices in order."""
    return _meshes.plex_from_cell_list(dimension, cells, vertices, comm)


def separate_cells(like: Mesh, count: int, marked: bool) -> Mesh:
    """Cells that share no vertex, spread evenly over the ranks. If ``marked``, all bear all markers of ``like``."""
    dimension, corners = like.topological_dimension, like.ufl_cell().num_vertices
    vertices = np.random.default_rng(0).random((count * corners, like.geometric_dimension))
    plex = _meshes.plex_from_cell_list(dimension, np.arange(count * corners).reshape(count, -1), vertices, like.comm)
    for height, name in enumerate((CELL_LABEL, FACET_LABEL) if marked else ()):
        for marker in sorted(set(like.comm.allreduce(list(strata(like, name))))):
            label(plex, name, marker, np.arange(*plex.getHeightStratum(height)))
    spread = {"partitioner_type": "simple", "overlap_type": (fd.DistributedMeshOverlapType.NONE, 0)}
    return fd.Mesh(plex, dim=vertices.shape[1], reorder=False, distribution_parameters=spread, comm=like.comm)


def label(plex: PETSc.DMPlex, name: str, marker: int, points: ArrayLike) -> None:
    plex.createLabel(name)
    members = PETSc.IS().createGeneral(np.sort(points).astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    plex.getLabel(name).setStratumIS(marker, members)


def strata(mesh: Mesh, name: str) -> dict[int, Array]:
    """This rank's DMPlex points of each marker under that label."""
    plex = mesh.topology_dm
    markers = sorted(plex.getLabelIdIS(name).indices.tolist()) if plex.hasLabel(name) else []
    return {marker: plex.getStratumIS(name, marker).indices for marker in markers if plex.getStratumSize(name, marker)}


def markers(mesh: Mesh) -> Iterator[Any]:
    """All that there is to know of them, for a digest."""
    yield plex_points(mesh)
    for name in (CELL_LABEL, FACET_LABEL):
        for marker, points in strata(mesh, name).items():
            yield from (name, marker, points)


def overlapping(mesh: Mesh) -> set[str]:
    """The types of integral over entities of which some bear two markers."""
    plex, found = mesh.topology_dm, set()
    for name in (CELL_LABEL, FACET_LABEL):
        marked = [points for marker, points in strata(mesh, name).items() if marker != EVERYWHERE]
        points, counts = np.unique(np.concatenate([np.zeros(0, dtype=int), *marked]), return_counts=True)
        if name == CELL_LABEL and np.any(counts > 1):
            found.add("cell")
        elif np.any(counts > 1):
            outer = np.isin(points[counts > 1], _outer_facets(plex))
            found |= {"exterior_facet" if is_outer else "interior_facet" for is_outer in np.unique(outer)}
    return set().union(*mesh.comm.allgather(found))


def mark_everywhere(mesh: Mesh) -> None:
    """Give all cells and all facets of the boundary the marker ``EVERYWHERE``."""
    plex = mesh.topology_dm
    label(plex, CELL_LABEL, EVERYWHERE, np.arange(*plex.getHeightStratum(0)))
    label(plex, FACET_LABEL, EVERYWHERE, _outer_facets(plex))
    vars(mesh.topology).pop("exterior_facets", None)  # which keeps a list of the markers


def _outer_facets(plex: PETSc.DMPlex) -> Array:
    return (
        plex.getStratumIS("exterior_facets", 1).indices
        if plex.getStratumSize("exterior_facets", 1)
        else np.zeros(0, dtype=int)
    )


def facet_count(mesh: Mesh, kind: str, marker: int) -> int:
    return int(mesh.measure_set(kind, marker).size)


@contextmanager
def reading_gmsh(reader: Callable[[str, Comm], PETSc.DMPlex | None]) -> Iterator[None]:
    """``Mesh("file.msh")`` asks this reader first."""
    with _replacing(_meshes, "_from_gmsh", lambda own: lambda name, comm: reader(name, comm) or own(name, comm)):
        yield


@contextmanager
def rewriting_boundary_values(rewrite: Callable[[Any], Any]) -> Iterator[None]:
    """A ``DirichletBC`` interpolates its value as it is made. So what Firedrake cannot compile must go before that."""

    def wrap(make: Callable[..., None]) -> Callable[..., None]:
        return lambda bc, V, g, *rest, **keywords: make(bc, V, rewrite(g), *rest, **keywords)

    with _replacing(fd.DirichletBC, "__init__", wrap):
        yield


@contextmanager
def shaping_meshes(shape: Callable[[Mesh], Mesh]) -> Iterator[None]:
    """Let ``Mesh(...)`` return what this makes of the straight mesh of a DMPlex."""
    with _replacing(_meshes, "make_mesh_from_mesh_topology", lambda make: lambda *a, **k: shape(make(*a, **k))):
        yield


@contextmanager
def _replacing(module: Any, name: str, wrap: Callable[[Any], Any]) -> Iterator[None]:
    """Nothing happens if another release has no such function."""
    with ExitStack() as stack:
        if own := getattr(module, name, None):
            setattr(module, name, wrap(own))
            stack.callback(setattr, module, name, own)
        yield


@contextmanager
def remembering_compiler() -> Iterator[None]:
    """PyOP2 runs the compiler twice to learn its name, even for a kernel from its cache. Once is enough on one rank."""

    def sniff(own: Callable[..., Any], exe: str, comm: Comm = fd.COMM_WORLD) -> Any:
        if comm.size == 1 and exe not in _compilers:
            _compilers[exe] = own(exe, comm)
        return _compilers[exe] if comm.size == 1 else own(exe, comm)

    with _replacing(compilation if IS_SUPPORTED else None, "sniff_compiler", lambda own: partial(sniff, own)):
        yield


def as_made(mesh: Mesh) -> Mesh:
    """The same cells with the coordinates that they were made with, whatever has been done to the mesh's own."""
    return _meshes.make_mesh_from_mesh_topology(mesh.topology, "as made")


def leave_hierarchy(mesh: Mesh) -> None:
    vars(mesh.topology).pop("__level_info__", None)
    for name in [name for name in mesh._shared_data_cache if name.startswith("hierarchy")]:
        del mesh._shared_data_cache[name]


def base_of(extruded: Mesh) -> Mesh:
    return extruded._base_mesh


def is_part_of(part: Mesh, mesh: Mesh) -> bool:
    """Is it that mesh, or a ``Submesh`` of it?"""
    return part is mesh or (part.topology is not mesh.topology and mesh.topology in part.topology.submesh_ancestors)


def holds_constants_alone(nullspace: Any) -> bool:
    return all(
        basis._constant for basis in getattr(nullspace, "_bases", [nullspace]) if isinstance(basis, fd.VectorSpaceBasis)
    )


def has_radius(mesh: Mesh) -> bool:
    """Firedrake's spheres and circles have."""
    return "_radius" in vars(mesh)


def orientations(mesh: Mesh) -> Array | None:
    """For each owned cell of a surface, whether ``init_cell_orientations`` has turned its normal over."""
    return mesh._cell_orientations.dat.data_ro.copy() if "_cell_orientations" in vars(mesh) else None


def reference_normals(mesh: Mesh) -> Array:
    """Of a straight surface's owned cells, before any is turned over; for a curve, its tangents."""
    corners = mesh.coordinates.dat.data_ro_with_halos[mesh.coordinates.cell_node_map().values]
    edges = corners[:, 1:] - corners[:, :1]
    return np.cross(edges[:, 0], edges[:, 1]) if mesh.topological_dimension == 2 else edges[:, 0]


def orient(mesh: Mesh, flipped: Array) -> None:
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0), dtype=np.int32)
    function.dat.data_wo[:] = flipped
    mesh._cell_orientations = function.topological


def ranks_of(thing: Any) -> int:
    """Of a mesh, Function or Dat; 0 while it is being made, or for anything else."""
    if isinstance(thing, (fd.Function, fd.MeshGeometry)):
        owner = vars(thing).get("topology") or vars(thing).get("_data")
    else:
        owner = thing if IS_SUPPORTED and isinstance(thing, op2.Dat) else None
    try:
        return int(owner.comm.size)
    except AttributeError:
        return 0


def restricted_to(space: Space) -> list[int | str]:
    """The markers that a ``RestrictedFunctionSpace`` leaves out."""
    return sorted(space.boundary_set, key=str)


def in_boundary_condition() -> bool:
    """Is the caller at work for a ``DirichletBC`` that is being made?"""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not fd.DirichletBC.function_arg.fset.__code__:
        frame = frame.f_back
    return frame is not None


def plex_points(mesh: Mesh) -> Array:
    """For each local cell, the DMPlex points of its vertices, edges, faces and itself, in reference order."""
    return mesh.cell_closure


def parent_cells(coarse: Mesh, fine: Mesh) -> Array:
    """For each owned cell of a mesh made by ``refine_marked_elements``, its cell of the mesh before."""
    _, parents = mgimpl.coarse_to_fine_cells(coarse, fine, fine._adaptive_fine_to_coarse_points)
    return parents[: fine.cell_set.size, 0]


def repartitioned(mesh: Mesh) -> Mesh:
    """A copy whose cells are spread evenly over the ranks."""
    plex = mesh.topology_dm.clone()
    for name in ("pyop2_core", "pyop2_owned", "pyop2_ghost"):
        plex.removeLabel(name)
    partitioner = plex.getPartitioner()
    partitioner.setType(next((name for name in ("parmetis", "ptscotch") if name in get_external_packages()), "simple"))
    plex.distribute(overlap=0)
    return fd.Mesh(plex, dim=mesh.geometric_dimension, distribution_parameters={"partition": False}, comm=mesh.comm)


def forget_parent(mesh: Mesh) -> None:
    """Let the meshes that this one was refined from be freed."""
    mesh._adaptive_parent = None


def copy_coordinates_to_plex(mesh: Mesh) -> None:
    """Firedrake refines the DMPlex's coordinates, which miss any change made to ``mesh.coordinates``."""
    plex, corners = mesh.topology_dm, mesh.ufl_cell().num_vertices
    vertices = plex_points(mesh)[:, :corners] - plex.getDepthStratum(0)[0]
    local = plex.getCoordinatesLocal()
    values = mesh.coordinates.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)
    local.array.reshape(-1, mesh.geometric_dimension)[vertices] = values[
        mesh.coordinates.cell_node_map().values_with_halo
    ]
    plex.setCoordinatesLocal(local)


def boundary_value(bc: fd.DirichletBC) -> Expr:
    """The data of a ``DirichletBC`` as the user wrote them, as a UFL expression."""
    value = bc._original_arg
    return ufl.as_tensor(value) if isinstance(value, (list, tuple, np.ndarray)) else ufl.as_ufl(value)


def boundary_data(bc: fd.DirichletBC) -> Callable[[], Array | float]:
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


def for_unknown(bc: Any, u: fd.Function) -> fd.DirichletBC | fd.EquationBC:
    """An ``EquationBC`` that was written for another Function of the same space, as one for u."""
    if isinstance(bc, fd.DirichletBC):
        return bc
    own = bc.extract_form("F") if isinstance(bc, fd.EquationBC) else bc
    form, inner = ufl.replace(own.f, {own.u: u}), [for_unknown(part, u) for part in own.bcs]
    return fd.EquationBC(form == 0, u, own.sub_domain, bcs=inner, V=own.function_space())


def keep_next_jacobian(solver: fd.NonlinearVariationalSolver) -> None:
    """It is assembled once more, and then kept with its preconditioner, as a ``LinearVariationalSolver`` can."""
    solver._problem._constant_jacobian, solver._ctx._jacobian_assembled = True, False


def boundary_part(bc: fd.DirichletBC) -> tuple[int, ...]:
    """The subspace and component numbers of a ``DirichletBC``."""
    return bc._indices

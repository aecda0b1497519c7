"""Compiled kernels, and the PyOP2 loops that run them.

Another release of Firedrake must be able to import this file, and to do what the plain solver asks of it.
"""

from __future__ import annotations

import inspect
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import NotAdaptable
from mlsc_firedrake.version import SUPPORTED, other_firedrake

from .types import Datum, Expr, Vector

IS_SUPPORTED = not other_firedrake()
if IS_SUPPORTED:
    from firedrake.assemble import ParloopBuilder, get_assembler
    from pyop2 import op2
    from pyop2.global_kernel import compile_global_kernel
    from pyop2.parloop import Parloop
    from tsfc.ufl_utils import extract_firedrake_constants


def require_supported_firedrake() -> None:
    """Refuse to use the private names of a release that they were not written for."""
    if not IS_SUPPORTED:
        raise NotAdaptable(
            f"Firedrake {other_firedrake()} is installed, and the adaptive solver needs {SUPPORTED}; "
            "activate that one, or let a checkout's scripts/setup build it"
        )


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
        """Return the PyOP2 loop on the mesh of the form ``outline``, which may be any form at all."""
        info = self.compiled.kinfo
        builder = ParloopBuilder(outline, (), self.compiled, self.subdomain, self.subdomains, diagonal=False)
        builder._active_coefficients = (inputs[place].subfunctions[part] for place, part in self.functions)
        builder._constants = (inputs[place] for place in self.constants)
        arguments = map(builder._as_parloop_arg, info.arguments[1:])
        read = [a.data(op2.READ, a.map_) if getattr(a, "map_", None) else a.data(op2.READ) for a in arguments]
        cells = builder._iterset
        if self.narrow is not None:
            cells = op2.Subset(cells, inputs[self.narrow].support)
        return op2.ParLoop(info.kernel, cells, output, *read)


def form_inputs(form: ufl.Form) -> list[Datum]:
    """List a form's Functions and Constants, in the order in which its signature counts them."""
    return [*form.coefficients(), *extract_firedrake_constants(form)]


def compile_kernels(form: ufl.BaseForm, inputs: Sequence[Datum]) -> list[Kernel] | None:
    """Compile a form, or return None if it is more than integrals of ``inputs`` over a mesh's cells and facets."""
    if not isinstance(form, ufl.Form) or form.base_form_operators():
        return None
    if form.empty():
        return []
    places = {id(datum): place for place, datum in reversed(list(enumerate(inputs)))}
    if any(integral.subdomain_data() is not None for integral in form.integrals()):
        return None
    if any(id(datum) not in places for datum in form_inputs(form)):
        return None
    narrow = [function for function in form.coefficients() if getattr(function, "support", None) is not None]
    if not narrow:
        return _kernels(form, places, None)
    by_support = defaultdict(list)
    for integral in ufl.algorithms.expand_derivatives(form).integrals():
        functions = ufl.algorithms.extract_coefficients(integral.integrand())
        place = next((places[id(function)] for function in narrow if function in functions), None)
        by_support[place].append(integral)
    return [kernel for place, part in by_support.items() for kernel in _kernels(ufl.Form(part), places, place)]


def _kernels(form: ufl.Form, places: dict[int, int], narrow: int | None) -> list[Kernel]:
    function_places = [places[id(function)] for function in form.coefficients()]
    constant_places = [places[id(constant)] for constant in extract_firedrake_constants(form)]
    assembler = get_assembler(form, is_base_form_preprocessed=True, mat_type="aij")
    kernels = []
    for compiled, subdomain in assembler.local_kernels:
        info = compiled.kinfo
        subdomains = assembler.all_integer_subdomain_ids[compiled.indices][info.domain_number]
        functions = [(function_places[i], part) for i, parts in info.coefficient_numbers for part in parts]
        constants = [constant_places[i] for i in info.constant_numbers]
        kernels.append(Kernel(compiled, subdomain, subdomains, functions, constants, narrow))
    return kernels


def general_assembler(form: ufl.BaseForm) -> Callable[[], Any]:
    """Return an assembler for any form that Firedrake can assemble."""
    return get_assembler(form).assemble


def empty_matrix(form: ufl.Form) -> fd.Matrix:
    return get_assembler(form, mat_type="aij").allocate()


def array_of(dat: op2.Dat) -> Array:
    """Return a Dat's own array, which stays writable."""
    return dat._data


def entries_of(vector: Vector) -> tuple[Array, Callable[[], None]] | None:
    """Return a vector's own flat array and what to call after a change, or None if it has several parts or ranks.

    They are kept on the vector: on a small mesh, asking Firedrake for them costs more than a kernel.
    """
    try:
        return vars(vector)["_mlsc_entries"]
    except KeyError:
        dat = vector.dat
        entries = None
        if IS_SUPPORTED and type(dat) is op2.Dat and dat.comm.size == 1:
            entries = array_of(dat).reshape(-1), dat.increment_dat_version
        vars(vector)["_mlsc_entries"] = entries
        return entries


def runner(loops: Sequence[Parloop], outputs: Sequence[op2.Dat]) -> Callable[[], list[Array]]:
    """Return a function that zeroes the ``outputs``, runs the loops that add to them, and returns their arrays."""
    arrays = list(map(array_of, outputs))
    steps: Sequence[Callable[[], None]] = loops
    sums = []
    if not outputs or outputs[0].comm.size == 1:
        steps = [_direct(loops)]
        # A loop sums into a number of its own, and leaves it to the bookkeeping to add that to the output.
        sums = [(part._data, whole.data._data) for loop in loops for part, whole in loop.reduced_globals.items()]
    zeroed = arrays + [part for part, _ in sums]

    def run() -> list[Array]:
        for array in zeroed:
            array.fill(0)
        for step in steps:
            step()
        for part, whole in sums:
            whole += part
        return arrays

    return run


def _direct(loops: Sequence[Parloop]) -> Callable[[], None]:
    """Return a function that calls the compiled loops directly.

    On one rank there are no halos to keep, and on a small mesh their bookkeeping costs several times the loop.
    The closure keeps the loops, which own the arrays, alive.
    """
    calls = []
    for loop in loops:
        function = compile_global_kernel(loop.global_kernel, loop.comm)
        calls.append((function, (0, loop.iterset.size, *loop.arglist), loop))

    def run() -> None:
        for function, arguments, _ in calls:
            function(*arguments)

    return run


def interpolator(expression: Expr, target: fd.Function) -> Callable[[], object]:
    """Return a function that interpolates ``expression`` into ``target``, with no symbolic work."""
    interpolation = fd.interpolate(expression, target.function_space())
    run = fd.get_interpolator(interpolation)._get_callable(tensor=target)
    loops = inspect.getclosurevars(run).nonlocals.get("loops", [None])
    if target.comm.size == 1 and all(isinstance(loop, Parloop) for loop in loops):
        return _direct(loops)
    return run


def ranks_of(thing: Any) -> int:
    """Count the ranks of a mesh, Function or Dat. It is 0 while that is being made, and for anything else."""
    if isinstance(thing, (fd.Function, fd.MeshGeometry)):
        thing = vars(thing).get("topology") or vars(thing).get("_data")
    elif not (IS_SUPPORTED and isinstance(thing, op2.Dat)):
        return 0
    try:
        return thing.comm.size
    except AttributeError:
        return 0

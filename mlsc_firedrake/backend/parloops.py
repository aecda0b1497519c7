"""Compiled kernels, and the PyOP2 loops that run them.

Another release of Firedrake must be able to import this file, and to do what the plain solver asks of it.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import ufl

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.version import other_firedrake

from .types import Datum, Expr, Vector

IS_SUPPORTED = not other_firedrake()
if IS_SUPPORTED:
    from firedrake.assemble import ParloopBuilder, get_assembler
    from pyop2 import op2
    from pyop2.global_kernel import compile_global_kernel
    from pyop2.parloop import Parloop
    from tsfc.ufl_utils import extract_firedrake_constants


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

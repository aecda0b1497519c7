"""What TSFC makes of a form before it hands over to loopy: a tree of loops, and the arguments that it reads."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from gem.impero_utils import ImperoC

from .patches import replacing
from .release import IS_SUPPORTED
from .types import Datum, Expr, Space

if IS_SUPPORTED:
    import tsfc
    from firedrake.formmanipulation import split_form
    from firedrake.tsfc_interface import _real_mangle
    from tsfc.kernel_interface import firedrake_loopy
    from tsfc.loopy import assign_dtypes

OTHERWISE = "otherwise"  # the subdomain of the entities that bear none of a form's markers
SOURCES = {  # of the values of each class of TSFC's arguments
    "CoordinatesKernelArg": "coordinates",
    "CellSizesKernelArg": "cell sizes",
    "CoefficientKernelArg": "function",
    "ConstantKernelArg": "constant",
    "CellOrientationsKernelArg": "cell orientations",
    "ExteriorFacetKernelArg": "facet numbers",
    "InteriorFacetKernelArg": "facet numbers",
    "OrientationsExteriorFacetKernelArg": "facet orientations",
    "OrientationsInteriorFacetKernelArg": "facet orientations",
}
INTEGER_SOURCES = ("cell orientations", "facet numbers", "facet orientations")


class UnknownForm(Exception):
    """A form that only Firedrake's own assembly can take."""


class Argument(NamedTuple):
    """An array that a kernel reads: ``size`` numbers for each entity, of which each node holds a ``block``."""

    name: str
    source: str
    size: int
    block: int = 1
    place: int = 0  # of a Function or a Constant, among the form's inputs
    part: int = 0  # of a mixed space


class Signature(NamedTuple):
    """All that the caller of a kernel must know."""

    entities: str  # "cell", "exterior_facet" or "interior_facet"
    subdomains: list[int | str]
    parts: list[int]  # for each argument of the form, its part of a mixed space
    output: Argument
    arguments: list[Argument]


@dataclass(frozen=True)
class LoopTree:
    """One integral of a form, or an interpolation. The latter overwrites its output, and the former adds to it."""

    loops: ImperoC
    signature: Signature
    overwrites: bool = False

    def types(self) -> dict[Any, np.dtype]:
        """Return the type of each temporary."""
        return dict(assign_dtypes(self.loops.temporaries, np.dtype(float)))


def form_inputs(form: ufl.Form) -> list[Datum]:
    """List a form's Functions and Constants, in the order in which its signature counts them."""
    constants = ufl.algorithms.extract_type(form, fd.Constant)
    return [*form.coefficients(), *sorted(constants, key=fd.Constant.count)]


def compiler_options() -> dict[str, Any]:
    return dict(fd.parameters["form_compiler"])


def output_block(spaces: list[Space], parts: list[int]) -> int:
    """Count the entries of an element tensor that lie side by side in the global one too."""
    if not spaces or (len(spaces) == 2 and len(spaces[1]) > 1):
        return 1
    return spaces[-1][parts[-1]].block_size


def integrals_of(form: ufl.Form) -> Iterator[LoopTree]:
    """Yield a tree for each block of the form, each type of integral and each group of subdomains."""
    places = _places(form_inputs(form))
    spaces = [argument.function_space() for argument in form.arguments()]
    for indices, block in split_form(form):
        block = _real_mangle(block)
        if not isinstance(block, ufl.Form) or block.empty():
            continue
        parts = list(indices)
        functions = block.coefficients()
        constants = form_inputs(block)[len(functions) :]
        with replacing(firedrake_loopy, "generate_loopy", _without_loopy):
            kernels = tsfc.compile_form(block, parameters=compiler_options())
        for kernel in kernels:
            read = [(functions[n], part) for n, used in kernel.coefficient_numbers for part in used]
            output = _output(kernel, output_block(spaces, parts))
            arguments = _arguments(kernel, form.ufl_domains()[0], read, constants, places)
            subdomains = [name if name == OTHERWISE else int(name) for name in kernel.subdomain_id]
            yield LoopTree(kernel.ast, Signature(kernel.integral_type, subdomains, parts, output, arguments))


def interpolation_of(expression: Expr, space: Space, inputs: list[Datum]) -> LoopTree:
    """Return the tree that interpolates an expression of these inputs into a space with one part."""
    mesh = space.mesh().unique()
    with replacing(firedrake_loopy, "generate_loopy", _without_loopy):
        kernel = tsfc.compile_expression_dual_evaluation(
            fd.interpolate(expression, space), space.ufl_element(), domain=mesh
        )
    functions = [datum for datum in inputs if not isinstance(datum, fd.Constant)]
    read = [(function, part) for function in functions for part in range(len(function.subfunctions))]
    if kernel.needs_external_coords:
        read.insert(0, (None, 0))
    arguments = _arguments(kernel, mesh, read, inputs[len(functions) :], _places(inputs))
    signature = Signature("cell", [OTHERWISE], [0], _output(kernel, space.block_size), arguments)
    return LoopTree(kernel.ast, signature, overwrites=True)


def _without_loopy(original: Any, loops: ImperoC, *args: Any, **kwargs: Any) -> tuple[ImperoC, None]:
    return loops, None


def _places(inputs: list[Datum]) -> dict[int, int]:
    return {id(datum): place for place, datum in enumerate(inputs)}


def _output(kernel: Any, block: int) -> Argument:
    array = kernel.arguments[0].loopy_arg
    return Argument(array.name, "output", int(np.prod(array.shape)), block)


def _arguments(
    kernel: Any, mesh: ufl.Mesh, functions: list[tuple[Any, int]], constants: list[Datum], places: dict[int, int]
) -> list[Argument]:
    """Describe a kernel's arguments. Among the parts of ``functions`` that it reads, None is the coordinates."""
    next_function = iter(functions).__next__
    next_constant = iter(constants).__next__
    arguments = []
    for given in kernel.arguments[1:]:
        source = SOURCES.get(type(given).__name__)
        if source is None:
            raise UnknownForm(type(given).__name__)
        argument = Argument(given.loopy_arg.name, source, int(np.prod(given.loopy_arg.shape)))
        function, part = next_function() if source == "function" else (None, 0)
        if function is not None:
            block = function.function_space()[part].block_size
            argument = argument._replace(block=block, place=places[id(function)], part=part)
        elif source in ("function", "coordinates"):
            argument = argument._replace(source="coordinates", block=mesh.geometric_dimension)
        elif source == "constant":
            argument = argument._replace(place=places[id(next_constant())])
        arguments.append(argument)
    return arguments

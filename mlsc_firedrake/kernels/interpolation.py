"""Interpolation with no symbolic work after the first call."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend import entities
from mlsc_firedrake.backend.arrays import cell_count
from mlsc_firedrake.backend.loop_trees import UnknownForm, form_inputs, interpolation_of
from mlsc_firedrake.backend.release import IS_SUPPORTED
from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.formulas.numbers import with_constants

from .integrals import identity_of, refuse_unknown
from .library import kernels_for
from .loops import Loop


def interpolator(expression: Expr, target: fd.Function) -> Callable[[], object]:
    """Return a function that interpolates ``expression``, with the present values of its data, into ``target``."""
    if isinstance(expression, (list, tuple, np.ndarray)):
        expression = ufl.as_tensor(expression)
    expression = with_constants(ufl.as_ufl(expression))
    if IS_SUPPORTED:
        with suppress(UnknownForm):
            return _printed(expression, target)
    return partial(target.interpolate, expression)


def _printed(expression: Expr, target: fd.Function) -> Callable[[], None]:
    space = target.function_space()
    if len(space) > 1 or space.ufl_element().family() == "Real" or expression.ufl_shape != target.ufl_shape:
        raise UnknownForm("the target")
    mesh = space.mesh().unique()
    form = fd.inner(expression, fd.TestFunction(space)) * fd.dx(domain=mesh)
    inputs = form_inputs(form)
    if isinstance(expression, ufl.classes.Zero) or any(datum is target for datum in inputs):
        raise UnknownForm("the expression")
    refuse_unknown(form, inputs)
    identity = "interpolation", identity_of(form, inputs)
    (kernel,) = kernels_for(identity, lambda: [interpolation_of(expression, space, inputs)])
    cells = np.arange(cell_count(mesh))
    loop = Loop(kernel, mesh, cells, inputs, entities.own_array(target), entities.entity_nodes(space, "cell"))

    def interpolate() -> None:
        loop()
        entities.mark_changed(target)

    return interpolate

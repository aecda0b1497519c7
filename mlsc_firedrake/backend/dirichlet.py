"""What Firedrake keeps private of boundary conditions, null spaces and solvers."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.core.numerics import Array

from .types import Expr, Space


def holds_constants_alone(nullspace: Any) -> bool:
    """Tell whether a null space has no vectors of the user's."""
    bases = getattr(nullspace, "_bases", [nullspace])
    return all(basis._constant for basis in bases if isinstance(basis, fd.VectorSpaceBasis))


def restricted_to(space: Space) -> list[int | str]:
    """List the markers that a ``RestrictedFunctionSpace`` leaves out."""
    return sorted(space.boundary_set, key=str)


def in_boundary_condition() -> bool:
    """Tell whether the caller is at work for a ``DirichletBC`` that is being made."""
    setter = fd.DirichletBC.function_arg.fset.__code__
    frame = inspect.currentframe()
    while frame and frame.f_code is not setter:
        frame = frame.f_back
    return frame is not None


def boundary_value(bc: fd.DirichletBC) -> Expr:
    """Return the data of a ``DirichletBC`` as the user wrote them, as a UFL expression."""
    value = bc._original_arg
    if isinstance(value, (list, tuple, np.ndarray)):
        return ufl.as_tensor(value)
    return ufl.as_ufl(value)


def boundary_data(bc: fd.DirichletBC, interpolator: Callable[..., Callable[[], object]]) -> Callable[[], Array | float]:
    """Return a function that gives a ``DirichletBC``'s present values, at all nodes of its space or as one number."""
    value = bc._function_arg
    if isinstance(value, ufl.classes.Zero):
        return lambda: 0.0
    if not isinstance(value, fd.Function):
        return lambda: float(value)
    update = getattr(bc, "_function_arg_update", lambda: None)
    if isinstance(update, partial):  # an interpolation, which Firedrake would set up anew at every use
        expression = boundary_value(bc)
        if isinstance(expression, ufl.classes.RealValue):  # a kernel would be compiled for each number
            expression = fd.Constant(np.full(value.ufl_shape, float(expression)))
        update = bc._function_arg_update = interpolator(expression, value)

    def data() -> Array:
        update()
        return value.dat.data_ro_with_halos

    return data


def for_unknown(bc: Any, u: fd.Function) -> fd.DirichletBC | fd.EquationBC:
    """Turn an ``EquationBC`` that was written for another Function of the same space into one for u."""
    if isinstance(bc, fd.DirichletBC):
        return bc
    if isinstance(bc, fd.EquationBC):
        bc = bc.extract_form("F")
    form = ufl.replace(bc.f, {bc.u: u})
    inner_bcs = [for_unknown(inner, u) for inner in bc.bcs]
    return fd.EquationBC(form == 0, u, bc.sub_domain, bcs=inner_bcs, V=bc.function_space())


def keep_next_jacobian(solver: fd.NonlinearVariationalSolver) -> None:
    """Assemble the Jacobian once more and then keep it with its preconditioner, as a linear solver can."""
    solver._problem._constant_jacobian = True
    solver._ctx._jacobian_assembled = False


@contextmanager
def last_jacobian(solver: fd.NonlinearVariationalSolver) -> Iterator[None]:
    """Solve with the Jacobian and the preconditioner of the last solve."""
    was_constant = solver._problem._constant_jacobian
    solver._problem._constant_jacobian = True
    try:
        yield
    finally:
        solver._problem._constant_jacobian = was_constant


def boundary_part(bc: fd.DirichletBC) -> tuple[int, ...]:
    """Return the subspace and component numbers of a ``DirichletBC``."""
    return bc._indices

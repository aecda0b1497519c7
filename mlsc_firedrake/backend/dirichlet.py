"""What Firedrake keeps private of boundary conditions, null spaces and solvers."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.core.numerics import Array

from .parloops import interpolator
from .types import Expr, Space


def holds_constants_alone(nullspace: Any) -> bool:
    return all(
        basis._constant for basis in getattr(nullspace, "_bases", [nullspace]) if isinstance(basis, fd.VectorSpaceBasis)
    )


def restricted_to(space: Space) -> list[int | str]:
    """The markers that a ``RestrictedFunctionSpace`` leaves out."""
    return sorted(space.boundary_set, key=str)


def in_boundary_condition() -> bool:
    """Is the caller at work for a ``DirichletBC`` that is being made?"""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not fd.DirichletBC.function_arg.fset.__code__:
        frame = frame.f_back
    return frame is not None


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

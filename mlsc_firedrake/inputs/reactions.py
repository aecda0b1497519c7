"""The force on a support, or the flux through it, from the residual (Babuška and Miller, 1984)."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import being_written
from mlsc_firedrake.forms.known import Lifting

POINT_VALUES = ("Lagrange", "Q", "S", "Crouzeix-Raviart", "EnrichedElement", "TensorProductElement")
UNKNOWN = "reaction() takes the unknown u, or a part or a component of it, such as split(u)[0]"


def reaction(u: Expr, direction: Any, markers: int | str | Sequence[int]) -> ufl.Form:
    """What the support with these markers puts in along ``direction``: a force, or for a scalar and 1 a flux.

    It is the residual for a test function that is ``direction`` there, and zero on the other supports. That converges
    twice as fast as an integral of the stress. Of a mixed unknown, ``direction`` may refer to the first part alone.
    """
    if (draft := being_written.get()) is None or draft.residual is None:
        raise InputError("reaction() belongs in a problem's goal(), since it needs the residual and the supports")
    weights, lifting = _weights(u, draft.u, direction), Lifting(space := draft.u.function_space())
    if not hasattr(space.mesh().unique(), "mlsc_probe"):
        _fill(lifting, list(weights), [bc for bc in draft.conditions() if isinstance(bc, fd.DirichletBC)], markers)
    test = np.zeros(lifting.ufl_shape, dtype=object)
    for index, weight in weights.items():
        test[index] = weight * lifting[index]
    return ufl.replace(draft.residual, {draft.residual.arguments()[0]: _tensor(test.tolist())})


def _tensor(entries: Any) -> Expr:
    return ufl.as_tensor(entries) if isinstance(entries, (list, tuple)) else ufl.as_ufl(entries)


def _weights(given: Expr, u: fd.Function, direction: Any) -> dict[tuple[int, ...], Expr]:
    """The entries of the direction that are not zero, by their places in u."""
    parts = ufl.split(u) if len(u.subfunctions) > 1 else [u]
    try:
        direction = _tensor(direction.tolist() if isinstance(direction, np.ndarray) else direction)
    except (TypeError, ValueError) as error:
        raise InputError(f"the direction of reaction() must be a number or a vector, not {direction!r}") from error
    given = next((symbol for part, symbol in zip(u.subfunctions, parts, strict=True) if part is given), given)
    given = parts[0] if given is u and direction.ufl_shape != u.ufl_shape else given
    if not isinstance(given, ufl.classes.Expr):
        raise InputError(UNKNOWN)
    if direction.ufl_shape != given.ufl_shape:
        raise InputError(f"the direction of reaction() has the shape {direction.ufl_shape}, and u {given.ufl_shape}")
    places, weights = {u[index]: index for index in np.ndindex(u.ufl_shape)}, {}
    for index in np.ndindex(given.ufl_shape):
        if given[index] not in places:
            raise InputError(UNKNOWN)
        if not isinstance(direction[index], ufl.classes.Zero):
            weights[places[given[index]]] = direction[index]
    if not weights:
        raise InputError("the direction of reaction() is zero")
    return weights


def _fill(lifting: Lifting, places: list[tuple[int, ...]], bcs: list[fd.DirichletBC], markers: Any) -> None:
    """With the sum of the support's hat functions, which shows an estimator no detail of its own."""
    space, mesh = lifting.function_space(), lifting.function_space().mesh().unique()
    hats, free = fd.Function(fd.FunctionSpace(mesh, "Lagrange", 1)), fd.Function(space).assign(1)
    try:
        hats.dat.data_with_halos[fd.DirichletBC(hats.function_space(), 0, markers).nodes] = 1
    except (LookupError, TypeError, ValueError) as error:
        raise InputError(f"the mesh has no facets with the markers {markers!r} of reaction()") from error
    for bc in bcs:
        bc.zero(free)
    is_wanted, wide, is_held = np.zeros(lifting.ufl_shape, dtype=bool), fd.Function(space), False
    for place in places:
        is_wanted[place] = True
    wanted = np.split(is_wanted.ravel(), np.cumsum([part.value_size for part in space])[:-1])
    for part, whole, own, unheld, components in zip(
        space, wide.subfunctions, lifting.dat, free.dat, wanted, strict=True
    ):
        if not components.any():
            continue
        if part.ufl_element().mapping() != "identity" or part.ufl_element().family() not in POINT_VALUES:
            raise InputError(f"reaction() needs values at nodes, which {part.ufl_element().family()} does not hold")
        whole.interpolate(hats * _tensor(np.ones(part.value_shape).tolist()))
        mask, nodes = unheld.data_ro_with_halos.copy(), part.boundary_nodes(markers)
        is_held |= len(nodes) > 0 and not mask[nodes].reshape(len(nodes), -1)[:, components].all()
        mask[nodes] = 1
        own.data_with_halos[...] = whole.dat.data_ro_with_halos * mask
        rest = (whole.dat.data_ro - own.data_ro).reshape(-1, len(components))[:, components]
        lifting.wider = wide if mesh.comm.allreduce(int(np.any(np.abs(rest) > 1e-9))) else lifting.wider
    if not mesh.comm.allreduce(int(is_held)):
        raise InputError(
            f"no DirichletBC holds u in that direction on {markers!r}, so reaction() would be zero; "
            "for a spring, a film or a penalty, integrate that term itself"
        )

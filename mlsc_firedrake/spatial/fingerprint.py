"""A digest of everything that a sample's value depends on, so that a store never serves another problem."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..settings import Spatial
from . import internals
from .expressions import terminals
from .forms import ask_deformation
from .model import Model

ALGORITHM = 1  # raise it when a change makes stored samples wrong, such as a fix to the estimator


def fingerprint(model: Model) -> str:
    """The model must be on a single rank, where arrays do not depend on a partition."""
    digest = hashlib.sha256()
    for item in _items(model):
        if isinstance(item, np.ndarray):  # rounded, because another processor may differ in the last bits
            mantissa, exponent = np.frexp(np.where(np.abs(item) < 1e-14 * np.abs(item).max(initial=0), 0.0, item))
            item = np.ldexp(np.round(mantissa, 13), exponent).tobytes()
        digest.update(item if isinstance(item, bytes) else repr(item).encode())
        digest.update(b"\0")
    return digest.hexdigest()[:24]


def _items(model: Model) -> Iterator[Any]:
    mesh, problem = model.first.mesh, model.problem
    # Only settings that differ from their defaults, so that a new one leaves old stores valid.
    yield sorted(asdict(model.settings).items() - asdict(Spatial()).items())
    yield from (ALGORITHM, model.field, model.names, model.parameters.fingerprint())
    yield sorted(model.solver_parameters.items())
    yield model.first.corners()
    yield model.first.curving and model.first.curving.nodes
    yield mesh.coordinates.cell_node_map().values.tobytes()
    plex = mesh.topology_dm
    for label in (internals.CELL_LABEL, internals.FACET_LABEL):
        for value in sorted(plex.getLabelIdIS(label).indices.tolist()) if plex.hasLabel(label) else []:
            yield label, value, plex.getStratumIS(label, value).indices.tolist()
    for number in (1, 0):
        model.set(model.parameters.typical(number))
        forms = model.written(mesh, model.degree)
        yield from (form.signature() for form in (forms.residual, *forms.goals))
        yield [(internals.boundary_part(bc), bc.sub_domain) for bc in forms.bcs]
        others = [ask_deformation(problem, mesh, model.y), forms.guess, *map(internals.boundary_value, forms.bcs)]
        others = [None if other is None else ufl.as_ufl(other) for other in others]
        yield [other is not None and _signature(other, mesh) for other in others]
        found = terminals(forms.expressions() + [other for other in others if other is not None])
        yield from _data(terminal for terminal in found if terminal is not forms.u)
    # A Function that the forms interpolate may hold more than the first mesh shows of it.
    attributes = {
        name: value for owner in (*type(problem).__mro__[::-1], problem) for name, value in vars(owner).items()
    }
    yield from _data(value for _, value in sorted(attributes.items()) if isinstance(value, fd.Function))


def _data(things: Iterable[Any]) -> Iterator[Any]:
    return (
        np.array(dat.data_ro) for thing in things if isinstance(thing, (fd.Function, fd.Constant)) for dat in thing.dat
    )


def _signature(expression: Any, mesh: Any) -> str:
    flat = [expression[index] for index in np.ndindex(expression.ufl_shape)] if expression.ufl_shape else [expression]
    # Each component goes inside a function of x, so that UFL cannot simplify it away.
    x = fd.SpatialCoordinate(mesh)[0]
    return " ".join((ufl.sin(x + component) * fd.dx(domain=mesh)).signature() for component in flat)

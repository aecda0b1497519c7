"""Are the Functions and Constants in the forms the user's data, or only what this mesh shows of them?"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array, largest
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.forms.copies import SAME, same_values
from mlsc_firedrake.forms.expressions import terminals
from mlsc_firedrake.forms.quadrature import even_points
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.probe import Probe, centre_values
from mlsc_firedrake.meshes.prolongation import Prolongation, can_prolong, snapshot
from mlsc_firedrake.meshes.sampling import SCAN, corners_of, reference_corners, sample_cells

TRIAL = 500  # points of the scan that a contrary probe repeats
ASTRAY = 0.05  # the share of points that may differ between probes, for lying on a jump
NEAR = 0.1  # of the data's range: how far a Function may on average lie from what the probe finds in its cells


@dataclass(frozen=True)
class Data:
    """A Function is exact on every mesh, or it is ``probed`` at the quadrature points, or it leaves the data
    ``unsettled``: they change with the mesh in a way that only solving on a finer one shows."""

    probed: list[bool] = field(default_factory=list)  # for each of the forms' Functions
    unsettled: bool = False
    scan: list[Array] = field(default_factory=list)  # the probed values at many points, for a fingerprint


def analyse_data(probe: Probe, first: NestedMesh, geometry: Geometry, forms: Forms, degree: int, stays: bool) -> Data:
    """With ``stays``, the data are the same for every y."""
    mesh, functions = geometry.mesh, forms.functions()
    in_map = [
        t for t in terminals([geometry.deformation] * (geometry.deformation is not None)) if isinstance(t, fd.Function)
    ]
    if not (functions or forms.constants() or in_map):
        return Data()
    try:
        near = probe.forms_near(corners_of(mesh))
        numbers_stay = same_values(mesh.comm, forms.constants(), near.constants())
        scan = _scan(probe, mesh, functions) if functions and len(near.functions()) == len(functions) else None
    except InputError:  # the user's code needs a real mesh, as a solve does
        numbers_stay, scan = False, None
    scan = scan or [None] * len(functions)
    exact = [stays and v is not None and _is_exact(f, v) for f, v in zip(functions, scan, strict=True)]
    doubtful = [n for n, values in enumerate(scan) if values is None]
    unsettled = False
    if doubtful or in_map or not numbers_stay:
        fine = first.refine(np.ones(len(first.roots), dtype=int))
        finer, prolong = Geometry(probe.builder, fine, geometry.degree), Prolongation(first, fine)
        written = probe.builder.forms(finer.mesh, degree)
        pairs = [(functions[n], f) for n, f in enumerate(written.functions()) if n in doubtful]
        unsettled = not (
            len(written.functions()) == len(functions)
            and same_values(mesh.comm, forms.constants(), written.constants())
            and all(
                _survives(prolong, *pair) for pair in pairs + [(geometry.position, finer.position) for _ in in_map[:1]]
            )
        )
    probed = [values is not None and not is_exact for values, is_exact in zip(scan, exact, strict=True)]
    return Data(probed, unsettled, [values for values in scan if values is not None])


def _scan(probe: Probe, mesh: Mesh, functions: list[fd.Function]) -> list[Array | None]:
    """For each Function that is a sample of a function of position, that function at the corners and many points."""
    comm, cell = mesh.comm, mesh.ufl_cell()
    inner = even_points(cell, max(1, SCAN // comm.allreduce(mesh.cell_set.size)))
    values = sample_cells(probe, mesh, np.vstack([inner, reference_corners(mesh)]))
    cells = np.arange(0, mesh.cell_set.size, max(1, mesh.cell_set.size // TRIAL))
    count = min(len(inner), max(1, TRIAL * comm.size // comm.allreduce(len(cells))))
    contrary = sample_cells(probe, mesh, inner[:count], cells, contrary=True)
    found: list[Array | None] = []
    for function, own, other in zip(functions, values, contrary, strict=True):
        astray = ~(np.abs(own[cells, :count] - other) <= 1e-4 * _largest_finite(comm, np.abs(own)))
        is_local = comm.allreduce(astray.sum()) <= ASTRAY * comm.allreduce(astray.size)
        found.append(own if is_local and resembles(function, own) else None)
    return found


def resembles(function: fd.Function, probed: Array) -> bool:
    """Could the Function be an interpolant or a projection of these values, of shape (cells, points, ...)?"""
    comm, own = function.comm, centre_values(function)
    gap = np.abs(own - np.clip(own, probed.min(axis=1), probed.max(axis=1)))
    high, low = _largest_finite(comm, probed), -_largest_finite(comm, -probed)
    allowed = NEAR * (high - low) + 1e-6 * max(high, -low)
    return bool(comm.allreduce(gap.sum()) <= allowed * comm.allreduce(gap.size))


def _largest_finite(comm: Comm, values: Array) -> float:
    return largest(comm, values[np.isfinite(values)])


def _is_exact(function: fd.Function, probed: Array) -> bool:
    """Are the data constant on each cell, as on a mesh that follows their jumps?"""
    gap = np.abs(probed - centre_values(function)[:, None])
    return not function.comm.allreduce(int(not np.all(gap <= SAME * np.abs(probed))))


def _survives(prolong: Callable[..., fd.Function], coarse: fd.Function, fine: fd.Function) -> bool:
    if not can_prolong(coarse.function_space()):
        return False
    return same_values(fine.comm, [fine], [prolong(snapshot(coarse), fd.Function(fine.function_space()))])

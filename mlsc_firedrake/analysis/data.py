"""Finds whether the Functions and Constants in the forms are the user's data, or only what this mesh shows of them."""

from __future__ import annotations

from dataclasses import dataclass, field

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.arrays import cell_count
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.numerics import Array, largest, on_any_rank
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.checked import SAME_DATA, same_values
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.quadrature import even_points
from mlsc_firedrake.formulas.expressions import nodes_of_type
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.probe import Probe, centre_values
from mlsc_firedrake.meshes.prolongation import Prolongation, can_prolong, snapshot
from mlsc_firedrake.meshes.sampling import PROBE_POINTS, corners_of, reference_corners, sample_cells

REPEATED_POINTS = 500  # of the scan, that a contrary probe repeats
MAX_DIFFERING = 0.05  # the share of points that may differ between probes, for lying on a jump
MAX_MEAN_GAP = 0.1  # of the data's range: how far a Function may on average lie from what the probe finds in its cells


@dataclass(frozen=True)
class Data:
    """A Function is exact on every mesh, or it is ``probed`` at the quadrature points, or it is neither.

    Then the data are ``unsettled``: they change with the mesh in a way that only a solve on a finer one shows.
    """

    probed: list[bool] = field(default_factory=list)  # for each of the forms' Functions
    unsettled: bool = False
    scan: list[Array] = field(default_factory=list)  # the probed values at many points, for a fingerprint

    def probed_in(self, forms: Forms) -> list[bool] | None:
        """Return ``probed``, unless these forms hold other Functions than the first ones did."""
        return self.probed if len(forms.functions()) == len(self.probed) else None


def analyse_data(
    probe: Probe, first: NestedMesh, geometry: Geometry, forms: Forms, degree: int, *, same_for_all_y: bool
) -> Data:
    """Sort the Functions of forms that were built at the typical y."""
    mesh = geometry.mesh
    y = probe.builder.parameters.typical()
    functions = forms.functions()
    map_holds_data = geometry.deformation is not None and nodes_of_type([geometry.deformation], fd.Function)
    if not (forms.data() or map_holds_data):
        return Data()
    scan: list[Array | None] = [None] * len(functions)
    try:
        near = probe.forms_near(corners_of(mesh), y)
        constants_stay = same_values(mesh.comm, forms.constants(), near.constants())
        if functions and len(near.functions()) == len(functions):
            scan = _scan(probe, mesh, functions, y)
    except InputError:  # the user's code needs a real mesh, as a solve does
        constants_stay = False
    doubtful = [n for n, values in enumerate(scan) if values is None]
    is_settled = True
    if doubtful or map_holds_data or not constants_stay:
        fine = first.refine(np.ones(len(first.roots), dtype=int))
        fine_geometry = Geometry(probe.builder, fine, geometry.degree, y)
        fine_forms = probe.builder.forms(fine_geometry.mesh, degree, y)
        pairs = [(functions[n], function) for n, function in enumerate(fine_forms.functions()) if n in doubtful]
        if map_holds_data:
            pairs.append((geometry.position, fine_geometry.position))
        prolong = Prolongation(first, fine)
        is_settled = (
            len(fine_forms.functions()) == len(functions)
            and same_values(mesh.comm, forms.constants(), fine_forms.constants())
            and all(_survives(prolong, *pair) for pair in pairs)
        )
    probed = [
        values is not None and not (same_for_all_y and _is_constant_on_cells(function, values))
        for function, values in zip(functions, scan, strict=True)
    ]
    return Data(probed, not is_settled, [values for values in scan if values is not None])


def _scan(probe: Probe, mesh: Mesh, functions: list[fd.Function], y: Array) -> list[Array | None]:
    """For each Function that samples a function of position, return that function at the corners and many points."""
    comm = mesh.comm
    owned = cell_count(mesh)
    inner = even_points(mesh.ufl_cell(), max(1, PROBE_POINTS // comm.allreduce(owned)))
    scanned = sample_cells(probe, mesh, np.vstack([inner, reference_corners(mesh)]), y)
    cells = np.arange(0, owned, max(1, owned // REPEATED_POINTS))
    inner = inner[: max(1, REPEATED_POINTS * comm.size // comm.allreduce(len(cells)))]
    repeated = sample_cells(probe, mesh, inner, y, cells, contrary=True)
    scan: list[Array | None] = []
    for function, values, again in zip(functions, scanned, repeated, strict=True):
        allowed = 1e-4 * _largest_finite(comm, np.abs(values))
        differs = ~(np.abs(values[cells, : len(inner)] - again) <= allowed)
        is_local = comm.allreduce(differs.sum()) <= MAX_DIFFERING * comm.allreduce(differs.size)
        scan.append(values if is_local and resembles(function, values) else None)
    return scan


def resembles(function: fd.Function, probed: Array) -> bool:
    """Tell whether the Function could be an interpolant or a projection of values of shape (cells, points, ...)."""
    comm = function.comm
    centres = centre_values(function)
    gap = np.abs(centres - np.clip(centres, probed.min(axis=1), probed.max(axis=1)))
    high = _largest_finite(comm, probed)
    low = -_largest_finite(comm, -probed)
    allowed = MAX_MEAN_GAP * (high - low) + 1e-6 * max(high, -low)
    return bool(comm.allreduce(gap.sum()) <= allowed * comm.allreduce(gap.size))


def _largest_finite(comm: Comm, values: Array) -> float:
    return largest(comm, values[np.isfinite(values)])


def _is_constant_on_cells(function: fd.Function, probed: Array) -> bool:
    """Tell whether the Function is exact, as it is on a mesh that follows the data's jumps."""
    gap = np.abs(probed - centre_values(function)[:, None])
    return not on_any_rank(function.comm, not np.all(gap <= SAME_DATA * np.abs(probed)))


def _survives(prolong: Prolongation, coarse: fd.Function, fine: fd.Function) -> bool:
    """Tell whether the user's Function on a finer mesh is just the coarse one again."""
    if not can_prolong(coarse.function_space()):
        return False
    prolonged = prolong(snapshot(coarse), fd.Function(fine.function_space()))
    return same_values(fine.comm, [fine], [prolonged])

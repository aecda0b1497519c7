"""The error of data that the user's code makes anew for each mesh, which only a solve on a finer one shows."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.numerics import ratio
from mlsc_firedrake.meshes.nested import NestedMesh

from .estimate import Estimate, Part

ERROR_PER_CHANGE = 3.0  # data that converge at first order err by twice what halving the cells changes; and a margin


def with_unsettled_data(estimate: Estimate, finer: Estimate, mesh: NestedMesh) -> Estimate:
    """Add what the change to a uniformly finer mesh shows. It does not tell where to refine, so all cells share it."""
    extra = np.maximum(ERROR_PER_CHANGE * estimate.distance(finer) - estimate.error, 0)
    share = np.max(ratio(extra, estimate.error + extra))
    totals = mesh.comm.allreduce(estimate.indicators.sum(axis=1, keepdims=True))
    indicators = (1 - share) * ratio(estimate.indicators, totals) + share / mesh.cell_count()
    signed_error = estimate.signed_error
    if not estimate.space.is_field:
        signed_error = signed_error + np.sign(finer.value - estimate.value) * extra / 2
    parts = estimate.parts | {Part.DATA: estimate.of(Part.DATA) + extra}
    roughness = (1 - share) * estimate.roughness
    return replace(estimate, signed_error=signed_error, parts=parts, indicators=indicators, roughness=roughness)

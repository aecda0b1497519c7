"""From the estimate of the goal's integrals to that of the figures which the user derives from them."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio, total
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.forms.goals import Goals

from .estimate import Estimate, Part


def of_figures(goals: Goals, estimate: Estimate, reliability: Array, y: Array, for_any_y: bool = False) -> Estimate:
    """Each integral's error is first multiplied by its own ``reliability``, so none is ignored for having been underrated.

    A factor below 1 is a credit to the part of time alone. In space none is given, since a weak singularity may take
    over from the error that was measured.

    A mesh that is to serve ``for_any_y`` must also resolve the integrals that have no say at this one.
    """
    in_space = np.maximum(reliability, 1)
    parts = {name: (reliability if name is Part.TIME else in_space) * part for name, part in estimate.parts.items()}
    overall = ratio(total(parts.values()), estimate.error) if Part.TIME in parts else in_space
    signed_error = estimate.signed_error * (overall if isinstance(estimate.signed_error, np.ndarray) else overall[0])
    scaled = replace(estimate, signed_error=signed_error, parts=parts, mix=in_space[:, None] * estimate.mix)
    if not goals.is_derived:
        return scaled
    assert isinstance(scaled.value, np.ndarray)
    try:
        value, slopes = goals.derived(scaled.value, y), goals.slopes(scaled.value, scaled.error, y, for_any_y)
    except SampleError as error:  # for a shared mesh, y is not that of the sample that asked for it
        raise SampleError(error.cause, tuple(y.tolist())) from error.__cause__
    parts = {name: np.abs(slopes) @ part for name, part in parts.items()}
    return replace(
        scaled, value=value, signed_error=slopes @ signed_error, parts=parts, mix=np.abs(slopes) @ scaled.mix
    )

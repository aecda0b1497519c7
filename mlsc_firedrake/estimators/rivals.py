"""The error of a maximum beyond that at its peak: another place may be higher than this mesh shows.

A dual at the peak knows nothing of those places. So each cell's largest value gets a *reach*, the most that it may be
too low. A cell is a *rival* if that would carry it past the peak, and the largest such excess is a part of the error.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager

import numpy as np

from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.core.numerics import Array, largest, on_any_rank, over_ranks, ratio
from mlsc_firedrake.peaks.peak import Peak
from mlsc_firedrake.peaks.polynomials import monomials

ROUGH_DECAY = 0.25  # of u from degree to degree; a re-entrant corner shows a third
DECAY_MARGIN = 4.0
ELSEWHERE = 0.5  # of its reach, that a place as high as the peak counts for on a mesh that is to serve any y
HARMLESS = 0.4  # of the largest excess: only that is the error, so cells under this share need no refining yet
TAIL_MARGIN = 2.0  # by which interpolation may lose more than the best approximation
MIN_SHARE = 0.25  # of what the top degree has changed, that a smooth cell may still err by
# A rough cell may hold a singularity like r^(-1/2), which is followed down to this share of the domain. In 3D
# singularities run along edges, and no mesh could follow all of those so far.
MIN_SIZE = {1: 1e-6, 2: 1e-6, 3: 2e-3}
ROUGHNESS = (0.28, 0.7)  # that a smooth and a rough rival show to the marking: both shrink slower than an integral's


class Rivals:
    """Keeps the ``roughness`` of each cell's last excess, and tells each peak whether it lies in a rough cell."""

    def __init__(self, operators: Operators) -> None:
        self.operators = operators
        self.comm = operators.mesh.comm
        self.roughness = np.zeros(operators.cells.owned)
        self._is_unbounded = bool(operators.point_loads) or len(operators.space) > 1  # u itself may be
        self._is_curved = not operators.mesh.is_piecewise_linear_simplex_domain()

    def excess(self, weights: Array, decay: Array, lowered: Callable[[], AbstractContextManager[None]]) -> Array:
        """Return each cell's share of the error, with its sign. ``lowered`` drops the top degree of u for a while."""
        operators = self.operators
        sizes = np.zeros(operators.cells.owned)
        signed = 0.0
        is_rough = decay > ROUGH_DECAY
        self.roughness = np.where(is_rough, ROUGHNESS[1], ROUGHNESS[0])
        for n in np.flatnonzero(weights).tolist():
            operators.peaks.locate(n)
            for peak in operators.peaks.of_goals[n]:
                if not peak.factor:
                    continue
                with lowered():
                    _, lower, _ = peak.projected()
                excess = self._of_patches(peak, lower, decay[peak.region.cells])
                worst = largest(self.comm, excess)
                error = weights[n] * peak.factor * worst
                excess = np.maximum(excess - HARMLESS * worst, 0)
                shares = ratio(excess, over_ranks(self.comm, excess.sum()))
                sizes += abs(error) * np.bincount(peak.region.cells, shares, len(sizes))
                signed += error
                peak.is_rough = on_any_rank(self.comm, is_rough[peak.place.cells].any())
        return np.copysign(sizes, signed)

    def _of_patches(self, peak: Peak, lower: Array, decay: Array) -> Array:
        region = peak.region
        counts = peak.is_inside | ~peak.is_inside.any(axis=1, keepdims=True)

        def size(polynomials: Array) -> Array:
            values = np.abs(region.on_lattice(peak.degree, polynomials))
            return peak.rise(np.nan_to_num(values, nan=0, posinf=0).max(axis=1, where=counts, initial=0))

        basis = monomials(region.cell, peak.degree)
        change = size(peak.polynomials - lower)
        if self._is_curved:  # a lower degree then loses even a linear slope, which this one holds well
            change = np.minimum(change, TAIL_MARGIN * size(basis.tail(peak.polynomials, peak.mass.solved_degree)))
        reach = change * np.clip(DECAY_MARGIN * decay, MIN_SHARE, 1)
        if not peak.mass.is_exact:
            reach += size(basis.tail(peak.polynomials, peak.degree))
        reach[peak.patches] += peak.mismatch
        gaps = peak.height - peak.tops
        excess = reach - gaps
        if self.operators.serves_any_y:  # elsewhere in the input space, the other high places are the peak
            depth = largest(self.comm, gaps[gaps < np.inf])
            excess = np.maximum(excess, ELSEWHERE * reach * np.maximum(1 - ratio(gaps, depth), 0) ** 2)
        if peak.mass.has_derivatives or self._is_unbounded:
            growth = np.sqrt(region.sizes() / MIN_SIZE[region.cell.topological_dimension])
            excess = np.maximum(excess, (decay > ROUGH_DECAY) * growth * change - gaps)
        return np.maximum(excess, 0)

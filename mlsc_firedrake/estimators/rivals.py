"""The error of a maximum beyond that at its peak: another place may be higher than this mesh shows.

A dual at the peak knows nothing of those places. So each cell's largest value gets a *reach*, the most that it may be
too low. A cell is a *rival* if that would carry it past the peak, and the largest such excess is a part of the error.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass

import numpy as np

from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.core.numerics import Array, largest, on_any_rank, ratio
from mlsc_firedrake.peaks.peak import Peak
from mlsc_firedrake.peaks.polynomials import monomials

from .estimate import Part

ROUGH_DECAY = 0.25  # of u from degree to degree; a re-entrant corner shows a third
DECAY_MARGIN = 4.0
ELSEWHERE = 0.5  # of its reach, that a place as high as the peak counts for on a mesh that is to serve any y
NEARNESS = 8  # the power by which that falls off with the depth under the peak
TAIL_MARGIN = 2.0  # by which interpolation may lose more than the best approximation
MIN_SHARE = 0.25  # of what the top degree has changed, that a smooth cell may still err by
# A rough cell may hold a singularity like r^(-1/2), which is followed down to this share of the domain. In 3D
# singularities run along edges, and no mesh could follow all of those so far.
MIN_SIZE = {1: 1e-6, 2: 1e-6, 3: 2e-3}


@dataclass(frozen=True)
class Rivalry:
    """What the rivals add to the error of one functional. Those of several maxima, or of several times, add up."""

    signed_error: float = 0.0
    excess: float = 0.0  # if every cell is as smooth as it looks
    suspicion: float = 0.0  # what singularities in rough cells could add to that
    outlook: Array | float = 0.0  # each cell's excess after no bisection, after one, and so on, with a row for each

    def __add__(self, other: Rivalry) -> Rivalry:
        return Rivalry(*(getattr(self, name) + value for name, value in vars(other).items()))

    def parts(self) -> dict[Part, float]:
        return {Part.PEAK: self.excess, Part.SINGULARITY: self.suspicion}


class Rivals:
    """Finds the rivals of the present solution, and tells each peak whether it lies in a rough cell."""

    def __init__(self, operators: Operators) -> None:
        self.operators = operators
        self.comm = operators.mesh.comm
        self.dimension = operators.mesh.topological_dimension
        self._widths = 2 ** (-np.arange(self.dimension + 2)[:, None] / self.dimension)  # after each bisection
        self._is_unbounded = bool(operators.point_loads) or len(operators.space) > 1  # u itself may be
        self._is_curved = not operators.mesh.is_piecewise_linear_simplex_domain()

    def __call__(self, weights: Array, decay: Array, lowered: Callable[[], AbstractContextManager[None]]) -> Rivalry:
        """Weigh the rivals of each maximum. ``lowered`` drops the top degree of u for a while."""
        peaks = self.operators.peaks
        rivalry = Rivalry(outlook=np.zeros((len(self._widths), len(decay))))
        for n in np.flatnonzero(weights).tolist():
            peaks.locate(n)
            for peak in peaks.of_goals[n]:
                if peak.factor:
                    with lowered():
                        _, lower, _ = peak.projected()
                    rivalry += self._of_peak(peak, weights[n] * peak.factor, lower, decay)
        return rivalry

    def _of_peak(self, peak: Peak, weight: float, lower: Array, decay: Array) -> Rivalry:
        cells = peak.region.cells
        peak.is_rough = on_any_rank(self.comm, np.any(decay[peak.place.cells] > ROUGH_DECAY))
        if_smooth, if_singular = self._excesses(peak, lower, decay[cells])
        excesses = np.maximum(if_smooth, if_singular)
        smooth, worst = (largest(self.comm, own[0]) for own in (if_smooth, excesses))
        outlook = np.zeros((len(excesses), len(decay)))
        np.maximum.at(outlook.T, cells, excesses.T)
        size = abs(weight)
        return Rivalry(weight * smooth, size * smooth, size * (worst - smooth), size * outlook)

    def _excesses(self, peak: Peak, lower: Array, decay: Array) -> tuple[Array, Array]:
        """Return the outlook of each patch if it is smooth, and if it holds a singularity."""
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
        reach = reach * self._widths ** max(peak.mass.solved_degree, 1)
        gaps = peak.height - peak.tops
        if_smooth = np.maximum(reach - gaps, 0)
        if self.operators.serves_any_y:  # elsewhere in the input space, the other high places are the peak
            depth = largest(self.comm, gaps[gaps < np.inf])
            nearness = np.maximum(1 - ratio(gaps, depth), 0) ** NEARNESS
            if_smooth = np.maximum(if_smooth, ELSEWHERE * nearness * reach)
        if not (peak.mass.has_derivatives or self._is_unbounded):
            return if_smooth, 0 * if_smooth
        is_rough = decay > ROUGH_DECAY
        peak.ceilings = np.maximum(peak.ceilings, np.where(is_rough, peak.tops + reach[0], -np.inf))
        growth = np.sqrt(region.sizes() / MIN_SIZE[self.dimension])
        return if_smooth, is_rough * growth * change * self._widths - gaps

"""What the plain solver's levels show of a maximum, beyond the differences of its value."""

from __future__ import annotations

from collections.abc import Sequence

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend.arrays import cell_count
from mlsc_firedrake.backend.elements import cell_values
from mlsc_firedrake.core.numerics import Array, largest, ratio
from mlsc_firedrake.errors import StopRun, infinite_value
from mlsc_firedrake.peaks.peak import Peak

LEVELS = 4  # that are compared
MIN_GROWTH = 0.05  # of a cell's largest value from level to level, if it is to count as growing
KEPT_SHARE = 0.8  # and of the growth before
GROWTH_FACTOR = 30.0  # what a value that grows may yet gain, in last changes
RATES = (0.97, 1.75)  # of successive changes at a singularity; in a layer that no level resolves they double
SAME_RATE = 0.04
MIN_CHANGE = 1e-3  # of the value


def rivals_share(by_level: Sequence[Peak], hierarchy: fd.HierarchyBase) -> float:
    """Return by what share of the peak another place may be higher, from the last three levels' values there."""
    finest = by_level[-1]
    tops = [_by_column(peak) for peak in by_level[-3:]]
    for k in (1, 2):
        for step in reversed(range(k)):
            parents = hierarchy.fine_to_coarse_cells[len(hierarchy) - 2 + step]
            coarse = np.full(cell_count(hierarchy[len(hierarchy) - 3 + step]), -np.inf)
            np.maximum.at(coarse, parents[: len(tops[k]), 0], tops[k])
            tops[k] = coarse
    height = largest(finest.comm, tops[-1])
    coarse, middle, fine = np.array(tops)[:, np.isfinite(tops).all(axis=0)]
    change = fine - middle
    grows = (change > KEPT_SHARE * (middle - coarse)) & (change > MIN_GROWTH * np.abs(fine))
    reach = np.abs(change) * np.where(grows, GROWTH_FACTOR, 1)
    at_peak = max(largest(finest.comm, np.abs(change[fine == height])), 0)  # the differences show this already
    excess = largest(finest.comm, fine + reach - height) - at_peak
    return float(np.clip(ratio(excess, abs(height)), 0, 1))


def _by_column(peak: Peak) -> Array:
    """Return the largest value in each cell, or on an extruded mesh in each column of cells."""
    mesh = peak.region.mesh
    tops = np.full(cell_count(mesh), -np.inf)
    np.maximum.at(tops, peak.region.cells // (mesh.layers - 1 if mesh.extruded else 1), peak.highest)
    return tops


def refuse_infinite(by_level: Sequence[Peak]) -> None:
    """Stop the run if the peak has grown by one and the same power of the cells' width, on all these levels."""
    finest = by_level[-1]
    heights = np.array([largest(peak.comm, np.asarray(peak.highest)) for peak in by_level])
    changes = np.diff(heights)
    if len(heights) < LEVELS or changes.min() <= MIN_CHANGE * abs(heights[-1]):
        return
    rates = changes[1:] / changes[:-1]
    if RATES[0] <= rates.min() and rates.max() <= RATES[1] and np.ptp(np.log(rates)) < SAME_RATE:
        nodes = cell_values(finest.region.mesh.coordinates)
        (position,) = np.concatenate(finest.comm.allgather(nodes[finest.place.cells].mean(axis=1)))
        raise StopRun(infinite_value(position, -np.log2(rates[-1]), largest(finest.comm, np.abs(nodes - position))))

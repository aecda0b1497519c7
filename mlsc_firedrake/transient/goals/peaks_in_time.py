"""The largest value that a term of the goal takes in the course of time, which mostly lies between two steps.

A spline through the ends of the half steps gives the top of each stride. It may be too low by what halving the steps
has changed there, and by its difference from a spline of lower degree. The error covers every stride that could so
pass the peak.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.formulas.pointwise import Pointwise

from .readings import PeakTerm, Readings

DEGREE = 4  # of the spline
POINTS = 17  # at which it is looked at in each half step


class History:
    """Follows the terms through one march. ``first`` has their initial values.

    Attributes:
        errors: The table of what the peaks may err by, beyond the halving of the steps at their own time.
        blame: Each stride's part in those errors, up to a factor.
        read_at: For the end of a stride, or for 0, the rows and columns of the table that have their peak there.
    """

    def __init__(self, readings: Readings, first: Array) -> None:
        self.readings = readings
        self.first = first
        self._times = [0.0]
        self._fine: list[Array] = []
        self._changes: list[Array] = [0 * first]
        self.errors = np.zeros((len(readings.times), readings.term_count))
        self.blame: Array | float = 0.0
        self.read_at: dict[float, list[tuple[int, int]]] = {}

    def add(self, times: list[float], values: list[Array], coarse: Array) -> None:
        """Enter the two half steps of a stride, and what the whole step has made of its end."""
        self._times += times
        self._fine += values
        self._changes.append(values[-1] - coarse)

    def fill(self, tables: Array, switches: Array) -> None:
        """Put the peaks into the tables of the halves and of the wholes."""
        for term in self.readings.peaks:
            self._fill(term, tables, switches)

    def _fill(self, term: PeakTerm, tables: Array, switches: Array) -> None:
        sign = np.sign(Pointwise(None)(term.factor))
        times = np.array(self._times)
        start = -np.inf if term.first is None else sign * self.first[term.first]
        values = np.append(start, sign * np.array(self._fine)[:, term.column])
        tops, gaps = (halves.reshape(-1, 2).max(axis=1) for halves in _tops(times, values, switches))
        changes = np.array(self._changes)[:, term.column]
        reach = gaps + np.maximum(np.abs(changes[:-1]), np.abs(changes[1:]))
        ends = times[2::2]
        for row, time in enumerate(self.readings.times):
            count = np.searchsorted(ends, time, side="right")
            best = int(tops[:count].argmax()) if count else 0
            tables[:, row, term.column] = 0
            is_at_start = term.first is not None and (not count or start >= tops[best])
            if term.first is not None:
                tables[:, row, term.first] = is_at_start * self.first[term.first]
            if not count:
                continue
            excess = tops[:count] + reach[:count] - max(tops[best], start)
            if term.first is not None and is_at_start:
                self.read_at.setdefault(0.0, []).append((row, term.first))
            else:
                tables[:, row, term.column] = sign * tops[best] - np.array([0, changes[best + 1]])
                self.read_at.setdefault(ends[best], []).append((row, term.column))
                excess -= abs(changes[best + 1])
            excess = np.maximum(excess, 0)
            self.errors[row, term.column] = excess.max()
            own = np.minimum(excess, gaps[:count])
            inherited = np.cumsum(((excess - own) / np.arange(1, count + 1))[::-1])[::-1]  # from the steps before
            self.blame += np.pad(own + inherited, (0, len(ends) - count))


def _tops(times: Array, values: Array, switches: Array) -> tuple[Array, Array]:
    """Return the largest value in each interval, and how unsure that is.

    The value may jump at a switch. So the spline after it leaves that point out, and all that it adds there is unsure.
    """
    tops = []
    gaps = []
    starts = np.flatnonzero(np.isin(times[:-1], switches))
    for first, last in pairwise([*starts, len(times) - 1]):
        t = times[first : last + 1]
        v = values[first : last + 1]
        degree = min(DEGREE, len(t) - 2)
        top, lower = (_interval_tops(t, make_interp_spline(t[1:], v[1:], k)) for k in (degree, degree - 1))
        gap = np.abs(top - lower)
        gap[0] = max(top[0] - v[:2].max(), gap[0])
        if degree < DEGREE - 1:
            gap += np.ptp(v[np.isfinite(v)])
        tops.append(top)
        gaps.append(gap)
    return np.concatenate(tops), np.concatenate(gaps)


def _interval_tops(times: Array, spline: BSpline) -> Array:
    """Return the largest value between successive times, from a parabola through the best of some points."""
    values = spline(np.linspace(times[:-1], times[1:], POINTS, axis=1))
    rows = np.arange(len(values))
    best = values.argmax(axis=1).clip(1, POINTS - 2)
    before, middle, after = (values[rows, best + shift] for shift in (-1, 0, 1))
    slope = (after - before) / 2
    bend = 2 * middle - before - after
    is_inside = np.abs(slope) < bend
    return np.maximum(values.max(axis=1), middle + is_inside * slope**2 / (2 * np.where(is_inside, bend, 1)))

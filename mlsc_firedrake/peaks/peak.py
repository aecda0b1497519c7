"""A ``maximum`` in a goal is the value at a point, and that point is sought anew for each solution.

The goal's derivative by the ``PeakMass`` gives the expression's moments on every cell, and so its projection on
polynomials. That is done with the goal's own form, so the search sees the same data and rules as the value does.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl

from mlsc_firedrake.backend.arrays import overwrite
from mlsc_firedrake.backend.elements import cell_values, function_cell_nodes, set_cell_values
from mlsc_firedrake.backend.types import Space
from mlsc_firedrake.core.numerics import Array, largest
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.forms.known import KnownFunction, PeakMass
from mlsc_firedrake.forms.validation import finite

from .polynomials import broken_element, monomials
from .regions import Region

BETWEEN_POINTS = 0.1  # of a patch's range of values: how much higher it may be between the lattice's points
MAX_CLIMBED = 48  # patches
EMPTY = "no point of the domain meets the condition `where` of maximum()"

# Assembles a form, which is derived only at need, for the goal with this number and under this name.
Assemble = Callable[[int, str, Callable[[], ufl.Form], Space], fd.Cofunction]


class Place(NamedTuple):
    """A point by its cell and its reference coordinates. Only one rank has a row in each."""

    cells: Array
    xi: Array

    @classmethod
    def of(cls, sensor: KnownFunction) -> Place:
        return cls(np.asarray(sensor.support), sensor.xi)


class Peak:
    """One maximum in one of the goal's forms.

    Attributes:
        factor: That with which it enters the form.
        polynomials: The expression on each patch of the ``region``, or what is under it if it is a root.
        tops: The expression's largest value on each, or -inf outside the condition.
        highest: The same over all searches since the last ``forget``.
        ceilings: The most that those may be without a singularity, on patches that an estimator has found rough.
        is_inside: Whether each point of the region's lattice meets the condition.
        height: The largest value of all, which is found at the ``place``.
        mismatch: How far the goal's form, which projects the expression itself, is from that. It has a row for a place.
    """

    def __init__(self, mass: PeakMass, moments: Callable[[], fd.Cofunction]) -> None:
        self.mass = mass
        self.comm = mass.comm
        self.degree = mass.degree
        self._moments = moments
        self.polynomials = np.zeros(0)
        self.factor = 0.0
        self.is_rough = False  # an estimator has found the solution rough at its place
        self.is_averaged = False  # the mass is spread over the cell of that place
        self.forget()

    @cached_property
    def region(self) -> Region:
        return Region(self.mass)

    @cached_property
    def _nodes(self) -> Array:
        return function_cell_nodes(self.mass)

    def forget(self) -> None:
        self.highest: Array | float = -np.inf
        self.ceilings: Array | float = -np.inf

    def projected(self) -> tuple[float, Array, Array]:
        """Return the factor, the ``polynomials`` and those of the expression itself, for the present u."""
        region = self.region
        of_moments = monomials(region.cell, self.degree).of_moments
        normal = self.mass.normal
        polynomials = np.zeros((2, len(region.cells), len(of_moments)))
        components = (0 if self.mass.power == 1 else 2, 0)
        kept = 0 if normal is None else normal.peek().copy()
        for side in range(1 if normal is None else len(region.origins)):
            if normal is not None:
                normal.set(region.normal(side))
            moments = cell_values(self._moments(), self._nodes)
            patches = slice(None) if normal is None else region.sides == side
            for own, component in zip(polynomials, components, strict=True):
                own[patches] = moments[region.cells[patches], :, component] @ of_moments.T
        if normal is not None:
            normal.set(kept)
        factor = largest(self.comm, moments[:1, :, 1] @ of_moments[0])
        searched, plain = polynomials / (factor or 1)
        return factor, searched, plain

    def rise(self, change: Array) -> Array:
        """Return how far each patch's top rises if its polynomial does by so much."""
        power = self.mass.power
        if power == 1:
            return change
        tops = np.maximum(self.tops, 0)
        return (tops ** (1 / power) + change) ** power - tops

    def locate(self) -> None:
        """Find the highest point for the present u, and put the mass there."""
        self.factor, polynomials, plain = self.projected()
        if not self.factor:
            return
        finite(np.array(largest(self.comm, np.nan_to_num(abs(polynomials), nan=np.inf, posinf=np.inf))), "the goal")
        if self.region.condition or not np.array_equal(polynomials, self.polynomials):
            self.polynomials = polynomials
            self._search()
        self.highest = np.maximum(self.highest, self.tops)
        heights = self.comm.allgather(self.tops.max(initial=-np.inf))
        self.height = max(heights)
        if self.height == -np.inf:
            raise InputError(EMPTY)
        self._settle(int(np.argmax(heights)))
        values = np.sum(plain[self.patches] * monomials(self.region.cell, self.degree).at(self.place.xi), axis=1)
        self.mismatch = abs(values - self.height)

    def _search(self) -> None:
        """Look at each patch's lattice, and climb from there on those that could hold this rank's highest point."""
        region = self.region
        condition = region.condition
        values = region.on_lattice(self.degree, self.polynomials)
        possible = values.max(axis=1) + BETWEEN_POINTS * np.ptp(values, axis=1)
        self.is_inside = np.ones_like(values, dtype=bool)
        starts = values.argmax(axis=1)
        ranking = self.tops = values.max(axis=1)
        if condition:
            condition.update()
            gaps = condition.on_lattice()
            self.is_inside = gaps <= 0
            inside = np.where(self.is_inside, values, -np.inf)
            self.tops = inside.max(axis=1)
            starts = np.where(self.is_inside.any(axis=1), inside.argmax(axis=1), gaps.argmin(axis=1))
            ranking = values[np.arange(len(starts)), starts]
            possible[gaps.min(axis=1) > 2 * region.spacing * np.ptp(gaps, axis=1)] = np.nan
        self._points = region.lattice[starts]
        patches = np.flatnonzero(possible >= self.tops.max(initial=-np.inf))
        patches = patches[np.argsort(-ranking[patches], kind="stable")[:MAX_CLIMBED]]
        if len(patches):
            height = partial(region.at, self.degree, self.polynomials, patches)
            is_cut = not self.is_inside[patches].all()
            violation = partial(condition.at, patches) if condition and is_cut else None
            self._points[patches], self.tops[patches] = region.shape.climb(self._points[patches], height, violation)
        if self.mass.power != 1:
            self.tops = np.where(self.tops > -np.inf, np.maximum(self.tops, 0) ** self.mass.power, -np.inf)

    def _settle(self, rank: int) -> None:
        """Make this rank's highest point the place."""
        region = self.region
        self.patches = patches = np.array([self.tops.argmax()] if self.comm.rank == rank else [], dtype=int)
        self.place = Place(region.cells[patches], region.xi(patches, self._points[patches, None])[:, 0])
        self.put_mass()
        if self.mass.normal is not None:
            (side,) = self.comm.bcast(region.sides[patches], rank)
            self.mass.normal.set(region.normal(side))

    def put_mass(self) -> None:
        basis = monomials(self.region.cell, self.degree)
        monomial_values = basis.means if self.is_averaged else basis.at(self.place.xi)
        values = overwrite(self.mass)
        values.fill(0)
        values[self._nodes[self.place.cells], 0] = monomial_values @ basis.of_moments

    def function(self) -> fd.Function:
        """Return the expression on all cells, to be drawn."""
        cell = self.region.cell
        basis = monomials(cell, self.degree)
        polynomials = cell_values(self._moments(), self._nodes)[..., 0] @ basis.of_moments.T / self.factor
        function = fd.Function(fd.FunctionSpace(self.region.mesh, broken_element(cell, self.degree)))
        set_cell_values(function, np.linalg.solve(basis.of_nodal, polynomials.T).T[..., None])
        return function


class Peaks:
    """The maxima in each of the goal's forms on one mesh."""

    def __init__(self, goals: Sequence[ufl.Form], assemble: Assemble) -> None:
        self.of_goals: list[list[Peak]] = []
        for n, goal in enumerate(goals):
            masses = [function for function in goal.coefficients() if isinstance(function, PeakMass)]
            peaks = []
            for k, mass in enumerate(masses):
                derive = partial(fd.derivative, goal, mass)
                peaks.append(Peak(mass, partial(assemble, n, f"moments {k}", derive, mass.function_space())))
            self.of_goals.append(peaks)
        self.exist = any(self.of_goals)

    @classmethod
    def by_firedrake(cls, goals: Sequence[ufl.Form]) -> Peaks:
        return cls(goals, lambda n, name, derive, space: fd.assemble(derive()))

    def all(self) -> list[Peak]:
        return [peak for peaks in self.of_goals for peak in peaks]

    def found(self) -> list[Peak]:
        """List those that have been located."""
        return [peak for peak in self.all() if peak.factor]

    def forget(self) -> None:
        """Begin a new sample."""
        for peak in self.all():
            peak.forget()

    @contextmanager
    def averaged(self) -> Iterator[None]:
        """Let each maximum of derivatives stand for the mean over the cell of its peak for a while."""
        peaks = [peak for peak in self.found() if peak.mass.has_derivatives]

        def average(is_averaged: bool) -> None:
            for peak in peaks:
                peak.is_averaged = is_averaged
                peak.put_mass()

        average(True)
        try:
            yield
        finally:
            average(False)

    def locate(self, n: int) -> None:
        """Locate those in one of the goal's forms."""
        for peak in self.of_goals[n]:
            peak.locate()

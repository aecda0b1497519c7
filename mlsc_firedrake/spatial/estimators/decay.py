"""The estimator of `auto`: a dual-weighted residual, scaled by how fast the degrees' parts decay."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np

from ...errors import SampleError
from ...sample import Array
from ..details import Parts, detail_matrix, norms, on_cells
from ..discretisation import Discretisation
from ..geometry import shaping_nodes
from .estimate import Estimate

SAFETY = 3.0  # on the decay ratio
CORNER = 0.11  # the ratio at a re-entrant corner of 270 degrees
LEAST = 0.02  # never trust a single degree to gain more than this


def discount(ratio: Array) -> Array:
    """The error left after the top degree, over that degree's own gain, where gains decay by ``ratio``."""
    scaled = SAFETY * ratio
    singular = (ratio / CORNER) ** 4  # from there on the decay is algebraic, and slows from degree to degree
    return LEAST + ratio + scaled / np.sqrt(1 + scaled**2) + 0.5 * singular / (1 + singular)


class DecayEstimator:
    """Estimates the error of the Galerkin solution itself, from one factorisation.

    With du = u - I u and dz = z - I z, where I interpolates one degree lower, the cell indicator is the
    dual-weighted residual -F(I u; dz), discounted by how fast u and z decay from degree to degree there.
    To it come the errors of Dirichlet data, linearisation, quadrature, geometry and the algebraic solve.
    """

    def __init__(self, problem: Discretisation) -> None:
        self.problem, self.model, self.cells, self.comm = problem, problem.model, problem.cells, problem.comm

    def decay(self, parts: Parts) -> tuple[Parts, Array]:
        """The top-degree part, and for each part and owned cell the size of the next degree's relative to it.

        That is read off the last step, from the top two degrees to the top one. But a function that is
        nearly odd or even on a cell skips every other degree, so the step before has its say too.
        """
        detail, ratios = {}, []
        for i, values in parts.items():
            tails = [on_cells(matrix, values) for matrix in self.model.details[i]]
            detail[i] = tails[0]
            floor = 1e-11 * norms(values) + 1e-100
            sizes = [norms(tail) for tail in tails]
            steps = [small / np.hypot(large, floor) for small, large in itertools.pairwise(sizes)]
            ratio = steps[0] if steps else np.ones(len(values))
            if len(steps) > 1:
                skipped = 0.25 * steps[1] ** 2
                ratio = np.hypot(ratio, skipped / (np.hypot(ratio, skipped / 3) + 1e-100))
            ratios.append(ratio[: self.cells.owned])
        return detail, np.array(ratios)

    def __call__(self) -> Estimate:
        problem, cells = self.problem, self.cells
        values, u = problem.values(), cells.gather(problem.u)
        if not np.isfinite(values).all():
            raise SampleError("the goal is NaN or infinite; look for a root, logarithm or division in it")
        du, u_decay = self.decay(u)
        lowered, on_boundary = {i: u[i] - du[i] for i in u}, self._on_boundary(du, u)
        rows = []
        for goal, value in enumerate(values):
            source = problem.solve_dual(goal)
            dz, z_decay = self.decay(cells.gather(problem.z))
            algebraic = problem.dot(problem.residual(), problem.z)
            # The second derivative of the Lagrangian, of which a linear PDE leaves only the goal's.
            slope = problem.goal_derivatives[goal] if self.model.linear else problem.dual_residuals[goal]
            before = None if self.model.all_linear else cells.gather(source if self.model.linear else slope())
            flux = cells.gather(problem.dual_residuals[goal]()) if on_boundary else None
            cells.scatter(lowered, problem.u)
            parts = [(-cells.products(cells.gather(problem.residual()), dz), discount(u_decay * z_decay))]
            if before:
                remainder = cells.products(cells.gather(slope()), du) - cells.products(before, du)
                parts.append((remainder / 2, discount(u_decay**2)))
            cells.scatter(u, problem.u)
            if flux:
                parts.append((cells.products(flux, on_boundary), discount(u_decay**2)))
            signed = np.sum([part * share for part, share in parts], axis=(0, 1))
            size = np.sum([np.abs(part) * share for part, share in parts], axis=(0, 1))
            rough = np.sum([np.abs(part) * share * np.minimum(share - LEAST, 1) for part, share in parts], axis=(0, 1))
            if self.comm.allreduce(int(not np.isfinite(size).all())):
                return self._unresolved(values, size)
            regular = self._sum(size)
            for part, safety in self._consistency(goal):
                signed += part
                size += safety * self._without_chance(part)
            curving = problem.mesh.curving
            noise = abs(algebraic) + (4e-16 + (curving.uncertainty if curving else 0)) * abs(value)
            rows.append((self._sum(signed), self._sum(size), size, rough / (size + 1e-300), noise, regular))
        drift, error, indicators, roughness, round_off, smooth = map(np.array, zip(*rows, strict=True))
        if not np.isfinite(error).all():
            raise SampleError(
                "the error estimate is NaN or infinite; look for a root, logarithm or division in the forms"
            )
        return Estimate(
            values, drift, error + round_off, indicators, roughness.max(axis=0), round_off, error - smooth + round_off
        )

    def _unresolved(self, values: Array, size: Array) -> Estimate:
        """I u left the range where the forms are defined: nothing is known until those cells are refined."""
        undefined = np.tile(~np.isfinite(size), (len(values), 1)).astype(float)
        return Estimate(values, 0 * values, np.abs(values) + 1e-300, undefined, 0 * undefined[0], 0 * values)

    def _sum(self, values: Array) -> float:
        return float(self.comm.allreduce(values.sum()))

    def _on_boundary(self, du: Parts, u: Parts) -> Parts:
        """The part of du at Dirichlet nodes; nothing if the data are represented exactly."""
        if not self.model.has_boundary_data:
            return {}
        free = self.cells.gather(self.problem.boundary.free)
        part = {i: np.where(free[i], 0, du[i]) for i in du}
        inexact = any(np.abs(part[i]).max(initial=0) > 1e-14 * np.abs(u[i]).max(initial=0) for i in u)
        return part if self.comm.allreduce(int(inexact)) else {}

    def _without_chance(self, part: Array) -> Array:
        """|part|, scaled to what its sum would be if its cancellation were not just luck."""
        total = self._sum(np.abs(part))
        typical = max(abs(self._sum(part)), 2 * np.sqrt(self._sum(part**2)))
        return np.abs(part) * min(1.0, typical / (total + 1e-300))

    def _consistency(self, goal: int) -> list[tuple[Array, float]]:
        """How the Lagrangian of each cell changes with a better quadrature rule, and with a cruder boundary."""
        if self.model.exact_quadrature:
            return []
        ordinary, checked = self.problem.checked_lagrangians[goal]
        base = ordinary().dat.data_ro.copy()
        parts = [(checked().dat.data_ro - base, 2.0)]
        if self.model.curved:
            with self.cruder_boundary:
                parts.append((0.25 * (base - ordinary().dat.data_ro), 1.0))
        return parts

    @cached_property
    def cruder_boundary(self) -> CruderBoundary:
        return CruderBoundary(self.problem)


class CruderBoundary:
    """A context in which the curved boundary and interfaces are one degree lower."""

    def __init__(self, problem: Discretisation) -> None:
        model, self.coordinates = problem.model, problem.geometry.mesh.coordinates
        space = self.coordinates.function_space()
        element = space.ufl_element().sub_elements[0]
        self.matrix = detail_matrix(element, element.reconstruct(degree=element.degree() - 1))
        self.cells = space.cell_node_map().values_with_halo
        self.nodes = shaping_nodes(space, model.markers, model.has_subdomains)

    def __enter__(self) -> None:
        values = self.coordinates.dat.data_with_halos
        self.saved = values.copy()
        detail = np.zeros_like(values)
        detail[self.cells] = self.matrix @ values[self.cells]
        values[self.nodes] -= detail[self.nodes]

    def __exit__(self, *_: object) -> None:
        self.coordinates.dat.data_wo_with_halos[...] = self.saved

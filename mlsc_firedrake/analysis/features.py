"""Refines the adaptive solver's meshes until quadrature sees each narrow feature of the data."""

from __future__ import annotations

from contextlib import suppress
from functools import partial

import numpy as np
from ufl import classes as c
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.backend.types import Expr
from mlsc_firedrake.core.numerics import Array, largest, on_any_rank
from mlsc_firedrake.forms.forms import Forms
from mlsc_firedrake.forms.quadrature import degree_cap, even_points, ordinary_rule
from mlsc_firedrake.formulas.expressions import holds, integrands, nodes
from mlsc_firedrake.formulas.hidden import Formula
from mlsc_firedrake.formulas.pointwise import NotAFormula, Pointwise
from mlsc_firedrake.formulas.stiffness import generic_stiffness
from mlsc_firedrake.meshes import fitting
from mlsc_firedrake.meshes.data_scan import (
    MARKED_SHARE,
    MAX_MISSED,
    MIN_VARIATION,
    RANDOM_TRIALS,
    SNAPSHOTS,
    Region,
    Use,
    at_y,
    narrow_data,
    uses_of,
)
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.sampling import PROBE_POINTS, reference_corners

from .start import Start
from .traits import EquationTraits

MAX_ADDED_CELLS = 50_000  # a feature that needs more is refused
MAX_PROBE_ROUNDS = 12
MAX_SNAPSHOTS = 1000


class Scanner:
    """Fixed features are resolved in the ``first_mesh`` for good. Those that move are scanned for every sample."""

    def __init__(self, traits: EquationTraits, start: Start, forms: Forms, geometry: Geometry) -> None:
        self.traits = traits
        self.builder = traits.builder
        self.degree = start.degree
        self.forms = forms
        self.cell = geometry.mesh.ufl_cell()
        self.reference = reference_corners(start.mesh.mesh)
        self.deformation = None if geometry.deformation is None else expand_derivatives(geometry.deformation)
        self.first_mesh = start.mesh
        y = self.builder.parameters.typical()
        geometry.move(y)
        self._has_maximum = bool(forms.peak_masses())
        self._snapshots = SNAPSHOTS
        self.data = self._narrow_data(forms)
        self._follow_paths(start.mesh, y)
        self._all_move = traits.dependence.moves or traits.dependence.rebuilds
        # A field's samples must all be bisections of one mesh.
        self._fits = fitting.is_line(start.mesh) and self.deformation is None and not self.builder.goal_space.is_field
        self._conditions = fitting.conditions_of(forms, self.builder.y) if self._fits else []
        self._moving = self.data
        if not self._all_move:
            self._moving = [(use, formula) for use, formula in self.data if holds([formula], self.builder.y)]
            fixed = [(use, formula) for use, formula in self.data if not holds([formula], self.builder.y)]
            self.first_mesh = self._resolve_functions(self._resolve_formulas(start.mesh, fixed, y), y)

    def _narrow_data(self, forms: Forms, density: int = 1) -> list[tuple[Use, Expr]]:
        uses = uses_of(forms, self.degree, lambda _: degree_cap(self.degree))
        return narrow_data(self.builder, forms, uses, density * self._snapshots)

    def _follow_paths(self, mesh: NestedMesh, y: Array) -> None:
        """Take more snapshots for as long as they show a travelling feature in places that the earlier ones missed."""
        while self.data and self._snapshots < MAX_SNAPSHOTS:
            denser = self._narrow_data(self.forms, density=2)
            if len(denser) == len(self.data):  # nothing depends on the time
                return
            seeing = self._resolve_formulas(mesh, self.data, y)
            if seeing is mesh or self._resolve_formulas(seeing, denser, y) is seeing:
                return
            self._snapshots *= 2
            self.data = denser

    def has_moving_features(self) -> bool:
        """Tell whether the first mesh misses a feature at one of a few points."""
        if not (self._moving or (self._all_move and any(self.traits.data.probed))):
            return False
        parameters = self.builder.parameters
        trials = [parameters.centre, *parameters.random(0, 0, 0, RANDOM_TRIALS), *parameters.tails(0)]
        first = self.first_mesh
        return any(self._resolve(first, self._moving, self._conditions, point.y) is not first for point in trials)

    def has_rough_coefficient(self) -> bool:
        """Tell whether the principal part holds a switch, a formula that is nearly one, or data that were probed."""
        forms = self.forms
        probed = {function for n, function in enumerate(forms.functions()) if self.traits.data.probed[n]}
        formulas = {formula for _, formula in self.data}
        if not (probed or formulas or self.traits.rules.has_jumps):
            return False
        coefficient = list(nodes(integrands(generic_stiffness(forms.residual, forms.u).integrals())))
        if any(node in probed or isinstance(node, c.Condition) for node in coefficient):
            return True
        y = self.builder.parameters.typical()
        region = self._region(self.first_mesh, y)
        return any(region.is_steep(Formula(node, {self.builder.y: y})) for node in coefficient if node in formulas)

    def resolve(self, mesh: NestedMesh, y: Array) -> NestedMesh:
        """Refine until quadrature sees every feature at y, and in 1D until a vertex lies at each jump.

        Return the same mesh if it already does.
        """
        if not self.traits.dependence.rebuilds:
            return self._resolve(mesh, self._moving, self._conditions, y)
        domain = self.traits.domains.geometry(self.first_mesh, self.degree, y).mesh
        forms = self.builder.forms(domain, self.degree, y)
        return self._resolve(mesh, self._narrow_data(forms), fitting.conditions_of(forms, self.builder.y), y)

    def _resolve(self, mesh: NestedMesh, data: list[tuple[Use, Expr]], conditions: list[Expr], y: Array) -> NestedMesh:
        if self._fits:
            probe = self.traits.sampler.probe if self._all_move and any(self.traits.data.probed) else None
            mesh = fitting.with_vertices(mesh, fitting.jumps_of(mesh, conditions, probe, {self.builder.y: y}))
        mesh = self._resolve_formulas(mesh, data, y)
        return self._resolve_functions(mesh, y) if self._all_move else mesh

    def _region(self, mesh: NestedMesh, y: Array) -> Region:
        is_straight = mesh.curving is None and self.deformation is None
        return Region(mesh.corners(), self.reference, mesh.comm, None if is_straight else partial(self._place, mesh, y))

    def _place(self, mesh: NestedMesh, y: Array, x: Array, cells: Array) -> Array:
        if not len(x):
            return x
        if mesh.curving:
            x = mesh.curving.positions(x, mesh.roots[cells])
        if self.deformation is not None:
            evaluate = Pointwise(np.moveaxis(x, -1, 0), {self.builder.y: y})
            with suppress(NotAFormula):
                x = np.stack([evaluate(self.deformation, (i,)) + 0 * x[..., 0] for i in range(x.shape[-1])], axis=-1)
        return x

    def _resolve_formulas(self, mesh: NestedMesh, data: list[tuple[Use, Expr]], y: Array) -> NestedMesh:
        max_cells = mesh.cell_count() + MAX_ADDED_CELLS
        check_degree = (self.traits.rules.check_degree(self.degree, mesh.dimension) or 0) + 2
        while data:
            region = self._region(mesh, y)
            marked = region.blind_cells(at_y(data, self.builder.y, y), check_degree, for_maximum=self._has_maximum)
            if not on_any_rank(mesh.comm, marked.any()):
                break
            if mesh.cell_count() > max_cells:
                raise region.too_narrow(marked, mesh.cell_count())
            mesh = mesh.refine(marked * mesh.dimension)
        return mesh

    def _resolve_functions(self, mesh: NestedMesh, y: Array) -> NestedMesh:
        """Do the same for data in Functions. They have no formula to bound, so they are probed at many points."""
        if not (any(self.traits.data.probed) and self.cell.is_simplex):
            return mesh
        for _ in range(MAX_PROBE_ROUNDS):
            marked = self._missed_by_probe(mesh, y)
            if not on_any_rank(mesh.comm, marked.any()):
                break
            mesh = mesh.refine(marked * mesh.dimension)
        return mesh

    def _missed_by_probe(self, mesh: NestedMesh, y: Array) -> Array:
        comm = mesh.comm
        pieces = self._region(mesh, y).inside
        volumes = pieces.volumes
        points, weights = ordinary_rule(self.cell, degree_cap(self.degree))
        count = len(weights)
        # Cells so small that the scan would be no denser than their own quadrature need none.
        is_large = volumes * (PROBE_POINTS // comm.size) > count * volumes.sum()
        marked = np.zeros_like(is_large)
        large_cells = comm.allreduce(int(is_large.sum()))
        if not large_cells:
            return marked

        def probed(cells: Array, xi: Array) -> list[Array]:
            chosen = pieces[cells]
            arrays = self.traits.sampler.probe(chosen.points(xi), chosen.points(self.reference), xi, y)
            arrays = [np.nan_to_num(arrays[n], posinf=0, neginf=0) for n in np.flatnonzero(self.traits.data.probed)]
            return [array[(..., *component)] for array in arrays for component in np.ndindex(array.shape[2:])]

        extra = max(2 * count, PROBE_POINTS // large_cells)
        large = probed(is_large, np.vstack([points, even_points(self.cell, 1 << extra.bit_length() - 1)]))
        small = probed(~is_large, points) if large_cells < mesh.cell_count() else [values[:0] for values in large]
        for on_large, on_small in zip(large, small, strict=True):
            level = np.median(on_large[:, -64:]) if on_large.size else 0.0
            ordinary, scanned = np.hsplit(on_large - level, [count])
            missed = volumes[is_large] * np.abs(scanned.mean(axis=1) - ordinary @ weights / weights.sum())
            variation = volumes[is_large] @ np.abs(scanned).mean(axis=1)
            variation += volumes[~is_large] @ np.abs(on_small - level).mean(axis=1)
            noise = MIN_VARIATION * abs(level) * volumes.sum()
            if comm.allreduce(missed.sum() - MAX_MISSED * variation - noise) > 0:
                marked[is_large] |= missed >= MARKED_SHARE * largest(comm, missed)
        return marked

"""Checks a sample by a route that shares none of its short cuts.

The user's methods are called afresh on a finer mesh, and plain Firedrake assembles J(u) - F(u; z) there for the
sample's own u and z. If the sample solved the user's problem, that is its value again, but for the errors of
quadrature and geometry. The discretisation error drops out, so even a coarse sample makes a sharp test.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace

import firedrake as fd
import numpy as np

from mlsc_firedrake.analysis.data import resembles
from mlsc_firedrake.assembly.stand_ins import StandIns
from mlsc_firedrake.backend.types import Mesh
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import InputError
from mlsc_firedrake.estimators.estimate import Part
from mlsc_firedrake.estimators.figures import of_figures
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.forms.quadrature import degree_cap, even_points, with_default_degree
from mlsc_firedrake.meshes.nested import NestedMesh
from mlsc_firedrake.meshes.prolongation import Prolongation, can_prolong, snapshot
from mlsc_firedrake.meshes.sampling import DataSampler, corners_of, sample_cells
from mlsc_firedrake.solvers.discretisation import Discretisation
from mlsc_firedrake.solvers.linear.direct import EXACT

from .mesh_solver import AdaptiveSolver, AdaptiveStep

ALLOWED = 2.0  # times the parts of the estimate that the finer mesh may show
FINER_CELLS = 5_000  # of a larger mesh only so many cells are bisected, chosen by seed


class Auditor:
    def __init__(self) -> None:
        self._last: tuple[NestedMesh, NestedMesh, Prolongation | None] | None = None

    def __call__(self, mesh_solver: AdaptiveSolver, stage: AdaptiveStep) -> Array:
        """For the sample that the station has just solved: the mismatch beyond what its estimate allows."""
        if not np.isfinite(mismatch := self._of_integrals(mesh_solver, stage)).all():
            return np.full_like(stage.error_estimate, np.inf)
        found = replace(stage.estimate, parts={Part.DATA: mismatch})
        return of_figures(stage.quantity.goals, found, np.ones_like(mismatch), stage.y).error

    def _of_integrals(self, mesh_solver: AdaptiveSolver, stage: AdaptiveStep) -> Array:
        discretisation, estimate, quantity = mesh_solver.discretisation, stage.estimate, stage.quantity
        fine, prolong = self._finer(discretisation)
        forms = self._written_afresh(self._domain(fine, discretisation), discretisation)
        if forms is None:
            return np.full_like(estimate.error, np.inf)
        move = (lambda f: flat(prolong(snapshot(f), fd.Function(forms.u.function_space())))) if prolong else flat
        gap = self._gaps(mesh_solver, stage, forms, move)
        explained = estimate.error - estimate.of(Part.APPROXIMATION) * (quantity.estimator == "decay")
        mismatch = np.maximum(np.nan_to_num(gap, nan=np.inf) - ALLOWED * explained, 0)
        if mesh_solver.nearby is not None:  # would slow loading have reached another branch?
            mesh_solver.discretisation.solve()
            mismatch += np.maximum(estimate.distance(mesh_solver.estimator()) - estimate.error, 0)
        return mismatch

    def _gaps(
        self, mesh_solver: AdaptiveSolver, stage: AdaptiveStep, forms: Forms, move: Callable[[fd.Function], Array]
    ) -> Array:
        """``move`` brings a Function into the space of the new forms."""
        discretisation, gaps = mesh_solver.discretisation, []
        assign(forms.u, move(discretisation.u))
        for lifting, own in zip(forms.liftings(), discretisation.forms.liftings(), strict=True):
            assign(lifting, move(own))
        for bc in forms.bcs:
            bc.apply(forms.u)
        residual = flat(fd.assemble(forms.residual))
        if stage.quantity.field:
            assign(
                discretisation.z, discretisation.solve_linearised(self._along_solution(discretisation), transpose=True)
            )
            return np.array([abs(self._dot(discretisation, residual, move(discretisation.z)))])
        change = np.array([fd.assemble(goal) for goal in forms.goals]) - discretisation.operators.values()
        for duals in stage.quantity.goals.duals:
            discretisation.solve_dual(duals[0])
            unsolved = discretisation.comm.allreduce(discretisation.remainder @ flat(discretisation.z)) * (
                discretisation.solver.accuracy > EXACT
            )
            gaps.append(abs(duals[0] @ change - self._dot(discretisation, residual, move(discretisation.z)) + unsolved))
        return stage.estimate.mix @ np.array(gaps)

    def _finer(self, discretisation: Discretisation) -> tuple[NestedMesh, Prolongation | None]:
        """The same mesh for elements that cannot be prolonged, and for a large one that the forms ignore."""
        mesh = discretisation.mesh
        if self._last is None or self._last[0] is not mesh:
            chosen = np.random.default_rng(0).random(len(mesh.roots)) * mesh.cell_count() < FINER_CELLS
            stays = not can_prolong(discretisation.space) or (not chosen.all() and self._ignores_mesh(discretisation))
            fine = mesh if stays else mesh.refine(chosen.astype(int))
            self._last = mesh, fine, None if stays else Prolongation(mesh, fine)
        return self._last[1:]

    def _ignores_mesh(self, discretisation: Discretisation) -> bool:
        """Are the forms made of formulas alone, with the same numbers on quite another mesh?"""
        traits, mesh = discretisation.traits, discretisation.geometry.mesh
        if (
            traits.dependence.rewrites
            or traits.data.unsettled
            or traits.data.probed
            or mesh is not discretisation.mesh.mesh
        ):
            return False
        with suppress(InputError):
            here, there = (
                traits.builder.forms(mesh, discretisation.degree),
                traits.sampler.probe.forms_near(corners_of(mesh)),
            )
            return here.numbers() == there.numbers()
        return False

    def _domain(self, fine: NestedMesh, discretisation: Discretisation) -> Mesh:
        nominal = fine.nominal(discretisation.geometry.degree)
        if (moved := discretisation.traits.builder.deformation(nominal)) is None:
            return nominal
        space = fd.VectorFunctionSpace(nominal, "Lagrange", discretisation.geometry.degree)
        domain = fine.oriented(fd.Mesh(fd.Function(space).interpolate(moved)))
        domain.mlsc_nominal = nominal
        return domain

    def _written_afresh(self, domain: Mesh, discretisation: Discretisation) -> Forms | None:
        """Probed data are probed anew; None if that finds something else than the user's Functions hold."""
        traits, degree = discretisation.traits, discretisation.degree
        written = traits.builder.forms(domain, degree)
        probed = traits.data.probed * (len(written.functions()) == len(traits.data.probed))
        if any(probed):
            found = sample_cells(traits.sampler.probe, domain, even_points(domain.ufl_cell(), 4))
            if not all(
                resembles(f, values) for f, values, own in zip(written.functions(), found, probed, strict=True) if own
            ):
                return None
        stand_ins = StandIns(written, domain, degree, DataSampler(traits.sampler.probe, False), probed, False)
        stand_ins.fill()
        return stand_ins.forms.mapped(lambda form: with_default_degree(form, degree_cap(degree) + 2))

    def _along_solution(self, discretisation: Discretisation) -> Array:
        """The H1 product with u over its norm: a functional whose error is at most that of the field."""
        u, v = discretisation.u, fd.TestFunction(discretisation.space)
        load = flat(
            fd.assemble((fd.inner(u, v) + fd.inner(fd.grad(u), fd.grad(v))) * fd.dx(degree=2 * discretisation.degree))
        )
        return ratio(load, np.sqrt(abs(load @ flat(u))))

    def _dot(self, discretisation: Discretisation, residual: Array, z: Array) -> float:
        return float(discretisation.comm.allreduce(residual @ z)) * discretisation.equation.sign

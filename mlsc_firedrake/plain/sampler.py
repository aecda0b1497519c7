"""A sample as a pure function of its point and its number of refinements."""

from __future__ import annotations

import itertools
import time
from contextlib import suppress
from typing import Any

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend import dmplex
from mlsc_firedrake.backend.types import Comm, Mesh
from mlsc_firedrake.core.fingerprints import Fingerprint, code_fingerprint
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.machine import memory_of_rank
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.core.samples import Accuracy, Checkpoint, Request, Sample
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.forms.builder import FormBuilder, Forms
from mlsc_firedrake.forms.copies import refuse_copies_of_u
from mlsc_firedrake.forms.degrees import users_degree
from mlsc_firedrake.forms.expressions import with_constants
from mlsc_firedrake.forms.goals import Goals
from mlsc_firedrake.forms.members import members_of
from mlsc_firedrake.forms.user_methods import ask_space
from mlsc_firedrake.forms.validation import refusing_wide_data, validate_forms
from mlsc_firedrake.meshes.given import given_mesh
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Spatial

from . import meshes
from .equations import PlainSolver, Solver, options_of

ALGORITHM = 1  # raise it when a change makes stored samples wrong
BELOW = 2  # levels under the user's own mesh, if a hierarchy has them: as many as an estimate needs
BYTES_A_DOF = 4000  # of meshes, matrices and vectors on all levels
FILL = {1: (0, 0), 2: (900, 1 / 8), 3: (1200, 1 / 3)}  # an LU factor takes a * dofs^b bytes a dof
SHARE_OF_MEMORY = 0.5


class PlainSampler:
    """Resolution 0 has ``first`` refinements. Solvers are kept, unless the forms hold copies of y."""

    writer_kind = FormBuilder

    def __init__(self, problem: Problem, parameters: Parameters, settings: Spatial, comm: Comm) -> None:
        self.problem, self.options = problem, options_of(problem)
        self.base, steps = meshes.coarsest(given_mesh(problem, comm))
        has_multigrid = any(value in ("mg", "fas") for value in map(str, self.options.values()))
        self.first = max(steps - BELOW, int(has_multigrid)) + settings.first_refinements
        self.builder, self.notes = (
            self.writer_kind(problem, parameters, self.base, field=False),
            meshes.notes(self.base),
        )
        self.moves = self.builder.deformation(self.base) is not None
        with refusing_wide_data(comm):
            self.degree = settings.degree or users_degree(self.builder, self.base)
            self.has_submesh = any(part.mesh() is not self.base for part in ask_space(problem, self.base, self.degree))
            dofs = ask_space(problem, self.base, self.degree).dim()
        while dofs * 2 ** (self.base.topological_dimension * self.first) < 2 * self.builder.least_dofs:
            self.first += 1
        self._hierarchies: dict[int, fd.HierarchyBase] = {}
        self._kept: dict[int, Solver] = {}
        self._last: dict[int, tuple[bytes, Array]] = {}  # the y that each kept u is for, and its integrals
        mesh = self._mesh(0)
        with refusing_wide_data(comm):
            self.forms = forms = self.builder.forms(mesh, self.degree)
        validate_forms(forms, mesh)
        self.rewrites = refuse_copies_of_u(self.builder, mesh, forms, self.degree) or self.moves
        self.rewrites |= any(known.varies for known in forms.known())
        self.goals = Goals(problem, parameters, forms.layout, field=False)

    def _solver(self, forms: Forms, resolution: int) -> Solver:
        return PlainSolver(self.problem, forms)

    def steps(self, resolution: int) -> int:
        """In time, roughly."""
        return 1

    def _mesh(self, resolution: int) -> Mesh:
        """At the present y. Each has a hierarchy of its own, since multigrid solvers that share one crash PETSc."""
        if resolution not in self._hierarchies:
            base = (
                meshes.coarsest(given_mesh(self.problem, self.base.comm))[0]
                if meshes.is_single_use(self.base)
                else self.base
            )
            self._hierarchies[resolution] = meshes.refinements(base, self.first + resolution)
            if self.has_submesh:  # Firedrake mixes spaces only if all their meshes or none are in a hierarchy
                dmplex.leave_hierarchy(self._hierarchies[resolution][-1])
        if self.moves:
            meshes.move(self._hierarchies[resolution], self.builder)
        return self._hierarchies[resolution][-1]

    def solve(self, y: Array, resolution: int) -> tuple[Array, fd.Function]:
        """The goal's integrals, and the solution.

        Newton's method starts from the level below. That keeps all levels on one branch, and the steps few.
        """
        self.builder.set(y)
        mesh, key = self._mesh(resolution), y.tobytes()
        if resolution not in self._last or self._last[resolution][0] != key:
            if self.rewrites or resolution not in self._kept:
                forms = self.builder.forms(mesh, self.degree)
                forms = forms.mapped(with_constants) if self.rewrites else forms  # one kernel for all of y's numbers
                self._kept[resolution] = self._solver(forms, resolution)
            equations, coarser = self._kept[resolution], None
            if resolution and equations.iterates:
                with suppress(SampleError):
                    coarser = self.solve(y, resolution - 1)[1]
            self._last.pop(resolution, None)
            self._last[resolution] = key, equations.solve(coarser)
        return self._last[resolution][1], self._kept[resolution].forms.u

    def prepare(self, accuracy: Accuracy, checkpoint: Checkpoint) -> None:
        """A team builds a mesh when it needs it, since few solve on the finest."""

    def __call__(self, request: Request, checkpoint: Checkpoint) -> Sample:
        start = time.perf_counter()
        value, u = self.solve(request.point.y, int(request.accuracy.resolution))
        dofs = u.function_space().dim()
        return Sample(value, 0 * value, 0 * value, dofs, dofs, seconds=time.perf_counter() - start)

    def layout(self, y: Array) -> Layout:
        """That of derived goals shows only when they are called with a sample's values."""
        if not self.goals.has_layout:
            self.goals.derived(self.solve(y, 0)[0], y)
        return self.goals.layout

    def sizes(self, max_dofs: int | None) -> list[int]:
        """Roughly the dofs of each resolution, as far as the limit or else the memory allows."""
        dimension, first = self.base.topological_dimension, self.forms.u.function_space().dim()
        is_direct = self.options.get("pc_type", "lu") in ("lu", "cholesky")
        (scale, power), memory = FILL[dimension if is_direct else 1], self.base.comm.allreduce(memory_of_rank())

        def fits(dofs: int) -> bool:
            return (
                dofs <= max_dofs if max_dofs else dofs * (BYTES_A_DOF + scale * dofs**power) <= SHARE_OF_MEMORY * memory
            )

        return [first, *itertools.takewhile(fits, (first * 2 ** (dimension * k) for k in itertools.count(1)))]

    def fingerprint(self) -> Fingerprint:
        """On a single rank, where arrays do not depend on a partition."""
        forms = self.forms
        coordinates = self.base.coordinates
        mesh = [np.array(coordinates.dat.data_ro), coordinates.cell_node_map().values, *dmplex.markers(self.base)]
        signatures = [form.signature() for form in (forms.residual, *forms.goals)]
        identities = [known.identity for known in forms.known()]
        values = [np.array(dat.data_ro) for datum in forms.data() for dat in datum.dat]
        sections: dict[str, list[Any]] = {
            "the solver's settings": ["plain", ALGORITHM, self.first, self.degree],
            "the distribution": [self.builder.parameters.fingerprint()],
            "the mesh": mesh,
            "the forms or their data": [signatures, *identities, *values],
            "the problem's code or variables": list(code_fingerprint(self.problem, members_of(self.problem))),
        }
        return Fingerprint.of(sections.items())

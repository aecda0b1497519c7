"""A problem with the facts that choose the fast and safe way to solve it. They hold for every mesh and every y."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
from ufl.algorithms import expand_derivatives

from mlsc_firedrake.errors import InputError
from mlsc_firedrake.numerics import Array
from mlsc_firedrake.problem import Problem
from mlsc_firedrake.settings import Spatial
from mlsc_firedrake.spatial.kinds import Comm
from mlsc_firedrake.spatial.meshes.first import first_mesh
from mlsc_firedrake.spatial.meshes.geometry import Geometry
from mlsc_firedrake.spatial.meshes.nested import NestedMesh
from mlsc_firedrake.spatial.meshes.probe import Probe
from mlsc_firedrake.spatial.meshes.sampling import DataSampler
from mlsc_firedrake.spatial.reading.asking import ask_space
from mlsc_firedrake.spatial.reading.elements import detail_matrix, elements, wider_details
from mlsc_firedrake.spatial.reading.expressions import has_jump, terminals, uses_cell_size
from mlsc_firedrake.spatial.reading.forms import Forms, Writer
from mlsc_firedrake.spatial.reading.goals import Goals
from mlsc_firedrake.spatial.reading.quadrature import Planner, degree_cap
from mlsc_firedrake.spatial.reading.slips import markers_of, refuse_slips, refusing_wide_data
from mlsc_firedrake.stochastic.laws.parameters import Parameters

from . import features
from .data import Data, study_data
from .dependence import study_dependence

DEGREES = {1: 5, 2: 4, 3: 3}  # by dimension
STABLE = 3  # the usual stabilisation parameters are too large for higher degrees, and spoil them
LOWEST = {1: 3, 2: 3, 3: 2}  # degree 2 hardly shows where to grade a mesh, which is not done in 3D anyway
LARGE = 30_000  # nodes, from which on a first mesh starts at a lower degree and is not refined merely to calibrate


@dataclass
class Equation:
    """What the solvers need to know. The last three are found out on the first matrix."""

    linear: bool
    goals_linear: bool
    solver_parameters: dict[str, Any]
    sign: int = 1  # that makes a definite operator positive
    definite: bool = False
    free_motions: Array | None = None  # combinations of constants and rotations that the equations leave open


class Model:
    """With ``field``, the quantity of interest is the whole solution and the goal is not asked for.

    A ``wary`` model takes no short cut that rests on what it has seen of the user's methods.
    """

    def __init__(
        self,
        problem: Problem,
        parameters: Parameters,
        settings: Spatial,
        comm: Comm,
        field: bool = False,
        wary: bool = False,
    ) -> None:
        self.problem, self.parameters, self.settings, self.comm = problem, parameters, settings, comm
        self.field, self.wary = field, wary
        options = petsctools.flatten_parameters(dict(problem.solver_parameters or {}))
        if options and settings.linear_solver == "multigrid":
            options.setdefault("pc_type", "mg")
        hierarchy = settings.linear_solver == "multigrid" or options.get("pc_type") == "mg"
        self.first, self.notes = first_mesh(problem, comm, settings.refinement, hierarchy)
        for _ in range(settings.first_refinements):
            self.first = self.first.refine_uniformly()
        self.writer = Writer(problem, parameters, self.first.mesh, field)
        self.degree = self.top_degree = settings.degree or DEGREES[self.first.dimension]
        self.is_large = self._nodes() > LARGE and settings.estimator == "decay" and settings.keep_meshes
        lowest = LOWEST[self.first.dimension] if self.is_large and not (settings.degree or field) else self.degree
        while self.degree > lowest and self._nodes() > LARGE and self.has_degree(self.degree - 2):
            self.degree -= 1
        self.curved = self.first.curving is not None
        self.compiled: dict[Any, Any] = {}  # kernels, by the signature of the form that they come from
        self.details = cache(self._details)
        with refusing_wide_data(comm):
            geometry, forms = self._first_forms()
        self.is_stabilised = uses_cell_size(forms.residual)
        if self.is_stabilised and not settings.degree and self.degree > STABLE and self.has_degree(STABLE - 1):
            self.degree = self.top_degree = STABLE
            geometry, forms = self._first_forms()
        refuse_slips(forms, geometry.mesh)
        self.goals, self.equation = Goals(problem, parameters, forms.layout, field), _equation(forms, options)
        self.facts, self._has_tables = _facts(forms, self.notes), any(known.varies for known in forms.known())
        # A goal can be corrected for the solver's error only by a dual of its own.
        self.corrects_solver = settings.estimator == "decay" and not field and len(self.goals.duals) == len(forms.goals)
        markers = markers_of(forms)
        self.shaping_markers = None if markers.pop("cell") else sorted(set().union(*markers.values()))
        self.dependence = study_dependence(self.writer, geometry, forms, self.degree, parameters.typical(1))
        self.probe, stays = Probe(self.writer, self.first.mesh), not self.dependence.rewrites
        self.data = study_data(self.probe, self.first, geometry, forms, self.degree, stays)
        if wary:
            self.dependence = replace(self.dependence, rewrites=True, literals=True)
            self.data = Data([False] * len(self.data.probed), True, self.data.scan)
        self.sampler = DataSampler(self.probe, remembers=not self.dependence.rewrites)
        self.curved = self.curved or self._bends(geometry)
        self.planner = Planner(self.curved, any(map(has_jump, forms.expressions())), not self.dependence.rewrites)
        self._study_features(forms, geometry)

    @property
    def may_be_thrifty(self) -> bool:
        """Are the data formulas without jumps or moving features, in a problem where quadrature is the main cost?"""
        is_plain = not (self.planner.jumps or self._moving or any(self.data.probed) or self.dependence.rewrites)
        is_auto = self.settings.estimator == "decay" and self.settings.keep_meshes
        return is_plain and is_auto and self.first.dimension == 3 and self.equation.linear and not self._has_tables

    def _first_forms(self) -> tuple[Geometry, Forms]:
        geometry = self.geometry(self.first, self.degree)
        return geometry, self.writer.forms(geometry.mesh, self.degree)

    def _nodes(self) -> float:
        """Of a scalar space on the first mesh, roughly."""
        mesh = self.first
        in_cube = math.factorial(mesh.dimension) if mesh.mesh.ufl_cell().is_simplex else 1
        return mesh.cell_count() * self.degree**mesh.dimension / in_cube

    def has_degree(self, degree: int) -> bool:
        """Does the user's method give a space of this degree, with none of its parts constant on cells?"""
        with suppress(InputError):
            parts = elements(ask_space(self.problem, self.first.mesh, degree)) if degree > 0 else []
            return bool(parts) and all(part.embedded_superdegree > 0 for part in parts)
        return False

    def geometry(self, mesh: NestedMesh, degree: int) -> Geometry:
        """At the present y. Classical estimators have no part for the boundary's shape, so they get a finer one."""
        return Geometry(self.writer, mesh, degree + 2 * (self.settings.estimator != "decay") if self.curved else 1)

    def _bends(self, geometry: Geometry) -> bool:
        bends = False
        for y in [self.parameters.typical(1), self.parameters.typical()] * (geometry.deformation is not None):
            self.writer.set(y)
            bends = bends or geometry.bends_cells(self.shaping_markers)
        return bends

    def _study_features(self, forms: Forms, geometry: Geometry) -> None:
        """Resolve fixed features in the first mesh for good. Those that move are scanned for every sample."""
        self._moving: list[features.Features] = []
        mesh, writer, dimension = self.first.mesh, self.writer, self.first.dimension
        if self.settings.estimator == "hierarchical" or not mesh.ufl_cell().is_simplex:
            return
        self._scanner = features.Scanner(mesh.ufl_cell(), degree_cap(self.degree), geometry.deformation, self.comm)
        found = features.find_formulas(forms.expressions(), mesh.geometric_dimension)
        all_move = self.dependence.moves or self.dependence.rewrites
        moves = [all_move or any(t is writer.y for t in terminals([formula])) for formula in found]
        fixed, moving = (
            features.of_formulas([f for f, m in zip(found, moves, strict=True) if m == wanted], dimension)
            for wanted in (False, True)
        )
        (moving if all_move else fixed).extend(features.of_functions(self.probe, self.data.probed))
        self.first = self._scanner.resolve(self.first, fixed)
        for point in [self.parameters.centre, *self.parameters.random(0, 0, 0, 3)] if moving else []:
            writer.set(point.y)
            if self._scanner.resolve(self.first, moving) is not self.first:
                self._moving = moving
                break
        writer.set(self.parameters.typical())

    def prepare(self, mesh: NestedMesh) -> NestedMesh:
        """The mesh to start from at the present y: this one, unless it misses a feature."""
        if not self._moving:
            return mesh
        moving = self._moving
        if self.dependence.rewrites:
            written = self.writer.forms(self.geometry(self.first, self.degree).mesh, self.degree)
            found = features.find_formulas(written.expressions(), self.first.mesh.geometric_dimension)
            moving = features.of_formulas(found, mesh.dimension) + features.of_functions(self.probe, self.data.probed)
        return self._scanner.resolve(mesh, moving)

    def _details(self, degree: int) -> list[list[Array]]:
        """For each part of the space, the matrices that leave the top degree, the top two, and the top three.

        In 1D they go in steps of two, since there any solution may be exactly even or odd on a cell.
        """
        step = 2 if self.first.dimension == 1 and degree > 2 else 1
        own = elements(ask_space(self.problem, self.first.mesh, degree))
        try:
            lower = elements(ask_space(self.problem, self.first.mesh, degree - step))
        except InputError as error:
            raise InputError(
                f"the estimator needs the space of a lower degree too; raise the degree ({error})"
            ) from error
        if any(a == b and a.family() != "Real" for a, b in zip(own, lower, strict=True)):
            raise InputError("function_space() must use its degree argument in every part: the estimator varies it")
        return [
            [detail_matrix(element, low), *wider_details(element, [2 * step] if step > 1 else [2, 3])]
            for element, low in zip(own, lower, strict=True)
        ]


def _facts(forms: Forms, notes: list[str]) -> dict[str, Any]:
    """For the result's provenance. They are added to the notes too."""
    shares = sorted({known.left_out for known in forms.known() if known.left_out is not None})
    for share in shares:
        notes.append(
            f"a random field's terms leave out {100 * share:.3g}% of its variance, which the tolerance does not cover"
        )
    return {"variance_left_out": shares} if shares else {}


def _equation(forms: Forms, options: dict[str, Any]) -> Equation:
    def is_linear(form: fd.Form) -> bool:
        return (
            forms.u not in form.coefficients()
            or forms.u not in expand_derivatives(fd.derivative(form, forms.u)).coefficients()
        )

    return Equation(is_linear(forms.residual), bool(np.all([is_linear(goal) for goal in forms.goals])), options)

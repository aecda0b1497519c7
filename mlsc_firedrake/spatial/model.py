"""What is learnt about a problem once, on its first mesh, and then holds for every mesh and every y."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import petsctools
import ufl
from ufl.algorithms import expand_derivatives

from ..errors import InputError
from ..problem import Problem
from ..sample import Array
from ..settings import Spatial
from ..stochastic.parameters import Parameters
from . import features, internals, quadrature
from .assembly import Compiled
from .details import detail_matrix, elements, wider_details
from .expressions import has_jump, terminals
from .forms import Forms, ParameterVector, ask_deformation, ask_forms, ask_mesh, ask_space
from .geometry import bends_cells
from .linear import schur_options
from .meshes import NestedMesh, nest

DEGREES = {1: 5, 2: 4, 3: 3}
JUMP_CHECK_DEGREES = {1: 100, 2: 36, 3: 16}  # at a jump, two rules of like size often err alike


class Model:
    """A problem, its settings, and the facts that choose the fast and safe way to solve it.

    With ``field``, the quantity of interest is the whole solution and the goal is not asked for.
    """

    def __init__(self, problem: Problem, parameters: Parameters, settings: Spatial, comm: Any, field: bool) -> None:
        self.problem, self.parameters, self.settings, self.comm, self.field = problem, parameters, settings, comm, field
        self.y = ParameterVector(parameters.typical())
        self.solver_parameters = petsctools.flatten_parameters(dict(problem.solver_parameters or {}))
        if self.solver_parameters and settings.linear_solver == "multigrid":
            self.solver_parameters.setdefault("pc_type", "mg")
        self.first = nest(
            ask_mesh(problem, comm),
            refinement=settings.refinement,
            hierarchy=settings.linear_solver == "multigrid" or self.solver_parameters.get("pc_type") == "mg",
            uniform=settings.marking == "uniform",
        )
        for _ in range(settings.first_refinements):
            self.first = self.first.refine_uniformly()
        self.dimension = self.first.dimension
        self.degree = settings.degree or DEGREES[self.dimension]
        self.sign, self.definite = 1, False
        self._plans: dict[int, list[list[int]]] = {}
        self.exact_quadrature = True
        self.compiled: dict[tuple[str, ...], Compiled] = {}  # by the signatures of the forms they come from
        forms = self.written(self.first.mesh, self.degree)
        self.names, self.goals = forms.names, len(forms.goals) or 1
        self._study_forms(forms)
        self._study_geometry(forms)
        self._study_features(forms)
        if settings.estimator == "decay":
            self._study_elements(forms.u.function_space())

    def set(self, y: Array) -> None:
        self.y.dat.data_wo[:] = y

    def written(self, mesh: Any, degree: int, nonzero: bool = False) -> Forms:
        """The forms as the user wrote them, for a u that is zero or holds arbitrary numbers."""
        solution = fd.Function(ask_space(self.problem, mesh, degree), name="u")
        for dat in solution.dat if nonzero else ():
            dat.data_wo[...] = 2 + np.cos(np.arange(dat.data_ro.size)).reshape(dat.data_ro.shape)
        return ask_forms(self.problem, solution, mesh, self.y, not self.field)

    def forms(self, mesh: Any, degree: int) -> Forms:
        """The forms to solve with: bounded quadrature, and the sign that makes a definite operator positive."""
        forms = self.written(mesh, degree)
        every = [forms.residual, *forms.goals]
        if degree not in self._plans or self.rebuilds_forms:
            plans = [quadrature.plan(form, self.quadrature_cap(degree), 2 * self.curved) for form in every]
            self._plans[degree] = [degrees for degrees, _ in plans]
            self.exact_quadrature &= all(exact for _, exact in plans)
        residual, *goals = map(quadrature.with_degrees, every, self._plans[degree])
        return replace(forms, residual=residual if self.sign > 0 else -residual, goals=goals)

    def quadrature_cap(self, degree: int) -> int:
        return 2 * degree + 2

    def _study_forms(self, forms: Forms) -> None:
        u, space = forms.u, forms.u.function_space()
        jacobian = expand_derivatives(forms.jacobian())
        self.linear = u not in jacobian.coefficients()
        gradients = (expand_derivatives(fd.derivative(goal, u)) for goal in forms.goals if u in goal.coefficients())
        self.all_linear = self.linear and not any(u in gradient.coefficients() for gradient in gradients)
        self.has_boundary_data = any(not isinstance(internals.boundary_value(bc), ufl.classes.Zero) for bc in forms.bcs)
        is_real = [element.family() == "Real" for element in elements(space)]
        if any(is_real) and not self.solver_parameters:
            self.solver_parameters = schur_options(is_real)
        self.uses_firedrake_solvers = bool(self.solver_parameters)
        jumps = any(map(has_jump, forms.expressions()))
        self.check_degree = JUMP_CHECK_DEGREES[self.dimension] if jumps else self.quadrature_cap(self.degree)
        self._check_markers(forms)
        # Forms that copy y's numbers into a Function or Constant must be written anew for each sample.
        self.set(self.parameters.typical(1))
        other = self.written(self.first.mesh, self.degree)
        ask_deformation(self.problem, self.first.mesh, self.y)
        self.set(self.parameters.typical())
        if forms.numbers() != other.numbers():  # signatures would also differ by the mere order of two Constants
            raise InputError(
                "the forms change from one call to the next, so every sample would compile new kernels; "
                "write y[i] itself, not float(y[i]), and draw no random numbers in them"
            )
        self.rebuilds_forms = bool(self.comm.allreduce(int(not forms.has_data_of(other) or self.y.was_read)))
        other = self.written(self.first.mesh, self.degree, nonzero=True)
        if self.comm.allreduce(int(forms.numbers() != other.numbers() or not forms.has_data_of(other, 1e-9))):
            raise InputError(
                "the forms hold numbers taken from u, or random ones, but they are written before u is solved for; "
                "keep u symbolic, without assemble(), project(), Function.interpolate() or point values"
            )

    def _check_markers(self, forms: Forms) -> None:
        """A marker that no cell or facet carries would silently drop a term or a condition."""
        plex = self.first.mesh.topology_dm
        used: dict[str, set[Any]] = {internals.CELL_LABEL: set(), internals.FACET_LABEL: set()}
        for integral in (i for form in (forms.residual, *forms.goals) for i in form.integrals()):
            label = internals.CELL_LABEL if integral.integral_type() == "cell" else internals.FACET_LABEL
            used[label].update(np.ravel(np.array(integral.subdomain_id(), dtype=object)))
        for bc in forms.bcs:
            used[internals.FACET_LABEL].update(
                m for entry in bc.sub_domain for m in np.ravel(np.array(entry, dtype=object))
            )
        self.markers = sorted(int(m) for m in used[internals.FACET_LABEL] if not isinstance(m, str))
        self.has_subdomains = any(not isinstance(m, str) for m in used[internals.CELL_LABEL])
        for label, kind in ((internals.CELL_LABEL, "cell"), (internals.FACET_LABEL, "facet")):
            local = plex.getLabelIdIS(label).indices.tolist() if plex.hasLabel(label) else []
            present = set(self.comm.allreduce(local))
            for marker in used[label] - present:
                if not isinstance(marker, str):
                    raise InputError(f"the mesh has no {kind} marker {marker}; its markers are {sorted(present)}")

    def _study_geometry(self, forms: Forms) -> None:
        self.curved = self.first.curving is not None
        for number in (1, 0):
            self.set(self.parameters.typical(number))
            self.curved = self.curved or bends_cells(
                self.problem, self.first.mesh, self.y, self.markers, self.has_subdomains
            )
        self.geometry_degree = self.degree + 2 * (self.settings.estimator != "decay") if self.curved else 1

    def _study_features(self, forms: Forms) -> None:
        """Resolve fixed features in the first mesh for good. Those that move are scanned for every sample."""
        self.moving_features: list[Any] = []
        if self.settings.estimator == "hierarchical" or not self.first.mesh.ufl_cell().is_simplex:
            return
        deformation = ask_deformation(self.problem, self.first.mesh, self.y)
        self._deformation = None if deformation is None else expand_derivatives(deformation)
        found = features.find_features(forms.expressions(), self.first.mesh.geometric_dimension)
        domain_moves = deformation is not None and any(t is self.y for t in terminals([deformation]))
        moving = [f for f in found if domain_moves or self.rebuilds_forms or features.depends_on(f, self.y)]
        self.first = self._resolve(self.first, [f for f in found if not any(f is other for other in moving)])
        trials = [self.parameters.centre, *(point.y for point in self.parameters.random(0, 0, 0, 3))] if moving else []
        for y in trials:
            self.set(y)
            if self._resolve(self.first, moving) is not self.first:
                self.moving_features = moving
                break
        self.set(self.parameters.typical())

    def _resolve(self, mesh: NestedMesh, found: list[Any]) -> NestedMesh:
        return features.resolve(mesh, found, self._deformation, self.quadrature_cap(self.degree), self.comm)

    def prepare(self, mesh: NestedMesh) -> NestedMesh:
        """The mesh to start from at the present y: this one, unless it misses a feature."""
        if not self.moving_features:
            return mesh
        if self.rebuilds_forms:
            written = self.written(self.first.mesh, self.degree).expressions()
            return self._resolve(mesh, features.find_features(written, self.first.mesh.geometric_dimension))
        return self._resolve(mesh, self.moving_features)

    def _study_elements(self, space: Any) -> None:
        """For each part of the space, the matrices that leave the top degree, the top two, and the top three.

        In 1D they go in steps of two, since there any solution may be exactly even or odd on a cell.
        """
        step = 2 if self.dimension == 1 and self.degree > 2 else 1
        own = elements(space)
        try:
            lower = elements(ask_space(self.problem, self.first.mesh, self.degree - step))
        except InputError as error:
            raise InputError(
                f"the estimator needs the space of a lower degree too; raise the degree ({error})"
            ) from error
        if any(a == b and a.family() != "Real" for a, b in zip(own, lower, strict=True)):
            raise InputError("function_space() must use its degree argument in every part: the estimator varies it")
        self.details = [
            [detail_matrix(element, low), *wider_details(element, [2 * step] if step > 1 else [2, 3])]
            for element, low in zip(own, lower, strict=True)
        ]

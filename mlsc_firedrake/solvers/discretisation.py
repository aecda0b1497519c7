"""The primal and dual problems on one mesh, with everything kept that does not depend on y."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property, partial

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.traits import Equation, EquationTraits
from mlsc_firedrake.assembly.boundary import Boundary
from mlsc_firedrake.assembly.matrices import matrix_assembler
from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.assembly.stand_ins import StandIns
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, over_ranks
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.forms.expressions import with_constants, with_scaled_sizes
from mlsc_firedrake.meshes.geometry import Geometry
from mlsc_firedrake.meshes.nested import NestedMesh

from .linear.choice import choose_solver
from .linear.direct import SINGULAR, LinearSolver, System
from .linear.free_motions import FreeMotions
from .linear.schur import has_real_part
from .newton import ACCURACY, Newton, contracted

UNSOLVED = 1e-6  # a residual of this share of the load calls for iterative refinement
OWN, KEPT = 0, -1  # the slots of a sample's own factor, and of the typical sample's
DUAL_ACCURACY = 5e-3  # of a linear solve that leans on the factor of another state
SETTLED, SINGULAR_STEP = 1e-9, 0.25  # its last step, and the first of a singular matrix, relative to the solution


class Discretisation:
    """The problem on one mesh at one degree. Solving it for another y repeats no symbolic work."""

    def __init__(self, traits: EquationTraits, mesh: NestedMesh, degree: int, geometry: Geometry | None = None) -> None:
        self.mesh, self.degree, self.comm = mesh, degree, mesh.comm
        self.traits, self.written_for = traits, traits.builder.y.present.copy()
        self.geometry, self.moves = geometry or traits.shape(mesh, degree), traits.dependence.moves
        domain, data = self.geometry.mesh, traits.data
        check_degree = traits.rules.check_degree(degree, mesh.dimension)
        written = traits.builder.forms(domain, degree)
        is_as_studied = len(written.functions()) == len(data.probed)
        self.unsettled = data.unsettled or not is_as_studied
        self.stand_ins = StandIns(
            written, domain, degree, traits.sampler, data.probed * is_as_studied, self.moves, check_degree or 0
        )
        forms = self.stand_ins.forms.mapped(with_constants) if traits.dependence.literals else self.stand_ins.forms
        self.fineness = fd.Constant(1) if traits.is_stabilised else None  # scales the cell sizes that forms use
        forms = forms.mapped(partial(with_scaled_sizes, scale=self.fineness)) if traits.is_stabilised else forms
        self.forms, self.exact_quadrature = traits.rules.bounded(forms, degree, self.equation.sign)
        self.exact_quadrature &= not self.stand_ins.data
        self.operators = Operators(self.forms, domain, self.stand_ins, check_degree, traits.compiled)
        self.u, self.z, self.space = self.forms.u, self.operators.z, self.operators.space
        self._has_one_field = len(self.space) == 1
        self.solver_name = self.equation.linear_solver
        self.boundary = Boundary(self.space, self.forms.bcs)
        self.free = flat(self.boundary.free) > 0
        self._fixed = np.flatnonzero(~self.free)
        combinations = self.equation.free_motions
        self.motions = None if combinations is None else FreeMotions(self.operators, combinations)
        self.is_definite, self.is_factored = self.equation.definite, False  # for the present y and u
        self.is_on_path = True  # did Newton's method reach u without a jump?
        self._spare: Callable[[], PETSc.Mat] | None = None
        self.is_lagged = False  # the factor is that of a state nearby, so a linear solve iterates
        self.slot = OWN  # which of several solvers is in use, each with a factor of its own
        self._solvers: dict[tuple[bool, int], LinearSolver] = {}

    @property
    def equation(self) -> Equation:
        return self.traits.equation

    @cached_property
    def solved_for(self) -> Array:
        """The dofs that the matrix couples: the free ones, less any that are pinned."""
        mask = self.free.copy()
        mask[self.motions.pinned if self.motions else []] = False
        return mask

    def matrix_on(self, mask: Array) -> Callable[[], PETSc.Mat]:
        """A new matrix for the Jacobian among these dofs, as the function that fills it."""
        free = fd.Function(self.space)
        assign(free, mask)
        return matrix_assembler(self.operators.of_residual, self.forms.jacobian, free)

    def _new_matrix(self) -> Callable[[], PETSc.Mat]:
        spare, self._spare = self._spare, None
        return spare or self.matrix_on(self.solved_for)

    def matrix(self) -> PETSc.Mat:
        """At the present y and u, to look at. The first solver takes it over."""
        self._spare = self._new_matrix()
        return self._spare()

    @property
    def solver(self) -> LinearSolver:
        if (key := (self.is_definite, self.slot)) not in self._solvers:
            traits = self.is_definite, self.equation.linear, self.equation.locks
            system = System(self.operators, self.mesh, self._new_matrix, self.solved_for, *traits)
            self._solvers[key] = choose_solver(system, self.solver_name)
        return self._solvers[key]

    def follow(self) -> None:
        """Bring the domain and the data up to date with y."""
        self.geometry.move()
        self.stand_ins.fill()
        if self.motions and self.moves:
            self.motions.update()
        self.is_definite, self.is_factored, self.slot, self.is_lagged = self.equation.definite, False, OWN, False

    def keep_factor_at(self, u: Array) -> None:
        """For the present y. Nonlinear samples that start from this u will lean on it."""
        self.follow()
        self.slot = KEPT
        try:
            self.linearise_at(u)
        except SampleError:
            del self._solvers[self.is_definite, KEPT]

    def solve(self, nearby: Array | None = None, accuracy: float = ACCURACY) -> None:
        """Find u for the present y, and its ``remainder``. A nonlinear solve first tries a ``nearby`` solution."""
        self.follow()
        data = self.boundary_values()
        if self.equation.linear:
            is_worth_a_kernel = self.solver.iterates and not self.boundary.has_data
            load = self._restrict(flat(self.operators.load())) if is_worth_a_kernel else self.residual_at(data)
            assign(self.u, u := data - self.solve_linearised(load))
            known = None if self.motions else self.solver.residual
            self.remainder = self.residual_at(u) if known is None else known
            left, given = (over_ranks(self.comm, float(vector @ vector)) for vector in (self.remainder, load))
            if not left <= UNSOLVED**2 * given and 0 < given < np.inf and self.solver.was_direct:
                self._refine(u, self.norm(u - data))
        else:
            self.remainder = self.residual_at(self._solve_nonlinear(data, nearby, accuracy))
        if over_ranks(self.comm, int(not np.isfinite(flat(self.u)).all())):
            raise SampleError("the solution is NaN or infinite; look for a root, logarithm or division in the forms")

    def _refine(self, u: Array, size: float) -> None:
        """Iterative refinement tells a singular matrix that survived its factorisation from an ill-conditioned one."""
        step = self.solve_linearised(self.remainder) if size < np.inf else u
        if not (length := self.norm(step)) < SINGULAR_STEP * size:
            raise SampleError(SINGULAR)
        before = np.inf
        while SETTLED * size < length < before / 2:
            self.remainder = self.residual_at(u := u - step)
            before, length = length, self.norm(step := self.solve_linearised(self.remainder))

    def norm(self, vector: Array) -> float:
        """In which no field outweighs another by its units."""
        scaled = vector if self._has_one_field else vector / self.solver.units
        square = scaled.dot(scaled)
        return math.sqrt(over_ranks(self.comm, square))

    def _solve_nonlinear(self, data: Array, nearby: Array | None, accuracy: float) -> Array:
        newton, accuracy = Newton(self, data), max(accuracy, ACCURACY)
        if nearby is not None and (self.is_definite, KEPT) in self._solvers:
            self.slot, self.is_factored = KEPT, True
            if (u := newton.by_kept_factor(nearby, accuracy)) is not None:
                self.is_on_path = self.is_lagged = True
                return u
            self.slot, self.is_factored = OWN, False
        if nearby is not None and (u := newton.from_nearby(nearby, accuracy)) is not None:
            self.is_on_path = True
            return u
        self.forms.start()
        start = flat(self.u)
        u = newton.by_loading(start)
        self.is_on_path = u is not None
        if u is None:
            self.is_definite = self.is_lagged = False
            u, self.is_factored = newton.by_line_search(start), False
        return u

    def boundary_values(self) -> Array:
        """Zero at the free dofs. It leaves them in u."""
        assign(self.u, np.zeros(len(self.free)))
        self.boundary.impose(self.u)
        return flat(self.u)

    def residual_at(self, u: Array) -> Array:
        """At the free dofs. Like the next two, it leaves its argument in u."""
        assign(self.u, u)
        return self._restrict(flat(self.operators.residual()))

    def tangent_at(self, u: Array, direction: Array) -> Array:
        if not self.comm.allreduce(int(direction.any())):
            return 0 * direction
        assign(self.u, u)
        assign(self.z, direction)
        return self._restrict(flat(self.operators.tangent()))

    def linearise_at(self, u: Array) -> None:
        assign(self.u, u)
        self.is_lagged = self.is_factored = False
        self.solver.update()
        self.is_factored = True

    def settle_at(self, u: Array) -> None:
        """Where Newton's method has ended. A definite Jacobian is factored, since an unstable state fails there."""
        if self.is_definite or has_real_part(self.space):
            self.linearise_at(u)
        else:
            self.is_lagged = True

    def _restrict(self, load: Array) -> Array:
        load[self._fixed] = 0
        return self.motions.balanced(load) if self.motions else load

    def solve_linearised(self, right: Array, transpose: bool = False) -> Array:
        """With the Jacobian or its transpose, and zero Dirichlet values. It may change z."""
        if self.is_lagged:
            if (found := self._solve_lagged(right, transpose)) is not None:
                return found
            self.slot, self.is_factored, self.is_lagged = OWN, False, False
        return self._solve_by_factor(right, transpose)

    def _solve_lagged(self, right: Array, transpose: bool) -> Array | None:
        def step_at(x: Array) -> Array:
            assign(self.z, x)
            return self._solve_by_factor(flat(times()) - right, transpose)

        times = self.operators.adjoint if transpose else self.operators.tangent
        return contracted(step_at, self._solve_by_factor(right, transpose), self.norm, DUAL_ACCURACY)

    def _solve_by_factor(self, right: Array, transpose: bool) -> Array:
        if not self.is_factored:
            self.solver.update()
            self.is_factored = True
        right = self._restrict(right.copy())
        if self.motions is None:
            return self.solver.solve(right, transpose)
        return self.motions.centred(self.solver.solve(right * self.solved_for, transpose))

    def solve_dual(self, weights: Array) -> fd.Cofunction:
        """Find z with F'(u; w, z) = J'(u; w) for all w, and return J'(u)."""
        source = self.operators.goal_derivative(weights)
        assign(self.z, self.solve_linearised(flat(source), transpose=True))
        return source

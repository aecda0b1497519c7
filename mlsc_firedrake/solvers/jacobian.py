"""Solves with the Jacobian F'(u), and keeps its factors."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from firedrake.petsc import PETSc

from mlsc_firedrake.analysis.traits import Equation
from mlsc_firedrake.assembly.matrices import Assembler
from mlsc_firedrake.assembly.operators import Operators
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array, on_any_rank, over_ranks
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.meshes.nested import NestedMesh

from .chord import chord_method
from .linear.choice import choose_solver
from .linear.direct import LinearSolver, System
from .linear.free_motions import FreeMotions

OF_SAMPLE = 0  # the slot of a sample's own factor
OF_TYPICAL = -1  # and of the typical sample's
LAGGED_RTOL = 5e-3  # of a linear solve that iterates with a lagged Jacobian


class JacobianSolver:
    """Works on flat arrays, with zero Dirichlet values. Its methods may change the operators' u and z.

    It has a linear solver, each with a factor of its own, for every ``slot`` that is used. If the Jacobian
    ``is_lagged``, the factor is that of a state nearby, and a solve iterates with it.
    """

    def __init__(self, operators: Operators, mesh: NestedMesh, equation: Equation) -> None:
        self.operators = operators
        self.mesh = mesh
        self.equation = equation
        self.comm = mesh.comm
        self.free = operators.free
        self.motions = None if equation.free_motions is None else FreeMotions(operators, equation.free_motions)
        self._fixed = np.flatnonzero(~self.free)
        self._has_one_field = len(operators.space) == 1
        self._solvers: dict[tuple[bool, int], LinearSolver] = {}
        self._spare: Assembler | None = None
        self.reset()

    def reset(self) -> None:
        """Forget all that holds for one sample alone."""
        self.is_definite = self.equation.is_definite
        self.use(OF_SAMPLE, is_factored=False)

    def use(self, slot: int, *, is_factored: bool) -> None:
        self.slot = slot
        self.is_factored = is_factored
        self.is_lagged = False

    @cached_property
    def unknowns(self) -> Array:
        """The mask of the dofs that the matrix couples: the free ones, less any that are pinned."""
        mask = self.free.copy()
        if self.motions:
            mask[self.motions.pinned] = False
        return mask

    def _new_matrix(self) -> Assembler:
        assemble = self._spare or self.operators.jacobian_assembler(self.unknowns)
        self._spare = None
        return assemble

    def matrix(self) -> PETSc.Mat:
        """Assemble the Jacobian at the present u, to look at. The first linear solver takes the matrix over."""
        self._spare = self._new_matrix()
        return self._spare()

    @property
    def linear_solver(self) -> LinearSolver:
        key = self.is_definite, self.slot
        if key not in self._solvers:
            equation = self.equation
            traits = self.is_definite, equation.is_linear, equation.locks
            system = System(self.operators, self.mesh, self._new_matrix, self.unknowns, *traits)
            self._solvers[key] = choose_solver(system, equation.linear_solver)
        return self._solvers[key]

    def norm(self, vector: Array) -> float:
        """Return a Euclidean norm in which no field outweighs another by its units."""
        if not self._has_one_field:
            vector = vector / self.linear_solver.units
        return math.sqrt(over_ranks(self.comm, vector.dot(vector)))

    def restricted(self, load: Array) -> Array:
        """Zero a load at the Dirichlet dofs, in place, and take off what acts on free motions."""
        load[self._fixed] = 0
        return self.motions.balanced(load) if self.motions else load

    def residual_at(self, u: Array) -> Array:
        assign(self.operators.u, u)
        return self.restricted(flat(self.operators.residual()))

    def tangent_at(self, u: Array, direction: Array) -> Array:
        """Return F'(u) times a direction, which need not vanish at the Dirichlet dofs."""
        if not on_any_rank(self.comm, direction.any()):
            return 0 * direction
        assign(self.operators.u, u)
        assign(self.operators.z, direction)
        return self.restricted(flat(self.operators.tangent()))

    def factor_at(self, u: Array) -> None:
        assign(self.operators.u, u)
        self.use(self.slot, is_factored=False)
        self._factor()

    def _factor(self) -> None:
        if not self.is_factored:
            self.linear_solver.update()
            self.is_factored = True

    def keep_factor_at(self, u: Array) -> None:
        """Factor the typical sample's Jacobian, for the nonlinear samples that will start from this u."""
        self.slot = OF_TYPICAL
        try:
            self.factor_at(u)
        except SampleError:
            del self._solvers[self.is_definite, OF_TYPICAL]

    @cached_property
    def soft_mode(self) -> Array:
        """The typical sample's response to a random load, of norm 1. The modes that may buckle prevail in it."""
        assert self.slot == OF_TYPICAL
        response = self.solve(np.random.default_rng(self.comm.rank).standard_normal(len(self.free)))
        return response / self.norm(response)

    @property
    def has_typical_factor(self) -> bool:
        return (self.is_definite, OF_TYPICAL) in self._solvers

    def solve(self, right: Array, transpose: bool = False) -> Array:
        """Solve with the Jacobian at the present u, or with its transpose."""
        if self.is_lagged:
            solution = self._solve_lagged(right, transpose)
            if solution is not None:
                return solution
            self.use(OF_SAMPLE, is_factored=False)
        return self._solve_by_factor(right, transpose)

    def _solve_lagged(self, right: Array, transpose: bool) -> Array | None:
        product = self.operators.adjoint if transpose else self.operators.tangent

        def correction(x: Array) -> Array:
            assign(self.operators.z, x)
            return self._solve_by_factor(flat(product()) - right, transpose)

        return chord_method(correction, self._solve_by_factor(right, transpose), self.norm, LAGGED_RTOL)

    def _solve_by_factor(self, right: Array, transpose: bool) -> Array:
        self._factor()
        right = self.restricted(right.copy())
        if self.motions is None:
            return self.linear_solver.solve(right, transpose)
        solution = self.linear_solver.solve(right * self.unknowns, transpose)
        return self.motions.centred(solution)

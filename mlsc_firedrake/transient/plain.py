"""A transient on the plain road: Firedrake solves each stage, and a level halves the steps along with the cells."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np

from mlsc_firedrake.backend import dirichlet
from mlsc_firedrake.backend.vectors import assign, flat
from mlsc_firedrake.core.numerics import Array
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.forms.builder import Forms
from mlsc_firedrake.plain.equations import PlainSolver, Solver
from mlsc_firedrake.plain.sampler import PlainSampler

from .builder import StageForms, TransientFormBuilder
from .jumps import RESOLVED, Jumps
from .march import March, persistently
from .readings import When
from .scheme import Instant, StepTooLong
from .timeline import Steps

ROUNDS = 12  # of halving the first steps, until they follow the solution


class PlainTransientSolver:
    """On one mesh. Its ``steps``, which may be for another y, are halved so many times."""

    forms: Forms
    iterates = False

    def __init__(self, builder: TransientFormBuilder, forms: Forms, steps: Steps | None, halvings: int = 0) -> None:
        assert isinstance(forms, StageForms)
        self.stages, self.forms, self.halvings = PlainStageSolver(builder, forms), forms, halvings
        self.timeline = builder.timeline(forms, varying=True)
        self.steps = steps or self.timeline.first_steps()

    def march(self, steps: Steps) -> March:
        return March(self.stages, steps, self.stages.forms.readings, self.stages.begin())

    def jumps(self, steps: Steps) -> tuple[Steps, Array]:
        """The steps that were made, and the share of each."""
        march, jumps = self.march(steps), Jumps(self.stages, self.forms.u.function_space())
        for stride in march.strides(doubled=False):
            jumps.add(stride)
        return march.steps, jumps.shares()

    def solve(self, coarser: fd.Function | None = None) -> Array:
        steps = self.timeline.fitted(self.steps).halved(self.halvings)
        values = persistently(lambda own: self.march(own).entries(), steps)
        if not np.isfinite(values).all():
            raise SampleError("the goal is NaN or infinite; look for a root, logarithm or division in the forms")
        return values


class PlainStageSolver:
    """A constant matrix is assembled and factored only when the step changes."""

    def __init__(self, builder: TransientFormBuilder, forms: StageForms) -> None:
        self.builder, self.forms, self.equations = builder, forms, PlainSolver(builder.problem, forms)
        self._is_constant = self.equations.is_linear and not builder.jacobian_moves(forms)

    def begin(self) -> Array:
        self._shift = 0.0
        self.forms.start()
        return flat(self.forms.u)

    def _hold(self, instant: Instant, u: Array) -> None:
        self.builder.dial(instant.time, instant.shift, instant.initial)
        assign(self.forms.offset, instant.offset)
        assign(self.forms.u, u)

    def solve(self, instant: Instant, guess: Array, before: Array) -> Array:
        self._hold(instant, guess * self.equations.iterates)
        if self._is_constant and instant.shift != self._shift:
            dirichlet.keep_next_jacobian(self.equations.solver)
        try:
            self.equations.find_u()
        except SampleError as error:
            raise StepTooLong(error.cause) from error
        self._shift = instant.shift
        return flat(self.forms.u)

    def terms(self, when: When) -> Array:
        pairs = zip(self.forms.goals, self.forms.readings.of[when], strict=True)
        return np.array([fd.assemble(goal) if is_wanted else 0.0 for goal, is_wanted in pairs])

    def residual(self, instant: Instant, u: Array) -> Array:
        self._hold(instant, u)
        return flat(fd.assemble(self.forms.residual, bcs=self.forms.bcs))


class PlainTransient(PlainSampler):
    writer_kind = TransientFormBuilder
    builder: TransientFormBuilder

    @cached_property
    def first_steps(self) -> Steps:
        """Those that follow the typical solution on the coarsest mesh."""
        y = self.builder.y.present.copy()
        self.builder.set(self.builder.parameters.typical())
        try:
            coarsest = PlainTransientSolver(self.builder, self.builder.forms(self._mesh(0), self.degree), None)
            steps = coarsest.steps
            for _ in range(ROUNDS):
                made, shares = persistently(coarsest.jumps, steps)
                if np.linalg.norm(shares) < RESOLVED:
                    break
                steps = made.halved((shares > shares.max() / 8).astype(int))
            return made
        finally:
            self.builder.set(y)
            self._mesh(0)

    def _solver(self, forms: Forms, resolution: int) -> Solver:
        return PlainTransientSolver(self.builder, forms, self.first_steps, resolution)

    def steps(self, resolution: int) -> int:
        return 2 * len(self.first_steps) * 2**resolution

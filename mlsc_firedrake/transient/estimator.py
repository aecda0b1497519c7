"""A transient's error: in time by halving the steps, and in space by a dual that runs backwards."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from ufl.algorithms import expand_derivatives
from ufl.classes import Grad

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.vectors import assign
from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.unsettled import with_shares
from mlsc_firedrake.forms.known import Lifting
from mlsc_firedrake.forms.validation import finite
from mlsc_firedrake.formulas.expressions import holds, integrands, nodes_of_type

from .dual import Dual, Interval
from .goals.readings import When
from .goals.ripples import has_formula_for_shape, missed_shares
from .inertia import vector_of
from .jumps import MAX_RESOLVED, Jumps
from .march import March, Stuck
from .scheme import GAMMA, State
from .stages import StageSolver
from .timeline import Steps
from .trajectory import Trajectory
from .weighing import SpatialError, StepEstimator

GROSS_ROUND_OFF = 1e-14  # of what a goal would be without cancellation
MIN_CANCELLED = 1 / 3  # the steps' shares of a goal's error cancel to no less than this of their root sum of squares

WholeStep = tuple[float, float, float, Array]  # an ``Interval`` without its states, which are in the trajectory


class TransientEstimate(NamedTuple):
    whole: Estimate
    in_time: Estimate  # of that part alone, with the steps for cells
    steps: Steps  # that were made


class TransientEstimator:
    """The error in time is all that halving the steps has changed, which holds from first order on.

    A definite problem has only real rates, so what its steps damp is damped in truth. Any other also counts its jumps.
    """

    def __init__(self, quantity: Quantity, stages: StageSolver) -> None:
        self.stages = stages
        self.goals = quantity.goals
        self.of_step = StepEstimator(quantity, stages.discretisation)

    def __call__(self, march: March) -> TransientEstimate:
        stages = self.stages
        groups = [[Dual(stages, weights, march.history) for weights in duals] for duals in self.goals.duals]
        in_space = {dual: SpatialError() for group in groups for dual in group}
        with Trajectory() as trajectory:
            steps, lost_waves, swing = self._forwards(march, trajectory)
            value, coarse = (finite(stages.readings.entries(table), "the goal") for table in march.tables)
            self._backwards(steps, trajectory, in_space)
        assign(stages.operators.u, march.state.u)
        errors = [[in_space[d].summed(self.of_step, abs(d.of_entries) @ abs(value)) for d in group] for group in groups]
        spatial = self.of_step.joined(value, errors)
        if stages.has_inertia and self._derivatives and has_formula_for_shape(stages.forms):
            missed = missed_shares(stages.forms, self._derivatives)
            spatial = with_shares(spatial, missed, swing, stages.discretisation.mesh)
            assign(stages.operators.u, march.state.u)

        membership = self.goals.membership
        noise = GROSS_ROUND_OFF * membership @ [max(dual.gross for dual in group) for group in groups]
        shares = np.array([np.mean([np.abs(dual.shares[::-1]) for dual in group], axis=0) for group in groups])
        is_single = membership.sum(axis=0) == 1
        by_luck = membership @ (MIN_CANCELLED * np.linalg.norm(shares, axis=1) * is_single)
        halving = np.maximum(np.abs(value - coarse), by_luck)
        jumps = np.zeros(len(steps))
        if lost_waves:
            jumps = lost_waves.shares(np.max([dual.read for dual in in_space], axis=0))
        lost = np.linalg.norm(jumps)
        damped = lost * swing if lost < MAX_RESOLVED else swing + np.abs(value)
        of_peaks = stages.readings.entries(march.history.errors)
        in_time = np.maximum(halving + damped + of_peaks - noise, 0)

        def by_step(error: Array, sizes: Array) -> Array:
            return np.max(membership.T * error, axis=1, keepdims=True) * ratio(sizes, sizes.sum(axis=-1, keepdims=True))

        parts = spatial.parts | {Part.TIME: in_time, Part.ALGEBRA: spatial.of(Part.ALGEBRA) + noise}
        whole = replace(spatial, signed_error=spatial.signed_error + value - coarse, parts=parts)
        finite(whole.error, "the error estimate")
        indicators = (
            by_step(halving, shares) + by_step(damped, jumps**2) + by_step(of_peaks, march.history.blame + 0 * jumps)
        )
        return TransientEstimate(whole, replace(whole, parts={Part.TIME: in_time}, indicators=indicators), march.steps)

    @cached_property
    def _derivatives(self) -> int:
        """How many the goal takes of u, in space or in time. A reaction's inertia balances a second gradient."""
        forms = self.stages.forms
        terms = [integrand for goal in forms.goals for integrand in integrands(expand_derivatives(goal).integrals())]
        if any(holds([term], forms.rates.inertia) and not nodes_of_type([term], Lifting) for term in terms):
            return 2
        has_rates = any(holds(terms, function) for function in forms.rates.earlier())
        return int(has_rates or holds(nodes_of_type(terms, Grad), forms.u))

    def _forwards(self, march: March, trajectory: Trajectory) -> tuple[list[WholeStep], Jumps | None, Array]:
        """March. Also return the jumps, and how far each entry's terms swing in the course of time."""
        stages = self.stages
        start = march.state
        jumps = None
        if march.reads_all:
            jumps = Jumps(stages, stages.operators.space, stages.jacobian.solve, self._derivatives)
        steps = []
        last_gap = 0 * start.integrals
        low = high = start.values
        trajectory.push(_kept(start, start))
        for stride in march.strides(doubled=True):
            fine = stride.after
            coarse = stride.coarse
            trajectory.push(_kept(fine, coarse))
            gap = fine.integrals - coarse.integrals
            steps.append((stride.before.time, fine.time, stride.size, gap - last_gap + fine.values - coarse.values))
            last_gap = gap
            if jumps:
                terms = fine.values + fine.integrands
                low = np.fmin(low, terms)
                high = np.fmax(high, terms)
                with stages.factor_for(2 / (GAMMA * stride.size)):
                    jumps.add(stride)
        readings = stages.readings
        swing = readings.spread(np.nan_to_num(high - low, posinf=0) * ~readings.is_read[When.START])
        return steps, jumps, swing

    def _backwards(self, steps: list[WholeStep], trajectory: Trajectory, in_space: dict[Dual, SpatialError]) -> None:
        stages = self.stages
        of_step = self.of_step
        later = trajectory.pop()
        for step in reversed(steps):
            earlier = trajectory.pop()
            interval = Interval(*step, *zip(earlier, later, strict=True))
            later = earlier
            try:
                with stages.factor_for(interval.shift):
                    stages.jacobian.is_factored &= stages.is_constant
                    for dual in in_space:
                        dual.step_back(interval)
            except SampleError as error:  # its Jacobian is not one that the march has met, and may need a shorter step
                raise Stuck.at(interval.end, error) from error
            stages.hold(*interval.at(1, 0.0))
            of_step.prepare()
            for dual, spatial_error in in_space.items():
                assign(stages.operators.z, dual.z)
                weights = dual.weights
                spatial_error.add(of_step.terms(weights), of_step.changes(weights), of_step.rivalry(weights))


def _kept(fine: State, coarse: State) -> Array:
    """Return what an ``Interval`` has of each end. After one whole step, the velocity is not yet a vector."""
    rows = [coarse.u, fine.u - coarse.u]
    if fine.velocity.size:
        rows += [vector_of(fine.velocity), vector_of(fine.velocity - coarse.velocity) * (coarse.rate is not None)]
    return np.array(rows)

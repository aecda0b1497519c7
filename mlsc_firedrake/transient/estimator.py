"""A transient's error: in time by halving the steps, and in space by a dual that runs backwards."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mlsc_firedrake.analysis.quantity import Quantity
from mlsc_firedrake.backend.vectors import assign
from mlsc_firedrake.core.numerics import Array, ratio, total
from mlsc_firedrake.errors import SampleError
from mlsc_firedrake.estimators.estimate import Estimate, Part
from mlsc_firedrake.estimators.estimator import finite

from .dual import Dual, Interval
from .jumps import RESOLVED, Jumps
from .march import March, Stuck
from .readings import When
from .scheme import GAMMA
from .stages import StageSolver
from .trajectory import Trajectory
from .weighing import StepEstimator, Tally

ROUND_OFF = 1e-14  # of what a goal would be without cancellation
LUCK = 1 / 3  # the steps' shares of a goal's error cancel to no less than this share of their root sum of squares


class Found(NamedTuple):
    estimate: Estimate
    in_time: Estimate  # of that part alone, with the steps for cells


class Stroke(NamedTuple):
    """What is kept of a whole step, beside its states on the tape."""

    times: tuple[float, float]
    size: float
    gained: Array


class TransientEstimator:
    """The error in time is all that halving the steps has changed, which holds from first order on.

    A definite problem has only real rates, so what its steps damp is damped in truth. Any other also counts its jumps.
    """

    def __init__(self, quantity: Quantity, stages: StageSolver) -> None:
        self.stages, self.discretisation, self.goals = stages, stages.discretisation, quantity.goals
        self.readings, self.of_step = stages.forms.readings, StepEstimator(quantity, stages.discretisation)

    def __call__(self, march: March) -> Found:
        groups = [[(Dual(self.stages, weights), Tally()) for weights in duals] for duals in self.goals.duals]
        with Trajectory() as trajectory:
            strokes, jumps, swing = self._forwards(march, trajectory)
            value, coarse = (finite(self.readings.entries(table), "the goal") for table in march.tables)
            self._backwards(strokes, trajectory, [pair for group in groups for pair in group])
        assign(self.discretisation.u, march.state.u)
        weighed = [
            [tally.weighed(self.of_step, abs(dual.of_entries) @ abs(value)) for dual, tally in g] for g in groups
        ]
        space, mix = self.of_step.joined(value, weighed), self.goals.membership
        noise = ROUND_OFF * mix @ [max(dual.gross for dual, _ in group) for group in groups]
        shares = np.array([np.mean([np.abs(dual.shares[::-1]) for dual, _ in group], axis=0) for group in groups])
        by_luck = mix @ (LUCK * np.linalg.norm(shares, axis=1) * (mix.sum(axis=0) == 1))
        halving, lost = np.maximum(np.abs(value - coarse), by_luck), np.linalg.norm(jumps)
        damped = lost * swing if lost < RESOLVED else swing + np.abs(value)
        in_time = finite(np.maximum(halving + damped - noise, 0), "the error estimate")
        indicators = total(
            np.max(mix.T * part, axis=1, keepdims=True) * ratio(own, own.sum(axis=-1, keepdims=True))
            for part, own in ((halving, shares), (damped, jumps**2))
        )
        parts = space.parts | {Part.TIME: in_time, Part.ALGEBRA: space.of(Part.ALGEBRA) + noise}
        estimate = replace(space, signed_error=space.signed_error + value - coarse, parts=parts)
        finite(estimate.error, "the error estimate")
        return Found(estimate, replace(estimate, parts={Part.TIME: in_time}, indicators=indicators))

    def _forwards(self, march: March, trajectory: Trajectory) -> tuple[list[Stroke], Array, Array]:
        """Also each step's share of jumps, and for each entry how far its terms swing in the course of time."""
        strokes, gap, low, high = list[Stroke](), 0 * march.state.integrals, march.state.values, march.state.values
        jumps = (
            Jumps(self.stages, self.discretisation.space, self.discretisation.solve_linearised)
            if march.reads_all
            else None
        )
        trajectory.push(np.array([march.state.u, 0 * march.state.u]))
        for stride in march.strides(doubled=True):
            fine, coarse = stride.after, stride.coarse
            assert coarse is not None
            trajectory.push(np.array([coarse.u, fine.u - coarse.u]))
            gap, before = fine.integrals - coarse.integrals, gap
            strokes.append(
                Stroke((stride.before.time, fine.time), stride.size, gap - before + fine.values - coarse.values)
            )
            if jumps:
                low, high = np.fmin(low, terms := fine.values + fine.integrands), np.fmax(high, terms)
                with self.stages.factor_for(2 / (GAMMA * stride.size)):
                    jumps.add(stride)
        swing = self.readings.spread(np.nan_to_num(high - low, posinf=0) * ~self.readings.of[When.START])
        return strokes, jumps.shares() if jumps else np.zeros(len(strokes)), swing

    def _backwards(self, strokes: list[Stroke], trajectory: Trajectory, duals: list[tuple[Dual, Tally]]) -> None:
        stages, discretisation, of_step, later = self.stages, self.discretisation, self.of_step, trajectory.pop()
        for times, size, gained in reversed(strokes):
            earlier = trajectory.pop()
            interval, later = Interval(times, size, (earlier[0], later[0]), (earlier[1], later[1]), gained), earlier
            try:
                with stages.factor_for(interval.shift):
                    discretisation.is_factored &= stages.is_constant
                    for dual, _ in duals:
                        dual.step_back(interval)
            except SampleError as error:  # its Jacobian is not one that the march has met, and may need a shorter step
                raise Stuck.at(times[1], error) from error
            stages.hold(*interval.at(1, 0.0))
            of_step.prepare()
            for dual, tally in duals:
                assign(discretisation.z, dual.z)
                tally.add(of_step.terms(dual.weights), of_step.changes(dual.weights))

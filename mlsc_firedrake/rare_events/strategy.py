"""A small probability: on a model of the goal as long as that learns, and then on true solves alone."""

from __future__ import annotations

from mlsc_firedrake.core.log import log
from mlsc_firedrake.multilevel.strategy import Outcome, Stalled, Strategy, Task

from .cross_entropy import CrossEntropy
from .kriged import KrigedSampling
from .limit_state import LimitState


class ProbabilityStrategy(Strategy):
    def __init__(self, task: Task, seed: int) -> None:
        self.state, self.rule = LimitState(task, seed), "importance sampling"

    def run(self) -> None:
        try:
            KrigedSampling(self.state).run()
        except Stalled as stall:
            log.info(f"{stall}; going on without it")
            self.rule = "cross-entropy sampling"
            CrossEntropy(self.state).run()

    def outcome(self) -> Outcome | None:
        return self.state.outcome(self.rule)

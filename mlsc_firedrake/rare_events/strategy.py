"""The strategy for a small probability: a model of the goal as long as that learns, and then true solves alone."""

from __future__ import annotations

from mlsc_firedrake.core.log import log
from mlsc_firedrake.multilevel.strategy import Outcome, Stalled, Strategy, Task

from .cross_entropy import CrossEntropy
from .kriged import KrigedSampling
from .limit_state import LimitState


class ProbabilityStrategy(Strategy):
    """Runs the two methods in turn on one ``LimitState``, so that the second starts from the samples of the first."""

    def __init__(self, task: Task, seed: int) -> None:
        self.state = LimitState(task, seed)
        self.rule = "importance sampling"

    def run(self) -> None:
        try:
            KrigedSampling(self.state).run()
        except Stalled as stall:
            log.info(f"{stall}; going on without it")
            self.rule = "cross-entropy sampling"
            CrossEntropy(self.state).run()

    def outcome(self) -> Outcome | None:
        return self.state.outcome(self.rule)

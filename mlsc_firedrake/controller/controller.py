"""The one controller: it runs the strategy that the settings name, has it audited, and says why it stopped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mlsc_firedrake.collocation.apriori import APrioriStrategy
from mlsc_firedrake.collocation.fixed import FixedStrategy
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.strategy import Outcome, Strategy, Task
from mlsc_firedrake.rare_events.strategy import ProbabilityStrategy
from mlsc_firedrake.sampling.strategy import SamplingStrategy
from mlsc_firedrake.settings import APriori, Balanced, Budget, FixedGrid, MonteCarlo, QuasiMonteCarlo

from .audit import audit
from .automatic import AutomaticStrategy

STRATEGIES: dict[type, Callable[[Task, Any], Strategy]] = {
    Balanced: AutomaticStrategy,
    APriori: APrioriStrategy,
    FixedGrid: FixedStrategy,
    MonteCarlo: SamplingStrategy,
    QuasiMonteCarlo: SamplingStrategy,
}


def control(
    task: Task, budget: Budget, watch: Callable[[Strategy], None] = lambda _: None
) -> tuple[Outcome, StopRun | None]:
    """Return the best answer, and what stopped the run short of its tolerance, if anything did.

    ``watch`` is shown the strategy after each round.
    """
    seed, unknown = getattr(budget, "seed", 0), np.full_like(task.target.absolute, np.inf)
    task = replace(task, after_round=lambda: watch(strategy))
    strategy: Strategy = (
        ProbabilityStrategy(task, seed) if task.target.threshold else STRATEGIES[type(budget)](task, budget)
    )
    outcome = None
    shortfall = None
    try:
        strategy.run()
        outcome = strategy.outcome()
        if not (outcome and outcome.is_within_tolerance(task.target.control)):
            raise StopRun("the error estimate stayed above the tolerance; try method 'auto'")
        if task.is_audited:
            audit(task, outcome, seed)
    except StopRun as stop:
        shortfall = stop
    return outcome or strategy.outcome() or Outcome([], task.target.absolute, unknown, unknown, []), shortfall

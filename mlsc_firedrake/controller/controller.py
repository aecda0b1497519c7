"""The entry to the uncertainty side: run a strategy, have its answer audited, and say why it stopped."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from mlsc_firedrake.collocation.apriori import APrioriStrategy
from mlsc_firedrake.collocation.fixed import FixedStrategy
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.strategy import Outcome, Strategy, Task
from mlsc_firedrake.multilevel.target import Target
from mlsc_firedrake.quantiles.strategy import QuantileStrategy
from mlsc_firedrake.rare_events.strategy import ProbabilityStrategy
from mlsc_firedrake.sampling.strategy import SamplingStrategy
from mlsc_firedrake.settings import APriori, Balanced, Budget, FixedGrid, MonteCarlo, QuasiMonteCarlo

from .audit import audit
from .automatic import AutomaticStrategy

# The strategy for each class of ``Settings.budget``. It is made from the task and those settings.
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
    target = task.target
    seed = getattr(budget, "seed", 0)
    task = replace(task, after_round=lambda: watch(strategy))
    strategy: Strategy = _strategy_for(task, budget, seed)
    outcome = None
    try:
        strategy.run()
        outcome = strategy.outcome()
        if outcome is None or not outcome.is_within_tolerance(target.control):
            raise StopRun("the error estimate stayed above the tolerance; try method 'auto'")
        if task.is_audited:
            audit(task, outcome, seed)
    except StopRun as stop:
        return outcome or strategy.outcome() or _no_answer(target), stop
    return outcome, None


def _no_answer(target: Target) -> Outcome:
    shape = () if target.probabilities is None else target.probabilities.shape
    ones = np.ones((target.entries, *shape))
    quantiles = None if target.probabilities is None else np.nan * ones
    return Outcome([], (target.absolute * ones.T).T, np.inf * ones, np.inf * ones, [], quantiles=quantiles)


def _strategy_for(task: Task, budget: Budget, seed: int) -> Strategy:
    if task.target.threshold:
        return ProbabilityStrategy(task, seed)
    if task.target.probabilities is not None:
        return QuantileStrategy(task, budget if isinstance(budget, Balanced) else Balanced(seed=seed))
    return STRATEGIES[type(budget)](task, budget)

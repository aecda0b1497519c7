"""The one controller: it runs the strategy that the settings name, and says why it stopped."""

from __future__ import annotations

from typing import Any

import numpy as np

from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.multilevel.strategies.apriori import APrioriStrategy
from mlsc_firedrake.multilevel.strategies.balanced import BalancedStrategy
from mlsc_firedrake.multilevel.strategies.fixed import FixedStrategy
from mlsc_firedrake.multilevel.strategies.montecarlo import MonteCarloStrategy
from mlsc_firedrake.settings import APriori, Balanced, FixedGrid, MonteCarlo

from .checks.audit import audit
from .strategy import Outcome, Task

REACHED = "tolerance reached"
STRATEGIES: dict[type, Any] = {
    Balanced: BalancedStrategy,
    APriori: APrioriStrategy,
    FixedGrid: FixedStrategy,
    MonteCarlo: MonteCarloStrategy,
}


def control(task: Task, budget: Balanced | APriori | FixedGrid | MonteCarlo) -> tuple[Outcome, str]:
    """The best answer, and the reason for stopping. Only ``REACHED`` means converged."""
    strategy = STRATEGIES[type(budget)](task, budget)
    reason = REACHED
    try:
        strategy.run()
        if not task.exact and (found := strategy.outcome()):
            audit(task, found, getattr(budget, "seed", 0))
    except StopRun as stop:
        reason = str(stop)
    outcome = strategy.outcome()
    if outcome is None:
        unknown = np.full_like(task.target.absolute, np.inf)
        outcome = Outcome([], task.target.absolute, unknown, unknown, [])
    if reason == REACHED and not np.all(outcome.spatial_error + outcome.stochastic_error <= outcome.tolerance):
        reason = "the error estimate stayed above the tolerance; try method 'auto'"
    return outcome, reason

"""The one controller: it runs the strategy that the settings name, and says why it stopped."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..errors import StopRun
from ..settings import APriori, Balanced, FixedGrid, MonteCarlo
from .apriori import APrioriStrategy
from .balanced import BalancedStrategy
from .fixed import FixedStrategy
from .montecarlo import MonteCarloStrategy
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
    except StopRun as stop:
        reason = str(stop)
    outcome = strategy.outcome()
    if outcome is None:
        unknown = np.full_like(task.target.absolute, np.inf)
        outcome = Outcome([], task.target.absolute, unknown, unknown)
    if reason == REACHED and not np.all(outcome.spatial_error + outcome.stochastic_error <= outcome.tolerance):
        reason = "the error estimate stayed above the tolerance; try method 'auto'"
    return outcome, reason

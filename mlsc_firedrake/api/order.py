"""What a call asks of either road."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from mpi4py.MPI import COMM_SELF, Comm

from mlsc_firedrake.core.fingerprints import Fingerprint
from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.execution.pool import Pool
from mlsc_firedrake.execution.store import Store
from mlsc_firedrake.multilevel.target import Target
from mlsc_firedrake.problem import Problem, Transient
from mlsc_firedrake.settings import Settings

from .job import Directory, Job
from .resuming import open_store

T = TypeVar("T")


@dataclass(frozen=True)
class Order:
    problem: Problem
    parameters: Parameters
    target: Callable[[Layout], Target]
    settings: Settings
    pool: Pool
    store: Directory
    started: float  # on the monotonic clock
    notes: list[str]

    def analysed(
        self, analyse: Callable[[Comm], T], fingerprint: Callable[[T], Fingerprint]
    ) -> tuple[T, Callable[[Job], Store | None]]:
        """Each team's study of the problem, and how rank 0 opens its store. That needs a study on one rank."""
        pool = self.pool
        serial = None
        if self.store is not None and pool.team.size > 1:  # first, since mesh() may leave its data in the problem
            serial = pool.everywhere(lambda: fingerprint(analyse(COMM_SELF)), together=False)
        analysis = pool.everywhere(lambda: analyse(pool.team.comm))

        def store_for(job: Job) -> Store | None:
            if self.store is None:
                return None
            return open_store(Path(self.store), serial or fingerprint(analysis), job, pool)

        return analysis, store_for

    def job(self, layout: Layout, notes: list[str], road: str, facts: dict[str, Any]) -> Job:
        name, target = type(self.problem).__name__, self.target(layout)
        if isinstance(self.problem, Transient):
            facts = facts | {"times": np.asarray(self.problem.times, dtype=float).tolist()}
        return Job(
            name, self.parameters, target, self.settings, self.started, self.notes + notes, facts=facts | {"road": road}
        )

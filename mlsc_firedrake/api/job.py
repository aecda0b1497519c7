"""What a call asks for, and what its sampler adds to that."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from mlsc_firedrake.core.layout import Layout
from mlsc_firedrake.core.samples import Derived, Sampler
from mlsc_firedrake.distributions.parameters import Parameters
from mlsc_firedrake.execution.pool import Pool, group_communicator
from mlsc_firedrake.multilevel.hierarchy import Resolutions
from mlsc_firedrake.multilevel.target import Target
from mlsc_firedrake.settings import Settings

Directory = str | PathLike[str] | None


@dataclass(frozen=True)
class Job:
    """Everything that a run needs besides its samples."""

    name: str
    parameters: Parameters
    make_target: Callable[[Layout], Target]
    settings: Settings
    pool: Pool
    store: Path | None
    started: float  # on the monotonic clock
    notes: list[str] = field(default_factory=list)
    reserves: Callable[[], Sampler] | None = None  # makes their sampler, if a solution that ends is a failure
    # The rest is known once there is a sampler.
    layout: Layout = field(default_factory=Layout)
    exact: bool = False  # this and the next four are as in a Task
    bare: bool = False
    has_maxima: bool = False
    is_code: bool = True
    is_function: bool = False
    derived: Derived | None = None  # if the user has such a function
    integrals: int = 0
    resolutions: Resolutions | None = None  # of a solver that has no error estimate of its own
    facts: dict[str, Any] = field(default_factory=dict)  # for the result's provenance

    @cached_property
    def target(self) -> Target:
        return self.make_target(self.layout)


def make_job(
    name: str,
    make_parameters: Callable[[], Parameters],
    make_target: Callable[[Layout], Target],
    settings: Settings,
    store: Directory,
    comm: Any,
    ranks_per_sample: int,
) -> Job:
    """Start the clock, split the ranks into groups that each solve a sample, and read the distribution on all."""
    started = time.monotonic()
    pool = Pool(comm, group_communicator(comm, ranks_per_sample), started + settings.limits.max_seconds)
    parameters = pool.everywhere(make_parameters, together=False)
    return Job(name, parameters, make_target, settings, pool, None if store is None else Path(store), started)

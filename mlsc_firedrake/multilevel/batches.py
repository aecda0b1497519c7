"""Samples are asked for in batches, so that many MPI ranks can work at once."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain, islice

from mlsc_firedrake.core.samples import Evaluate, Request, Sample


def evaluate_groups(evaluate: Evaluate, groups: Sequence[Sequence[Request]]) -> list[list[Sample]]:
    """Return the samples of each group of requests, all from one batch."""
    batch = list(chain(*groups))
    samples = iter(evaluate(batch))
    return [list(islice(samples, len(group))) for group in groups]

"""What the published algorithm needs when a coarse level's error jumps from one point to the next.

If a level's tolerance falls among its samples' estimates, some take one refinement more than others. The
next level cancels that jump at its own few points only, and the rest can be many times the tolerance.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Evaluate, Request, Sample
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.sparse_grids.indices import ROOT, Index

AUDITED_POINTS = 3


def corrected(evaluate: Evaluate, levels: Collection[Accuracy]) -> Evaluate:
    """On these levels, add each sample's signed estimate to its value, which takes away most of the jumps.

    Any function may stand for a coarse level of a telescoping sum, so this changes no expected value.
    """

    def correct(sample: Sample) -> Sample:
        return replace(sample, value=sample.value + sample.signed_error, signed_error=0 * sample.signed_error)

    def evaluate_corrected(requests: Sequence[Request]) -> list[Sample]:
        pairs = zip(requests, evaluate(requests), strict=True)
        return [correct(sample) if request.accuracy in levels else sample for request, sample in pairs]

    return evaluate_corrected


def unseen_jumps(
    evaluate: Evaluate, telescope: Telescope, used: Sequence[Sequence[Index]], level: int, negligible: Array
) -> Array:
    """The error in the mean from jumps of a coarse level that its signed estimates misjudge.

    The points whose jumps weigh most are solved one level finer. The share that the estimates missed
    there is taken to hold for all. ``evaluate`` gives samples without a correction.
    """
    points, weights = telescope.weights(used, level)
    points, weights = [*telescope.grid.points(ROOT), *points], weights[:, None]
    samples = evaluate(telescope.requests(points, level))
    # The weights of a coarse level sum to zero, so only what differs from the centre matters.
    jumps = weights * np.array([sample.signed_error - samples[0].signed_error for sample in samples])[1:]
    size = np.maximum(np.abs(jumps.sum(axis=0)), np.linalg.norm(jumps, axis=0))
    if np.all(size <= negligible):
        return 0 * size
    worst = np.argsort(-np.max(np.abs(jumps) / negligible, axis=1), kind="stable")[:AUDITED_POINTS]
    audited = [0, *(worst + 1)]
    finer = evaluate(telescope.requests([points[j] for j in audited], level + 1))
    gaps = np.array(
        [
            f.value + f.signed_error - samples[j].value - samples[j].signed_error
            for j, f in zip(audited, finer, strict=True)
        ]
    )
    missed = np.abs(weights[worst] * (gaps[1:] - gaps[0])).sum(axis=0)
    return size * ratio(missed, np.abs(jumps[worst]).sum(axis=0))

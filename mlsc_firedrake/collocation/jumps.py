"""What the paper's algorithm needs when a coarse level's error jumps from one point to the next.

If a level's tolerance falls among its samples' estimates, some take one refinement more than others. The next level
cancels that jump at its few points only, and the rest can be many times the tolerance.
"""

from __future__ import annotations

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Evaluate, Request, Sample
from mlsc_firedrake.multilevel.telescope import IndexSets, Telescope
from mlsc_firedrake.sparse_grids.indices import ROOT

RECHECKED_POINTS = 3  # so many are solved one level finer, which is expensive


def corrected(evaluate: Evaluate, levels: Collection[Accuracy]) -> Evaluate:
    """Wrap ``evaluate`` so that on these levels each sample's signed error is added to its value.

    That takes away most of the jumps. Any function may stand for a coarse level of a telescoping sum, so it changes no
    expected value.
    """

    def correct(request: Request, sample: Sample) -> Sample:
        if request.accuracy not in levels:
            return sample
        return replace(sample, value=_corrected_value(sample), signed_error=0 * sample.signed_error)

    def evaluate_corrected(requests: Sequence[Request]) -> list[Sample]:
        return list(map(correct, requests, evaluate(requests)))

    return evaluate_corrected


def unseen_jumps(evaluate: Evaluate, telescope: Telescope, used: IndexSets, level: int, negligible: Array) -> Array:
    """Estimate the error in the mean from those jumps of a coarse level that its signed errors misjudge.

    The weights w_j of a coarse level sum to zero, so only what differs from the centre matters. With e_j the signed
    error at the point j and e_c that at the centre, the jumps are J_j = w_j (e_j - e_c). Together they have the size

        max(|sum J_j|, sqrt(sum J_j^2)).

    The points with the largest jumps are solved one level finer. The share that the signed errors missed there is taken
    to hold for all. ``evaluate`` must give samples without a correction.
    """
    points, weights = telescope.weights(used, level)
    weights = weights[:, None]
    (centre,) = telescope.grid.points(ROOT)
    samples = evaluate(telescope.requests([centre, *points], level))
    errors = np.array([sample.signed_error for sample in samples])
    jumps = weights * (errors[1:] - errors[0])
    size = np.maximum(abs(jumps.sum(axis=0)), np.linalg.norm(jumps, axis=0))
    if all(size <= negligible):
        return 0 * size
    importance = np.max(abs(jumps) / negligible, axis=1)
    worst = np.argsort(-importance, kind="stable")[:RECHECKED_POINTS]
    rechecked = [centre, *(points[j] for j in worst)]

    def corrected_values(k: int) -> Array:
        return np.array([_corrected_value(sample) for sample in evaluate(telescope.requests(rechecked, k))])

    gaps = corrected_values(level + 1) - corrected_values(level)
    missed = abs(weights[worst] * (gaps[1:] - gaps[0])).sum(axis=0)
    foreseen = abs(jumps[worst]).sum(axis=0)
    return size * ratio(missed, foreseen)


def _corrected_value(sample: Sample) -> Array:
    return sample.value + sample.signed_error

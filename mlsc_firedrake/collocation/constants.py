"""Step 1 of the published algorithm: the constants and rates of its formula, from the coarsest level."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from mlsc_firedrake.core.numerics import Array, ratio
from mlsc_firedrake.core.samples import Accuracy, Request, distance
from mlsc_firedrake.multilevel.strategy import Task
from mlsc_firedrake.multilevel.telescope import Telescope
from mlsc_firedrake.sparse_grids.smolyak import Step


def spatial_constants(task: Task, tolerance: Array, q: float) -> tuple[float, float]:
    """C_X and s, from the centre's samples at three accuracies around the coarsest level."""
    accuracies = [Accuracy(tuple(tolerance * q**k)) for k in (-1, 0, 1)]
    coarse, middle, fine = task.evaluate([Request(task.parameters.centre, accuracy, 0) for accuracy in accuracies])
    change = distance(middle, fine)
    gain = middle.error_estimate - fine.error_estimate
    C_X = max(1.0, float(np.max(np.divide(change, gain, out=np.zeros_like(gain), where=gain > 0))))
    reduction = float(ratio(np.max(coarse.error_estimate), np.max(fine.error_estimate)))
    s = math.log(fine.size / coarse.size) / math.log(reduction) if reduction > 1.5 else 1.0
    return C_X, min(max(s, 0.1), 4.0)


def stochastic_constants(
    telescope: Telescope, source: Iterator[Step], tolerance: Array, previous_value: bool
) -> tuple[float, float]:
    """C_Y and mu, from how the coarsest level's value settles over two more Smolyak steps than ``tolerance`` takes."""
    steps: list[Step] = []
    for step in source:
        steps.append(step)
        if step.profit < 1:
            break
    steps += itertools.islice(source, 2)
    # With its signed estimate added, a surplus is nearly free of the mesh noise that would flatten the rate.
    sizes = {index: np.abs(term.own.mean + term.signed_error.mean) for index, term in telescope.terms[0].items()}
    points, errors, profits = [], [], []
    for step in steps:
        used = set(step.previous if previous_value else step.explored)
        rest = sum((sizes[i] for i in steps[-1].explored if i not in used), 0 * tolerance)
        if np.max(rest) > 0 and step.profit > 0:
            points.append(telescope.points(used))
            errors.append(float(np.max(rest / tolerance)))
            profits.append(step.profit)
    mu = -np.polyfit(np.log(points), np.log(errors), 1)[0] if len(set(points)) > 2 else 2.0
    C_Y = max(np.divide(errors, profits)[-4:], default=1.0)
    return float(np.clip(C_Y, 0.1, 100)), float(np.clip(mu, 0.5, 12))

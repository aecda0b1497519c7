"""The constants and rates that step 1 of the paper's Table 1 asks for, estimated on the coarsest level."""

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

MAX_K = 6  # the finest level that is chosen unasked
MIN_REDUCTION = 1.5  # an error estimate that falls by less shows no rate
EXTRA_STEPS = 2  # of the Smolyak algorithm beyond the tolerance, whose value serves as the reference
# A fit to so few samples is believed only within these ranges.
S_RANGE = (0.1, 4.0)
C_Y_RANGE = (0.1, 100.0)
MU_RANGE = (0.5, 12.0)


def finest_level(first_error: Array, epsilon: Array, q: float) -> int:
    """Return the largest K for which eta_X[0] = epsilon / (2 q^K) is still within the first mesh's error."""
    reduction = max(np.max(2 * first_error / epsilon), 1)
    steps = math.log(reduction) / -math.log(q)
    return min(int(steps), MAX_K)


def spatial_constants(task: Task, tolerance: Array, q: float) -> tuple[float, float]:
    """Return C_X and s, from the centre's samples at eta_X[0] / q, eta_X[0] and q eta_X[0].

    If the error is C_X times its estimate, then C_X is the change of the goal over the fall of the estimate. By the
    paper's (A1), s is the rate at which a sample's size grows as the estimate falls.
    """
    accuracies = [Accuracy(tuple(tolerance * q**k)) for k in (-1, 0, 1)]
    requests = [Request(task.parameters.centre, accuracy, 0) for accuracy in accuracies]
    coarse, middle, fine = task.evaluate(requests)
    fall = middle.error_estimate - fine.error_estimate
    has_fallen = fall > 0
    change = distance(middle, fine)
    C_X = np.max(change[has_fallen] / fall[has_fallen], initial=1.0)
    reduction = ratio(coarse.error_estimate.max(), fine.error_estimate.max())
    s = 1.0
    if reduction > MIN_REDUCTION:
        s = math.log(fine.size / coarse.size, reduction)
    return float(C_X), float(np.clip(s, *S_RANGE))


def stochastic_constants(
    telescope: Telescope, smolyak_steps: Iterator[Step], tolerance: Array, *, previous_value: bool
) -> tuple[float, float]:
    """Return C_Y and mu, from how the coarsest level's mean settles as its grid grows a little beyond the tolerance.

    A step's error is the sum of the surpluses that it lacks and the last step has. C_Y is the largest ratio of error to
    profit over the last four steps. By the paper's (A2), the error falls as the number of points to the power -mu.
    """
    steps: list[Step] = []
    for step in smolyak_steps:
        steps.append(step)
        if step.profit < 1:
            break
    steps += itertools.islice(smolyak_steps, EXTRA_STEPS)
    # With its signed error added, a surplus is nearly free of the mesh noise that would flatten the rate.
    sizes = {index: abs(term.value.mean + term.signed_error.mean) for index, term in telescope.terms[0].items()}
    points = []
    errors = []
    profits = []
    for step in steps:
        used = set(step.previous if previous_value else step.explored)
        lacking = sum(sizes[index] for index in steps[-1].explored if index not in used)
        error = np.max(lacking / tolerance)
        if error > 0 and step.profit > 0:
            points.append(telescope.points(used))
            errors.append(error)
            profits.append(step.profit)
    mu = 2.0
    if len(set(points)) > 2:
        slope, _ = np.polyfit(np.log(points), np.log(errors), 1)
        mu = -slope
    C_Y = max(np.divide(errors, profits)[-4:], default=1.0)
    return float(np.clip(C_Y, *C_Y_RANGE)), float(np.clip(mu, *MU_RANGE))

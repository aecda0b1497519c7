"""``collocate``: the mean of a plain function. Nothing here needs Firedrake or MPI."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from mlsc_firedrake.errors import InputError, SampleError
from mlsc_firedrake.execution.farm import Farm
from mlsc_firedrake.layout import Layout
from mlsc_firedrake.multilevel.target import Tolerance, check_request, make_target
from mlsc_firedrake.numerics import Array
from mlsc_firedrake.result import Result
from mlsc_firedrake.settings import Settings, adjusted
from mlsc_firedrake.stochastic.laws.joint import Distribution
from mlsc_firedrake.stochastic.laws.parameters import Parameters
from mlsc_firedrake.vocabulary import Accuracy, Checkpoint, Request, Sample

from .job import Job, run, with_inverse


class FunctionSampler:
    """Makes exact samples of a function. Its value at the centre shows the layout of the goals."""

    def __init__(self, function: Callable[[Array], Any], parameters: Parameters) -> None:
        self.function, self.parameters, centre = function, parameters, parameters.centre.y
        try:
            self.first = function(parameters.for_user(centre))
        except InputError:
            raise
        except IndexError as error:
            raise InputError(f"the function indexes past the {len(centre)} parameters of the distribution") from error
        except Exception as error:
            raise SampleError(f"{type(error).__name__}: {error}", tuple(centre.tolist()), 0) from error
        try:  # an array of one entry is a number, as 2 * y is for a single parameter
            parts = self.first if isinstance(self.first, Mapping) else {None: self.first}
            plain = {name: 0.0 if np.size(part) == 1 else part for name, part in parts.items()}
            self.layout = Layout.of(plain.get(None, plain))
        except ValueError as error:
            raise InputError(f"the function must return real numbers ({error})") from error
        if not self.layout.size:
            raise InputError("the function must return at least one number")

    def prepare(self, accuracy: Accuracy, checkpoint: Checkpoint) -> None:
        """Its samples share nothing."""

    def __call__(self, request: Request, checkpoint: Checkpoint) -> Sample:
        point = request.point
        answer = self.first if point.label == "node" else self.function(self.parameters.for_user(point.y))
        try:
            value = self.layout.entries(answer)
        except (TypeError, ValueError) as error:
            raise InputError(
                "the function must return a real number, an array or a dict of them, of the same shape every time"
            ) from error
        if not np.isfinite(value).all():
            raise SampleError("the function's value is NaN or infinite")
        return Sample(value, 0 * value, np.zeros_like(value))


def collocate(
    f: Callable[[Array], Any],
    distribution: Distribution,
    *,
    tolerance: Tolerance = None,
    relative_tolerance: Tolerance = None,
    control: str = "mean",
    method: str | Settings = "auto",
    parameter_names: Sequence[str] | None = None,
    max_seconds: float | None = None,
    max_points: int | None = None,
    seed: int | None = None,
) -> Result:
    """The mean of ``f(y)`` to a tolerance, where y is a NumPy vector drawn from the distribution.

    ``f`` returns a number, an array, or a dict of those. The other arguments are those of ``solve``.
    """
    started = time.monotonic()
    check_request(tolerance, relative_tolerance, control)
    if not callable(f):
        raise InputError("collocate takes a function of a NumPy vector first, then the distribution")
    settings = adjusted(method, max_seconds=max_seconds, max_points=max_points, seed=seed)
    parameters, farm = Parameters(distribution, parameter_names), Farm()
    farm.sampler = sampler = FunctionSampler(f, parameters)
    target = make_target(sampler.layout, tolerance, relative_tolerance, control)
    job = Job(getattr(f, "__name__", type(f).__name__), parameters, target, settings, started, exact=True)
    return with_inverse(run(job, farm, None), parameters)

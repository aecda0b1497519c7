"""The sparse grid alone, for a plain function. Nothing here needs Firedrake or MPI."""

from __future__ import annotations

import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from .errors import InputError, SampleError
from .execution.farm import Farm
from .multilevel.target import Tolerance, check_request, make_target
from .result import Result
from .run import Job, run
from .run import parameter_names as checked_names
from .sample import Accuracy, Array, Point, Sample
from .settings import Settings, preset
from .stochastic.parameters import Parameters


class FunctionSampler:
    """Makes exact samples of a function. Its value at the centre shows whether the goals are named."""

    def __init__(self, function: Callable[[Array], Any], centre: Array) -> None:
        self.function, self.centre = function, centre
        try:
            self.first = function(centre.copy())
        except IndexError as error:
            raise InputError(f"the function indexes past the {len(centre)} parameters of the distribution") from error
        except Exception as error:
            raise SampleError(f"{type(error).__name__}: {error}", tuple(centre.tolist()), 0) from error
        self.names = [str(name) for name in self.first] if isinstance(self.first, Mapping) else None

    def __call__(self, point: Point, accuracy: Accuracy, checkpoint: Callable[[], None]) -> Sample:
        y = point.y
        answer = self.first if np.array_equal(y, self.centre) else self.function(y.copy())
        try:
            entries = [answer[name] for name in self.first] if self.names else [answer]
            value = np.array([float(np.asarray(entry).item()) for entry in entries])
        except (TypeError, ValueError, KeyError) as error:
            raise InputError("the function must return one real number, or always the same dict of them") from error
        if not np.isfinite(value).all():
            raise SampleError("the function's value is NaN or infinite")
        return Sample(value, 0 * value, np.zeros_like(value))


def collocate(
    f: Callable[[Array], Any],
    distribution: Any,
    *,
    tolerance: Tolerance = None,
    relative_tolerance: Tolerance = None,
    control: str = "mean",
    method: str | Settings = "auto",
    parameter_names: Sequence[str] | None = None,
) -> Result:
    """The mean of ``f(y)`` to a tolerance, where y is a NumPy vector drawn from a chaospy distribution.

    ``f`` returns a number, or a dict of named numbers. The other arguments are those of ``solve``.
    """
    started = time.monotonic()
    check_request(tolerance, relative_tolerance, control)
    if not callable(f):
        raise InputError("collocate takes a function of a NumPy vector first, then the distribution")
    settings, parameters = preset(method), Parameters(distribution)
    farm = Farm()
    farm.sampler = sampler = FunctionSampler(f, parameters.centre)
    job = Job(
        name=getattr(f, "__name__", type(f).__name__),
        parameters=parameters,
        parameter_names=checked_names(parameter_names, len(parameters)),
        goals=sampler.names,
        target=make_target(sampler.names, tolerance, relative_tolerance, control),
        settings=settings,
        started=started,
        exact=True,
    )
    return run(job, farm, None)

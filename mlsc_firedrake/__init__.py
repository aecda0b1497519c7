"""Fully adaptive multilevel stochastic collocation for PDEs with random data, on Firedrake."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from .errors import InputError, Interrupted, SampleError, StoreError
from .problem import Problem
from .settings import Settings

if TYPE_CHECKING:
    from .functions import collocate
    from .karhunen_loeve import KarhunenLoeve
    from .output.files import load
    from .result import Result
    from .solving import solve, solve_field, solve_sample

__version__ = "0.1.0"
__all__ = [
    "InputError",
    "Interrupted",
    "KarhunenLoeve",
    "Problem",
    "Result",
    "SampleError",
    "Settings",
    "StoreError",
    "collocate",
    "load",
    "solve",
    "solve_field",
    "solve_sample",
]

# Imported on first use: Firedrake takes seconds to import, and `load` and `collocate` work without it.
_HOMES = {"KarhunenLoeve": "karhunen_loeve", "Result": "result", "collocate": "functions", "load": "output.files"}


def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(import_module(f".{_HOMES.get(name, 'solving')}", __name__), name)
    if name in ("output", "problems", "spatial"):
        return import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

"""Plots of a result, and its report. Each plot draws on the matplotlib axis that it is given."""

from importlib import import_module
from typing import Any

__all__ = [
    "plot_budget",
    "plot_convergence",
    "plot_curve",
    "plot_density",
    "plot_distribution",
    "plot_parameter_levels",
    "plot_sobol",
    "plot_solution",
    "write_report",
]

# Names are imported on first use, since only `plot_solution` needs Firedrake. Those not listed here are in `plots`.
_MODULE_OF = {"plot_distribution": ".distribution", "plot_solution": ".solutions", "write_report": ".report"}


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = import_module(_MODULE_OF.get(name, ".plots"), __name__)
    return getattr(module, name)

"""The adaptive loop for one sample. It knows nothing of sparse grids.

Its four steps are public: ``solve``, ``estimate``, ``mark`` and ``refine``.
"""

from typing import Any

from mlsc_firedrake.errors import NotAdaptable
from mlsc_firedrake.version import SUPPORTED, other_firedrake

if _installed := other_firedrake():
    raise NotAdaptable(
        f"Firedrake {_installed} is installed, and the adaptive road needs {SUPPORTED}; "
        "activate that one, or let a checkout's scripts/setup build it"
    )

__all__ = ["estimate", "mark", "refine", "solve"]


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    from . import steps  # only now, because it imports Firedrake

    return getattr(steps, name)

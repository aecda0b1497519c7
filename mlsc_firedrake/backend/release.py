"""Whether the installed Firedrake is the one whose private names this folder was written for.

Another release must be able to import every file here, and to do what the plain solver asks of it.
"""

from __future__ import annotations

from mlsc_firedrake.errors import NotAdaptable
from mlsc_firedrake.version import SUPPORTED, other_firedrake

IS_SUPPORTED = not other_firedrake()


def require_supported_firedrake() -> None:
    """Refuse to use the private names of a release that they were not written for."""
    if not IS_SUPPORTED:
        raise NotAdaptable(
            f"Firedrake {other_firedrake()} is installed, and the adaptive solver needs {SUPPORTED}; "
            "activate that one, or let a checkout's scripts/setup build it"
        )

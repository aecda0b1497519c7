"""The release of this package, and the release of Firedrake that it is built on."""

__version__ = "0.2.0"
SUPPORTED = "2026.10"  # the release of Firedrake whose private names the adaptive solver uses


def other_firedrake() -> str:
    """Return the installed release of Firedrake, or the empty string if it is the supported one."""
    from importlib import metadata  # it is slow to import

    installed = metadata.version("firedrake")
    if installed == SUPPORTED or installed.startswith(SUPPORTED + "."):
        return ""
    return installed

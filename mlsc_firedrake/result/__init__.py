"""What a run returns, as tables and as files."""

from .result import Result, load

__all__ = ["Result", "load"]

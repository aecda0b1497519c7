"""The result of a run: its figures, their text and HTML, and its files."""

from .result import Result, load

__all__ = ["Result", "load"]

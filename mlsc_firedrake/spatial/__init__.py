"""The adaptive loop for one sample. It knows nothing of sparse grids.

Its four steps are public: ``solve``, ``estimate``, ``mark`` and ``refine``.
"""

from .by_hand import estimate, mark, refine, solve

__all__ = ["estimate", "mark", "refine", "solve"]

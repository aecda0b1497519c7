"""Linear solvers, and what they must know of a matrix."""

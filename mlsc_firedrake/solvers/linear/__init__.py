"""Linear solvers, and what they must know of a matrix.

``direct`` has the interface and the factorisations, and ``choice`` picks a solver for a system. All vectors are flat
arrays of this rank's dofs.
"""

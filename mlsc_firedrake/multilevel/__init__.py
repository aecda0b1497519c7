"""What all multilevel methods share: the target, the pilot, the levels, the telescoping sum and the tails.

Nothing here knows of a PDE. It can only ask for samples, each at a point y and to an accuracy.

The notation follows J. Lang, R. Scheichl and D. Silvester, "A fully adaptive multilevel stochastic collocation strategy
for solving elliptic PDEs with random data" (2019). The levels are k = 0, ..., K, and psi_k(y) is the goal at the
parameters y, solved to the spatial tolerance eta_X[k].
"""

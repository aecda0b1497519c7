"""The levels' tolerances: steps 2, 3 and 5 of Table 1 in Lang, Scheichl and Silvester (2019).

The paper splits the error of the multilevel interpolant as

    |E[psi - psi^ML]| <= C_X eta_X[K] + C_Y sum over k of eta_Y[K-k],

and gives half of the tolerance epsilon to each part.
"""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array


def spatial_tolerances(epsilon: Array | float, *, C_X: float, q: float, K: int) -> Array:
    """Return eta_X[k] = q^(k-K) epsilon / (2 C_X), for k = 0, ..., K along the first axis."""
    k = np.arange(K + 1.0)
    return np.multiply.outer(q ** (k - K), epsilon) / (2 * C_X)


def stochastic_tolerances(
    epsilon: Array | float, spatial: Array, scale: Array | float, *, C_Y: float, s: float, mu: float
) -> Array:
    """Return the tolerance eta_Y[K-k] of least cost for the sparse grid of each level k, along the first axis.

    The paper assumes (A1) that a sample of level k costs eta_X[k]^-s, and (A2) that a grid of M points errs by
    M^-mu eta_X[k-1], both up to constants. A Lagrange multiplier then gives

        F[k]       = (eta_X[k]^-s + eta_X[k-1]^-s) / eta_X[k-1]
        G          = sum over k of F[k]^(mu/(mu+1)) eta_X[k-1]
        eta_Y[K-k] = F[k]^(mu/(mu+1)) eta_X[k-1] epsilon / (2 C_Y G).

    Here eta_X is ``spatial``, and eta_X[-1] is ``scale``, the size of the answer. Level -1 costs nothing, so the second
    term of F[0] is left out. Read so, the formula gives the paper's Table 2.
    """
    cost = spatial**-s
    cost[1:] = cost[1:] + cost[:-1]
    coarser = np.concatenate([[scale], spatial[:-1]])
    F = cost / coarser
    shares = F ** (mu / (mu + 1)) * coarser
    G = shares.sum(axis=0)
    return shares / G * epsilon / (2 * C_Y)

"""Steps 2, 3 and 5 of the algorithm of Lang, Scheichl and Silvester (2019, Table 1)."""

from __future__ import annotations

import numpy as np

from mlsc_firedrake.core.numerics import Array


def spatial_tolerances(epsilon: Array | float, *, C_X: float, q: float, K: int) -> Array:
    """eta_X[k] = q^(k-K) epsilon / (2 C_X), for k = 0, ..., K along the first axis."""
    return np.multiply.outer(q ** (np.arange(K + 1.0) - K), epsilon) / (2 * C_X)


def stochastic_tolerances(
    epsilon: Array | float, spatial: Array, scale: Array | float, *, C_Y: float, s: float, mu: float
) -> Array:
    """The cost-optimal tolerance for the sparse grid of each spatial level k (the paper's eta_Y[K-k]).

    With eta_X[-1] = ``scale``, the size of the answer, and no cost for level -1:

        F[k] = (eta_X[k]^-s + eta_X[k-1]^-s) / eta_X[k-1]
        eta_Y[K-k] = F[k]^(mu/(mu+1)) eta_X[k-1] epsilon / (2 C_Y G)

    where G makes the C_Y eta_Y sum to epsilon / 2.
    """
    cost = spatial**-s
    cost[1:] = cost[1:] + cost[:-1]
    before = np.concatenate([[scale], spatial[:-1]])
    shares = (cost / before) ** (mu / (mu + 1)) * before
    return shares / shares.sum(axis=0) * epsilon / (2 * C_Y)

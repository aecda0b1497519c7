"""Does every law of scipy.stats give its own mean and variance? Arguments: names (default: all).

Each has the parameters of SciPy's own tests, and is tried in the old style and, if SciPy converts it, in the new.
Exits with status 1 if one converges to another value.
"""

import logging
import sys
import time
import warnings
from collections import defaultdict
from typing import Any

import numpy as np
from scipy import stats
from scipy.stats._distr_params import distcont, distdiscrete

import mlsc_firedrake as mlsc
from mlsc_firedrake.distributions.parameters import Parameters

from .common import markdown

TOLERANCE = 1e-3  # of the deviation and of the variance
MULTIVARIATE = {
    "multivariate_normal": ([1, 2], [[2, 1], [1, 1]]), "dirichlet": ([2, 3, 4],), "multivariate_t": ([0, 0], 1, 5),
    "multinomial": (5, [0.3, 0.7]), "wishart": (3, np.eye(2)), "invwishart": (5, np.eye(2)),
    "matrix_normal": (np.eye(2),), "multivariate_hypergeom": ([3, 4], 2), "dirichlet_multinomial": ([1, 2], 4),
    "uniform_direction": (3,), "vonmises_fisher": ([0, 1], 2), "special_ortho_group": (3,),
    "normal_inverse_gamma": (0, 1, 4, 1),
}  # fmt: skip
NEW = {"Normal": {"mu": 1, "sigma": 2}, "Uniform": {"a": 1, "b": 3}, "Logistic": {}, "Binomial": {"n": 10, "p": 0.3}}


def moments(law: Any) -> tuple[float, float]:
    """Of the first entry."""
    if hasattr(law, "cov"):
        return (law.mean[0], law.cov[0, 0]) if not callable(law.mean) else (law.mean()[0], law.cov()[0, 0])
    return float(law.mean()), float(law.var() if hasattr(law, "var") else law.variance())


def verdict(law: Any) -> tuple[str, str, float]:
    """Return the verdict, its reason, and the seconds of the set-up."""
    start = time.process_time()
    try:
        Parameters(law)
        seconds = time.process_time() - start
        return *compare(law), seconds
    except mlsc.InputError as error:  # one that is near the limit of time may pass once, and then be refused
        reason = str(error).partition(": ")[2]
        return "refused", reason.partition(";")[0], time.process_time() - start


def compare(law: Any) -> tuple[str, str]:
    """Compare the mean and the variance with SciPy's, and return the verdict and its reason."""
    mean, variance = moments(law)
    scale = np.sqrt(variance) if np.isfinite(variance) else 1.0
    goals = [(mean, scale, lambda y: y[0]), (variance, scale**2, lambda y: (y[0] - mean) ** 2)]
    for value, size, function in goals:
        tolerance = TOLERANCE * size
        result = mlsc.collocate(function, law, tolerance=tolerance, max_points=20_000)
        if not result.converged:
            return "not converged", result.stop_reason.partition(";")[0]
        if not abs(result.mean - value) <= tolerance:
            return "WRONG", f"{result.mean:.6g} for {value:.6g}"
    return "right", ""


def laws() -> dict[tuple[str, str], Any]:
    found = {("old", name): getattr(stats, name)(*shapes) for name, shapes in MULTIVARIATE.items()}
    found |= {("new", name): getattr(stats, name)(**keywords) for name, keywords in NEW.items()}
    for name, shapes in (row for row in (*distcont, *distdiscrete) if isinstance(row[0], str)):
        found["old", name] = (family := getattr(stats, name))(*shapes)
        try:
            names = (family.shapes or "").replace(",", " ").split()
            found["new", name] = stats.make_distribution(family)(**dict(zip(names, shapes, strict=True)))
        except NotImplementedError:
            continue
    return found


def main(*names: str) -> int:
    warnings.simplefilter("ignore")
    logging.getLogger("mlsc_firedrake").setLevel(logging.ERROR)
    groups, slowest = defaultdict(list), (0.0, "")
    for (style, name), law in laws().items():
        if name in (names or [name]):
            state, reason, seconds = verdict(law)
            print(style, name, state, reason, f"{seconds:.1f} s", file=sys.stderr, flush=True)
            groups[state, reason, style].append(name)
            slowest = max(slowest, (seconds, name))
    rows = [[*key, len(own), ", ".join(own) * (key[0] != "right")] for key, own in sorted(groups.items())]
    print(markdown(["verdict", "reason", "style", "count", "laws"], rows))
    print(f"The longest set-up: {slowest[0]:.1f} s, of {slowest[1]}.")
    return int(any(state == "WRONG" for state, *_ in groups))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))

"""What would sharper estimates buy, and what would they cost? Runs another benchmark with some of them divided.

Arguments: the divisors, and then that benchmark with its own, as in `space=4 surpluses=10 reliability`.
"""

import runpy
import sys
from dataclasses import replace
from itertools import takewhile
from typing import Any

import mlsc_firedrake as mlsc

WORDS = sys.argv[1:]
del sys.argv[1:]  # Firedrake would hand them to PETSc


def space(divisor: float) -> None:
    """Each sample's estimate."""
    from mlsc_firedrake.spatial import mesh_solver

    honest = mesh_solver.of_figures

    def sharper(*arguments: Any, **keywords: Any) -> Any:
        found = honest(*arguments, **keywords)
        parts = {name: part / divisor for name, part in found.parts.items()}
        return replace(found, signed_error=found.signed_error / divisor, parts=parts)

    mesh_solver.of_figures = sharper


def surpluses(divisor: float) -> None:
    """The grid's own estimate of the error in y. The check is left as it is."""
    from mlsc_firedrake.collocation.budget import Accountant, ErrorBudget

    honest = Accountant.budget

    def sharper(accountant: Accountant, norm: str) -> ErrorBudget:
        found = honest(accountant, norm)
        return found._replace(truncation=found.truncation / divisor) if norm == "mean" else found

    Accountant.budget = sharper


def everything(divisor: float) -> None:
    """The check's too, which is the same as a looser tolerance."""
    honest = mlsc.solve

    def sharper(problem: Any, **request: Any) -> Any:
        return honest(problem, **request | {key: divisor * request[key] for key in request if "tolerance" in key})

    mlsc.solve = sharper


if __name__ == "__main__":
    divisors = list(takewhile(lambda word: "=" in word, WORDS))
    for name, divisor in (word.split("=") for word in divisors):
        {"space": space, "surpluses": surpluses, "everything": everything}[name](float(divisor))
    module, *sys.argv[1:] = WORDS[len(divisors) :]
    runpy.run_module(f"benchmarks.{module}", run_name="__main__")

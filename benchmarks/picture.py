"""Draws the README's picture, docs/bracket.png, with the product's own plots."""

from matplotlib.figure import Figure

import mlsc_firedrake as mlsc
from mlsc_firedrake.problems.bracket import Bracket

from .common import ROOT

if __name__ == "__main__":
    result = mlsc.solve(Bracket(), relative_tolerance=1e-2)
    figure = Figure((12.5, 3.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1.4, 1, 1))
    sample = mlsc.solve_sample(Bracket(), [1000, 500] + [0] * 12, tolerance=result.tolerance)
    mlsc.output.plot_solution(sample.solution, left)
    mlsc.output.plot_density(result, middle)
    mlsc.output.plot_budget(result, right)
    figure.savefig(ROOT / "docs" / "bracket.png", dpi=110)

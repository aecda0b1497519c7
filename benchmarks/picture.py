"""Draws the README's picture, docs/two-hole.png, with the product's own plots."""

from matplotlib.figure import Figure

import mlsc_firedrake as mlsc
from mlsc_firedrake.problems.two_hole import TwoHole

from .common import ROOT
from .paper.sections import PLOTTED_Y

if __name__ == "__main__":
    result = mlsc.solve(TwoHole(), tolerance=1e-3)
    figure = Figure((12.5, 3.9), layout="constrained")
    left, middle, right = figure.subplots(1, 3, width_ratios=(1.2, 1, 1))
    sample = mlsc.solve_sample(TwoHole(), PLOTTED_Y, tolerance=1e-5)
    mlsc.output.plot_solution(sample.solution, left).set_title("One sample")
    mlsc.output.plot_density(result, middle)
    mlsc.output.plot_sobol(result, right)
    figure.savefig(ROOT / "docs" / "two-hole.png", dpi=110)

"""One function for each study: it draws its plot and returns its table. PUBLISHED figures are the paper's."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import mlsc_firedrake as mlsc

from ..common import RESULTS, markdown
from . import studies
from .plan import HOLE_TOLERANCES, PLANS, Plan
from .studies import HOLES, PEAK

PUBLISHED_RATES = {
    "one-peak": {"three levels": -1, "one level": -0.91, "Monte Carlo": -0.5},
    "two-hole": {"three levels": -1, "one level": -0.77, "uniform meshes": -0.54, "Monte Carlo": -0.5},
}
PUBLISHED_SAMPLE_RATES = {"one-peak": (-1, -1), "two-hole": (-1, -0.66)}
PUBLISHED_PEAK_POINTS = {1e-3: 5, 1e-4: 7, 1e-5: 11, 1e-6: 11}
# Table 2: eta_Y of the coarsest level, its points, and the points of the single-level method.
PUBLISHED_TABLE_2 = [
    (7.2e-3, 35, 1),
    (4.1e-3, 51, 1),
    (2.3e-3, 65, 33),
    (1.1e-3, 131, 41),
    (6.2e-4, 161, 51),
    (3.5e-4, 321, 105),
]
PLOTTED_Y = [0.5, 0.5, -0.5, -0.5, -0.5, -0.5, 1, -1, -1, -1, 1, 1, -1, 1, -1, -1]


def rate(x: Iterable[float], y: Iterable[float]) -> Any:
    x, y = np.log(list(x)), np.log(list(y))
    return f"{np.polyfit(x, y, 1)[0]:.2f}" if len(set(x)) > 1 else "-"


def meshes(plan: Plan, axes: Any) -> str:
    """Figures 1 and 5: one sample's solution and mesh"""
    rows = []
    for ax, subject, y, tolerance, published in zip(
        axes, (PEAK, HOLES), (PEAK.y, PLOTTED_Y), (2e-3, 1e-1), ("5 steps", "2,650 vertices"), strict=True
    ):
        sample = mlsc.solve_sample(subject.problem, y, tolerance=tolerance, method="paper")
        mlsc.output.plot_solution(sample.solution, ax).set_title(subject.name)
        rows.append([subject.name, tolerance, len(sample.history) - 1, f"{sample.dofs:,}", published])
    return markdown(["problem", "tolerance", "steps", "vertices", "paper"], rows)


def one_sample(plan: Plan, axes: Any) -> str:
    """Figures 2 and 6, left: adaptive against uniform meshes"""
    rows = []
    for ax, subject in zip(axes, (PEAK, HOLES), strict=True):
        for variant, published in zip(
            ("three levels", "uniform meshes"), PUBLISHED_SAMPLE_RATES[subject.name], strict=True
        ):
            name = "adaptive" if variant == "three levels" else "uniform"
            dofs, errors, estimates = np.array(studies.history(subject, variant, *plan.sample[subject.name])).T
            (line,) = ax.loglog(dofs, errors, "o-", label=f"{name}, error")
            ax.loglog(dofs, estimates, "x--", color=line.get_color(), label=f"{name}, estimate")
            rows.append(
                [
                    subject.name,
                    name,
                    f"{dofs[-1]:,.0f}",
                    errors[-1],
                    estimates[-1] / errors[-1],
                    rate(dofs[-3:], errors[-3:]),
                    published,
                ]
            )
        ax.set(title=subject.name, xlabel="dofs", ylabel="error of the goal")
        ax.legend()
    return markdown(["problem", "meshes", "dofs", "error", "effectivity", "rate", "paper's rate"], rows)


def fixed_grids(plan: Plan, axes: Any) -> str:
    """Figures 2, right, and 3, left: one-peak on an isotropic and on a tensor grid"""
    level, tolerances = plan.isotropic
    runs = [studies.isotropic(tolerance, level) for tolerance in tolerances]
    work = [run["work"] for run in runs]
    axes[0].loglog(work, [run["error"] for run in runs], "o-", label="error")
    axes[0].loglog(work, [run["spatial_estimate"] for run in runs], "x--", label="mean estimate")
    axes[0].loglog(work, tolerances, "k:", label="spatial tolerance")
    axes[0].set(
        title=f"{runs[0]['points'][0]} isotropic points", xlabel="dofs of all samples", ylabel="error of the mean"
    )
    axes[0].legend()
    y1, y2, values = np.array(studies.tensor(plan.tensor_level)["samples"]).T
    axes[1].figure.colorbar(axes[1].tricontourf(y1, y2, values, 16), label="goal")
    axes[1].set(title=f"{len(values)} tensor points", xlabel="$y_1$", ylabel="$y_2$")
    rows = [
        [t, run["points"][0], run["spatial_estimate"], run["error"]] for t, run in zip(tolerances, runs, strict=True)
    ]
    table = markdown(["spatial tolerance", "points", "mean estimate", "error"], rows)
    return table + f"\nRate against work: {rate(work, (run['error'] for run in runs))}; the paper's is -1.\n"


def smolyak(plan: Plan, axes: Any) -> str:
    """Figures 3 and 6, right, and Table 2: the anisotropic grids"""
    peak = [studies.smolyak(PEAK, 1e-7, tolerance) for tolerance in PUBLISHED_PEAK_POINTS]
    holes = [studies.smolyak(HOLES, 1e-5, tolerance) for tolerance, _, _ in PUBLISHED_TABLE_2]
    single = [studies.smolyak(HOLES, 1e-5, epsilon / 0.2) for epsilon in HOLE_TOLERANCES]
    alike = [studies.alike(tolerance) for tolerance in plan.alike]
    curves = [
        (axes[0], "one-peak", "accurate samples", peak, -9.75),
        (axes[1], "two-hole", "accurate samples", single[2:] + holes, "-"),
        (axes[1], "two-hole", "meshes to the grid's tolerance", alike, -3.4),
    ]
    rates = []
    for ax, name, samples, runs, published in curves:
        points, errors = zip(*sorted({(run["points"][0], run["error"]) for run in runs}), strict=True)
        ax.loglog(points, errors, "o-", label=samples)
        ax.set(title=name, xlabel="points", ylabel="error of the mean")
        ax.legend()
        rates.append([name, samples, rate(points, errors), published])
    first = [
        [tolerance, run["points"][0], published, run["parameter_levels"], run["error"]]
        for (tolerance, published), run in zip(PUBLISHED_PEAK_POINTS.items(), peak, strict=True)
    ]
    second = [
        [epsilon, run["explored"][0], published[1], alone["points"][0], published[2]]
        for epsilon, run, alone, published in zip(HOLE_TOLERANCES, holes, single, PUBLISHED_TABLE_2, strict=True)
    ]
    return (
        markdown(["one-peak, stochastic tolerance", "points", "paper", "levels of y1, y2", "error"], first)
        + "\n"
        + markdown(["two-hole, tolerance", "M0", "paper", "single level", "paper"], second)
        + "\n"
        + markdown(["problem", "from", "error against points", "paper"], rates)
    )


def multilevel(plan: Plan, axes: Any) -> str:
    """Figures 4 and 7: three levels against one level, uniform meshes and Monte Carlo"""
    rows, rates = [], []
    for ax, subject in zip(axes, (PEAK, HOLES), strict=True):
        for variant, tolerances in plan.runs[subject.name].items():
            runs = [studies.multilevel(subject, variant, tolerance) for tolerance in tolerances]
            work = [run["work"] for run in runs]
            (line,) = ax.loglog(work, [run["error"] for run in runs], "o-", label=variant)
            ax.loglog(work, tolerances, "_", markersize=14, color=line.get_color())
            rates.append(
                [subject.name, variant, rate(work, tolerances), PUBLISHED_RATES[subject.name].get(variant, "-")]
            )
            rows += [
                [
                    subject.name,
                    variant,
                    run["tolerance"],
                    run["error"],
                    run["converged"],
                    run["explored"],
                    float(run["work"]),
                ]
                for run in runs
            ]
        ax.set(title=subject.name, xlabel="dofs of all samples", ylabel="error of the mean (dash: tolerance)")
        ax.legend()
    heading = ["problem", "method", "tolerance", "error", "converged", "samples by level", "work"]
    return markdown(heading, rows) + "\n" + markdown(["problem", "method", "tolerance against work", "paper"], rates)


def write_all(size: str) -> Path:
    folder = RESULTS / "paper" / size
    folder.mkdir(parents=True, exist_ok=True)
    text = []
    for section in (meshes, one_sample, fixed_grids, smolyak, multilevel):
        figure = Figure((11, 4.4), layout="constrained")
        table = section(PLANS[size], figure.subplots(1, 2))
        figure.savefig(folder / f"{section.__name__}.png", dpi=110)
        text.append(f"## {section.__doc__}\n\n{table}\n![]({section.__name__}.png)\n")
        (folder / "tables.md").write_text("\n".join(text))
    return folder / "tables.md"

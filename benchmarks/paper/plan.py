"""Which tolerances each size of the reproduction takes. "full" is the paper's own, and takes days."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    sample: dict[str, tuple[float, int]]  # the tolerance and the limit on dofs of one adaptive solve
    isotropic: tuple[int, tuple[float, ...]]  # the grid's level, and spatial tolerances
    tensor_level: int
    alike: tuple[float, ...]  # two-hole's Smolyak runs whose spatial and stochastic tolerances are equal
    runs: dict[str, dict[str, tuple[float, ...]]]  # by problem and variant


PEAK_TOLERANCES = (1e-5, 5e-6, 2.5e-6, 1e-6)
HOLE_TOLERANCES = (1e-2, 5e-3, 2.5e-3, 1e-3, 5e-4, 2.5e-4)
PLANS = {
    "quick": Plan(
        {"one-peak": (5e-5, 20_000), "two-hole": (1e-2, 20_000)},
        (3, (1e-4, 5e-5)),
        2,
        (8e-2, 1e-2),
        {
            "one-peak": {"three levels": (4e-5, 2e-5), "one level": (4e-5,), "Monte Carlo": (1e-3,)},
            "two-hole": {"three levels": (8e-2, 4e-2), "one level": (8e-2, 4e-2), "uniform meshes": (8e-2,)},
        },
    ),
    "standard": Plan(
        {"one-peak": (5e-6, 1_100_000), "two-hole": (1e-4, 3_500_000)},
        (5, (2e-5, 1e-5, 5e-6)),
        5,
        HOLE_TOLERANCES[:3],
        {
            "one-peak": {
                "three levels": PEAK_TOLERANCES,
                "one level": PEAK_TOLERANCES,
                "uniform meshes": (4e-5, 1e-5),
                "Monte Carlo": (1e-3, 5e-4, 2.5e-4),
            },
            "two-hole": {
                "three levels": HOLE_TOLERANCES[:4],
                "one level": HOLE_TOLERANCES[:4],
                "uniform meshes": (2e-2, 1e-2, 5e-3),
                "Monte Carlo": (2e-2, 1e-2, 5e-3),
            },
        },
    ),
    "full": Plan(
        {"one-peak": (5e-6, 5_000_000), "two-hole": (1e-4, 5_000_000)},
        (5, tuple(1e-5 / 2**i for i in range(4))),
        5,
        HOLE_TOLERANCES[:3],
        {
            "one-peak": {
                "three levels": PEAK_TOLERANCES,
                "one level": PEAK_TOLERANCES,
                "uniform meshes": PEAK_TOLERANCES[:2],
                "Monte Carlo": (1e-4,),
            },
            "two-hole": {
                "three levels": HOLE_TOLERANCES,
                "one level": HOLE_TOLERANCES,
                "uniform meshes": HOLE_TOLERANCES[:3],
                "Monte Carlo": HOLE_TOLERANCES[:2],
            },
        },
    ),
}

"""The speed-up on 2 ranks, measured; and on more, simulated by replaying recorded costs through the scheduler."""

import heapq
import json
import sys

from mlsc_firedrake.execution.scheduler import PREFETCH, Scheduler

from .common import markdown, run_json

TERMS, TOLERANCE = 12, 1.5e-6
LATENCY = 1e-3  # seconds between a team's result and its next job, if it holds none in reserve


def job(tolerance: float) -> None:
    import mlsc_firedrake as mlsc
    from mlsc_firedrake.problems.darcy import Darcy

    result = mlsc.solve(Darcy(TERMS), tolerance=tolerance)
    if sys.modules["mpi4py.MPI"].COMM_WORLD.rank == 0:
        print(json.dumps({"mean": result.mean, "seconds": result.seconds, "batches": result._batches}))


def replay(batch: list[list[float]], ranks: int) -> float:
    """The time for one batch of (expected cost, seconds) pairs. The scheduler sees the expected costs alone."""
    scheduler = Scheduler([cost for cost, _ in batch], ranks)
    teams = range(0 if scheduler.first_team_works() else 1, ranks)
    held, free, events, now = dict.fromkeys(teams, 0), dict.fromkeys(teams, 0.0), [], 0.0

    def offer(team: int) -> None:
        if (taken := scheduler.take(held[team])) is not None:
            held[team] += 1
            free[team] = max(free[team], now + LATENCY) + batch[taken][1]
            heapq.heappush(events, (free[team], team))

    for _ in range(PREFETCH):
        for team in teams:
            offer(team)
    while events:
        now, team = heapq.heappop(events)
        held[team] -= 1
        offer(team)
    return now


def main() -> None:
    run_json("-m", "benchmarks.parallel", "1e-2")  # fills the kernel cache
    one, two = (run_json("-m", "benchmarks.parallel", str(TOLERANCE), ranks=ranks) for ranks in (1, 2))
    batches = one["batches"]
    serial = one["seconds"] - sum(seconds for batch in batches for _, seconds in batch)
    print(f"darcy with {TERMS} terms at {TOLERANCE}: {sum(map(len, batches))} samples in {len(batches)} batches")
    print(
        f"{serial:.1f} s lie outside samples; the means on 1 and 2 ranks differ by {abs(one['mean'] - two['mean']):.1e}"
    )
    times = [(1, "measured", one["seconds"]), (2, "measured", two["seconds"])]
    times += [(n, "simulated", serial + sum(replay(batch, n) for batch in batches)) for n in (2, 8, 32, 128, 512)]
    print(markdown(["ranks", "how", "seconds", "speed-up"], [[*row, one["seconds"] / row[2]] for row in times]))


if __name__ == "__main__":
    job(float(sys.argv.pop())) if sys.argv[1:] else main()

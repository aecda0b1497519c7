"""Speed-ups on 2 ranks, measured; and on more, simulated by replaying recorded times through the scheduler.

Arguments: sections (default: all).
"""

import heapq
import json
import pickle
import tempfile
import time
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlsc_firedrake.core.samples import Accuracy, Point, Request, Sample
from mlsc_firedrake.execution.scheduler import Cost, Scheduler, bundles
from mlsc_firedrake.execution.store import Store

from .common import ROOT, in_turns, markdown, mlsc_run, run_json, sections

HOUR, RANKS = 3600, (2, 8, 32, 128)


class Delays(NamedTuple):
    """Of the first rank, in seconds."""

    result: float  # to pack a request, and to unpack and store its result, with a hundred parameters
    sync: float  # for all that have arrived together


def measured_delays(count: int = 200, many: int = 33) -> Delays:
    y, laps = np.random.default_rng(0).random(100), []
    request, sample = Request(Point("label", y, y), Accuracy((1.0,)), 0), pickle.dumps(Sample(y[:1], y[:1], y[:1]))
    with tempfile.TemporaryDirectory(dir=ROOT) as directory:
        store = Store(Path(directory), "0", {}, None)
        for together in (1, many):
            start = time.perf_counter()
            for _ in range(count):
                sent = [pickle.dumps(request) for _ in range(together)]
                store.append([(*request[:2], pickle.loads(sample)) for _ in sent])
            laps.append((time.perf_counter() - start) / count)
    result = (laps[1] - laps[0]) / (many - 1)
    return Delays(result, laps[0] - result)


def replay(ranks: int, delays: Delays, batch: list[list[Any]], offered: list[float]) -> float:
    """The time for one batch of (expected cost, seconds) pairs. The scheduler sees the expected costs alone.

    The first rank is deaf during an ``offered`` step. Those that it has no idle time for come after the batch.
    """
    samples, works = bundles([Cost(*cost) for cost, _ in batch], ranks)
    scheduler, now, steps = Scheduler(works, range(ranks)), 0.0, offered[::-1]
    seconds = [sum(batch[sample][1] for sample in job) for job in samples]
    free, events = dict.fromkeys(range(1, ranks), 0.0), list[tuple[float, int, int]]()
    while scheduler.queue or scheduler.in_flight():
        own = scheduler.own_job()
        for group, jobs in scheduler.parcels():
            for job in jobs:
                free[group] = max(free[group], now) + seconds[job]
                heapq.heappush(events, (free[group], group, job))
        if own is None:
            now = now + steps.pop() if steps and now < events[0][0] else max(now, events[0][0])
        else:
            now += seconds[own]
            scheduler.finish(0, own)
        while events and events[0][0] <= now:
            _, group, job = heapq.heappop(events)
            scheduler.finish(group, job)
            now += delays.result * len(samples[job])
        now += delays.sync
    return now + sum(steps)


def bundling_seconds(batches: list[list[list[Any]]], ranks: int) -> float:
    """One rank makes a job of every sample, which takes longer."""
    costs = [[Cost(*cost) for cost, _ in batch] for batch in batches]
    start = time.perf_counter()
    for own in costs:
        Scheduler(bundles(own, ranks)[1], range(ranks))
    return time.perf_counter() - start


def compared(name: str, one: dict[str, Any], two: dict[str, Any], figure: str = "mean") -> str:
    row = [name, one["seconds"], two["seconds"], one["seconds"] / two["seconds"], abs(one[figure] - two[figure])]
    return markdown(["job", "1 rank, s", "2 ranks, s", "speed-up", "the answers differ by"], [row])


def short() -> str:
    return compared("two-hole at 1e-5", *in_turns(*(partial(mlsc_run, "two-hole", 1e-5, ranks=n) for n in (1, 2))))


def long() -> str:
    """The study of the problem, the shared meshes and the controller count as if one rank did them all."""
    one, two = (run_json("-m", "benchmarks.long_job", ranks=ranks) for ranks in (1, 2))
    batches, offers, parts, delays, rows = one["batches"], one["offers"], one["parts"], measured_delays(), []
    inside, offered = parts["batches"] - parts["bundling"], sum(map(sum, offers))
    one["seconds"] -= offered  # as if it needed none of them, which favours one rank
    parts["bundling"] = bundling_seconds(batches, 32)
    outside = one["seconds"] - parts.pop("batches") + parts["bundling"]
    overhead = inside / sum(seconds for batch in batches for _, seconds in batch)
    meshes = parts["the analysis"] + parts["shared meshes"]
    for name, grows in {"its samples": 0, "also the analysis and the shared meshes": meshes, "all": outside}.items():
        scale = (HOUR - outside + grows) / (inside + grows)
        serial = HOUR - scale * inside
        stretched = [[[cost, scale * overhead * seconds] for cost, seconds in batch] for batch in batches]
        steps = [[seconds * (scale if name == "all" else 1) for seconds in own] for own in offers]
        times = [serial + sum(map(partial(replay, n, delays), stretched, steps)) for n in RANKS]
        rows.append([name, *(f"{HOUR / seconds / n:.0%}" for n, seconds in zip(RANKS, times, strict=True))])
    facts = {"samples": sum(map(len, batches)), "batches": len(batches), "seconds outside samples": round(outside, 2)}
    facts["of them for"] = {name: round(seconds, 2) for name, seconds in parts.items()}
    facts["seconds of steps for idle moments"] = round(offered, 2)
    facts |= {f"milliseconds a {name}": round(1e3 * delay, 2) for name, delay in delays._asdict().items()}
    table = markdown(["what is stretched to make an hour", "2 ranks", "8", "32", "128"], rows)
    return f"{compared('darcy, 100 terms, at 0.07%', one, two)}{json.dumps(facts)}\n{table}"


def sample() -> str:
    runs = [run_json("-m", "benchmarks.one_sample", "FineCube", "33", ranks=ranks) for ranks in (1, 2)]
    return compared(f"one sample of {runs[0]['dofs']:,} dofs, on both ranks", *runs, "value")


if __name__ == "__main__":
    sections(short, long, sample)

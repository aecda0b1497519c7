"""Is "converged" true on composed problems? Exits with status 1 after a wrong answer or a traceback.

To share a range between two processes, give each a part and a log of its own, and then join the logs:

    python -m benchmarks.composed 1000 150 --log a.jsonl & python -m benchmarks.composed 1150 150 --log b.jsonl
    python -m benchmarks.composed --join a.jsonl b.jsonl
"""

import argparse
import json
import os
import sys
from collections import Counter
from collections.abc import Iterator
from dataclasses import asdict
from pathlib import Path
from pprint import pprint
from typing import Any

os.environ.setdefault("OMP_NUM_THREADS", "1")

from ..common import markdown  # noqa: E402
from .draw import draw  # noqa: E402
from .running import VERDICTS, Worker  # noqa: E402
from .traits import traits  # noqa: E402

Record = dict[str, Any]


def line(record: Record) -> str:
    verdict = record["verdict"]
    if record["ratio"] is not None:
        verdict += f", error/tolerance {record['ratio']:.3g}"
    if record["remark"]:
        verdict += f" ({record['remark'][:200]})"
    seconds = f"{record['seconds']:.0f} s, CPU {record['cpu_seconds']:.0f}"
    return f"{record['seed']} | {', '.join(record['traits'])} | {record['tolerance']:.1%} | {verdict} | {seconds}"


def summary(records: list[Record]) -> str:
    """Return the table by trait, those that are least often right first, and the totals."""
    rows = []
    for trait in sorted({trait for record in records for trait in record["traits"]}):
        counts = Counter(record["verdict"] for record in records if trait in record["traits"])
        rows.append([trait, counts.total(), *(counts[verdict] for verdict in VERDICTS)])
    rows.sort(key=lambda row: row[2] / row[1])
    seeds = {verdict: [record["seed"] for record in records if record["verdict"] == verdict] for verdict in VERDICTS}
    converged = [record["ratio"] for record in records if record["verdict"] in ("right", "WRONG")]
    lines = [markdown(["trait", "runs", *VERDICTS], rows)]
    lines.append(f"{len(records)} runs, {len(converged)} converged ({len(converged) / len(records):.0%}).")
    lines.append(f"The largest error / tolerance of those is {max(converged, default=0):.3g}.")
    lines.append(f"right: {len(seeds['right'])}")
    lines += [f"{verdict}: {len(seeds[verdict])} {seeds[verdict]}" for verdict in VERDICTS[1:]]
    redrawn = Counter(reason for record in records for reason in record["redrawn"])
    lines += [f"redrawn {count} times, as {reason}" for reason, count in redrawn.most_common()]
    return "\n".join(lines)


def run(seeds: list[int], seconds: float, *, verbose: bool, decides: bool) -> Iterator[Record]:
    worker = Worker(seconds)
    try:
        for seed in seeds:
            case = draw(seed, decides=decides)
            if verbose:
                pprint(case, width=120)
            record = asdict(worker.judge(case))
            record |= {"seed": seed, "traits": traits(case), "tolerance": case.question.tolerance}
            record["redrawn"] = case.redrawn
            if verbose:
                print(record["details"])
            print(line(record), flush=True)
            yield record
    finally:
        worker.stop()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("first", type=int, nargs="?", default=0, help="the first seed")
    parser.add_argument("count", type=int, nargs="?", default=10)
    parser.add_argument("--seeds", type=int, nargs="+", help="run these instead, and print each draw and result")
    parser.add_argument("--decisions", action="store_true", help="draw maxima and quantiles")
    parser.add_argument("--seconds", type=float, default=40, help="the limit of each run (default: 40)")
    parser.add_argument("--log", type=Path, help="append each outcome to this file, with its result or traceback")
    parser.add_argument("--join", type=Path, nargs="+", help="run nothing, and sum these logs up")
    options = parser.parse_args()
    del sys.argv[1:]  # Firedrake would hand them to PETSc
    records = []
    if options.join:
        logged = [json.loads(text) for path in options.join for text in path.read_text().splitlines()]
        records = list({record["seed"]: record for record in logged}.values())  # a seed's latest run counts
    else:
        seeds = options.seeds or list(range(options.first, options.first + options.count))
        for record in run(seeds, options.seconds, verbose=bool(options.seeds), decides=options.decisions):
            records.append(record)
            if options.log:
                with options.log.open("a") as log:
                    print(json.dumps(record), file=log)
    if records and not options.seeds:
        print(f"\n{summary(records)}")
    return int(any(record["verdict"] in ("WRONG", "traceback") for record in records))


if __name__ == "__main__":
    sys.exit(main())

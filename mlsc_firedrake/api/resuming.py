"""Finds the stored samples that still hold for a run, and says why others do not.

Three things must agree: the fingerprint, the files that the model read, and a few samples that are computed again.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from mlsc_firedrake.core.fingerprints import Fingerprint
from mlsc_firedrake.core.opened_files import file_digest, files_read
from mlsc_firedrake.core.samples import Point, Request, Sample, distance, magnitude
from mlsc_firedrake.errors import StopRun
from mlsc_firedrake.execution.scheduler import Cost
from mlsc_firedrake.execution.store import Record, Store, read_header

from .job import Job

# Two calls may differ by a hundredth of the tolerance, but within these shares of their value.
LEAST_NOISE = 1e-12
MOST_NOISE = 1e-6
# Finer levels may take this share of the time that the stored samples took, or so many seconds.
TIME_SHARE = 0.1
LEAST_SECONDS = 1.0


def open_store(job: Job, fingerprint: Fingerprint) -> Store | None:
    """Return the sample file that serves this run, which may be a new one. It is None if the run is stopped meanwhile.

    A model that changed unseen by its fingerprint gets the next file of that fingerprint. So undoing an edit brings
    the earlier samples back.
    """
    assert job.store
    notes = []
    for number in itertools.count(1):
        name = fingerprint.digest if number == 1 else f"{fingerprint.digest}-{number}"
        store = Store(job.store, name, fingerprint.parts, job.settings.limits.max_dofs)
        try:
            reason = _changed_file(store) or _changed_value(store, job)
        except StopRun:
            return None
        if not reason:
            break
        notes = [_not_used(store.path, reason)]
    if store.records:
        store.notes = _changed_levels(store, job)
    else:
        store.notes = notes or _other_problem(store, fingerprint)
    return store


def _not_used(path: Path, reason: str) -> str:
    return f"the samples in {path.name} are kept but not used: {reason}"


def _changed_file(store: Store) -> str:
    """Name a file that the stored samples read, and that holds something else now.

    If the store was moved away from such a file, the one of the same name that this run has read stands in for it.
    """
    by_name = {Path(path).name: path for path in files_read() if path not in store.files}
    for recorded, digest in store.files.items():
        path = Path(recorded)
        if recorded not in files_read():
            path = Path(by_name.get(path.name, recorded))
        if path.is_file() and file_digest(path) != digest:
            return f"the model reads {path.name}, which has changed"
    return ""


def _changed_value(store: Store, job: Job) -> str:
    """Compute a few stored samples again, and describe one that differs."""
    coarsest, *finer = job.resolutions.names if job.resolutions else [""]
    chosen = [(0, record) for record in _extreme_records(store, coarsest)] + _affordable_records(store, finer)
    if not chosen:
        return ""
    requests = [_request_again(record, level) for level, record in chosen]
    fresh: dict[int, Sample] = {}
    job.pool.compute(requests, [Cost(1.0)] * len(requests), fresh.update)
    size = np.max([magnitude(record.sample) for _, record in chosen], axis=0)
    tolerance = np.maximum(job.target.absolute, job.target.relative * size.max())
    noise = np.clip(tolerance.min() / 100, LEAST_NOISE * size, MOST_NOISE * size)
    for number, (level, record) in enumerate(chosen):
        old = record.sample
        new = fresh[number]
        if new.has_failed or np.any(distance(old, new) > noise + old.error_estimate + new.error_estimate):
            return f"the model now gives another value at y = {np.round(record.y[:8], 6).tolist()} on level {level}"
    return ""


def _extreme_records(store: Store, resolution: str) -> list[Record]:
    """Choose the lowest and the highest sample of the cheapest level, since a limit or a cap shows there."""
    records = [record for record in store.records if record.accuracy.resolution == resolution]
    if not records:
        return []
    cheapest = min(records, key=lambda record: record.sample.work)
    level = cheapest.accuracy, cheapest.sample.own_mesh
    records = [record for record in records if (record.accuracy, record.sample.own_mesh) == level]
    if not cheapest.sample.space.is_field:
        records.sort(key=lambda record: record.sample.value.sum())
    return [records[0], *records[1:][-1:]]


def _affordable_records(store: Store, resolutions: Sequence[str]) -> list[tuple[int, Record]]:
    """Choose a sample on each of a solver's finer levels, which may have inputs of their own, while time allows."""
    seconds = max(LEAST_SECONDS, TIME_SHARE * sum(record.sample.seconds for record in store.records))
    latest = {record.accuracy.resolution: record for record in store.records}
    chosen = []
    for level, resolution in enumerate(resolutions, 1):
        if resolution in latest and latest[resolution].sample.seconds <= seconds:
            seconds -= latest[resolution].sample.seconds
            chosen.append((level, latest[resolution]))
    return chosen


def _request_again(record: Record, level: int) -> Request:
    """Ask for a stored sample. One that stayed on its level's shared mesh stays there again."""
    y = np.array(record.y)
    leeway = 1.0 if record.sample.own_mesh else math.inf
    return Request(Point(record.label, y, y, leeway), record.accuracy, level, may_fail=True)


def _changed_levels(store: Store, job: Job) -> list[str]:
    """Say which of a solver's own levels were edited. Their names begin with their numbers."""
    names = job.resolutions.names if job.resolutions else []
    stored = {record.accuracy.resolution for record in store.records}
    numbers = {name.partition(" ")[0] for name in stored}
    edited = [f"levels[{number}]" for number, name in enumerate(names) if name not in stored and str(number) in numbers]
    if not edited:
        return []
    return [f"the stored samples of {', '.join(edited)} are kept but not used: they were computed for other levels"]


def _other_problem(store: Store, fingerprint: Fingerprint) -> list[str]:
    """Say how the problem differs from the one that this directory served last."""
    others = [path for path in store.path.parent.glob("*.jsonl") if path != store.path and read_header(path)]
    if not others:
        return []
    latest = max(others, key=lambda path: path.stat().st_mtime)
    header = read_header(latest)
    if header["format"] == 1:
        return [_not_used(latest, "the release that stored them could not tell some problems apart")]
    parts = header.get("inputs", {})
    if parts.keys() != fingerprint.parts.keys():
        return [_not_used(latest, "they are of another problem, another solver or another release")]
    changed = [name for name in parts if parts[name] != fingerprint.parts[name]]
    return [_not_used(latest, f"there is a change in {' and in '.join(changed)}")]

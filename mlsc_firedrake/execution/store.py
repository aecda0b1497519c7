"""Finished samples on disk: one append-only file of checksummed JSON lines for each problem.

docs/store.md describes the format. Only rank 0 opens it, under a lock on the directory.
"""

from __future__ import annotations

import base64
import json
import math
import os
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mlsc_firedrake.core.disk import replace_file, sync, sync_directory, writing_to
from mlsc_firedrake.core.goal_space import space_of
from mlsc_firedrake.core.samples import Accuracy, Point, Sample
from mlsc_firedrake.errors import StoreError
from mlsc_firedrake.forest.fields import PiecewiseField

FORMAT = 2


class Record(NamedTuple):
    """A stored sample, with the label and the parameters of its point."""

    label: str
    y: list[float]
    accuracy: Accuracy
    sample: Sample


class Store:
    """The sample file with this name. Those of other problems are left alone.

    ``records`` are its intact samples, except those that were cut short by memory, or by another limit on dofs.
    ``files`` has the digest of each file that they read. A new file's header gets the fingerprint's ``parts``.
    """

    def __init__(self, directory: Path, name: str, parts: Mapping[str, str], max_dofs: int | None) -> None:
        self.directory = directory
        self.path = directory / "samples" / f"{name}.jsonl"
        self.max_dofs = max_dofs
        self.records: list[Record] = []
        self.files: dict[str, str] = {}
        self.notes: list[str] = []
        with writing_to(directory):
            self.path.parent.mkdir(exist_ok=True)
            if not self.path.exists() or not self.path.stat().st_size:
                replace_file(self.path, _line({"format": FORMAT, "fingerprint": name, "inputs": parts}).decode())
                sync_directory(self.path.parent)
            header = read_header(self.path)
            if header.get("format", 0) > FORMAT:
                raise StoreError(f"{self.path} has format {header['format']}, from a newer mlsc-firedrake; upgrade")
            if header.get("fingerprint") != name:
                raise StoreError(f"{self.path} is not this problem's sample file, or is damaged; move it away")
            self._read()

    def _read(self) -> None:
        with self.path.open("rb") as file:
            file.readline()
            for record in filter(None, map(_parse, file)):
                for path, digest in record.get("files", {}).items():
                    self.files[os.path.abspath(self.directory / path)] = digest
                limit = record["limit"]
                if not limit or (record["max_dofs"] == self.max_dofs and "memory" not in limit):
                    self.records.append(_restored(record))
            file.seek(-1, os.SEEK_END)
            self._separator = b"" if file.read() == b"\n" else b"\n"  # ends a torn last line

    def append(self, samples: Sequence[tuple[Point, Accuracy, Sample]]) -> None:
        """On return they outlive the machine's failure. One sync serves all, as it takes longer than a cheap sample."""
        lines = [self._separator]
        for point, accuracy, sample in samples:
            record = _record(point, accuracy, sample, self.max_dofs)
            new_files = {path: digest for path, digest in sample.files.items() if path not in self.files}
            if new_files:
                self.files |= new_files
                record["files"] = {os.path.relpath(path, self.directory): digest for path, digest in new_files.items()}
            lines.append(_line(record))
        self._separator = b"\n"
        with writing_to(self.directory), self.path.open("ab") as file:
            file.write(b"".join(lines))
            sync(file)
        self._separator = b""


def read_header(path: Path) -> dict[str, Any]:
    """Return the first record of a sample file, or nothing if it is none."""
    with path.open("rb") as file:
        return _parse(file.readline()) or {}


def _restored(record: dict[str, Any]) -> Record:
    low, high = record["serves"]
    sample = Sample(
        value=_decode(record["value"]),
        signed_error=_decode(record["drift"]),
        error_estimate=np.array(record["bound"]),
        dofs=record["dofs"],
        work=record["work"],
        own_mesh=record["own_mesh"],
        limit=record["limit"],
        serves=(low, math.inf if high is None else high),
        seconds=record["seconds"],
        steps=record.get("steps", 1),
    )
    accuracy = Accuracy(
        tolerance=tuple(record["tolerance"]),
        slack=record["slack"],
        bare=record.get("bare", False),
        resolution=record.get("resolution", ""),
    )
    return Record(record["point"], record["y"], accuracy, sample)


def _record(point: Point, accuracy: Accuracy, sample: Sample, max_dofs: int | None) -> dict[str, Any]:
    return {
        "point": point.label,
        "y": point.y.tolist(),
        "tolerance": accuracy.tolerance,
        "slack": accuracy.slack,
        "bare": accuracy.bare,
        **({"resolution": accuracy.resolution} if accuracy.resolution else {}),
        "value": _encode(sample.value),
        "drift": _encode(sample.signed_error),
        "bound": sample.error_estimate.tolist(),
        "dofs": int(sample.dofs),
        **({"steps": sample.steps} if sample.steps > 1 else {}),
        "work": float(sample.work),
        "own_mesh": sample.own_mesh,
        "limit": sample.limit,
        "max_dofs": max_dofs,
        "serves": [None if math.isinf(end) else end for end in sample.serves],
        "seconds": sample.seconds,
    }


def _line(record: dict[str, Any]) -> bytes:
    text = json.dumps(record, separators=(",", ":")).encode()
    return b'{"crc":"%08x","record":%s}\n' % (zlib.crc32(text), text)


def _parse(line: bytes) -> dict[str, Any] | None:
    text = line.rstrip()[27:-1]
    return json.loads(text) if text and line[8:16] == b"%08x" % zlib.crc32(text) else None


def _encode(value: Any) -> Any:
    if not space_of(value).is_field:
        return value.tolist()
    record = {field.name: getattr(value, field.name) for field in fields(value)}
    for name, array in record.items():
        if isinstance(array, np.ndarray):
            data = base64.b64encode(array.tobytes()).decode()
            record[name] = {"dtype": array.dtype.str, "shape": array.shape, "data": data}
    return record


def _decode(record: Any) -> Any:
    if isinstance(record, list):
        return np.array(record)
    for name, entry in record.items():
        if isinstance(entry, dict):
            record[name] = np.frombuffer(base64.b64decode(entry["data"]), entry["dtype"]).reshape(entry["shape"])
    return PiecewiseField(**record)

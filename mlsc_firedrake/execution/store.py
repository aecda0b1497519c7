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
LINE = b'{"crc":"%08x","record":%s}\n'
CHECKSUM_IN_LINE = slice(8, 16)
RECORD_IN_LINE = slice(27, -1)  # once the line's end is stripped


class Record(NamedTuple):
    """A stored sample, with the label and the parameters of its point."""

    label: str
    y: list[float]
    accuracy: Accuracy
    sample: Sample


class Store:
    """The sample file with this name. Those of other problems are left alone.

    ``records`` are its intact samples, except those that were cut short under another limit on dofs.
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
                header = {"format": FORMAT, "fingerprint": name, "inputs": parts}
                replace_file(self.path, _to_line(header).decode())
                sync_directory(self.path.parent)
            self._check_header(name)
            self._read()

    def _check_header(self, name: str) -> None:
        """Refuse a file of a newer format, or of another problem."""
        header = read_header(self.path)
        if header.get("format", 0) > FORMAT:
            raise StoreError(f"{self.path} has format {header['format']}, from a newer mlsc-firedrake; upgrade")
        if header.get("fingerprint") != name:
            raise StoreError(f"{self.path} is not this problem's sample file, or is damaged; move it away")

    def _read(self) -> None:
        """Fill ``records`` and ``files`` from the lines after the header."""
        with self.path.open("rb") as file:
            file.readline()
            for entry in filter(None, map(_from_line, file)):
                for path, digest in entry.get("files", {}).items():
                    self.files[os.path.abspath(self.directory / path)] = digest
                if not entry["limit"] or entry["max_dofs"] == self.max_dofs:
                    self.records.append(_from_entry(entry))
            file.seek(-1, os.SEEK_END)
            self._may_be_torn = file.read() != b"\n"  # its last line

    def append(self, samples: Sequence[tuple[Point, Accuracy, Sample]]) -> None:
        """Write samples so that they outlive a failure of the machine.

        One sync serves all, as it takes longer than a cheap sample.
        """
        lines = [b"\n"] if self._may_be_torn else []
        for point, accuracy, sample in samples:
            entry = _to_entry(point, accuracy, sample, self.max_dofs)
            new_files = {path: digest for path, digest in sample.files.items() if path not in self.files}
            if new_files:
                self.files |= new_files
                entry["files"] = {os.path.relpath(path, self.directory): digest for path, digest in new_files.items()}
            lines.append(_to_line(entry))
        self._may_be_torn = True
        with writing_to(self.directory), self.path.open("ab") as file:
            file.write(b"".join(lines))
            sync(file)
        self._may_be_torn = False


def read_header(path: Path) -> dict[str, Any]:
    """Return the first entry of a sample file, or nothing if it is none."""
    with path.open("rb") as file:
        return _from_line(file.readline()) or {}


def _to_entry(point: Point, accuracy: Accuracy, sample: Sample, max_dofs: int | None) -> dict[str, Any]:
    """Return a sample under the keys of the format."""
    entry = {
        "point": point.label,
        "y": point.y.tolist(),
        "tolerance": accuracy.tolerance,
        "slack": accuracy.slack,
        "bare": accuracy.bare,
        "value": _encode(sample.value),
        "drift": _encode(sample.signed_error),
        "bound": sample.error_estimate.tolist(),
        "dofs": int(sample.dofs),
        "work": float(sample.work),
        "own_mesh": sample.own_mesh,
        "limit": sample.limit,
        "max_dofs": max_dofs,
        "serves": [None if math.isinf(end) else end for end in sample.serves],
        "seconds": sample.seconds,
    }
    if accuracy.resolution:
        entry["resolution"] = accuracy.resolution
    if accuracy.of_integrals:
        entry["of_integrals"] = True
    if sample.steps > 1:
        entry["steps"] = sample.steps
    if sample.integrals is not None:
        entry["integrals"] = sample.integrals.tolist()
    return entry


def _from_entry(entry: dict[str, Any]) -> Record:
    """Undo ``_to_entry``."""
    low, high = entry["serves"]
    sample = Sample(
        value=_decode(entry["value"]),
        signed_error=_decode(entry["drift"]),
        error_estimate=np.array(entry["bound"]),
        dofs=entry["dofs"],
        work=entry["work"],
        own_mesh=entry["own_mesh"],
        limit=entry["limit"],
        serves=(low, math.inf if high is None else high),
        seconds=entry["seconds"],
        steps=entry.get("steps", 1),
        integrals=np.array(entry["integrals"]) if "integrals" in entry else None,
    )
    accuracy = Accuracy(
        tolerance=tuple(entry["tolerance"]),
        slack=entry["slack"],
        bare=entry.get("bare", False),
        resolution=entry.get("resolution", ""),
        of_integrals=entry.get("of_integrals", False),
    )
    return Record(entry["point"], entry["y"], accuracy, sample)


def _to_line(entry: dict[str, Any]) -> bytes:
    """Return an entry as a line of JSON, with its checksum."""
    text = json.dumps(entry, separators=(",", ":")).encode()
    return LINE % (zlib.crc32(text), text)


def _from_line(line: bytes) -> dict[str, Any] | None:
    """Return a line's entry, or None if the line is damaged."""
    text = line.rstrip()[RECORD_IN_LINE]
    if text and line[CHECKSUM_IN_LINE] == b"%08x" % zlib.crc32(text):
        return json.loads(text)
    return None


def _encode(value: Any) -> Any:
    """Return numbers as a list, and a field as a dict of its attributes, with the arrays in base64."""
    if not space_of(value).is_field:
        return value.tolist()
    attributes = {}
    for field in fields(value):
        attribute = getattr(value, field.name)
        if isinstance(attribute, np.ndarray):
            data = base64.b64encode(attribute.tobytes()).decode()
            attribute = {"dtype": attribute.dtype.str, "shape": attribute.shape, "data": data}
        attributes[field.name] = attribute
    return attributes


def _decode(encoded: Any) -> Any:
    """Undo ``_encode``."""
    if isinstance(encoded, list):
        return np.array(encoded)
    for name, attribute in encoded.items():
        if isinstance(attribute, dict):
            data = base64.b64decode(attribute["data"])
            encoded[name] = np.frombuffer(data, attribute["dtype"]).reshape(attribute["shape"])
    return PiecewiseField(**encoded)

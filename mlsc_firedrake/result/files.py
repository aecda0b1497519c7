"""result.json and samples.csv, and the way back from them. docs/store.md describes both."""

from __future__ import annotations

import csv
import io
import json
import math
from contextlib import suppress
from dataclasses import asdict, fields
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from mlsc_firedrake.core.disk import write_durably, writing_to
from mlsc_firedrake.errors import InputError, StopReason
from mlsc_firedrake.sparse_grids.expansion import Expansion

from .figures import Figures, Level
from .folder import RESULT_FILES, archive_outputs, check_names_are_free, discard_report, writing_outputs
from .samples import SampleTable

FORMAT = 2


def plain(value: Any) -> Any:
    """Strict JSON: arrays become lists, and figures that are unknown or infinite become null."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray) and value.dtype == float and np.isfinite(value).all():
        return value.tolist()
    if isinstance(value, (list, tuple, np.ndarray)):
        return [plain(entry) for entry in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def summary(result: Figures) -> dict[str, Any]:
    """The public figures, as ``--json`` prints them."""
    data = {field.name: getattr(result, field.name) for field in fields(result) if not field.name.startswith("_")}
    extras = {"sobol_first": result._sobol(0), "sobol_total": result._sobol(1), "sobol_groups": result._sobol_groups()}
    extras["sobol_warning"] = result._sobol_doubt()
    return plain(data | extras | {"levels": [asdict(level) for level in result.levels]})


def save(result: Figures, directory: str | PathLike[str]) -> None:
    folder = Path(directory)
    with writing_to(folder):
        folder.mkdir(parents=True, exist_ok=True)
        check_names_are_free(folder, RESULT_FILES)
        if not _make_way(folder, result):
            return
    expansion = result._expansion and result._expansion.to_json()
    data = {
        "format": FORMAT,
        **summary(result),
        "surrogate": expansion,
        "values": plain(result._values),
        "samples": plain(list(result._samples)),
    }
    with writing_outputs(folder) as stage:
        write_durably(stage / "samples.csv", _csv(result))
        write_durably(stage / "result.json", json.dumps(data, allow_nan=False))


def _make_way(folder: Path, result: Figures) -> bool:
    """Move an earlier result to previous/, unless the new one is of the same problem and at least as good.

    An interim result gives way to any of its problem, and displaces none that has converged or is better.
    """
    if not (folder / "result.json").exists():
        return True
    with suppress(InputError):
        if (old := read(folder)).provenance["fingerprint"] == result.provenance["fingerprint"] is not None:
            is_better = old.control == result.control and np.all(
                result._rows("error_estimate") <= old._rows("error_estimate")
            )
            if result._stop is StopReason.UNFINISHED and (old.converged or not is_better):
                return False
            if is_better or old._stop is StopReason.UNFINISHED:
                discard_report(folder)
                return True
    archive_outputs(folder)
    return True


def _text(name: str) -> str:
    """A spreadsheet would run a cell that starts like a formula."""
    return "'" + name if name.lstrip()[:1] in ("=", "+", "-", "@") or name[:1] in ("\t", "\r") else name


def _csv(result: Figures) -> str:
    goals = result._layout.labels("H1 norm" if result.provenance.get("field") else "value")
    own = ["point", "level", "dofs", "own mesh", "seconds"]
    heading = own[:2]
    for kind, names in (
        ("parameter", result.parameter_names),
        ("goal", goals),
        ("error", map("{} error estimate".format, goals)),
    ):
        for name in names:
            while name in own or name in heading:  # readers that go by name would drop one of two equal ones
                name = f"{name} ({kind})"
            heading.append(name)
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_text, heading + own[2:]))
    for row in result._samples:
        figures = [
            *plain(row["y"]),
            *row["value"],
            *row["error_estimate"],
            row["dofs"],
            int(row["own_mesh"]),
            row["seconds"],
        ]
        writer.writerow([row["point"], row["level"], *figures])
    return text.getvalue()


def read(directory: str | PathLike[str]) -> Figures:
    path = Path(directory) if Path(directory).is_file() else Path(directory) / "result.json"
    try:
        data = json.loads(path.read_bytes())
        if data["format"] > FORMAT:
            raise InputError(f"{path} has format {data['format']}, from a newer mlsc-firedrake; upgrade to read it")
        return _figures(_migrated(data))
    except InputError:
        raise
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}; give the directory of a finished run") from error
    except (ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged or no saved result; run the same command again to rewrite it") from error


def _unknown(figure: Any) -> Any:
    return dict.fromkeys(figure) if isinstance(figure, dict) else None


def _migrated(data: dict[str, Any]) -> dict[str, Any]:
    if data["format"] == 1:
        data |= {"notes": [], "values": None, "variance_error": _unknown(data["tolerance"])}
        if surrogate := data["surrogate"]:
            surrogate["owners"] = None
            for law in surrogate["laws"]:
                law |= {"scale": "score" if law["in_scores"] else "y", "atoms": None}
    return data


def _figures(data: dict[str, Any]) -> Figures:
    def restored(figure: Any, unknown: float) -> Any:
        if isinstance(figure, dict):
            return {name: restored(entry, unknown) for name, entry in figure.items()}
        if isinstance(figure, list):
            return np.array([restored(entry, unknown) for entry in figure])
        return unknown if figure is None else figure

    figures = {field.name: data[field.name] for field in fields(Figures) if not field.name.startswith("_")}
    figures |= {
        name: restored(data[name], math.nan)
        for name in ("mean", "variance", "variance_error", "surrogate_error", "tolerance")
    }
    figures |= {
        name: restored(data[name], math.inf) for name in ("error_estimate", "spatial_error", "stochastic_error")
    }
    figures["levels"] = [Level(**restored(level, math.inf)) for level in data["levels"]]
    figures["history"] = [restored(entry, math.inf) for entry in data["history"]]
    expansion = data["surrogate"] and Expansion.from_json(data["surrogate"])
    return Figures(
        **figures,
        _stop={reason.value: reason for reason in StopReason}.get(data["stop_reason"], StopReason.LIMIT),
        _expansion=expansion,
        _values=data["values"] and np.array(data["values"]),
        _samples=SampleTable.of_rows(data["samples"]),
    )

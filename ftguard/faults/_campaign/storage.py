"""Reports as JSON. The format is permanent: a change to it needs a new version."""

from __future__ import annotations

import dataclasses
import json
import os
import uuid
from collections import Counter
from pathlib import Path
from typing import Any

from ftguard._core.documents import load_json
from ftguard.faults._campaign.model import (
    KINDS,
    OUTCOMES,
    Action,
    CampaignError,
    Settings,
    Trial,
    Upset,
)
from ftguard.faults._campaign.report import Catch, Report, Source

FORMAT, VERSION = "ftguard-campaign", 1

PathLike = str | os.PathLike[str]


def encode(report: Report) -> dict[str, Any]:
    settings = dataclasses.asdict(report.settings)
    return {
        "format": FORMAT,
        "version": VERSION,
        "name": report.name,
        "settings": {**settings, "kinds": list(report.settings.kinds)},
        "trials": report.trials,
        "counts": report.counts,
        "lines": report.lines,
        "exposure": dict(report.exposure),
        "answer": report.answer,
        "notes": list(report.notes),
        "by_kind": {kind: _plain(counts) for kind, counts in report.by_kind.items()},
        "by_line": [
            {"file": file, "line": line, "counts": _plain(counts)}
            for (file, line), counts in sorted(report.by_line.items())
        ],
        "by_variable": [
            {"function": function, "variable": variable, "counts": _plain(counts)}
            for (function, variable), counts in sorted(report.by_variable.items())
        ],
        "recovery_profile": [
            {**catch._asdict(), "trials": trials}
            for catch, trials in sorted(report.recovery_profile.items())
        ],
        "labels": dict(sorted(report.labels.items())),
        "census": report._census,
        "keep": report.keep,
        "failures": [_encode_trial(trial) for trial in report.failures],
        "sources": [{**each._asdict(), "lines": list(each.lines)} for each in report.sources],
    }


def decode(data: Any, path: PathLike) -> Report:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise CampaignError(f"{path} is not a campaign's report")
    try:
        if data["version"] > VERSION:
            raise CampaignError(
                f"{path} has format version {data['version']}, and this ftguard reads up to "
                f"{VERSION}; upgrade ftguard"
            )
        report = _decode(data)
        if report.counts != data["counts"] or not set(report.exposure) <= set(KINDS):
            raise ValueError("its totals do not add up")
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise CampaignError(f"{path} is damaged ({type(error).__name__}: {error})") from error
    return report


def read(path: PathLike) -> Any:
    try:
        return load_json(Path(path).read_bytes())
    except ValueError as error:
        raise CampaignError(f"{path} is not a campaign's report ({error})") from error


def write(path: PathLike, data: dict[str, Any]) -> None:
    replace_file(path, json.dumps(data, indent=1, allow_nan=False) + "\n")


def replace_file(path: PathLike, text: str) -> None:
    """A kill or a full disk leaves the old file whole."""
    target = Path(path)
    if target.exists() and not target.is_file():  # such as /dev/stdout, which must stay itself
        target.write_text(text, encoding="utf-8")
        return
    target = target.resolve()
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with open(draft, "w", encoding="utf-8") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None
    finally:
        draft.unlink(missing_ok=True)


def _decode(data: dict[str, Any]) -> Report:
    return Report(
        name=str(data["name"]),
        settings=Settings(**{**data["settings"], "kinds": tuple(data["settings"]["kinds"])}),
        lines=int(data["lines"]),
        exposure={kind: int(data["exposure"][kind]) for kind in data["settings"]["kinds"]},
        answer=str(data["answer"]),
        keep=data["keep"],
        notes=list(data["notes"]),
        by_kind={kind: _counts(counts) for kind, counts in data["by_kind"].items()},
        by_line={(r["file"], int(r["line"])): _counts(r["counts"]) for r in data["by_line"]},
        by_variable={
            (row["function"], row["variable"]): _counts(row["counts"])
            for row in data["by_variable"]
        },
        recovery_profile=Counter(
            {
                Catch(*(row[name] for name in Catch._fields)): int(row["trials"])
                for row in data["recovery_profile"]
            }
        ),
        labels=Counter(data["labels"]),
        failures=[_decode_trial(trial) for trial in data["failures"]],
        sources=[Source(**{**each, "lines": tuple(each["lines"])}) for each in data["sources"]],
        _census=data["census"],
    )


def _plain(counts: Counter[str]) -> dict[str, int]:
    return {outcome: counts[outcome] for outcome in OUTCOMES if counts[outcome]}


def _counts(plain: dict[str, int]) -> Counter[str]:
    if not all(name in OUTCOMES and type(n) is int and n >= 0 for name, n in plain.items()):
        raise ValueError(f"these are not counts of outcomes: {plain}")
    return Counter(plain)


def _encode_trial(trial: Trial) -> dict[str, Any]:
    upsets = [{**upset._asdict(), "bits": list(upset.bits)} for upset in trial.upsets]
    return {**trial._asdict(), "upsets": upsets, "events": [e._asdict() for e in trial.events]}


def _decode_trial(data: dict[str, Any]) -> Trial:
    upsets = tuple(Upset(**{**upset, "bits": tuple(upset["bits"])}) for upset in data["upsets"])
    events = tuple(Action(**event) for event in data["events"])
    return Trial(**{**data, "upsets": upsets, "events": events})

"""Reports as JSON data. The format is permanent: a change to it needs a new version.

Version 2 added the level, the measured time, the strata, and three fields of an upset.
"""

from __future__ import annotations

import dataclasses
import math
from collections import Counter
from typing import Any, TypeVar

from ftguard.faults._campaign.files import PathLike
from ftguard.faults._campaign.model import (
    KINDS,
    LEVELS,
    OUTCOMES,
    Action,
    CampaignError,
    Settings,
    Trial,
    Upset,
)
from ftguard.faults._campaign.record import Catch, Record, Source
from ftguard.faults._campaign.strata import KIND_OF, Stratum
from ftguard.faults._intervals import Measured

FORMAT, VERSION = "ftguard-campaign", 2

_R = TypeVar("_R", bound=Record)


def encode(report: Record) -> dict[str, Any]:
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
        "seconds": report._time and report._time._asdict(),
        "strata": {name: _encode_stratum(each) for name, each in report._strata.items()},
        "keep": report.keep,
        "failures": [_encode_trial(trial) for trial in report.failures],
        "sources": [{**each._asdict(), "lines": list(each.lines)} for each in report.sources],
    }


def decode(cls: type[_R], data: Any, path: PathLike) -> _R:
    if not isinstance(data, dict) or data.get("format") != FORMAT:
        raise CampaignError(f"{path} is not a campaign's report")
    try:
        if data["version"] > VERSION:
            raise CampaignError(
                f"{path} has format version {data['version']}, and this ftguard reads up to "
                f"{VERSION}; upgrade ftguard"
            )
        report = _decode(cls, data)
        _check_totals(report, data["counts"])
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise CampaignError(f"{path} is damaged ({type(error).__name__}: {error})") from error
    return report


def _decode(cls: type[_R], data: dict[str, Any]) -> _R:
    return cls(
        name=str(data["name"]),
        settings=Settings(**{**data["settings"], "kinds": tuple(data["settings"]["kinds"])}),
        lines=int(data["lines"]),
        exposure={kind: _amount(data["exposure"][kind]) for kind in data["settings"]["kinds"]},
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
        _time=_decode_time(data.get("seconds")),
        _strata={name: _decode_stratum(each) for name, each in data.get("strata", {}).items()},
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


def _encode_stratum(stratum: Stratum) -> dict[str, Any]:
    return {
        **vars(stratum),
        "counts": _plain(stratum.counts),
        "weights": dict(stratum.weights),
        "squares": dict(stratum.squares),
    }


def _decode_stratum(data: dict[str, Any]) -> Stratum:
    counts = _counts(data["counts"])
    weights, squares = (
        {outcome: _amount(data[sums][outcome], above=True) for outcome in +counts}
        for sums in ("weights", "squares")
    )
    flips = int(_amount(data["flips"] - 1)) + 1
    stops = int(_amount(data["stops"] - counts.total())) + counts.total()
    return Stratum(flips, _amount(data["planned_size"]), stops, counts, weights, squares)


def _decode_time(data: dict[str, Any] | None) -> Measured | None:
    if data is None:
        return None
    return Measured(*(_amount(data[name], above=True) for name in Measured._fields))


def _amount(value: Any, *, above: bool = False) -> float:
    if type(value) not in (int, float) or not 0 <= value < math.inf or (above and not value):
        raise ValueError(f"{value!r} is not an amount")
    amount: float = value
    return amount


def _check_totals(report: Record, counts: object) -> None:
    if report.settings.level not in LEVELS:
        raise ValueError(f"there is no level {report.settings.level!r}")
    if report.counts != counts or not set(report.exposure) <= set(KINDS):
        raise ValueError("its totals do not add up")
    if report.settings.level == "machine":
        tried = sum(stratum.counts.total() for stratum in report._strata.values())
        kinds = {KIND_OF[name] for name in report._strata}
        if tried != report.trials or kinds != set(report.exposure) or report._time is None:
            raise ValueError("its strata do not add up")

"""The view of mean times to catastrophe."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import asdict

from ftguard.reliability._estimate import CAVEATS, Estimate
from ftguard.reliability._processor import (
    METHODOLOGIES,
    Coverage,
    Processor,
    UpsetAnalysis,
    detailed_analysis,
    mission_chance,
    register_method,
)
from ftguard.reports._figures import Document, chance, figure, print_line, span
from ftguard.reports._terminal import print_table

_TERMS = (
    "a critical register is hit",
    "a critical flip-flop is hit",
    "a control variable is hit and still looks reasonable",
    "a jump lands on a sequence code's assignment",
    "a jump lands in an action section",
)
_TIMES = {"unrecovered": "an unrecovered upset", "silent": "a silent wrong result"}


def describe_processor(
    processor: Processor,
    coverage: Coverage | None,
    estimates: Mapping[str, Estimate],
    mission: float,
) -> Document:
    methodologies = METHODOLOGIES | ({} if coverage is None else {"own": coverage})

    def analysed(analysis: UpsetAnalysis) -> Document:
        return asdict(analysis) | {"reliability": analysis.reliability(mission)}

    def measured(estimate: Estimate) -> Document:
        found = {key: value for key, value in asdict(estimate).items() if key != "processor"}
        for times in (found[kind] for kind in _TIMES):
            times["reliability"] = mission_chance(mission, times["mttc_days"])
            times["reliability_interval"] = [mission_chance(mission, d) for d in times["interval"]]
        return found

    document: Document = {
        "processor": asdict(processor),
        "mission_days": mission,
        "detailed_analysis": analysed(detailed_analysis(processor)),
        "register_method": {
            name: analysed(register_method(processor, each)) for name, each in methodologies.items()
        },
        "notes": _notes(processor, analysed=not estimates),
    }
    if estimates:
        document["campaigns"] = {name: measured(each) for name, each in estimates.items()}
    return document


def _notes(p: Processor, *, analysed: bool) -> list[str]:
    """Constants that contradict each other, as they may when only some of a preset's change."""
    notes = []
    if p.mbu_rate > p.seu_rate:
        notes.append("mbu_rate is above seu_rate, but multiple upsets are usually the rarer kind.")
    if not analysed:
        return notes
    hit, held = p.processor_share + p.sequence_share, p.processor_bits / p.total_bits
    if not held / 2 <= hit <= 2 * held:
        notes.append(
            f"The detailed analysis puts {100 * hit:.3g}% of upsets in the processor, which has "
            f"{100 * held:.3g}% of the bits. If all bits are alike, set memory_share to "
            f"{1 - held:.{2 - math.floor(math.log10(held))}f}."
        )
    detailed = detailed_analysis(p)
    if detailed.second_upset > detailed.seu.probability / 10:
        notes.append("Upsets often share a loop, so the detailed analysis's times are too long.")
    return notes


def _analyses(document: Document) -> Document:
    by_register = {f"{name} coverage": each for name, each in document["register_method"].items()}
    return {"detailed analysis": document["detailed_analysis"], **by_register}


def days(document: Document, key: str = "mttc_days") -> dict[str, Document]:
    """{kind of catastrophe: {analysis or campaign: mean days to it, or their "interval"}}"""
    if "campaigns" in document:
        rows, kinds = document["campaigns"], {kind: kind for kind in _TIMES}
    else:
        rows, kinds = _analyses(document), {"seu": "SEU", "mbu": "MBU"}
    return {
        label: {name: row[kind][key] for name, row in rows.items()} for kind, label in kinds.items()
    }


def swept_days(document: Document, key: str = "mttc_days") -> dict[str, Document]:
    """As `days`, with a list of days for the values of the sweep."""
    points = [days(point, key) for point in document["sweep"]["results"]]
    return {
        kind: {name: [point[kind][name] for point in points] for name in rows}
        for kind, rows in points[0].items()
    }


def print_processor(document: Document) -> None:
    name = document["processor"]["name"]
    if "sweep" in document:
        _print_sweep(name, document)
    elif "campaigns" in document:
        _print_campaigns(name, document)
    else:
        _print_analyses(name, document)
    if "sweep" not in document:
        print(f"{_mission(document)} is the chance of a mission that long with no catastrophe.")
        for note in document["notes"]:
            print(note)
    for level in {each["level"] for each in document.get("campaigns", {}).values()}:
        print(CAVEATS[level])


def _mission(document: Document) -> str:
    return f"R({document['mission_days']:g} days)"


def _chances(document: Document) -> dict[str, float]:
    if "campaigns" in document:
        return days(document, "reliability")["unrecovered"]
    return {name: each["reliability"] for name, each in _analyses(document).items()}


def _print_analyses(name: str, document: Document) -> None:
    print_table(
        f"{name}: probability of catastrophe given an upset, and mean time to catastrophe",
        ("method", "P, SEU", "MTTC, SEU (days)", "P, MBU", "MTTC, MBU (days)", _mission(document)),
        [
            (
                method,
                *(
                    figure(each[kind][key], "never")
                    for kind in ("seu", "mbu")
                    for key in ("probability", "mttc_days")
                ),
                chance(each["reliability"]),
            )
            for method, each in _analyses(document).items()
        ],
    )
    detailed = document["detailed_analysis"]
    rows = [*zip(_TERMS, detailed["terms"], strict=True)]
    rows.append(("a second upset in the same loop (not counted)", detailed["second_upset"]))
    print_table(
        "Terms of the detailed analysis",
        ("event", "probability given an upset"),
        [(event, figure(term)) for event, term in rows],
    )


def _print_campaigns(name: str, document: Document) -> None:
    campaigns = document["campaigns"]
    print_table(
        f"{name}: mean time to catastrophe",
        ("campaign", "time to", "days", "95% interval", _mission(document), "95% interval"),
        [
            (
                campaign,
                label,
                figure(each[kind]["mttc_days"], "never", digits=4),
                span(each[kind]["interval"]),
                chance(each[kind]["reliability"]),
                " to ".join(map(chance, each[kind]["reliability_interval"])),
            )
            for campaign, each in campaigns.items()
            for kind, label in _TIMES.items()
        ],
        left=2,
    )
    for campaign, each in campaigns.items():
        for note in each["notes"]:
            print_line(f"{campaign}: {note}")


def _print_sweep(name: str, document: Document) -> None:
    sweep = document["sweep"]
    for kind, rows in swept_days(document).items():
        print_table(
            f"{name}: mean time to catastrophe, {kind} (days)",
            (sweep["field"], *rows),
            [
                [figure(each, "never") for each in row]
                for row in zip(sweep["values"], *rows.values(), strict=True)
            ],
            left=0,
        )
    points = zip(sweep["values"], map(_chances, sweep["results"]), strict=True)
    print_table(
        f"{name}: the chance of no catastrophe, {_mission(document)}",
        (sweep["field"], *_chances(document)),
        [(figure(value), *map(chance, chances.values())) for value, chances in points],
        left=0,
    )
    everywhere = [n for n in document["notes"] if all(n in p["notes"] for p in sweep["results"])]
    for note in everywhere:
        print(note)
    for value, point in zip(sweep["values"], sweep["results"], strict=True):
        for note in point["notes"]:
            if note not in everywhere:
                print(f"At {figure(value)}: {note}")
        for campaign, each in point.get("campaigns", {}).items():
            for note in each["notes"]:
                print_line(f"{campaign} at {figure(value)}: {note}")

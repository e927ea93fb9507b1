"""The view of mean times to catastrophe."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict

from ftguard.reliability._estimate import CAVEAT, Estimate
from ftguard.reliability._processor import (
    METHODOLOGIES,
    Coverage,
    Processor,
    detailed_analysis,
    register_method,
)
from ftguard.reports._figures import Document, figure, printable, span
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
    processor: Processor, coverage: Coverage | None, estimates: Mapping[str, Estimate]
) -> Document:
    methodologies = METHODOLOGIES | ({} if coverage is None else {"own": coverage})
    document: Document = {
        "processor": asdict(processor),
        "detailed_analysis": asdict(detailed_analysis(processor)),
        "register_method": {
            name: asdict(register_method(processor, each)) for name, each in methodologies.items()
        },
    }
    if estimates:
        document["campaigns"] = {
            name: {key: value for key, value in asdict(each).items() if key != "processor"}
            for name, each in estimates.items()
        }
    return document


def _analyses(document: Document) -> Document:
    by_register = {f"{name} coverage": each for name, each in document["register_method"].items()}
    return {"detailed analysis": document["detailed_analysis"], **by_register}


def days(document: Document) -> dict[str, dict[str, float]]:
    """{kind of catastrophe: {analysis or campaign: mean days to it}}"""
    if "campaigns" in document:
        rows, kinds = document["campaigns"], {kind: kind for kind in _TIMES}
    else:
        rows, kinds = _analyses(document), {"seu": "SEU", "mbu": "MBU"}
    return {
        label: {name: row[kind]["mttc_days"] for name, row in rows.items()}
        for kind, label in kinds.items()
    }


def swept_days(document: Document) -> dict[str, dict[str, list[float]]]:
    """As `days`, with a list of days for the values of the sweep."""
    points = [days(point) for point in document["sweep"]["results"]]
    return {
        kind: {name: [point[kind][name] for point in points] for name in rows}
        for kind, rows in points[0].items()
    }


def print_processor(document: Document) -> None:
    name = printable(document["processor"]["name"])
    if "sweep" in document:
        _print_sweep(name, document)
    elif "campaigns" in document:
        _print_campaigns(name, document["campaigns"])
    else:
        _print_analyses(name, document)
    if "campaigns" in document:
        print(CAVEAT)


def _print_analyses(name: str, document: Document) -> None:
    print_table(
        f"{name}: probability of catastrophe given an upset, and mean time to catastrophe",
        ("method", "P, SEU", "MTTC, SEU (days)", "P, MBU", "MTTC, MBU (days)"),
        [
            (
                method,
                *(
                    figure(each[kind][key], "never")
                    for kind in ("seu", "mbu")
                    for key in ("probability", "mttc_days")
                ),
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
        [(event, figure(chance)) for event, chance in rows],
    )


def _print_campaigns(name: str, campaigns: Document) -> None:
    print_table(
        f"{name}: mean time to catastrophe",
        ("campaign", "time to", "days", "95% interval"),
        [
            (
                printable(campaign),
                label,
                figure(each[kind]["mttc_days"], "never", digits=4),
                span(each[kind]["interval"]),
            )
            for campaign, each in campaigns.items()
            for kind, label in _TIMES.items()
        ],
        left=2,
    )
    for campaign, each in campaigns.items():
        for note in each["notes"]:
            print(printable(f"{campaign}: {note}"))


def _print_sweep(name: str, document: Document) -> None:
    sweep = document["sweep"]
    for kind, rows in swept_days(document).items():
        print_table(
            f"{name}: mean time to catastrophe, {kind} (days)",
            (sweep["field"], *map(printable, rows)),
            [
                [figure(each, "never") for each in row]
                for row in zip(sweep["values"], *rows.values(), strict=True)
            ],
            left=0,
        )
    for value, point in zip(sweep["values"], sweep["results"], strict=True):
        for campaign, each in point.get("campaigns", {}).items():
            for note in each["notes"]:
                print(printable(f"{campaign} at {figure(value)}: {note}"))

"""`ftguard mttc [PROCESSOR]`"""

from __future__ import annotations

import argparse
import os
from pathlib import Path

from ftguard.cli._data_options import add_output, number, show
from ftguard.faults._campaign.report import Report
from ftguard.reliability._checks import positive
from ftguard.reliability._estimate import estimate
from ftguard.reliability._processor import MISSION_DAYS, PRESETS, Coverage, Processor, with_room
from ftguard.reliability._readers.processor import (
    FIELDS,
    preset,
    read_coverage,
    read_processor,
    spelt,
    unknown,
)
from ftguard.reliability._readers.reading import Reading, collected_readings
from ftguard.reports._figures import Document
from ftguard.reports._processor import days, describe_processor, print_processor, swept_days
from ftguard.reports._reliability_plots import plot_bars, plot_lines

_MOST_POINTS = 1000
_UNITS = {
    "rate": "upsets per bit-day",
    "share": "share of 1",
    "bits": "bits",
    "space": "addresses",
    "second": "1/seconds",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "processor",
        nargs="?",
        default="intelsat-vi",
        metavar="PROCESSOR",
        help=f"{', '.join(PRESETS)} or a TOML file (intelsat-vi)",
    )
    parser.add_argument(
        "--campaign", nargs="+", action="extend", default=[], metavar="FILE", help="saved reports"
    )
    parser.add_argument("--baseline", metavar="FILE", help="the bare program's saved report")
    parser.add_argument(
        "--set", action="append", default=[], metavar="FIELD=VALUE", help="change a field"
    )
    parser.add_argument(
        "--sweep", metavar="FIELD=VALUES", help="vary a field over A,B,C or FIRST:LAST:POINTS"
    )
    parser.add_argument(
        "--mission",
        type=number,
        default=MISSION_DAYS,
        metavar="DAYS",
        help=f"give the chance of getting through a mission this long ({MISSION_DAYS})",
    )
    parser.add_argument("--encoding", help="of the TOML file, if it is in a code page")
    add_output(parser, "mttc")


def run(arguments: argparse.Namespace) -> int:
    mission = positive("--mission", arguments.mission)
    with collected_readings() as readings:
        processor, coverage = _processor(arguments.processor, arguments.encoding)
    if coverage is not None:
        readings[0].used["coverage"] = "your own coverage"
    changes = dict(_assignment("--set", text) for text in arguments.set)
    processor = _changed(processor, {field: _value(text) for field, text in changes.items()})
    if len(arguments.campaign) > 1 and not arguments.baseline:
        raise ValueError("to compare campaigns, give the bare program's as --baseline")
    paths = [*filter(None, [arguments.baseline]), *arguments.campaign]
    reports = {path: Report.load(path) for path in paths}
    for path, report in reports.items():
        role = "the bare program" if path == arguments.baseline else "a campaign"
        readings.append(Reading(path, used={report.name: f"{role}, with {report.trials} trials"}))

    def described(each: Processor) -> Document:
        bare = reports.get(arguments.baseline)
        estimates = {path: estimate(report, each, bare) for path, report in reports.items()}
        return describe_processor(each, coverage, estimates, mission)

    document = described(processor)
    if arguments.sweep:
        field, text = _assignment("--sweep", arguments.sweep)
        values = _swept(text, whole=isinstance(getattr(processor, field), int))
        results = [described(_changed(processor, {field: value})) for value in values]
        document["sweep"] = {"field": field, "values": values, "results": results}
    show(arguments, document, print_processor, lambda path: _plot(document, path), readings)
    return 0


def _processor(name: str, encoding: str | None) -> tuple[Processor, Coverage | None]:
    if chosen := preset(name):
        return chosen, None
    if not os.path.exists(name):
        raise ValueError(f"{name!r} is neither a file nor a preset: {', '.join(PRESETS)}")
    if Path(name).suffix.lower() == ".json":
        raise ValueError(f"a saved campaign goes after an option: --campaign {name}")
    return read_processor(name, encoding=encoding), read_coverage(name, encoding=encoding)


def _assignment(option: str, text: str) -> tuple[str, str]:
    field, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{option} takes FIELD=VALUE, as in {option} wait_share=0.5; got {text!r}")
    numeric = [name for name in FIELDS if name != "name"]
    if spelt(field) not in numeric:
        raise ValueError(unknown(field, numeric))
    return spelt(field), value


def _value(text: str) -> float:
    try:
        return number(text)
    except argparse.ArgumentTypeError as error:
        raise ValueError(str(error)) from None


def _swept(text: str, *, whole: bool) -> list[float]:
    """A range that spans a factor of 100 or more is stepped geometrically."""
    if ":" not in text:
        return sorted({_value(part) for part in text.split(",")})
    parts = [_value(part) for part in text.split(":")]
    if len(parts) != 3 or parts[2] not in range(2, _MOST_POINTS + 1):
        raise ValueError(
            f"a range is FIRST:LAST:POINTS, with 2 to {_MOST_POINTS} points; got {text!r}"
        )
    (first, last), steps = sorted(parts[:2]), int(parts[2]) - 1
    if 0 < 100 * first <= last * (1 + 1e-9):
        values = [first * (last / first) ** (step / steps) for step in range(steps + 1)]
    else:
        values = [first + (last - first) * step / steps for step in range(steps + 1)]
    return sorted({round(value) if whole else float(f"{value:.12g}") for value in values})


def _changed(processor: Processor, changes: dict[str, float]) -> Processor:
    try:
        return processor.replace(**with_room(processor, changes))
    except TypeError as error:  # such as half a bit
        raise ValueError(str(error)) from None


def _plot(document: Document, path: str) -> None:
    name, y_label = document["processor"]["name"], "Mean time to catastrophe (days)"
    measured = "campaigns" in document
    note = ", with 95% intervals" if measured else ""
    if sweep := document.get("sweep"):
        x_label = f"{sweep['field']} ({_UNITS.get(sweep['field'].rpartition('_')[2], 'count')})"
        panels = {f"{name}: {kind}{note}": lines for kind, lines in swept_days(document).items()}
        bands = list(swept_days(document, "interval").values()) if measured else []
        plot_lines(path, x_label, y_label, sweep["values"], panels, bands=bands)
        return

    def columns(key: str) -> Document:
        return {kind: list(rows.values()) for kind, rows in days(document, key).items()}

    names = list(next(iter(days(document).values())))
    labels = (f"{name}{note}", "Campaign" if measured else "Method", y_label)
    plot_bars(path, *labels, names, columns("mttc_days"), columns("interval") if measured else {})

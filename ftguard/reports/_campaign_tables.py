"""The tables of a campaign's report, as the terminal and the web page both show them."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from ftguard.faults._campaign.comparison import Comparison, check_comparable, compare
from ftguard.faults._campaign.model import OUTCOMES
from ftguard.faults._campaign.report import Report
from ftguard.reliability._estimate import CAVEAT, Estimate, estimate, shares_of
from ftguard.reliability._processor import Processor, checked_processor


class Table(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    left: int = 1


class Findings:
    """Reports, of which the first is the bare program's, with their gains and estimates."""

    def __init__(self, reports: Sequence[Report], processor: Processor | None) -> None:
        if not reports:
            raise TypeError("give at least one report, which campaign() returns")
        bare = reports[0]
        for report in reports:
            check_comparable(bare, report)
        self.reports = reports
        self.processor = processor
        self.names = _distinct([report.name for report in reports])
        shares = None if processor is None else shares_of(checked_processor(processor))
        self.gains: list[Comparison | None] = [None]
        self.gains += [compare(bare, report, shares=shares) for report in reports[1:]]
        self.estimates: list[Estimate] = []
        if processor is not None:
            self.estimates = [estimate(r, processor, None if r is bare else bare) for r in reports]

    def outcomes(self) -> Table:
        rows = [
            [name, f"{report.trials:,}", *(f"{n:,}" for n in report.counts.values())]
            for name, report in zip(self.names, self.reports, strict=True)
        ]
        return Table("Outcomes", ["program", "trials", *OUTCOMES], rows)

    def benefit(self) -> Table:
        header = ["program", "lines", "silent share of trials"]
        rows = [
            [name, f"{report.lines:,}", share_with_interval(report, "silent")]
            for name, report in zip(self.names, self.reports, strict=True)
        ]
        if len(rows) > 1:
            header.append("gain per run")
            for row, gain in zip(rows, self.gains, strict=True):
                row.append("1" if gain is None else str(gain))
        return Table("Silent wrong results, with 95% intervals", header, rows)

    def on_processor(self) -> Table | None:
        if self.processor is None:
            return None
        header = ["program", "duty", "to an unrecovered upset", "to a silent wrong result"]
        rows = [
            [name, f"{each.duty:.0%}", str(each.unrecovered), str(each.silent)]
            for name, each in zip(self.names, self.estimates, strict=True)
        ]
        return Table(f"Mean days on {self.processor.name}", header, rows)

    def kinds(self) -> Table:
        header = ["program", "upset", "exposure", "trials", "silent share of trials"]
        rows = [
            [
                *(name, kind, f"{report.exposure[kind]:,}", f"{counts.total():,}"),
                share_with_interval(report, "silent", kind) if counts else "-",
            ]
            for name, report in zip(self.names, self.reports, strict=True)
            for kind, counts in report.by_kind.items()
        ]
        return Table("Each kind of upset", header, rows, left=2)

    def recovery(self) -> Table | None:
        ends = ("recovered", "detected", "crash", "hang", "silent")
        caught: dict[tuple[str, ...], Counter[str]] = {}
        for name, report in zip(self.names, self.reports, strict=True):
            for catch, trials in sorted(report.recovery_profile.items()):
                key = name, f"{catch.technique} {catch.action}", catch.kind
                caught.setdefault(key, Counter())[catch.outcome] += trials
        rows = [[*key, *(f"{counts[end]:,}" for end in ends)] for key, counts in caught.items()]
        header = ["program", "first to act", "upset", *ends]
        return Table("Recovery profile", header, rows, left=3) if rows else None

    def labels(self) -> Table | None:
        rows = [
            [name, label, f"{trials:,}"]
            for name, report in zip(self.names, self.reports, strict=True)
            for label, trials in report.labels.most_common()
        ]
        return Table("Failures by class", ["program", "class", "trials"], rows, 2) if rows else None

    def notes(self) -> list[str]:
        notes = [
            f"{name}: {note}"
            for each in (self.reports, self.estimates)
            for name, source in zip(self.names, each, strict=False)
            for note in source.notes  # type: ignore[attr-defined]
        ]
        notes += self.mismatches()
        return [*notes, CAVEAT] if self.estimates else notes

    def mismatches(self) -> list[str]:
        """A gain means little if the bare program was given other work, or gets it wrong."""
        bare = self.reports[0]
        return [
            f"{name}: without upsets it gives {report.answer}, and {self.names[0]} gives "
            f"{bare.answer}. Each is judged by its own answer; check that they do the same work."
            for name, report in zip(self.names, self.reports, strict=True)
            if _roughly(report.answer) != _roughly(bare.answer)
        ]


def _roughly(answer: str) -> list[str]:
    """The words and numbers of a shown answer, without addresses and the last digits."""
    plain = re.sub(r"0x[0-9a-f]+|np\.\w+", "", answer)
    found = re.findall(r"(-?\d+\.?\d*(?:e[-+]\d+)?)|(\w+)", plain)
    return [word or f"{float(number):.5g}" for number, word in found]


def weak_variables(report: Report) -> list[tuple[str, str, Counter[str]]]:
    """Function, variable and outcomes, those with the most silent results first."""
    ranked = sorted(report.by_variable.items(), key=lambda item: (-item[1]["silent"], item[0]))
    return [(function, name, counts) for (function, name), counts in ranked if counts["silent"]]


def share_with_interval(report: Report, outcome: str, kind: str | None = None) -> str:
    low, high = report.interval(outcome, kind)
    limits = "" if low == high else f" ({percent(low)} to {percent(high)})"
    return percent(report.share(outcome, kind)) + limits


def percent(share: float) -> str:
    return f"{share:.1%}" if share >= 0.01 else f"{100 * share:.2g}%"


def _distinct(names: list[str]) -> list[str]:
    """A function keeps its name under a guard."""
    if len(set(names)) == len(names):
        return names
    roles = ["guarded"] if len(names) == 2 else [f"guarded {n}" for n in range(1, len(names))]
    return [f"{name} ({role})" for name, role in zip(names, ["bare", *roles], strict=True)]

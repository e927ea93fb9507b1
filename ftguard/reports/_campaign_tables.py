"""The tables of a campaign's report, as the terminal and the web page both show them."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ftguard.faults._campaign.comparison import (
    Comparison,
    check_comparable,
    compare,
    figure,
    gain_text,
)
from ftguard.faults._campaign.model import OUTCOMES, duration, percent
from ftguard.faults._campaign.report import Report
from ftguard.faults._campaign.strata import KIND_OF
from ftguard.reliability._estimate import CAVEATS, Estimate, estimate, shares_of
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
        self.level = bare.level
        shares = None if processor is None else shares_of(checked_processor(processor))
        self._shares = shares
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
        if self.level == "machine":
            return self._benefit_by_machine()
        header = ["program", "lines", "time", "silent share of trials"]
        rows = [
            [name, f"{report.lines:,}", _time(report), share_with_interval(report, "silent")]
            for name, report in zip(self.names, self.reports, strict=True)
        ]
        if len(rows) > 1:
            header.append("gain per run in the line model")
            for row, gain in zip(rows, self.gains, strict=True):
                row.append("1" if gain is None else gain_text(gain))
        return Table("Silent wrong results, with 95% intervals", header, rows)

    def _benefit_by_machine(self) -> Table:
        header = ["program", "time", "silent share of upsets"]
        rows = [
            [name, _time(report), share_with_interval(report, "silent")]
            for name, report in zip(self.names, self.reports, strict=True)
        ]
        if len(rows) > 1:
            header += ["gain per run", "crashes per run"]
            for row, report, gain in zip(rows, self.reports, self.gains, strict=True):
                row.append("1" if gain is None else gain_text(gain))
                row.append("1" if gain is None else crashes(self.reports[0], report, self._shares))
        return Table("Silent wrong results under real bit flips, with 95% intervals", header, rows)

    def on_processor(self) -> Table | None:
        if self.processor is None:
            return None
        header = ["program", "duty", "to an unrecovered upset", "to a silent wrong result"]
        rows = [
            [name, f"{each.duty:.0%}", str(each.unrecovered), str(each.silent)]
            for name, each in zip(self.names, self.estimates, strict=True)
        ]
        model = ", in the line model" * (self.level == "line")
        return Table(f"Mean days on {self.processor.name}{model}", header, rows)

    def kinds(self) -> Table:
        of = "upsets" if self.level == "machine" else "trials"
        header = ["program", "upset", "exposure", "trials", f"silent share of {of}"]
        has_gains = self.level == "machine" and len(self.reports) > 1
        rows = []
        for name, report, gain in zip(self.names, self.reports, self.gains, strict=True):
            for kind, counts in report.by_kind.items():
                share = share_with_interval(report, "silent", kind) if counts else "-"
                row = [name, kind, _exposure(report, kind), f"{counts.total():,}", share]
                if has_gains:
                    found = gain and gain.by_kind.get(kind)
                    row.append(gain_text(found) if found else "1" if gain is None else "-")
                rows.append(row)
        return Table("Each kind of upset", header + ["gain"] * has_gains, rows, left=2)

    def strata(self) -> Table | None:
        header = ["program", "stratum", "size", "flips a trial", "trials", "silent", "crash"]
        rows = [
            [
                *(name, stratum, _size(each.size) if KIND_OF[stratum] == "memory" else "-"),
                f"{each.flips:,}",
                *(
                    f"{n:,}"
                    for n in (each.counts.total(), each.counts["silent"], each.counts["crash"])
                ),
            ]
            for name, report in zip(self.names, self.reports, strict=True)
            for stratum, each in report._strata.items()
        ]
        return Table("Where the trials were aimed", header, rows, left=2) if rows else None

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
        has_figures = self.estimates or (self.level == "line" and len(self.reports) > 1)
        return [*notes, CAVEATS[self.level]] if has_figures else notes

    def mismatches(self) -> list[str]:
        """A gain means little if the bare program was given other work, or gets it wrong."""
        bare = self.reports[0]
        return [
            f"{name}: without upsets it gives {report.answer}, and {self.names[0]} gives "
            f"{bare.answer}. Each is judged by its own answer; check that they do the same work."
            for name, report in zip(self.names, self.reports, strict=True)
            if _roughly(report.answer) != _roughly(bare.answer)
        ]


def crashes(bare: Report, report: Report, shares: Mapping[str, float] | None = None) -> str:
    """Crashes and hangs per run, as a multiple of the bare program's."""
    fewer = compare(bare, report, outcome=("crash", "hang"), shares=shares)
    if fewer.lower_bound:
        return f"at most {figure(1 / fewer.gain)}" if fewer.gain else "none seen"
    if not fewer.gain:
        return "the bare one had none"
    low, high = fewer.interval
    return (
        f"{figure(1 / fewer.gain)} ({figure(1 / high)} to {figure(1 / low if low else math.inf)})"
    )


def _time(report: Report) -> str:
    return "not measured" if report.seconds is None else duration(report.seconds)


def _exposure(report: Report, kind: str) -> str:
    exposure = report.exposure[kind]
    if report.level == "line":
        return f"{exposure:,}"
    if kind == "memory" and report.seconds:
        return f"{_size(exposure / report.seconds)} x {duration(report.seconds)}"
    return duration(exposure)


def _size(size: float) -> str:
    if size < 999.5:
        return f"{size:.0f} B"
    return f"{size / 1e3:.3g} kB" if size < 999_500 else f"{figure(size / 1e6)} MB"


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


def _distinct(names: list[str]) -> list[str]:
    """A function keeps its name under a guard."""
    if len(set(names)) == len(names):
        return names
    roles = ["guarded"] if len(names) == 2 else [f"guarded {n}" for n in range(1, len(names))]
    return [f"{name} ({role})" for name, role in zip(names, ["bare", *roles], strict=True)]

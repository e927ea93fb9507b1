"""A mutation analysis as tables, for the terminal and for the web page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from ftguard.faults._mutation.grading import GuardGrade
from ftguard.faults._mutation.model import OPERATORS
from ftguard.faults._mutation.report import MutationReport
from ftguard.faults._mutation.versions import VersionsGrade
from ftguard.reliability._failure_table import FailureTable
from ftguard.reports._figures import print_line
from ftguard.reports._terminal import print_table

Grade = GuardGrade | VersionsGrade | None


class Section(NamedTuple):
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    left: int = 1  # how many columns are text


def sections(report: MutationReport, grade: Grade) -> list[Section]:
    found = list(_of_report(report))
    if isinstance(grade, GuardGrade):
        found += _of_guard(grade)
    elif grade is not None:
        found.append(_of_versions(grade))
    return [section for section in found if section.rows]


def print_mutation(report: MutationReport, grade: Grade = None) -> None:
    for title, header, rows, left in sections(report, grade):
        print_table(title, header, rows, left=left)
    for line in (*report.notes, report.summary):
        print_line(line)


def _of_report(report: MutationReport) -> Iterator[Section]:
    groups = report.dead, report.survivors, report.equivalent
    tallies = [Counter(mutant.operator for mutant in group) for group in groups]
    rows = [(name, *(tally[name] for tally in tallies)) for name in OPERATORS]
    rows = [*(row for row in rows if any(row[1:])), ("all", *map(len, groups))]
    yield Section("Mutants", ("operator", "dead", "alive", "equivalent"), rows)
    alive = [(each.id, each.line, report.fates[each], each.diff) for each in report.survivors]
    yield Section("Survivors", ("id", "line", "fate", "change"), alive, 4)
    tests = [(each.call, each.outcome, each.found_by, len(each.kills)) for each in report.tests]
    yield Section("Tests", ("call", "the original", "found by", "kills"), tests, 3)


def _of_guard(grade: GuardGrade) -> Iterator[Section]:
    def row(what: str, value: float | None, interval: Sequence[float], basis: str) -> list[str]:
        figure = "unknown" if value is None else f"{value:.3g}"
        return [what, basis, figure, f"{interval[0]:.3g} to {interval[1]:.3g}"]

    wrong = f"{grade.wrong_results:,} wrong results of {grade.wrong_mutants} mutants"
    yield Section(
        "The acceptance test",
        ("error", "measured on", "probability", f"{grade.confidence:.0%} interval"),
        [
            row("t1: accepts a wrong result", grade.t1, grade.t1_interval, wrong),
            row(
                "t2: rejects a right result", grade.t2, grade.t2_interval, f"{grade.inputs} inputs"
            ),
        ],
        2,
    )
    counts = [[f"{count:,}" for count in grade.counts.values()]]
    yield Section("Runs of the block with a mutant as its primary", [*grade.counts], counts, 0)
    escapes = [
        (e.mutant.line, e.mutant.diff, f"{e.call} gave {e.got}", f"{e.accepted} of {e.wrong}")
        for e in grade.let_through
    ]
    header = ("line", "change", "example", "accepted")
    yield Section("Mutants that the acceptance test let through", header, escapes, 3)
    alarms = [(call,) for call in grade.false_alarms[:10]]
    yield Section("Right results that it rejected (up to 10)", ("call",), alarms)


def _of_versions(grade: VersionsGrade) -> Section:
    tables = [FailureTable(each.failed) for each in (grade.mutation, grade.random)]
    rows = [
        (name, *(sum(each.failed[name]) for each in (grade.mutation, grade.random)))
        for name in grade.random.times
    ]
    rows.append(("two or more together", *(table.independence().observed for table in tables)))
    header = ("version", f"of {tables[0].tests} generated", f"of {tables[1].tests} random")
    return Section("Tests on which a version differs from the first", header, rows)

"""Campaigns in the terminal."""

from __future__ import annotations

from ftguard.faults._campaign.report import Report
from ftguard.reliability._processor import Processor
from ftguard.reports._campaign_tables import Findings, Table, percent, weak_variables
from ftguard.reports._figures import print_line
from ftguard.reports._terminal import print_table

_MOST_VARIABLES = 5


def print_campaigns(*reports: Report, processor: Processor | None = None) -> None:
    """Print tables of the reports. The first is the bare program's; the rest are set against it."""
    findings = Findings(reports, processor)
    tables = (
        findings.outcomes(),
        findings.benefit(),
        findings.on_processor(),
        findings.kinds(),
        findings.recovery(),
        findings.labels(),
        _what_to_protect(findings),
    )
    for table in tables:
        if table is not None:
            print_table(table.title, table.header, table.rows, left=table.left)
    for note in findings.notes():
        print_line(note)


def _what_to_protect(findings: Findings) -> Table | None:
    rows = [
        [
            program,
            function,
            name,
            f"{counts['silent']:,}",
            percent(counts["silent"] / counts.total()),
        ]
        for program, report in zip(findings.names, findings.reports, strict=True)
        for function, name, counts in weak_variables(report)[:_MOST_VARIABLES]
    ]
    header = ["program", "function", "variable", "silent", "of its upsets"]
    return Table("What to protect", header, rows, left=3) if rows else None

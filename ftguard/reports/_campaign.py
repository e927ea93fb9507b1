"""Campaigns in the terminal."""

from __future__ import annotations

from ftguard.faults._campaign.model import percent
from ftguard.faults._campaign.report import Report
from ftguard.reliability._processor import Processor
from ftguard.reports._campaign_tables import Findings, Table, weak_variables
from ftguard.reports._figures import print_line
from ftguard.reports._terminal import print_table

_MOST_VARIABLES = 5


def print_campaigns(*reports: Report, processor: Processor | None = None) -> None:
    """Print the outcomes, gains and weak spots of campaigns as tables.

    Args:
        *reports: The bare program's report first; any others are set against it.
        processor: Adds the mean times on this processor, whose shares then weigh the gain.

    Raises:
        TypeError: No report is given.
        ValueError: The campaigns differ in their level or their upsets.
    """
    findings = Findings(reports, processor)
    tables = (
        findings.outcomes(),
        findings.benefit(),
        findings.on_processor(),
        findings.kinds(),
        findings.strata(),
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
            function or "-",
            name,
            f"{counts['silent']:,}",
            percent(counts["silent"] / counts.total()),
        ]
        for program, report in zip(findings.names, findings.reports, strict=True)
        for function, name, counts in weak_variables(report)[:_MOST_VARIABLES]
    ]
    header = ["program", "function", "variable", "silent", "of its upsets"]
    if findings.level == "machine":
        header[1:3] = "running", "what was hit"
    return Table("What to protect", header, rows, left=3) if rows else None

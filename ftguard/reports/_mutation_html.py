"""A mutation analysis as a web page: the source with its survivors, and the tables."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import takewhile
from operator import eq

from ftguard.faults._mutation.model import Mutant
from ftguard.faults._mutation.report import MutationReport
from ftguard.reports._html import Html, escape, page, table, tag
from ftguard.reports._mutation import Grade, sections

_STYLE = """
.source td { border: 0; padding: 0 .6rem; vertical-align: top; white-space: nowrap; }
.source code { white-space: pre; }
.source td.text { width: 100%; }
.alive { background: rgba(var(--alarm), .14); }
.mutant td { background: var(--panel); padding-block: .15rem; }
mark { background: rgba(var(--alarm), .3); color: inherit; }
td.text { overflow-wrap: break-word; }
"""


def mutation_html(report: MutationReport, grade: Grade = None) -> str:
    tables = [
        escape(tag("h2", title), table(header, rows, left=left))
        for title, header, rows, left in sections(report, grade)
        if title != "Survivors"  # they are shown in the source
    ]
    dead = [(each.id, each.line, report.fates[each], _change(each)) for each in report.dead]
    same = [(each.id, each.line, report.fates[each], _change(each)) for each in report.equivalent]
    lists = [
        tag("details", tag("summary", title), table(("id", "line", "fate", "change"), rows, left=4))
        for title, rows in ((f"{len(dead)} dead", dead), (f"{len(same)} equivalent", same))
        if rows
    ]
    titles = (tag("th", name) for name in ("line", "dead", "alive", ""))
    source = tag("table", tag("tr", *titles), *_source_rows(report), class_="source")
    title = f"Mutants of {report.name}"
    body = escape(
        tag("h1", title),
        tag("p", report.summary),
        *(tag("p", note, class_="faint") for note in report.notes),
        tag("h2", "Source and survivors"),
        tag("div", source, class_="scroll"),
        *tables,
        tag("h2", "The other mutants"),
        *lists,
    )
    return page(title, body, _STYLE)


def _source_rows(report: MutationReport) -> Iterator[Html]:
    dead, survivors = report.dead, report.survivors
    for number, text in enumerate(report.source, report.first_line):
        alive = [mutant for mutant in survivors if mutant.line == number]
        yield tag(
            "tr",
            tag("td", number, class_="faint"),
            tag("td", sum(mutant.line == number for mutant in dead) or ""),
            tag("td", len(alive) or ""),
            tag("td", tag("code", text), class_="text"),
            class_="alive" if alive else None,
        )
        indent = text[: len(text) - len(text.lstrip())]
        for mutant in alive:
            label = tag("td", f"{mutant.id} {report.fates[mutant]}", colspan=3, class_="faint")
            change = tag(
                "td", tag("code", indent, _marked(mutant.after, mutant.before)), class_="text"
            )
            yield tag("tr", label, change, class_="mutant")


def _change(mutant: Mutant) -> Html:
    before, after = mutant.before, mutant.after
    return tag("code", _marked(before, after), " \N{RIGHTWARDS ARROW} ", _marked(after, before))


def _marked(text: str, other: str) -> Html:
    """`text`, with the words in which it differs from `other` marked."""
    words, others = text.split(" "), other.split(" ")
    start = _alike(words, others)
    end = len(words) - _alike(words[start:][::-1], others[start:][::-1])
    before, after = "".join(f"{w} " for w in words[:start]), "".join(f" {w}" for w in words[end:])
    if start == end:  # words were only taken away
        return escape(text)
    return escape(before, tag("mark", " ".join(words[start:end])), after)


def _alike(words: list[str], others: list[str]) -> int:
    """For how many words the two begin alike."""
    return sum(takewhile(bool, map(eq, words, others)))

"""Campaigns as one web page."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator

from ftguard.faults._campaign.model import OUTCOMES, percent
from ftguard.faults._campaign.record import Source
from ftguard.faults._campaign.report import Report
from ftguard.faults._intervals import clopper_pearson
from ftguard.reliability._processor import Processor
from ftguard.reports._campaign_tables import Findings, Table, weak_variables
from ftguard.reports._html import Html, escape, page, table, tag

_MOST_VARIABLES = 12
_MOST_SHOWN = 4  # functions; the rest are folded away
_MEANINGS = {
    "masked": "right, and no guard acted",
    "recovered": "right, after a guard acted",
    "detected": "a guard raised",
    "crash": "another exception, or the process died",
    "hang": "it did not finish",
    "silent": "wrong, and nothing was raised",
}
_AIMED = " Trials are aimed where they tell most, so compare programs by the table below."
_STYLE = """
.bars { display: grid; grid-template-columns: auto 1fr auto auto; gap: .25rem .7rem;
  align-items: center; font-variant-numeric: tabular-nums; }
.bars > :nth-child(4n + 3), .bars > :nth-child(4n) { text-align: right; }
.track { position: relative; height: 1rem; background: var(--panel); }
.track > * { position: absolute; }
.bar { inset: 0 auto 0 0; }
.whisker { top: 20%; height: 60%; min-width: 2px; border: solid var(--ink); border-width: 0 1px;
  background: linear-gradient(var(--ink), var(--ink)) center / 100% 1px no-repeat; }
.masked { background: #9aa7b8; } .recovered { background: #2a9d8f; }
.detected { background: #4a8fe0; } .crash { background: #e9a23b; }
.hang { background: #9b6fd1; } .silent { background: rgb(var(--alarm)); }
.source td { padding: 0 .5rem; border: 0; white-space: pre; }
.source td:first-child, .source td:nth-child(2) { width: 1%; font-size: .8rem; }
.source { border: 1px solid var(--rule); margin-bottom: .5rem; }
.shade { display: block; padding: 0 .4rem; }
"""


def campaign_html(*reports: Report, processor: Processor | None = None) -> str:
    """Campaigns as one web page, with no script and nothing to fetch.

    Args:
        *reports: The bare program's report first; any others are set against it.
        processor: Adds the mean times on this processor, whose shares then weigh the gain.

    Returns:
        The text of the page. It holds your source text and some of your values.

    Raises:
        TypeError: No report is given.
        ValueError: The campaigns differ in their level or their upsets.
    """
    findings = Findings(reports, processor)
    named = list(zip(findings.names, reports, strict=True))

    def side_by_side(title: str, remark: str, parts: Iterator[Html]) -> Html:
        columns = (tag("div", tag("h3", n), p) for n, p in zip(findings.names, parts, strict=True))
        remarked = tag("p", remark, class_="faint")
        return escape(tag("h2", title), remarked, tag("div", *columns, class_="columns"))

    by_machine = findings.level == "machine"
    title = f"Upset campaign: {reports[-1].name}"
    body = escape(
        tag("h1", title),
        tag("p", _conditions(reports[-1]), class_="faint"),
        side_by_side(
            "Outcomes",
            "Shares of the trials; whiskers are exact 95% intervals." + _AIMED * by_machine,
            map(_bars, reports),
        ),
        _section(findings.benefit()),
        _section(findings.on_processor()),
        *(tag("p", note, class_="faint") for note in findings.notes()),
        side_by_side(
            "What to protect",
            "The redder, the more often an upset there, or while that line ran, ended "
            "silently wrong. Figures are silent results over upsets.",
            (escape(_variables(report), _sources(report)) for _, report in named),
        ),
        _section(findings.recovery()),
        _section(findings.kinds()),
        _section(findings.strata()),
        _section(findings.labels()),
        side_by_side(
            "The worst trials",
            "" if by_machine else "Replay any by its number.",
            map(_stories, reports),
        ),
    )
    return page(title, body, _STYLE)


def _conditions(report: Report) -> str:
    settings = report.settings
    if report.level == "machine":
        return (
            f"Machine level, seed {settings.seed}. Each trial flips real bits at a random moment "
            f"of the call ({', '.join(settings.kinds)}). A flip changes {settings.bits} of a "
            f"word's {settings.word_size} bits."
        )
    drawn = "Every single upset" if settings.exhaustive else f"Seed {settings.seed}"
    upsets = "one upset" if settings.burst == 1 else f"a burst of {settings.burst} upsets"
    reach = "the guards too" if settings.scope == "all" else "the user's code only"
    return (
        f"Line level. {drawn}. Each trial has {upsets} ({', '.join(settings.kinds)}), "
        f"which can hit {reach}. "
        f"A flip changes {settings.bits} of a word's {settings.word_size} bits."
    )


def _section(content: Table | None) -> Html:
    if content is None:
        return Html()
    return escape(tag("h2", content.title), table(content.header, content.rows, left=content.left))


def _bars(report: Report) -> Html:
    cells = []
    for outcome in OUTCOMES:
        share, (low, high) = report.share(outcome), report.interval(outcome)
        if report.level == "machine":  # the shares of all upsets are too small to draw
            share = report.counts[outcome] / (report.trials or 1)
            low, high = clopper_pearson(report.counts[outcome], report.trials)
        track = tag(
            "div",
            tag("div", class_=f"bar {outcome}", style=f"width:{share:.3%}"),
            tag("div", class_="whisker", style=f"left:{low:.3%};width:{high - low:.3%}"),
            class_="track",
            title=f"{percent(low)} to {percent(high)}",
        )
        label = tag("span", outcome, title=_MEANINGS[outcome])
        number = tag("span", f"{report.counts[outcome]:,}", class_="faint")
        cells += [label, track, tag("span", percent(share)), number]
    return tag("div", *cells, class_="bars")


def _variables(report: Report) -> Html:
    rows = [
        [tag("code", name, class_="shade", style=_shade(counts)), function, _tally(counts)]
        for function, name, counts in weak_variables(report)[:_MOST_VARIABLES]
    ]
    if not rows:
        return tag("p", "No upset in its data ended silently wrong.")
    header = ["what was hit", "running"] if report.level == "machine" else ["variable", "function"]
    return table([*header, "silent"], rows, left=2)


def _sources(report: Report) -> Html:
    def counts_of(source: Source) -> list[Counter[str]]:
        numbers = range(source.first_line, source.first_line + len(source.lines))
        return [report.by_line.get((source.file, number), Counter()) for number in numbers]

    def silent(source: Source) -> int:
        return sum(counts["silent"] for counts in counts_of(source))

    ranked = sorted(_outermost(report.sources), key=lambda s: (s.role != "user", -silent(s)))
    shown = [each for each in ranked if each.role == "user" or silent(each)][:_MOST_SHOWN]
    folded = [_listing(each, counts_of(each)) for each in ranked if each not in shown]
    more = tag("details", tag("summary", f"{len(folded)} more functions"), *folded)
    listings = (_listing(each, counts_of(each), brief=each.role != "user") for each in shown)
    return escape(*listings, more if folded else "")


def _outermost(sources: list[Source]) -> Iterator[Source]:
    """A comprehension or a lambda is shown as part of the function around it."""
    reached: dict[str, int] = {}
    for source in sorted(sources, key=lambda each: (each.first_line, -len(each.lines))):
        end = source.first_line + len(source.lines)
        if source.lines and end > reached.get(source.file, 0):
            reached[source.file] = end
            yield source


def _listing(source: Source, outcomes: list[Counter[str]], *, brief: bool = False) -> Html:
    """`brief` keeps only the lines that let a silent result through."""
    rows = [
        tag(
            "tr",
            tag("td", number, class_="faint"),
            tag("td", _tally(counts) if counts else ""),
            tag("td", tag("code", text), class_="text"),
            style=_shade(counts),
        )
        for number, (text, counts) in enumerate(
            zip(source.lines, outcomes, strict=True), source.first_line
        )
        if counts["silent"] or not brief
    ]
    caption = tag("p", tag("code", source.function), " ", tag("span", source.file, class_="faint"))
    return escape(caption, tag("div", tag("table", *rows), class_="source scroll"))


def _stories(report: Report) -> Html:
    return escape(*(tag("pre", trial) for trial in report.worst())) or tag("p", "None was kept.")


def _tally(counts: Counter[str]) -> str:
    return f"{counts['silent']:,} / {counts.total():,}"


def _shade(counts: Counter[str]) -> str | None:
    """Even one silent result in thousands must show."""
    if not counts["silent"]:
        return None
    return f"background:rgba(var(--alarm),{0.08 + 0.5 * counts['silent'] / counts.total():.2f})"

"""Which rows are data, and which are the header, comments, footnotes and totals."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from itertools import zip_longest

from ftguard.reliability._readers import values
from ftguard.reliability._readers.cells import Row, Sheet
from ftguard.reliability._readers.file import UserFile
from ftguard.reliability._readers.values import Cell, form, number, shown

Test = Callable[[Cell], object]
_UNIT_WORDS = {*values.UNITS, "unit", "units", "count", "number", "date", "text", "cpu"}
_SUMMARY = re.compile(
    r"(?i)\W*(\w+ )?((sub-?)?tota(ls?|le|al)|sum|summe|somme|suma|gesamt\w*|overall|\u5408\u8a08"
    r"|(?P<mean>average|avg|mean)|median|std|stdev|(?P<weak>all|min|max|minimum|maximum|best|worst))\b"
    r"( (of|all|time|count|found|(fail|fault|bug|defect|error|issue|test|week|sprint)\w*))*\W*"
)
_MOST_SUMMARIES = 200
_FOOTNOTE = re.compile(r"(?i)(generated|exported|printed) |(source|notes?):|\*|\(\d+ rows?\)|end$")


def find_header(sheet: Sheet, is_known: Test, is_value: Test) -> tuple[Row | None, list[Row]]:
    """The row above the data that names the most columns, and the rows below it."""
    rows = sheet.rows
    places = [{n for n, cell in enumerate(row.cells) if is_value(cell)} for row in rows[:100]]
    lower = slice(len(places) // 2, len(places))
    usual = Counter(map(frozenset, places[lower])).most_common(1)[0][0] if rows else frozenset()
    width = max((sum(cell != "" for cell in row.cells) for row in rows[lower]), default=0)
    best, header, start, data_rows = (0, 0, False), None, 0, 0
    for at, (row, found) in enumerate(zip(rows, places, strict=False)):
        if at == start and not any(map(values.words, row.cells)):  # dashes, in a row of units
            found = set()
        if found and (0 in found or usual <= found) and not _names_numbers(rows[at:], is_known):
            data_rows += 3 if 0 in found else 1  # "Exported, 2024-01-31" may look like data
            if data_rows >= 3 and (len(row.cells) > 1 or width < 2):
                break
            continue
        labels = _spaced_names(row, width) if sheet.separator == " " else row.cells
        spoilt = all(values.ABOUT_A_NUMBER.match(str(cell)) for cell in labels if cell != "")
        if (spoilt and len(labels) < 3) or (header and labels == header.cells):
            continue
        if header and start == at and len(header.cells) > 1:  # the header may go on
            pairs = list(zip_longest(header.cells, labels, fillvalue=""))
            if _is_units(labels) and (best[0] or not any(map(is_known, labels))):
                labels = [f"{a} ({b})" if values.unit_in(str(b)) else a for a, b in pairs]
            elif all(b != "" and is_known(f"{a} {b}") for a, b in pairs):
                labels = [f"{a} {b}" for a, b in pairs]
        known = sum(bool(is_known(name)) for name in labels)
        if (score := (known, min(len(set(labels) - {""}), width), not found)) >= best:
            best, header, start = score, Row(row.number, labels), at + 1
    return header, rows[start:]


def _spaced_names(row: Row, width: int) -> list[Cell]:
    """The names in a line above columns that spaces separate. A sentence is one name."""
    text = row.text.removeprefix("# ").strip()
    for names in (row.cells, text.split(), re.split(r"\s{2,}|\t", text)):
        if len(names) == width:
            return list(names)
    return row.cells if len(row.cells) < width else [f"{text} ..."]


def _names_numbers(rows: list[Row], is_known: Test) -> bool:
    """Whether the first row is like "test, 1.0, 1.1", whose other names are numbers."""
    corner, below = rows[0].cells[0], [row.cells[0] for row in rows[1:4]]
    if len(rows[0].cells) < 3 or not below or "" in below or corner in below:
        return False
    forms, names = set(map(form, below)), [str(cell) for cell in rows[0].cells[1:]]
    odd = len(below) > 1 and len(forms) == 1 and form(corner) not in {*forms, "<number>"}
    return corner == "" or bool(is_known(corner)) or (odd and names == sorted(names))


def _is_units(cells: list[Cell]) -> bool:
    bare = [cell for cell in cells if not re.fullmatch(r"[(\[]\D*[)\]]", str(cell))]
    return all(word in _UNIT_WORDS for cell in bare for word in values.words(cell))


def asides(rows: list[Row], header: Row | None, separator: str) -> Iterator[tuple[Row, str]]:
    """Comments, footnotes and repeated headers."""
    unmarked = [row for row in rows[:50] if not row.text.startswith("#")]
    labelled = 2 * sum(values.is_value(row.cells[0]) for row in unmarked) < max(1, len(unmarked))
    for row in rows:
        if header and row.cells == header.cells:
            yield row, "the header again"
        elif re.match(r"\s*#(?! ?\d+(?![^,;|\t]))", row.text) and not values.is_value(row.cells[0]):
            has_data = labelled and separator != " " and any(map(values.is_value, row.cells))
            yield from [] if has_data else [(row, "a comment")]
    for row in reversed(rows[1:]):
        has_data = separator != " " and any(map(values.is_value, row.cells))
        if has_data or not _FOOTNOTE.match(row.text if separator == " " else str(row.cells[0])):
            break
        yield row, "a footnote"


def summaries(rows: list[Row], file: UserFile) -> list[Row]:
    """Totals and averages, known by their labels or by adding up. Doubtful ones are refused."""
    columns = range(max(len(row.cells) for row in rows) if len(rows) > 1 else 0)
    labels = [n for n in columns if any(form(row.at(n)) != "<number>" for row in rows)]
    if not labels:
        return []
    column = max(labels, key=lambda n: _series([row.at(n) for row in rows[:50]])[1])
    usual, _ = _series([row.at(column) for row in rows[:1000]])
    odd = [at for at, row in enumerate(rows) if not usual or form(row.at(column)) != usual]
    named = {at: label for at in odd if (label := _summary_label(rows[at], column, bool(usual)))}
    if len(named) > _MOST_SUMMARIES:
        raise file.error(f"over {_MOST_SUMMARIES} rows look like totals. Delete them")
    suspects = odd if usual and len(odd) < _MOST_SUMMARIES else sorted({0, *named, len(rows) - 1})
    marks, found, unnamed = {-1, *(odd if usual else named), len(rows)}, list[int](), []
    for at in (at for at in suspects if at in marks or not usual):
        above = rows[max(mark for mark in marks if mark < at) + 1 : at]
        below = rows[at + 1 : min(mark for mark in marks if mark > at)]
        others = [row for n, row in enumerate(rows) if n != at and n not in marks]
        label, edge = named.get(at), at in (0, len(rows) - 1)
        parts = [p for p in (above, below, rows[:at], others) if len(p) > 2 or (label and edge)]
        adds_up = (_sums(rows[at], part, column, bool(label and label["mean"])) for part in parts)
        unlike = others and _places(rows[at]) not in map(_places, others[:50])
        if label and (usual or unlike or at - 1 in found or any(adds_up)):
            found.append(at)
        elif any(adds_up) or (label and edge and not label["weak"]):
            unnamed.append(at)
    if unnamed and not (usual and (len(unnamed) > 1 or unnamed == [len(rows) - 1])):
        cause = f"{shown(rows[unnamed[0]].at(column))} may label an interval, a test or a summary"
        advice = "Delete a summary; label other rows alike, as in run 1, run 2"
        raise file.error(f"{cause}. {advice}", rows[unnamed[0]].number)
    return [rows[at] for at in sorted(found + unnamed)]


def _series(cells: list[Cell]) -> tuple[str, int]:
    """The form that most cells share, as "Sprint 1" and "Sprint 2" do, and how many have it."""
    usual, times = Counter(map(form, cells)).most_common(1)[0]
    serial = usual == "<date>" or len({cell for cell in cells if form(cell) == usual}) > times / 2
    return (usual, times) if usual and serial and times > max(1, len(cells) / 2) else ("", 0)


def _summary_label(row: Row, column: int, in_series: bool) -> re.Match[str] | None:
    """In a series, "Total to date" is a summary. Elsewhere it may be a title, like any other."""
    label = next((c for c in (row.at(column), *row.cells) if c and not values.is_value(c)), "")
    found = (_SUMMARY.match if in_series else _SUMMARY.fullmatch)(str(label)[:80])
    return found if found and "<date>" not in map(form, row.cells) else None


def _places(row: Row) -> list[tuple[int, str]]:
    """Where a row has its numbers and dates."""
    return [(n, each) for n, each in enumerate(map(form, row.cells)) if each.startswith("<")]


def _sums(row: Row, part: list[Row], skip: int, mean: bool) -> bool:
    """Whether `row` has a sum or `mean` of `part`, and no other number outside `part`'s range."""
    matched = False
    for n, cell in enumerate(row.cells):
        if n != skip and (value := number(cell)) is not None:
            terms = [term for each in part if (term := number(each.at(n))) is not None] or [0]
            rounding = 0.51 * 10.0 ** -len(re.sub(r"^[^.,]*.?", "", str(cell)))
            wanted = sum(map(float, terms)) / (len(terms) if mean else 1)
            if abs(wanted - value) <= rounding and sum(map(bool, terms)) > 1:
                matched = True
            elif not min(terms) <= value <= max(terms):
                return False
    return matched

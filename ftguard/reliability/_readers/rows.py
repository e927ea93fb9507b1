"""Which rows are data, and which are the header, comments, footnotes and totals."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator

from ftguard.reliability._readers import values
from ftguard.reliability._readers.cells import Row, Sheet
from ftguard.reliability._readers.values import Cell, form, number, shown

Test = Callable[[Cell], object]
_UNIT_WORDS = {*values.UNITS, "unit", "units", "count", "number", "date", "text", "cpu"}
_SUMMARY = re.compile(
    r"(?i)\W*(\w+ )?((sub-?)?tota(ls?|le|al)|sum|summe|somme|suma|gesamt\w*|all|overall|average"
    r"|avg|mean|median|std|stdev|min|max|minimum|maximum|\u03a3|\u5408\u8a08)"
    r"( (of|all|\w+s|time|count|found|q?\d+))*\W*"
)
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
        labels = _labels(row, width) if sheet.separator == " " else row.cells
        spoilt = all(values.ABOUT_A_NUMBER.match(str(cell)) for cell in labels if cell != "")
        if spoilt and len(labels) < 3 and not any(map(is_known, labels)):
            continue
        if header and labels == header.cells:
            continue
        choices = [labels]
        if header and start == at and len(header.cells) > 1 and _is_units(labels):
            units = [f" ({unit})" if (unit := values.unit_in(str(c))) else "" for c in labels]
            joined = [f"{a}{b}" for a, b in zip(header.cells, units + [""] * 999, strict=False)]
            choices = [[*joined]] if best[0] or not any(map(is_known, labels)) else choices
        elif header and start == at and len(header.cells) == len(labels) > 1:  # names in two lines
            both: list[Cell] = [f"{a} {b}" for a, b in zip(header.cells, labels, strict=True)]
            choices += [both] * all(map(is_known, both))
        for names in choices:
            known = sum(bool(is_known(name)) for name in names)
            if (score := (known, min(len(set(names) - {""}), width), not found)) >= best:
                best, header, start = score, Row(row.number, names), at + 1
    return header, rows[start:]


def _labels(row: Row, width: int) -> list[Cell]:
    """The names in a line above columns that spaces separate. A sentence is one name."""
    text = row.text.removeprefix("# ").strip()
    for names in (row.cells, row.cells[1:] * (text != row.text), re.split(r"\s{2,}|\t", text)):
        if len(names) == width or not text:
            return list(names)
    return row.cells if len(row.cells) < width else [f"{text} ..."]


def _names_numbers(rows: list[Row], is_known: Test) -> bool:
    """Whether the first row is like "test, 1.0, 1.1", whose other names are numbers."""
    corner, below = rows[0].cells[0], [row.cells[0] for row in rows[1:4]]
    if len(rows[0].cells) < 3 or not below or "" in below or corner in below:
        return False
    names = [str(cell) for cell in rows[0].cells[1:]]
    releases = all(re.fullmatch(r"\d+(\.\d\d?)*", name) for name in names) and names == sorted(
        names
    )
    odd = len(forms := set(map(form, below))) == 1 and form(corner) not in {*forms, "<number>"}
    return corner == "" or bool(is_known(corner)) or (odd and releases and len(below) > 1)


def _is_units(cells: list[Cell]) -> bool:
    bare = [cell for cell in cells if not re.fullmatch(r"[(\[]\D*[)\]]", str(cell))]
    return all(word in _UNIT_WORDS for cell in bare for word in values.words(cell))


def asides(rows: list[Row], header: Row | None, separator: str) -> Iterator[tuple[Row, str]]:
    """Comments, footnotes and repeated headers."""
    unmarked = [row for row in rows[:50] if not row.text.startswith("#")]
    labelled = 2 * sum(values.is_value(row.cells[0]) for row in unmarked) < len(unmarked)
    for row in rows:
        if header and row.cells == header.cells:
            yield row, "the header again"
        elif re.match(r"\s*#(?! ?\d+(?![^,;|\t]))", row.text) and not values.is_value(row.cells[0]):
            has_data = labelled and separator != " " and any(map(values.is_value, row.cells))
            yield from [] if has_data else [(row, "a comment")]
    for row in reversed(rows[1:]):
        text = row.text if separator == " " else str(row.cells[0])
        if any(map(values.is_value, row.cells[1:] * (separator != " "))):
            break
        if not _FOOTNOTE.match(text):
            break
        yield row, "a footnote"


def summaries(rows: list[Row], sheet: Sheet) -> list[Row]:
    """Totals and averages, known by their labels or by adding up. Doubtful ones are refused."""
    columns = range(max((len(row.cells) for row in rows), default=0))
    labelled = (n for n in columns if any(number(row.at(n)) is None for row in rows))
    if (column := next(labelled, None)) is None or len(rows) < 2:
        return []
    forms = [form(row.at(column)) for row in rows]
    usual, times = Counter(forms).most_common(1)[0]
    regular = bool(usual) and 2 * times > len(rows)  # as "Sprint 1", "Sprint 2"... are
    named, odd = set(), set() if regular else {0, len(rows) - 1}
    for at, row in enumerate(rows):
        if not (regular and forms[at] == usual):
            odd |= {at} if regular else set()
            label = row.at(column) or next((c for c in row.cells[column:] if c != ""), "")
            if _SUMMARY.fullmatch(str(label)[:80]) and "<date>" not in map(form, row.cells):
                named.add(at)
    data = [at for at in range(len(rows)) if at not in named and not (regular and at in odd)]
    found, unnamed, marks = [], [], [-1, *sorted(named | odd if regular else named), len(rows)]
    for at in sorted(named | odd)[:500]:
        above = [rows[n] for n in range(max(m for m in marks if m < at) + 1, at)]
        below = [rows[n] for n in range(at + 1, min(m for m in marks if m > at))]
        row, others = rows[at], [rows[n] for n in data if n != at]
        if at in named:
            if (
                regular
                or _unlike(row, others)
                or any(_sums(row, p) for p in (above, below, others))
            ):
                found.append(row)
            elif at in odd and not re.search("(?i)m[ia][nx]|all", str(row.at(column))):
                raise _doubt(sheet, row, column)
        elif any(len(part) > 2 and _sums(row, part, column) for part in (above, below, others)):
            unnamed.append(row)
    if unnamed and not (regular and (len(unnamed) > 1 or unnamed[0] is rows[-1])):
        raise _doubt(sheet, unnamed[0], column)
    return found + unnamed


def _doubt(sheet: Sheet, row: Row, column: int) -> Exception:
    return sheet.file.error(
        f"the row labelled {shown(row.at(column))} may be an interval, a test or a summary. "
        "Delete it if it is a summary; if not, label all rows alike, as in run 1, run 2",
        row.number,
    )


def _unlike(row: Row, others: list[Row]) -> bool:
    """Whether `row` has its numbers and dates in other places than the `others` have."""

    def places(row: Row) -> list[tuple[int, str]]:
        return [(n, each) for n, each in enumerate(map(form, row.cells)) if each.startswith("<")]

    return bool(others) and places(row) not in map(places, others[:50])


def _sums(row: Row, part: list[Row], skip: int | None = None) -> bool:
    """Whether `row` has a sum of `part`, and else only what lies in its range, as a mean does.

    A row with a summary's label, for which no column is skipped, may hold statistics alone.
    """
    matched = False
    for n, cell in enumerate(row.cells):
        if n == skip or (value := number(cell)) is None:
            continue
        terms = [term for each in part if (term := number(each.at(n))) is not None] or [0]
        total, varied = math.fsum(terms), max(terms) not in (min(terms), 1)
        rounding = 0.51 * 10.0 ** -len(re.sub(r"^[^.,]*.?", "", str(cell)))
        if abs(total - value) <= rounding and sum(map(bool, terms)) > (skip is not None):
            matched = True
        elif not min(terms) <= value <= max(terms):
            return False
        elif skip is None and varied:
            statistics = (
                total / len(terms),
                min(terms),
                max(terms),
                sorted(terms)[len(terms) // 2],
            )
            matched |= any(abs(each - value) <= rounding for each in statistics)
    return matched

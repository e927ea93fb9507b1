"""Finds the table in a sheet, and reads its columns as numbers or dates."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

from ftguard._core.options import one_of
from ftguard.reliability._errors import DataError, option
from ftguard.reliability._files import cells
from ftguard.reliability._files.cells import Cell, Number
from ftguard.reliability._files.sheets import Row, Sheet, read_sheets
from ftguard.reliability._files.source import FilePath, Source

_HEADER_SEARCH_ROWS = 100
_TOTALS = {"total", "totals", "grandtotal", "sum", "summe", "gesamt", "totaal", "totale"}
_AVERAGES = {"average", "avg"}
_STATISTICS = {*_AVERAGES, "mean", "median", "min", "max", "minimum", "maximum", "std", "stdev"}
_UNIT_WORDS = {*cells.UNITS, "unit", "units", "count", "number", "date", "text", "cpu"}
_SPOILT_NUMBER = re.compile(r"(approx\.?|about|around|circa|ca\.?|[~<>=])? ?[-+]?\.?\d", re.I)


@dataclass(frozen=True)
class Column:
    index: int
    name: str
    unit: str | None

    @property
    def key(self) -> str:
        return cells.key(self.name)

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else f"column {self.index + 1}"


def read_table(
    path: FilePath,
    *,
    sheet: str | int | None,
    encoding: str | None,
    decimal: str | None,
    names: Collection[str] = (),
    value_words: Collection[str] = (),
) -> Table:
    """The table in a file. `names` mark its header; `value_words` are data, though text."""
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    source = Source(path, encoding)
    sheets = read_sheets(source, decimal)
    titles = [each.source.sheet for each in sheets]
    if sheet is not None:
        if titles == [None]:
            raise source.error("only a workbook has sheets; leave the sheet option out")
        index = _choose(sheet, [str(title) for title in titles])
        if index is None:
            raise source.error(f"there is no sheet {sheet!r}; its sheets are {_listed(titles)}")
        sheets = [sheets[index]]
    tables = [Table(each, decimal, names, value_words) for each in sheets]
    if len(tables) > 1:
        filled = [table for table in tables if table.holds_data()]
        named = [t for t in filled if any(column.key in names for column in t.columns)]
        tables = named or filled
    if len(tables) > 1:
        titles = [table.source.sheet for table in tables]
        raise source.error(
            f"the sheets {_listed(titles)} all hold data. "
            f"Choose one, as in {option('sheet', titles[0])}"
        )
    if not tables or not tables[0].rows:
        raise source.error("there are no rows of data")
    return tables[0]


def _choose(choice: str | int, names: Sequence[str]) -> int | None:
    """The index of what a user names, or numbers from 1."""
    for same in (str.strip, lambda name: name.strip().casefold(), cells.key):
        found = [n for n, name in enumerate(names) if name and same(name) == same(str(choice))]
        if found:
            return found[0]
    if str(choice).isdecimal() and 1 <= int(choice) <= len(names):
        return int(choice) - 1
    return None


def _listed(names: Sequence[object]) -> str:
    return ", ".join(map(repr, names[:12])) + (", ..." if len(names) > 12 else "")


def shown(cell: Cell) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else f"{text[:40]}...")


class Table:
    def __init__(
        self,
        sheet: Sheet,
        decimal: str | None,
        names: Collection[str],
        value_words: Collection[str],
    ) -> None:
        self.source, self.delimiter = sheet.source, sheet.delimiter
        self._unclear_comma = sheet.unclear_comma
        self._decimal, self._value_words = decimal, value_words
        self._numbers: dict[Column, list[Number]] = {}
        start = self._header_position(sheet.rows, names)
        self.header = None if start is None else sheet.rows[start]
        rows = sheet.rows[0 if start is None else start + 1 :]
        units = rows.pop(0).cells if self.header and rows and _is_units(rows[0]) else []
        rows = [row for row in rows if not _is_comment(row)]
        footer = _footer_position(rows)
        self.rows, self.footer = rows[:footer], rows[footer:]
        rows = self.rows

        labels = [str(cell) for cell in self.header.cells] if self.header else []
        width = max((len(row.cells) for row in rows), default=0)
        if labels[:1] == ["#"] and self.delimiter == " " and len(labels) > width:
            del labels[0]
        self._named_width = len(labels)
        self.columns = []
        for index in range(max(width, len(labels))):
            name = labels[index] if index < len(labels) else ""
            unit = cells.unit_in(units[index]) if index < len(units) else None
            if name or any(index < len(row.cells) and row.cells[index] != "" for row in rows):
                self.columns.append(Column(index, name, unit or cells.unit_in(name)))

    def _is_value(self, cell: Cell) -> bool:
        return cells.is_value(cell) or str(cell).casefold() in self._value_words

    def _header_position(self, rows: list[Row], names: Collection[str]) -> int | None:
        """The row of labels, above the data, that names the most columns."""
        sample = rows[:_HEADER_SEARCH_ROWS]
        widths = Counter(
            sum(cell != "" for cell in row.cells) for row in sample[len(sample) // 2 :]
        )
        width = max(widths, default=0)
        scores: dict[int, tuple[int, int, int]] = {}
        for position, row in enumerate(sample):
            filled = [cell for cell in row.cells if cell != ""]
            values = [self._is_value(cell) for cell in filled]
            known = sum(cells.key(cell) in names for cell in filled)
            # "days, count" gives units under a full header, and is the header otherwise.
            best_known, best_width, _ = max(scores.values(), default=(0, 0, 0))
            if _is_units(row) and best_width > 1 and (best_known or not known):
                continue
            if not values[0] and len(filled) == 2 and values[1]:
                continue  # may be a detail above the table, such as "Exported, 2024-01-31"
            if any(values):
                if known < 2 or scores:
                    break
            elif not known and all(_SPOILT_NUMBER.match(str(cell)) for cell in filled):
                continue
            scores[position] = (known, min(len(set(filled)), width), position)
        return max(scores, key=scores.__getitem__, default=None)

    def holds_data(self) -> bool:
        return sum(any(map(self._is_value, row.cells)) for row in self.rows[:20]) > 1

    def error(self, message: str, position: int) -> DataError:
        """An error about the data row at `position`."""
        return self.source.error(message, self.rows[position].number)

    def column(self, choice: str | int) -> Column:
        index = _choose(choice, [column.name for column in self.columns])
        if index is None:
            raise self.source.error(f"there is no column {choice!r}; {self.describe_columns()}")
        return self.columns[index]

    def describe_columns(self) -> str:
        return f"the columns are {_listed([c.name or n for n, c in enumerate(self.columns, 1)])}"

    def refuse_unclear_commas(self) -> None:
        if row := self._unclear_comma:
            raise self.source.error(
                f"{shown(row.cells[0])} may be one number or two. For a decimal comma, give "
                f"{option('decimal', ',')}; if commas separate numbers, {option('decimal', '.')}, "
                "or put a space after each",
                row.number,
            )

    def cells(self, column: Column) -> list[Cell]:
        self._refuse_shifted_rows()
        index = column.index
        return [row.cells[index] if index < len(row.cells) else "" for row in self.rows]

    def _refuse_shifted_rows(self) -> None:
        if self.delimiter != "," or self._named_width < 2:
            return
        for row in self.rows:
            if len(row.cells) > self._named_width:
                raise self.source.error(
                    f"there are {len(row.cells)} cells under {self._named_width} column names. "
                    "Put quotes round a value that holds a comma, or name the extra column",
                    row.number,
                )

    def mostly_numbers(self, column: Column) -> bool:
        sample = [cell for cell in self.cells(column)[:50] if cell != ""]
        numeric = sum(any(cells.number(c, mark) is not None for mark in ".,") for c in sample)
        return 2 * numeric >= len(sample) > 0

    def mostly_dates(self, column: Column) -> bool:
        sample = [cell for cell in self.cells(column)[:50] if cell != ""]
        return 2 * sum(map(cells.is_date, sample)) >= len(sample) > 0

    def numbers(self, column: Column) -> list[Number]:
        if column not in self._numbers:
            texts, positions = self.cells(column), range(len(self.rows))
            self._numbers[column] = self.parse_numbers(texts, positions, f" in {column}")
        return self._numbers[column]

    def parse_numbers(
        self, texts: Sequence[Cell], positions: Sequence[int], place: str = ""
    ) -> list[Number]:
        """The numbers in `texts`, which share a decimal mark and come from rows `positions`."""
        mark = self._decimal or self._decimal_mark(texts, positions, place)
        found = []
        for text, position in zip(texts, positions, strict=True):
            value = cells.number(text, mark)
            if value is None:
                raise self.error(_not_a_number(text, place, mark), position)
            found.append(value)
        return found

    def _decimal_mark(self, texts: Sequence[Cell], positions: Sequence[int], place: str) -> str:
        marked = (n for n, t in enumerate(texts) if isinstance(t, str) and not t.isdecimal())
        unclear = None
        for index in marked:
            if mark := _only_mark(texts[index]):
                return mark
            if unclear is None and cells.number(texts[index], ".") is not None:
                unclear = index if re.search("[.,]", cells.plain(str(texts[index]))) else None
        if unclear is None:
            return "."
        if len(self._marks_shown) == 1:
            return next(iter(self._marks_shown))
        text = texts[unclear]
        if "," not in str(text) and self.delimiter != ";":
            return "."
        raise self.error(
            f"{shown(text)}{place} may be {cells.number(text, '.')} or {cells.number(text, ',')}. "
            f"Name the decimal mark: {option('decimal', '.')} or {option('decimal', ',')}",
            positions[unclear],
        )

    @cached_property
    def _marks_shown(self) -> set[str]:
        marks = (_only_mark(cell) for row in self.rows[:1000] for cell in row.cells)
        return {mark for mark in marks if mark}

    def dates(self, column: Column, day_first: bool | None) -> tuple[list[datetime], bool]:
        """The column's dates, and whether they put the day first."""
        texts = self.cells(column)
        orders = (True, False) if day_first is None else (day_first,)
        readings = {order: [cells.date(t, day_first=order) for t in texts] for order in orders}
        order = min(readings, key=lambda order: readings[order].count(None))
        found = []
        for position, moment in enumerate(readings[order]):
            if moment is None:
                text = texts[position]
                cause = "is not a date. Write it like 2024-01-31"
                if cells.is_date(text):
                    cause = f"does not put the {'day' if order else 'month'} first, as expected"
                subject = f"{shown(text)} in {column}" if text != "" else f"the empty {column}"
                raise self.error(f"{subject} {cause}", position)
            found.append(moment)
        other = readings.get(not order, found)
        if None not in other and other != found:
            position = next(n for n in range(len(found)) if found[n] != other[n])
            raise self.error(
                f"{shown(texts[position])} in {column} may put the day or the month first. Say "
                "which: day_first=True (--day-first) or day_first=False (--month-first)",
                position,
            )
        return found, order


def _only_mark(cell: Cell) -> str | None:
    """The decimal mark, if `cell` is a number under just one of the two."""
    marks = [mark for mark in ".," if cells.number(cell, mark) is not None]
    return marks[0] if len(marks) == 1 else None


def _not_a_number(cell: Cell, place: str, mark: str) -> str:
    if cell == "":
        return f"the cell{place} is empty. Fill it in, or delete the row"
    if re.fullmatch(r"(\d+ days?, )?\d+(:\d\d){1,2}([.,]\d+)?", str(cell)):
        return f"{shown(cell)}{place} is no plain number. Use one unit, as in 1.5 for 1:30"
    if _only_mark(cell):
        return f"{shown(cell)}{place} does not use the decimal mark {mark!r}. Use one throughout"
    return f"{shown(cell)}{place} is not a finite number. Correct it, or delete the row"


def _label(row: Row) -> str:
    """A row's first cell without its number: "Sprint 3" is "sprint"."""
    first = next(cell for cell in row.cells if cell != "")
    return re.sub(r"[\d\W]", "", str(first)).casefold()


def _footer_position(rows: list[Row]) -> int:
    """Where the totals and averages under the data begin."""
    end = len(rows)
    while end > 1 and _label(rows[end - 1]) in _TOTALS | _STATISTICS:
        end -= 1
    if end == len(rows):
        return end - _is_bare_total(rows)
    above = {_label(row) for row in rows[:end]}
    for position in range(end, len(rows)):
        label = _label(rows[position])
        # Among rows with names of their own, "max" may be one more name.
        if label not in above and (label in _TOTALS | _AVERAGES or len(above) == 1 < end):
            return position
    return len(rows) - (_label(rows[-1]) in _TOTALS and len(above) > 1)


def _is_bare_total(rows: list[Row]) -> bool:
    """Whether the last row alone has no label, and holds the sums of the others."""
    if len(rows) < 4 or rows[-1].cells[0] != "" or any(row.cells[0] == "" for row in rows[:-1]):
        return False
    return adds_up(rows[:-1], rows[-1])


def adds_up(rows: Sequence[Row], total: Row) -> bool:
    """Whether `total` has numbers, and each is the sum of its column in `rows`."""

    def under(mark: str) -> bool:
        def value(row: Row, index: int) -> Number:
            return (cells.number(row.cells[index], mark) if index < len(row.cells) else 0) or 0

        numeric = [n for n, cell in enumerate(total.cells) if cells.number(cell, mark) is not None]
        return bool(numeric) and all(
            math.isclose(sum(float(value(row, n)) for row in rows), value(total, n))
            for n in numeric
        )

    return under(".") or under(",")


def _is_units(row: Row) -> bool:
    def is_unit(cell: Cell) -> bool:
        found = cells.words(cell)
        bracketed = re.fullmatch(r"[(\[]\D*[)\]]", str(cell))
        return bool(bracketed) or all(word in _UNIT_WORDS for word in found)

    return all(map(is_unit, row.cells))


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and first[:2] in ("#", "# ") and not first[2:].isdecimal()

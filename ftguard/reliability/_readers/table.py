"""The second stage begins: a sheet's header, its rows of data, and what its columns hold."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime
from functools import cached_property
from typing import TypeVar

from ftguard._core.options import one_of
from ftguard.reliability._errors import DataError, option
from ftguard.reliability._readers import values
from ftguard.reliability._readers.cells import Row, Sheet, read_sheets
from ftguard.reliability._readers.file import FilePath, UserFile
from ftguard.reliability._readers.reading import Reading, listed
from ftguard.reliability._readers.rows import Test, asides, find_header, summaries
from ftguard.reliability._readers.values import Cell, Number, number, shown

FileOptions = tuple[FilePath, str | int | None, str | None, str | None]
_PERIODS = re.compile(
    "(sprint|iteration|cycle|quarter|round|day|week|month|year|<period>)s?(number|no)?"
)
_T = TypeVar("_T")
_MARKS = f"{option('decimal', '.')} or {option('decimal', ',')}"


def read_table(
    file: FileOptions,
    is_known: Test = lambda name: False,
    is_value: Test = values.is_value,
    where: Iterable[str] = (),
) -> Table:
    """The table in (path, sheet, encoding, decimal). Names that are known mark its header."""
    path, sheet, encoding, decimal = file
    if decimal is not None:
        one_of("decimal", decimal, (".", ","))
    sheets = read_sheets(whole := UserFile(path, encoding), decimal)
    if sheet is not None:
        titles = [each.file.sheet or "" for each in sheets]
        if titles == [""]:
            raise whole.error("only a workbook has sheets; leave the sheet option out")
        if not (found := _matches(sheet, titles)):
            raise whole.error(f"there is no sheet {sheet!r}; its sheets are {listed(titles)}")
        sheets = [sheets[found[0]]]
    tables = [Table(each, decimal, is_known, is_value) for each in sheets]
    if len(tables) > 1:
        tables = [t for t in tables if sum(any(map(is_value, r.cells)) for r in t.rows[:20]) > 1]
        tables = [table for table in tables if any(map(is_known, table.names))] or tables
    if len(titles := [table.file.sheet or "" for table in tables]) > 1:
        advice = f"Choose one, as in {option('sheet', titles[0])}"
        raise whole.error(f"the sheets {listed(titles)} all hold data. {advice}")
    if not tables or not tables[0].keep_data(where):
        raise whole.error("there are no rows of data")
    if (row := tables[0].sheet.unclear_comma) and not any(map(is_known, tables[0].names)):
        advice = f"Name the decimal mark, {_MARKS}, or put a space between numbers"
        raise whole.error(f"{row.text!r} may be one number or two. {advice}", row.number)
    return tables[0]


def _matches(choice: str | int, names: Sequence[str]) -> list[int]:
    """The indexes of what a user names, or numbers from 1."""
    for same in (str.strip, lambda name: name.strip().casefold(), values.key):
        if found := [n for n, name in enumerate(names) if name and same(name) == same(str(choice))]:
            return found
    return [n for n in range(len(names)) if str(n + 1) == str(choice)]


class Table:
    def __init__(self, sheet: Sheet, decimal: str | None, is_known: Test, is_value: Test) -> None:
        self.sheet, self.file, self.decimal = sheet, sheet.file, decimal
        self.reading, self.filtered = Reading(str(sheet.file)), list[int]()
        self.header, self.rows = find_header(sheet, is_known, is_value)
        self.names = [" ".join(str(c).split()) for c in self.header.cells] if self.header else []
        above = sheet.rows[: len(sheet.rows) - len(self.rows)][:-1]
        self._leave_out(above, "above the data")

    def keep_data(self, conditions: Iterable[str]) -> bool:
        """Leave out the rows that are no data or fail a condition. Are any left?"""
        for row, reason in list(asides(self.rows, self.header, self.sheet.separator)):
            self.reading.left_out.setdefault(reason, []).append(row.number)
        self._leave_out([], "")
        for condition in conditions:
            self._filter(condition)
        self._leave_out(summaries(self.rows, self.file), "a total or a statistic")
        return bool(self.rows)

    def _leave_out(self, rows: list[Row], reason: str) -> None:
        if rows:
            self.reading.left_out[reason] = [row.number for row in rows]
        gone = {number for numbers in self.reading.left_out.values() for number in numbers}
        self.rows = [row for row in self.rows if row.number not in gone]

    def _filter(self, condition: str) -> None:
        """A cell may list values, as GitHub's labels do, and a name may repeat, as Jira's do."""
        if not (parts := re.fullmatch(r"(.+?)(!?)==?(.*)", condition)) or parts[1][-1] in "<>~":
            raise ValueError(f"where takes COLUMN=VALUES or COLUMN!=VALUES; got {condition!r}")
        if not (indexes := _matches(parts[1], self.names)):
            raise self.error(f"there is no column {parts[1]!r}; {self.describe_columns()}")

        def items(*cells: Cell) -> set[str]:
            return {s.strip().casefold() for c in cells for s in re.split("[,;]", str(c))}

        wanted, held = items(parts[3]), [items(*map(row.at, indexes)) for row in self.rows]
        held = [found - {""} or found for found in held]
        if absent := sorted(wanted - (seen := set[str]().union(*held))):
            note = f"has {listed(absent)} in column {parts[1]!r}, only {listed(sorted(seen))}"
            if wanted.isdisjoint(seen) and not parts[2]:
                raise self.error(f"no row {note}")
            self.reading.notes.append(f"No row {note}.")
        pairs = zip(self.rows, held, strict=True)
        failing = [row for row, found in pairs if wanted.isdisjoint(found) != bool(parts[2])]
        self.filtered += [row.number for row in failing]
        self._leave_out(failing, f"not {condition}")

    @cached_property
    def columns(self) -> list[Column]:
        width = max([len(self.names), *(len(row.cells) for row in self.rows)])
        every = (Column(self, index) for index in range(width))
        return [column for column in every if column.name or any(c != "" for c in column.cells)]

    def error(self, message: str) -> DataError:
        """An error about the table as a whole."""
        return self.file.error(message, self.header and self.header.number)

    def column(self, choice: str | int) -> Column:
        if not (found := _matches(choice, [column.name for column in self.columns])):
            raise self.error(f"there is no column {choice!r}; {self.describe_columns()}")
        return self.columns[found[0]]

    def describe_columns(self) -> str:
        return f"the columns are {listed([c.name or n for n, c in enumerate(self.columns, 1)], 40)}"

    def refuse_shifted_rows(self) -> None:
        for row in self.rows if self.sheet.separator == "," else ():
            if len(row.cells) > len(self.names) > 1:
                cause = f"there are {len(row.cells)} cells under {len(self.names)} column names"
                advice = "Put quotes round a value that holds a comma, or name the extra column"
                raise self.file.error(f"{cause}. {advice}", row.number)

    def announce(self, used: dict[Column, str]) -> None:
        self.reading.rows = len(self.rows)
        self.reading.used = {column.label: meaning for column, meaning in used.items()}
        self.reading.unused = [column.label for column in self.columns if column not in used]
        self.reading.announce()

    def numbers(self, cells: Sequence[Cell], rows: Sequence[Row], place: str = "") -> list[Number]:
        """The numbers in `cells`, which share a decimal mark and come from `rows`."""
        mark, found = self.decimal or self._decimal_mark(cells, rows, place), []
        for cell, row in zip(cells, rows, strict=True):
            if (value := number(cell, mark)) is None:
                raise self.file.error(f"{shown(cell)}{place} {_no_number(cell)}", row.number)
            found.append(value)
        return found

    def _decimal_mark(self, cells: Sequence[Cell], rows: Sequence[Row], place: str) -> str:
        if mark := next(filter(None, map(_only_mark, cells)), None):
            return mark
        unclear = (n for n, cell in enumerate(cells) if number(cell, ".") != number(cell, ","))
        if (at := next(unclear, None)) is None:
            return "."
        marks = {_only_mark(cell) for row in self.rows[:1000] for cell in row.cells} - {""}
        if len(marks) == 1 or ("," not in str(cells[at]) and self.sheet.separator != ";"):
            return marks.pop() if len(marks) == 1 else "."
        either = f"may be {number(cells[at], '.')} or {number(cells[at], ',')}"
        message = f"{shown(cells[at])}{place} {either}. Name the decimal mark: {_MARKS}"
        raise self.file.error(message, rows[at].number)


class Column:
    def __init__(self, table: Table, index: int) -> None:
        self.table, self.index = table, index
        self.name = table.names[index] if index < len(table.names) else ""
        self.label = self.name or f"column {index + 1}"
        self.key, self.unit = values.key(self.name), values.unit_in(self.name)
        self.cells = [row.at(index) for row in table.rows]
        forms = Counter(values.form(cell) for cell in self.cells[:50] if cell != "")
        usual = (each for each in ("<date>", "<number>") if 2 * forms[each] >= forms.total() > 0)
        self.holds = next(usual, "text" if forms else "nothing").strip("<>")
        self.names_periods = any(map(_PERIODS.fullmatch, (self.key, *forms)))

    def __str__(self) -> str:
        return f"column {self.name!r}" if self.name else self.label

    @property
    def choice(self) -> str:
        """The option that chooses this column."""
        unique = self.name and self.table.names.count(self.name) == 1
        return option("column", self.name if unique else self.table.columns.index(self) + 1)

    def error(self, cause: str, position: int = 0) -> DataError:
        return self.table.file.error(f"{self} {cause}", self.table.rows[position].number)

    def refuse(self, wrong: Callable[[_T], object], items: Iterable[_T], cause: str) -> None:
        """Raise at the first `wrong` one of `items`, of which there is one for each row."""
        for item, cell, row in zip(items, self.cells, self.table.rows, strict=False):
            if wrong(item):
                raise self.table.file.error(f"{shown(cell)} in {self} {cause}", row.number)

    @cached_property
    def numbers(self) -> list[Number]:
        return self.table.numbers(self.cells, self.table.rows, f" in {self}")

    def dates(self, day_first: bool | None) -> list[datetime]:
        orders = (True, False) if day_first is None else (day_first,)
        readings = {o: [values.date(cell, day_first=o) for cell in self.cells] for o in orders}
        order = min(readings, key=lambda order: readings[order].count(None))
        found, other = readings[order], readings.get(not order, [None])
        if None in found:
            forms = map(values.form, self.cells)
            self.refuse("<date>".__ne__, forms, "is not a date. Write it like 2024-01-31")
            cause = f"does not put the {'day' if order else 'month'} first, as expected"
            self.refuse(lambda moment: moment is None, found, cause)
        if None not in other:
            cause = "may put the day or the month first. Say which: day_first=True (--day-first) "
            cause += "or day_first=False (--month-first)"
            self.refuse(bool, (a != b for a, b in zip(found, other, strict=True)), cause)
        return [moment for moment in found if moment]


def _only_mark(cell: Cell) -> str:
    """The decimal mark, if `cell` is a number under just one of the two."""
    marks = "".join(mark for mark in ".," if number(cell, mark) is not None)
    return marks if len(marks) == 1 else ""


def _no_number(cell: Cell) -> str:
    if cell == values.UNCOMPUTED:
        return "is a formula without its value. Open the workbook in a spreadsheet, and save it"
    if re.fullmatch(r"(\d+ days?, )?\d+(:\d\d){1,2}([.,]\d+)?", str(cell)):
        return "is no plain number. Use one unit, as in 1.5 for 1:30"
    if mark := _only_mark(cell):
        return f"has the decimal mark {mark!r}, unlike the others. Use one throughout"
    return f"is not a finite number. {'Fill it in' if cell == '' else 'Correct it'}"

"""Files with a row for each test and a column for each version."""

from __future__ import annotations

import math
import re
from collections.abc import Collection

from ftguard._core.options import one_of
from ftguard.reliability._errors import option
from ftguard.reliability._failure_table import FailureTable
from ftguard.reliability._readers import values
from ftguard.reliability._readers.file import FilePath
from ftguard.reliability._readers.roles import numbers_rows
from ftguard.reliability._readers.rows import Test
from ftguard.reliability._readers.table import Column, FileOptions, Table, read_table
from ftguard.reliability._readers.values import SECONDS_IN, UNITS, Cell

_TESTS = re.compile(
    "(tests?|(test)?case|input|run|trial|row|benchmark|workload|scenario)(id|no|number|name)?"
    "|id|n|no|nr|number|index|name|seed|unnamed0"
)
_BESIDE_VERSIONS = re.compile(
    "(input)?size|elements|items|length|rep|repeat|repetition|iteration|expected|totals?|mean"
    "|average|avg|failures|any|anyfailed|allfailed|vote|majority|deadline|timestamp"
)
_OTHER_LAYOUTS = {
    **dict.fromkeys(("version", "versions", "implementation"), "gives the versions rows"),
    **dict.fromkeys(("count", "weight", "frequency", "occurrences"), "may say how many tests"),
}
_FAILED = {"fail", "failed", "failure", "f", "x", "wrong", "error", "timeout", "crash", "\u2717"}
_PASSED = {"pass", "passed", "p", "ok", "right", "correct", "success", "\u2713"}
_TRUTHS = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}
_NEVER = {*_FAILED, "inf", "infinity", "\u221e"}
_CHOOSE = "choose the versions' columns with versions= (--versions)"


def _read(file: FileOptions, words: set[str]) -> Table:
    def is_value(cell: Cell) -> bool:
        word = str(cell).casefold()
        return values.is_value(cell) or (word in words and len(word) > 1)

    table = read_table(file, lambda name: _TESTS.fullmatch(values.key(name)), is_value)
    table.refuse_shifted_rows()
    return table


def _version_columns(table: Table, chosen: Collection[str] | None, fits: Test) -> dict[str, Column]:
    """The chosen columns, or those that mostly hold results and do not just number the tests."""

    def is_version(column: Column) -> bool:
        filled = [cell for cell in column.cells if cell != ""]
        if (layout := _OTHER_LAYOUTS.get(column.name.casefold())) and len(set(column.cells)) > 1:
            advice = f"Give each test a row and each version a column; if they have, {_CHOOSE}"
            raise table.error(f"{column} {layout}. {advice}")
        if _TESTS.fullmatch("".join(values.words(column.name))):
            return False
        if _BESIDE_VERSIONS.fullmatch(column.key) or (table.header and column.name in ("", "#")):
            return False
        if len(filled) > 3 and numbers_rows(column) and str(filled[0]) in ("0", "1"):
            return False
        # A version whose passes are spelt in an unknown way must be refused, not left out.
        results = sum(map(bool, map(fits, filled)))
        return 2 * results >= len(filled) or (results > 0 and len(set(filled)) <= 4)

    if isinstance(chosen, str):
        raise TypeError(f"versions takes a list of column names, as in [{chosen!r}, ...]")
    found: dict[str, Column] = {}
    for column in map(table.column, chosen) if chosen else filter(is_version, table.columns):
        name = column.name or f"version {column.index + 1}"
        if found.setdefault(table.file.name(name, None), column) is not column:
            raise table.error(f"two columns are named {name!r}. Rename one")
    if not found:
        raise table.error(f"no column holds a version's results; {table.describe_columns()}")
    return found


def _truth(cell: Cell) -> int | None:
    value = _TRUTHS.get(str(cell).casefold(), values.number(cell))
    return int(value) if value is not None and value in (0, 1) else None


def read_failure_table(
    path: FilePath,
    *,
    failed: int | None = None,
    versions: Collection[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> FailureTable:
    """Read which version failed which test, from a row for each test and a column for each version.

    Args:
        path: A CSV, text or xlsx file whose cells say pass or fail, or hold 0 or 1.
        failed: The digit that marks a failure. By default 1, unless most cells hold it.
        versions: The names of the columns to read; by default, all that hold results.
        sheet: As for `read_failures`.
        encoding: As for `read_failures`.
        decimal: As for `read_failures`.

    Returns:
        The table, with the columns' names as its versions.

    Raises:
        DataError: A cell is no result, or the file is ambiguous.
    """
    if failed not in (None, 0, 1):
        raise ValueError(f"failed is 1 or 0, whichever marks a failure; got {failed!r}")
    words = {*_FAILED, *_PASSED, *_TRUTHS}
    table = _read((path, sheet, encoding, decimal or "."), words)
    columns = _version_columns(
        table, versions, lambda cell: str(cell).casefold() in words or _truth(cell) is not None
    )
    if len(columns) < 2:
        raise table.error(f"two or more columns must hold results; {table.describe_columns()}")
    marks = {cell for column in columns.values() for cell in column.cells}
    # Crosses in an otherwise blank table; without test names, clean tests would be empty rows.
    named_tests = len(columns) < len(table.columns)
    crosses = named_tests and all(str(mark).casefold() in {"", *_FAILED} for mark in marks)
    digit, meanings = 1 if failed is None else failed, dict[Cell, bool]()
    for mark in marks:
        if (word := str(mark).casefold()) in _FAILED | _PASSED or crosses:
            meanings[mark] = word in _FAILED
        elif _truth(mark) is not None:
            meanings[mark] = _truth(mark) == digit
    for column in columns.values():
        cause = f"is no result. Write pass or fail, or 0 or 1; or {_CHOOSE}"
        column.refuse(lambda cell: cell not in meanings, column.cells, cause)
    result = FailureTable({name: map(meanings.get, each.cells) for name, each in columns.items()})
    digits = any(_truth(mark) is not None for mark in marks)
    if failed is None and digits and sum(result.rates.values()) > len(columns) / 2:
        advice = f"Say what marks a failure: {option('failed', 0)} or {option('failed', 1)}"
        raise table.error(f"most cells hold 1 (or true), which may mark a pass. {advice}")
    meaning = f"versions' results{f' ({digit} is a failure)' * digits}"
    table.announce(dict.fromkeys(columns.values(), meaning))
    return result


def read_execution_times(
    path: FilePath,
    *,
    unit: str = "seconds",
    versions: Collection[str] | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> dict[str, tuple[float, ...]]:
    """Read execution times, from a row for each test and a column for each version.

    Args:
        path: A CSV, text or xlsx file of times, with `inf`, `fail` or `wrong` for a wrong answer.
        unit: The unit of the columns whose names give none, as "quick (ms)" does.
        versions: The names of the columns to read; by default, all that hold times.
        sheet: As for `read_failures`.
        encoding: As for `read_failures`.
        decimal: As for `read_failures`.

    Returns:
        Each version's times in seconds, for `simulate_net`. A wrong answer is `math.inf`.

    Raises:
        DataError: A cell is no time, or the file is ambiguous.
    """
    unit = one_of("unit", UNITS.get(unit, unit), SECONDS_IN)
    table = _read((path, sheet, encoding, decimal), _NEVER)

    def is_wrong(cell: Cell) -> bool:
        return str(cell).casefold() in _NEVER

    def fits(cell: Cell) -> bool:
        timed = re.match(r"[-+]?[.,]?\d|=", str(cell)) and values.form(cell) != "<date>"
        return is_wrong(cell) or bool(timed)

    columns, times, used = _version_columns(table, versions, fits), {}, {}
    # A letter is a unit if it ends every name, as in "quick_s" and "heap_s".
    shared = len(columns) > 1 and len({each.unit for each in columns.values()}) == 1
    for name, column in columns.items():
        own = values.unit_in(column.name, sure=not shared) or unit
        if own not in SECONDS_IN:
            raise column.error(f"is in {own}, which have no fixed length. Use days or less")
        cells = ["0" if is_wrong(cell) else cell for cell in column.cells]
        numbers = table.numbers(cells, table.rows, f" in {column}")
        column.refuse(lambda time: time < 0, numbers, "is negative. For a wrong answer, write inf")
        pairs = zip(column.cells, numbers, strict=True)
        times[name] = tuple(math.inf if is_wrong(c) else n * SECONDS_IN[own] for c, n in pairs)
        used[column] = f"times in {own}"
    table.announce(used)
    return times

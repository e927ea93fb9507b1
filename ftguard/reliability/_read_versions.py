"""Files with a row for each test and a column for each version."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Collection

from ftguard._core.options import one_of
from ftguard.reliability._errors import option
from ftguard.reliability._failure_table import FailureTable
from ftguard.reliability._files import cells
from ftguard.reliability._files.cells import SECONDS_IN, UNITS, Cell
from ftguard.reliability._files.source import FilePath
from ftguard.reliability._files.table import Column, Table, adds_up, read_table, shown

_TEST_NAMES = {
    *("test", "tests", "case", "testcase", "input", "id", "testid", "run", "trial", "row"),
    *("n", "no", "nr", "number", "index", "testno", "testnumber", "name", "testname", "seed"),
}
_BESIDE_VERSIONS = {
    *("size", "inputsize", "elements", "items", "length", "rep", "repeat", "repetition"),
    *("iteration", "expected", "total", "totals", "mean", "average", "avg", "failures"),
    *("any", "anyfailed", "allfailed", "vote", "majority"),
}
_WEIGHTS = ("count", "weight", "frequency", "occurrences")
_FAILED = {"fail", "failed", "failure", "f", "x", "wrong", "error", "timeout", "crash", "\u2717"}
_PASSED = {"pass", "passed", "p", "ok", "right", "correct", "success", "\u2713"}
_TRUTHS = {"true": 1, "yes": 1, "y": 1, "false": 0, "no": 0, "n": 0}
_NEVER = {*_FAILED, "inf", "infinity", "\u221e"}


def _refuse_other_layouts(table: Table) -> None:
    for column in table.columns:
        if column.key in ("version", "versions"):
            cause = "gives the versions rows"
        elif column.key in _WEIGHTS:
            cause = "may say how many tests each row stands for"
        else:
            continue
        if len(set(table.cells(column))) > 1:
            raise table.source.error(
                f"{column} {cause}. Give each test a row and each version a column; if they "
                "have, name the versions' columns with versions= (--versions)",
                table.header.number if table.header else None,
            )


def _version_columns(
    table: Table, chosen: Collection[str] | None, fits: Callable[[Cell], bool]
) -> dict[str, Column]:
    """The chosen columns, or those that mostly hold results and do not just number the tests."""

    def is_version(column: Column) -> bool:
        filled = [cell for cell in table.cells(column) if cell != ""]
        if column.key in _TEST_NAMES | _BESIDE_VERSIONS:
            return False
        if table.header and column.name in ("", "#"):
            return False
        # A version whose passes are spelt in an unknown way must be refused, not left out.
        results = sum(map(fits, filled))
        return 2 * results >= len(filled) or (results > 0 and len(set(filled)) <= 4)

    if isinstance(chosen, str):
        raise TypeError(f"versions takes a list of column names, as in [{chosen!r}, ...]")
    if not chosen:
        _refuse_other_layouts(table)
    columns = map(table.column, chosen) if chosen else filter(is_version, table.columns)
    header = table.header.number if table.header else None
    found: dict[str, Column] = {}
    for column in columns:
        name = table.source.name(column.name or f"version {column.index + 1}", header)
        if found.setdefault(name, column) != column:
            raise table.source.error(f"two columns are named {name!r}. Rename one", header)
    if not found:
        raise table.source.error(
            f"no column holds a version's results; {table.describe_columns()}. Give each test a "
            "row and each version a column"
        )
    return found


def _truth(cell: Cell) -> int | None:
    if (word := str(cell).casefold()) in _TRUTHS:
        return _TRUTHS[word]
    value = cells.number(cell, "," if "," in word else ".")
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
    """Cells say pass or fail, or hold 0 or 1; `failed` is the one that marks a failure."""
    if failed not in (None, 0, 1):
        raise ValueError(f"failed is 1 or 0, whichever marks a failure; got {failed!r}")
    words = {*_FAILED, *_PASSED, *_TRUTHS}
    table = read_table(
        path,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal or ".",
        names=_TEST_NAMES,
        value_words={word for word in words if len(word) > 1 and word != "no"},
    )
    columns = _version_columns(
        table, versions, lambda cell: str(cell).casefold() in words or _truth(cell) is not None
    )
    if len(columns) < 2:
        raise table.source.error(
            f"two or more columns must hold pass and fail, or 0 and 1; {table.describe_columns()}"
        )
    marks = {cell for column in columns.values() for cell in table.cells(column)}
    # Crosses in an otherwise blank table; without test names, clean tests would be empty rows.
    named_tests = len(columns) < len(table.columns)
    crosses = named_tests and all(str(mark).casefold() in {"", *_FAILED} for mark in marks)

    def meaning(mark: Cell) -> bool | None:
        word, truth = str(mark).casefold(), _truth(mark)
        if truth is not None:
            return truth == (1 if failed is None else failed)
        return True if word in _FAILED else False if word in _PASSED or crosses else None

    meanings = {mark: meaning(mark) for mark in marks}
    results = {}
    for name, column in columns.items():
        results[name] = [meanings[cell] for cell in table.cells(column)]
        if None in results[name]:
            position = results[name].index(None)
            cell = table.cells(column)[position]
            raise table.error(
                f"{shown(cell) if cell != '' else 'the empty cell'} in {column} is no result. "
                "Write pass or fail, or 0 or 1; or choose columns with versions= (--versions)",
                position,
            )
    for row in table.footer[:1]:
        found = [row.cells[c.index] for c in columns.values() if c.index < len(row.cells)]
        like_a_test = len(found) == len(columns) and None not in map(meaning, found)
        if like_a_test and not crosses and not adds_up(table.rows, row):
            raise table.source.error(
                f"{shown(row.cells[0])} may be a test or a summary. Rename the test, or delete "
                "the summary",
                row.number,
            )
    result = FailureTable(results)
    digits = any(_truth(mark) is not None for mark in marks)
    if failed is None and digits and sum(result.rates.values()) > len(columns) / 2:
        raise table.error(
            "most cells hold 1 (or true), which may mark a pass. Say what marks a failure: "
            f"{option('failed', 0)} or {option('failed', 1)}",
            0,
        )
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
    """Each version's times, in seconds. `unit` is for columns that do not name their own."""
    unit = one_of("unit", UNITS.get(unit, unit), SECONDS_IN)
    table = read_table(
        path,
        sheet=sheet,
        encoding=encoding,
        decimal=decimal,
        names=_TEST_NAMES,
        value_words=_NEVER - {"f", "x"},
    )
    table.refuse_unclear_commas()

    def is_wrong(cell: Cell) -> bool:
        return str(cell).casefold() in _NEVER

    def fits(cell: Cell) -> bool:
        return is_wrong(cell) or bool(
            re.match(r"[-+]?[.,]?\d", str(cell)) and not cells.is_date(cell)
        )

    times = {}
    for name, column in _version_columns(table, versions, fits).items():
        texts = table.cells(column)
        right = [position for position, cell in enumerate(texts) if not is_wrong(cell)]
        values = table.parse_numbers([texts[n] for n in right], right, f" in {column}")
        if not versions and len(values) > 3 and values == list(range(1, len(texts) + 1)):
            continue  # it numbers the tests
        scale = SECONDS_IN.get(column.unit or unit, SECONDS_IN[unit])
        found = [math.inf] * len(texts)
        for position, value in zip(right, values, strict=True):
            if value < 0:
                raise table.error(
                    f"{value} in {column} is a negative time. For a wrong answer, write inf",
                    position,
                )
            found[position] = value * scale
        times[name] = tuple(found)
    if not times:
        raise table.source.error(f"no column holds times; {table.describe_columns()}")
    return times

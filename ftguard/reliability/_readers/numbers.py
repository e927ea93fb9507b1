"""Plain lists of numbers."""

from __future__ import annotations

import re

from ftguard.reliability._readers.file import FilePath
from ftguard.reliability._readers.table import read_table
from ftguard.reliability._readers.values import Cell, number


def read_numbers(
    path: FilePath,
    *,
    column: str | int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[int | float]:
    """Read the numbers in a file: one a line or several, under a header or not.

    Args:
        path: A CSV, text or xlsx file.
        column: The column to read, if several hold numbers: a name, or a number from 1.
        sheet: As for `read_failures`.
        encoding: As for `read_failures`.
        decimal: As for `read_failures`.

    Returns:
        The numbers in reading order. Integers stay integers.

    Raises:
        DataError: A value is no number, or the file is ambiguous.
    """
    table = read_table((path, sheet, encoding, decimal))
    widths = [len(row.cells) for row in table.rows]
    ragged = len(widths) < 2 or (table.sheet.separator == " " and min(widths) < max(widths))
    if column is not None or (1 < max(widths) == len(table.names) and not ragged):
        named = [each for each in table.columns if each.name]
        numeric = [each for each in named if each.holds == "number"]
        if column is None and len(numeric) > 1:
            advice = f"{table.describe_columns()}. Choose one, as in {numeric[-1].choice}"
            raise table.error(f"several columns hold numbers; {advice}")
        chosen = (numeric or named)[0] if column is None else table.column(column)
        table.refuse_shifted_rows()
        table.announce({chosen: "numbers"})
        return chosen.numbers
    found = [(word, row) for row in table.rows for cell in row.cells for word in _separate(cell)]
    if not found:
        raise table.error("there are no numbers")
    table.reading.used["every cell"] = "a number"
    table.reading.announce()
    return table.numbers([word for word, _ in found], [row for _, row in found])


def _separate(cell: Cell) -> list[Cell]:
    """The numbers in a cell of a list whose separators vary from line to line."""
    if not isinstance(cell, str) or re.fullmatch(r"\([\d.,]+\)", cell):  # in accounts, negative
        return [cell]
    found: list[Cell] = []
    for word in re.split(r",?[ \t]+|[;\n]|,$", cell.strip("[]()")):
        found += re.split(r"[,\s]", word) if number(word) is None else [word]
    return [word for word in found if word != ""]

"""Plain lists of numbers."""

from __future__ import annotations

import re

from ftguard.reliability._errors import option
from ftguard.reliability._files import cells
from ftguard.reliability._files.cells import Cell
from ftguard.reliability._files.source import FilePath
from ftguard.reliability._files.table import read_table


def read_numbers(
    path: FilePath,
    *,
    column: str | int | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> list[int | float]:
    """The numbers in a file, in reading order: one a line or several, under a header or not."""
    table = read_table(path, sheet=sheet, encoding=encoding, decimal=decimal)
    table.refuse_unclear_commas()
    if column is not None:
        return table.numbers(table.column(column))

    named = [each for each in table.columns if each.name]
    widest = max(len(row.cells) for row in table.rows)
    ragged = table.delimiter == " " and any(len(row.cells) < widest for row in table.rows)
    if named and 1 < widest == named[-1].index + 1 and len(table.rows) > 1 and not ragged:
        numeric = [each for each in named if table.mostly_numbers(each)]
        if len(numeric) > 1:
            raise table.source.error(
                f"several columns hold numbers; {table.describe_columns()}. "
                f"Choose one, as in {option('column', numeric[-1].name)}"
            )
        return table.numbers((numeric or named)[0])

    found = [
        (word, position)
        for position, row in enumerate(table.rows)
        for cell in row.cells
        for word in _separate(cell)
    ]
    if not found:
        raise table.source.error("there are no numbers")
    return table.parse_numbers([word for word, _ in found], [position for _, position in found])


def _separate(cell: Cell) -> list[Cell]:
    """The numbers in a cell of a list whose separators vary from line to line."""
    if not isinstance(cell, str):
        return [cell]
    found: list[Cell] = []
    if not re.fullmatch(r"\([\d.,]+\)", cell):  # which in accounts is a negative number
        cell = cell.strip("[]()")
    for word in re.split(r",?[ \t]+|[;\n]|,$", cell):
        whole = any(cells.number(word, mark) is not None for mark in ".,")
        found += [word] if whole else re.split(r"[,\s]", word)
    return [word for word in found if word != ""]

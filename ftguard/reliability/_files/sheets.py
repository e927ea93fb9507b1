"""Rows of cells, from delimited text or from a workbook."""

from __future__ import annotations

import copy
import csv
import io
import re
import warnings
import zipfile
from collections import Counter
from dataclasses import dataclass
from datetime import date, datetime
from typing import NamedTuple

from ftguard._core.extras import require
from ftguard.reliability._errors import DataError
from ftguard.reliability._files.cells import Cell, is_date, is_value, number
from ftguard.reliability._files.source import MAX_BYTES, Source

_SAMPLE_LINES = 200
_MAX_CELLS = MAX_BYTES // 2
_RULE = re.compile(r"[-=:+| ]{3,}")


class Row(NamedTuple):
    number: int
    cells: list[Cell]  # never ends with an empty cell


@dataclass
class Sheet:
    source: Source
    rows: list[Row]
    delimiter: str = ""
    # A row like "1,5", in a file where that may be one number or two. It is kept as one cell.
    unclear_comma: Row | None = None


def read_sheets(source: Source, decimal: str | None) -> list[Sheet]:
    if source.content.startswith(b"PK\x03\x04"):
        return _workbook(source)
    return [_delimited(source, decimal)]


def _row(position: int, cells: list[Cell]) -> Row:
    while cells and cells[-1] == "":
        cells.pop()
    return Row(position, cells)


def _delimited(source: Source, decimal: str | None) -> Sheet:
    lines = source.text().split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0], re.IGNORECASE)
    if declared:
        lines[0] = ""
    lines = ["" if _RULE.fullmatch(line) else line for line in lines]
    filled = [line for line in lines if line.strip(" \t,;|")]
    delimiter = declared[1] if declared else _delimiter(filled[:_SAMPLE_LINES])
    unclear = not declared and delimiter in ("", ",") and _one_number_a_line(filled)
    if unclear:
        delimiter = "," if decimal == "." else ""
    sheet = Sheet(source, [row for row in _split(source, lines, delimiter) if row.cells], delimiter)
    if unclear and decimal is None:
        with_comma = (row for row in sheet.rows if "," in str(row.cells[0]))
        sheet.unclear_comma = next((row for row in with_comma if is_value(row.cells[0])), None)
    return sheet


def _split(source: Source, lines: list[str], delimiter: str) -> list[Row]:
    if not delimiter:
        return [_row(n, [line.strip().strip('"').strip()]) for n, line in enumerate(lines, 1)]
    if delimiter == " ":
        return [
            _row(n, [word.strip('"') for word in re.findall(r'"[^"]*"|[^ \t]+', line.strip())])
            for n, line in enumerate(lines, 1)
        ]
    # The blank last line stays a row of its own unless an unclosed quote swallows it.
    ended = [f"{line}\n" for line in (*lines, "")]
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    rows, start = [], 1
    try:
        for cells in reader:
            rows.append(_row(start, [cell.strip() for cell in cells]))
            start = reader.line_num + 1
    except csv.Error as error:
        raise source.error(f"{error}. Look for a quote that is never closed", start) from None
    if rows[-1].number != len(ended):
        raise source.error("a quote opens here and is never closed", rows[-1].number)
    return rows


def _delimiter(sample: list[str]) -> str:
    """The separator that splits the lower lines, which no title disturbs, most evenly."""
    lower = sample[len(sample) // 2 :]
    spaced = [re.split(r"[ \t]+", line.strip()) for line in lower]
    numeric = all(_is_number(word) for line in spaced for word in line)
    if numeric and any(" " in line.strip() for line in lower):
        return " "
    scores = {}
    for candidate in "\t;|,":
        try:
            rows = list(csv.reader(sample, delimiter=candidate, skipinitialspace=True))
        except csv.Error:  # one field holds a very long line
            rows = [line.split(candidate) for line in sample]
        widths = [len(row) for row in rows]
        below = widths[len(widths) // 2 :]
        if 2 * sum(width > 1 for width in below) > len(below):
            scores[candidate] = max(Counter(w for w in widths if w > 1).values())
    if scores:
        best = max(scores, key=scores.__getitem__)
        # Decimal commas in the rows outnumber the real separator only by a title or so.
        rivals = [c for c in scores if c != "," and scores[c] >= scores[best] - 1]
        return rivals[0] if best == "," and rivals else best
    even = len({len(line) for line in spaced}) == 1 and len(spaced[0]) > 1
    return " " if even and not any(is_date(line.strip()) for line in lower) else ""


def _is_number(text: str) -> bool:
    return number(text, ".") is not None or number(text, ",") is not None


def _one_number_a_line(lines: list[str]) -> bool:
    """Whether the commas could all be decimal or thousands marks in a single column."""
    numbers = (n for n, line in enumerate(lines[:_SAMPLE_LINES]) if _is_number(line.strip()))
    start = next(numbers, len(lines))
    body = [line.strip() for line in lines[start:]]
    if len(body) < 2 or (start and "," in lines[start - 1]):
        return False
    if not any("," in line for line in body) or all(line.count(",") > 1 for line in body):
        return False
    return any(all(number(line, mark) is not None for line in body) for mark in ",.")


def _workbook(source: Source) -> list[Sheet]:
    openpyxl = require("openpyxl", "analysis")
    content = io.BytesIO(source.content)
    try:
        with zipfile.ZipFile(content) as archive:
            if sum(part.file_size for part in archive.infolist()) > 8 * MAX_BYTES:
                raise source.error(f"it unpacks to over the limit of {8 * MAX_BYTES >> 20} MiB")
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = openpyxl.load_workbook(content, read_only=True, data_only=True)
            sheets, cells = [], 0
            for page in book.worksheets:
                page.reset_dimensions()  # some writers state a wrong size
                sheet = Sheet(copy.copy(source), [])
                sheet.source.sheet = page.title
                for position, values in enumerate(page.iter_rows(values_only=True), 1):
                    if (cells := cells + len(values) + 1) > _MAX_CELLS:
                        raise source.error(f"it is over the limit of {_MAX_CELLS:,} cells")
                    if (row := _row(position, [_cell(value) for value in values])).cells:
                        sheet.rows.append(row)
                sheets.append(sheet)
            return sheets
    except DataError:
        raise
    except Exception as error:  # a damaged workbook raises zip, XML, key and value errors alike
        raise source.error(
            f"this is no readable xlsx workbook ({error}). Save it again, as xlsx or CSV"
        ) from error


def _cell(value: object) -> Cell:
    if isinstance(value, int | float | datetime) and not isinstance(value, bool):
        return value
    if isinstance(value, date):
        return datetime(value.year, value.month, value.day)
    return "" if value is None else str(value).strip()

"""The first stage: rows of cells, from delimited text, a workbook or a list of JSON objects."""

from __future__ import annotations

import copy
import io
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime
from itertools import islice
from typing import NamedTuple

from ftguard._core.documents import load_json
from ftguard._core.extras import require
from ftguard.reliability._errors import DataError
from ftguard.reliability._readers.file import MAX_BYTES, UserFile
from ftguard.reliability._readers.values import UNCOMPUTED, Cell, form, is_value, number

_MAX_CELLS = MAX_BYTES // 2
_DECORATION = re.compile(r'[-=:+|_* ]{3,}|\s*```\w*\s*|"?sep=."?')
_LEGEND = re.compile(r"(?i)\bcol(?:umn|\.)? ?#?(\d\d?)(?:\s*[-:=.)\u2013]+| is | {2,}|\t(?!col))")


class Row(NamedTuple):
    number: int
    cells: list[Cell]  # never ends with an empty cell
    text: str = ""  # as it was written, in a text file

    def at(self, index: int) -> Cell:
        return self.cells[index] if index < len(self.cells) else ""


@dataclass
class Sheet:
    file: UserFile
    rows: list[Row]
    separator: str = ""
    # A row like "1,5", in a file where that may be one number or two. It is kept as one cell.
    unclear_comma: Row | None = None


def read_sheets(file: UserFile, decimal: str | None) -> list[Sheet]:
    if file.content.startswith(b"PK\x03\x04"):
        return _workbook(file)
    text = file.text()
    return [_objects(file, text) if re.match(r"[\s\[]*\{", text) else _text(file, text, decimal)]


def _row(position: int, cells: list[Cell], text: str = "") -> Row:
    while cells and cells[-1] == "":
        cells.pop()
    return Row(position, cells, text)


def _records(text: str, separator: str) -> Iterator[tuple[int, str, list[tuple[str, str]]]]:
    """Each record's line, its text, and its cells as (what is in quotes, what is not)."""
    ends = re.escape(separator) + (r"\t\n" if separator == " " else r"\n")
    cell = rf' *"((?:[^"]++|"")*+)" *?(?![^{ends}])|([^{ends}]*)'
    between = r"[ \t]+" if separator == " " else re.escape(separator) or "(?!)"
    each, line = re.compile(rf"{between if separator else '^'}(?:{cell})"), 1
    for record in re.finditer(rf"((?:{cell})(?:{between}(?:{cell}))*+)\n", text + "\n"):
        written = record[1].strip() if separator == " " else record[1]
        if written.strip(' \t,;|"') and not _DECORATION.fullmatch(written):
            yield line, written, each.findall(f"{separator}{written}")
        line += record[0].count("\n")


def _text(file: UserFile, text: str, decimal: str | None) -> Sheet:
    declared = re.match(r'(?i)"?sep=(.)"?\n', text)
    legend, text = _legend(text)
    lines = [written.strip() for _, written, _ in islice(_records(text, ""), 200)]
    separator = declared[1] if declared else _separator(text, lines)
    unclear = not declared and separator in ("", ",") and _one_number_a_line(lines)
    if unclear:
        separator = "," if decimal == "." or (legend and len(legend.cells) > 1) else ""
    sheet = Sheet(file, [legend] if legend else [], separator)
    for line, written, parts in _records(text, separator):
        cells: list[Cell] = [(quoted.replace('""', '"') or bare).strip() for quoted, bare in parts]
        if '"' in written and any(re.fullmatch(r' *"[^"]*', bare) for _, bare in parts):
            raise file.error("a quote opens here and is never closed", line)
        if (row := _row(line, cells, written)).cells:
            sheet.rows.append(row)
    if unclear and not separator and decimal is None:
        commas = (row for row in sheet.rows if "," in row.text and is_value(row.cells[0]))
        sheet.unclear_comma = next(commas, None)
    return sheet


def _legend(text: str) -> tuple[Row | None, str]:
    """A header made of lines like "Column 1: failure number", and the text without its preface."""
    lines, names = text.split("\n", 100), list[Cell]()
    for at, line in enumerate(lines[:100]):
        if re.search(r'[,;|\t]"', line):  # from here on, a line may be inside a quoted cell
            break
        if names and re.match(r"\s*\d", line) and len(line.split()) <= len(names) + 1:
            return Row(at, names), "\n" * at + "\n".join(lines[at:])
        for nth, ordinal in enumerate(("first|1st", "second|2nd", "third|3rd", "4th"), 1):
            line = re.sub(rf"(?i)\b({ordinal}) column", f"column {nth}", line)
        parts = _LEGEND.split(line)
        for position, name in zip(parts[1::2], parts[2::2], strict=True):
            if int(position) == len(names) + 1:
                names.append(name.strip(' \t,;.:-"'))
    return None, text


def _separator(text: str, lines: list[str]) -> str:
    """The one that splits the rows evenly, into the most numbers, dates and quoted cells."""
    lower = lines[len(lines) // 2 :]
    spaced = [re.split(r"[ \t]+", line) for line in lower if not line.startswith("#")]
    numeric = spaced and all(number(word) is not None for line in spaced for word in line)
    even_words = len({len(line) for line in spaced}) == 1 and len(spaced[0]) > 1
    # Tabs only align the numbers if the names above them have fewer.
    tabs = [line.count("\t") for line in lines if re.search(r"[^\W\deE]", line)]
    aligned = even_words and max(tabs, default=0) < lower[-1].count("\t")
    if numeric and (aligned or any(" " in line for line in lower)):
        return " "
    scores = {}
    for separator in "\t;|,":
        records = list(islice(_records(text, separator), 200)) if separator in text else []
        widths = [len(cells) for _, _, cells in records[len(records) // 2 :]]
        if 2 * sum(width > 1 for width in widths) > len(widths):
            even = max(Counter(len(cells) for _, _, cells in records if len(cells) > 1).values())
            explained = sum(
                0.1 + len(quoted) + len(bare.strip()) * form(bare.strip()).startswith("<")
                for _, _, cells in records
                for quoted, bare in cells[:200]
            )
            size = sum(len(written) for _, written, _ in records)
            scores[separator] = even / len(records) * explained / size
    if scores:
        return max(scores, key=scores.__getitem__)
    return " " if even_words and "<date>" not in {form(line.strip('"')) for line in lower} else ""


def _one_number_a_line(lines: list[str]) -> bool:
    """Whether the commas could all be decimal or thousands marks in a single column."""
    start = next((n for n, line in enumerate(lines) if number(line) is not None), len(lines))
    body = lines[start:]
    if len(body) < 2 or (start and "," in lines[start - 1]):
        return False
    if not any("," in line for line in body) or all(line.count(",") > 1 for line in body):
        return False
    return any(all(number(line, mark) is not None for line in body) for mark in ",.")


def _objects(file: UserFile, text: str) -> Sheet:
    """A row for each object, as GitHub lists issues."""
    try:
        items = load_json(text.encode())
    except ValueError as error:
        raise file.error(f"this is not valid JSON: {error}") from None
    if not isinstance(items, list) or not all(isinstance(item, dict) for item in items):
        raise file.error("JSON must be one list of objects, with an object for each row")
    names = list({name: None for item in items for name in item})
    if len(names) * len(items) > _MAX_CELLS:
        raise file.error(f"it is over the limit of {_MAX_CELLS:,} cells")
    rows = [_row(n, [_cell(item.get(name)) for name in names]) for n, item in enumerate(items, 1)]
    return Sheet(file, [row for row in (Row(0, names), *rows) if row.cells])


def _workbook(file: UserFile) -> list[Sheet]:
    load = require("openpyxl", "analysis").load_workbook
    content, sheets, size = io.BytesIO(file.content), [], 0
    try:
        with zipfile.ZipFile(content) as archive, warnings.catch_warnings():
            if sum(part.file_size for part in archive.infolist()) > 8 * MAX_BYTES:
                raise file.error(f"it unpacks to over the limit of {8 * MAX_BYTES >> 20} MiB")
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            books = [load(content, read_only=True, data_only=only) for only in (True, False)]
            for pages in zip(*(book.worksheets for book in books), strict=True):
                sheets.append(sheet := Sheet(copy.copy(file), []))
                sheet.file.sheet = pages[0].title
                for page in pages:
                    page.reset_dimensions()  # some writers state a wrong size
                for position, (saved, typed) in enumerate(zip(*pages, strict=True), 1):
                    if (size := size + len(saved) + 1) > _MAX_CELLS:
                        raise file.error(f"it is over the limit of {_MAX_CELLS:,} cells")
                    cells = [_cell(each.value) for each in saved]
                    for n, (value, formula) in enumerate(zip(saved, typed, strict=True)):
                        if (value.value, value.data_type, formula.data_type) == (None, "n", "f"):
                            cells[n] = UNCOMPUTED
                    if (row := _row(position, cells)).cells:
                        sheet.rows.append(row)
            return sheets
    except DataError:
        raise
    except Exception as error:  # a damaged workbook raises zip, XML, key and value errors alike
        raise file.error(f"this is no readable xlsx workbook ({error}). Save it again") from error


def _cell(value: object) -> Cell:
    if isinstance(value, int | float | datetime) and not isinstance(value, bool):
        return value
    if isinstance(value, list):
        return ", ".join(str(_cell(item)) for item in value)
    if isinstance(value, dict):  # such as a label or an author
        return _cell(value.get("name") or value.get("login") or value.get("title") or "yes")
    return "" if value is None else str(value).strip()

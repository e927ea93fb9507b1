"""What one cell holds: a number, a date, a unit or a name."""

from __future__ import annotations

import math
import re
import unicodedata
from datetime import UTC, datetime, timedelta, timezone

Cell = str | int | float | datetime  # text files give only str; an empty cell is ""
Number = int | float


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
    fraction = r",\d+" if point == "," else r"\.\d*"
    return re.compile(rf"[-+]?(?:{whole}(?:{fraction})?|[{point}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_DECIMAL = re.compile(r"-?\d{1,99}\.\d{1,99}")
_TO_PYTHON = {
    ".": str.maketrans("", "", ", '\u2019"),
    ",": str.maketrans(",", ".", ". '\u2019"),
}
_FIGURES = re.compile(r"[\[(]*[-+.,]*\d[-+\d.,;:/eE\s\])]*")
_MISSING = re.compile(r"[-+]?(nan|inf|infinity)|n/?a|null|none|-|\?|#[a-z/0]+[!?]?", re.IGNORECASE)


def plain(text: str) -> str:
    """`text` with ordinary digits, spaces and minus signs."""
    if text.isascii():
        return text
    return unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def number(cell: Cell, decimal: str) -> Number | None:
    """The finite number in `cell` if `decimal` is the decimal mark. Integers stay integers."""
    if not isinstance(cell, str):
        return None if isinstance(cell, datetime) or not math.isfinite(cell) else cell
    if cell.isdecimal() and len(cell) < 300:
        return int(cell)
    if decimal == "." and _PLAIN_DECIMAL.fullmatch(cell):
        return float(cell)
    text = plain(cell)
    if len(text) >= 300 or not _NUMBER[decimal].fullmatch(text):
        return None
    text = text.translate(_TO_PYTHON[decimal])
    if text.lstrip("+-").isdecimal():
        return int(text)
    return value if math.isfinite(value := float(text)) else None


def is_value(cell: Cell) -> bool:
    """Whether `cell` is data, or stands for missing data, rather than a label."""
    if not isinstance(cell, str):
        return True
    text = plain(cell)
    return bool(_FIGURES.fullmatch(text) or _MISSING.fullmatch(text) or is_date(text))


_MONTHS = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,9})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    r"(?P<b>\d{1,2}|[a-z]{3,9})(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{1,4})"
    r"(?:(?:t|,? +)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<zone>z|utc|gmt|[-+]\d\d(?::?\d\d)?)?)?"
)


def is_date(cell: Cell) -> bool:
    return date(cell, day_first=True) is not None or date(cell, day_first=False) is not None


def date(cell: Cell, *, day_first: bool) -> datetime | None:
    """The moment in `cell`. `day_first` matters only for forms like 01/02/2024."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, datetime) else None
    match = _DATE.fullmatch(plain(cell).lower())
    if not match:
        return None
    a, b, c = match["a"], match["b"], match["c"]
    if a.isdecimal() and len(a) == 4:
        year, month, day = a, b, c
    elif len(c) not in (2, 4) or (match["mark"] == " " and (a + b).isdecimal()):
        return None
    elif b.isalpha() or (a.isdecimal() and (day_first or match["mark"] == ".")):
        year, month, day = c, b, a
    else:
        year, month, day = c, a, b
    century = 0 if len(year) == 4 else 2000 if int(year) < 69 else 1900
    hour = int(match["hour"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    try:
        return datetime(
            century + int(year),
            _month(month),
            int(day),
            hour,
            int(match["minute"] or 0),
            tzinfo=_zone(match["zone"]),
        ) + timedelta(seconds=float((match["second"] or "0").replace(",", ".")))
    except (ValueError, OverflowError):
        return None


def _month(text: str) -> int:
    if text.isdecimal():
        return int(text)
    return next((n for n, name in enumerate(_MONTHS, 1) if name.startswith(text)), 0)


def _zone(text: str | None) -> timezone | None:
    if not text:
        return None
    if text.isalpha():
        return UTC
    digits = text[1:].replace(":", "")
    offset = timedelta(hours=int(digits[:2]), minutes=int(digits[2:] or 0))
    return timezone(-offset if text[0] == "-" else offset)


_UNIT_SPELLINGS = {
    "nanoseconds": "ns",
    "microseconds": "us \u03bcs",
    "milliseconds": "ms msec",
    "seconds": "s sec secs",
    "minutes": "min mins",
    "hours": "h hr hrs",
    "days": "d",
    "weeks": "wk wks",
    "months": "",
    "years": "yr yrs",
}
UNITS = {
    spelling: unit
    for unit, short in _UNIT_SPELLINGS.items()
    for spelling in (unit, unit[:-1], *short.split())
}
SECONDS_IN = dict(
    zip(_UNIT_SPELLINGS, (1e-9, 1e-6, 1e-3, 1, 60, 3600, 86_400, 604_800), strict=False)
)


def words(label: Cell) -> list[str]:
    return re.findall(r"[^\W_]+", plain(str(label)).casefold())


def unit_in(label: Cell) -> str | None:
    """The unit of time that ends a label such as "gap (h)" or "cpu_seconds"."""
    found = words(label)
    return UNITS.get(found[-1]) if found else None


def key(label: Cell) -> str:
    """A column's name without case, punctuation or unit: "Failure_Time (h)" is "failuretime"."""
    found = words(re.sub(r"[(\[].*?[)\]]", " ", str(label))) or words(label)
    if len(found) > 1 and found[-1] in UNITS:
        found = found[: -2 if len(found) > 2 and found[-2] in ("in", "per") else -1]
    return "".join(found)

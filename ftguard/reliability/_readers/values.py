"""What one cell holds: a number, a date, a month or week, a unit or a name."""

from __future__ import annotations

import math
import re
import unicodedata
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone

Cell = str | int | float | datetime  # text files give only str; an empty cell is ""
Number = int | float
UNCOMPUTED = "=formula"  # a workbook's formula that was saved without its value


def _number_pattern(point: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} '\u2019]\d{{3}})+)"
    fraction = r",\d+" if point == "," else r"\.\d*"
    return re.compile(rf"[-+]?(?:{whole}(?:{fraction})?|[{point}]\d+)(?:[eE][-+]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}
_PLAIN_DECIMAL = re.compile(r"-?\d{1,99}\.\d{1,99}")
_TO_PYTHON = {".": str.maketrans("", "", ", '\u2019"), ",": str.maketrans(",", ".", ". '\u2019")}
_FIGURES = re.compile(r"[\[(]*[-+.,]*\d[-+\d.,;:/eE\s\])]*")
MISSING = re.compile(r"(?i)[-+]?(nan|inf|infinity)|n/?a|null|none|-|\?|#(n/a|[a-z/0]+[!?])")
ABOUT_A_NUMBER = re.compile(r"(?i)(approx\.?|about|around|circa|ca\.?|[~<>=])? ?[-+]?\.?\d")
_MONTHS = (  # in English, German, French, Spanish, Italian, Portuguese and Dutch, without accents
    "january januar janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
_MONTH = {
    name[:length]: month
    for month, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in (3, 4, 10)
    if name[:length] != "jui"  # juin or juillet
}
_DATE = re.compile(
    r"(?:\d.{4,18} (?:-|\u2013|to) |week [a-z]+ |w/[ce] )?"
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
    r"(?P<a>\d{1,4}|[a-z]{3,10})(?:st|nd|rd|th)?(?P<mark>[-/. ]) ?"
    r"(?P<b>\d{1,2}|[a-z]{3,10})(?:st|nd|rd|th)?[-/., ] ?(?P<c>\d{1,4})"
    r"(?:(?:t|,? +(?:at )?)(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?P<utc>z|utc|gmt)?"
    r"(?:(?P<sign>[-+])(?P<east>\d\d?):?(?P<east_minutes>\d\d)?(?: [a-z]{3,4})?)?)?"
)
_SHORT_UNITS = {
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
UNITS = {s: unit for unit, short in _SHORT_UNITS.items() for s in (unit, unit[:-1], *short.split())}
SECONDS_IN = dict(zip(_SHORT_UNITS, (1e-9, 1e-6, 1e-3, 1, 60, 3600, 86_400, 604_800), strict=False))


def plain(cell: Cell) -> str:
    """The cell as text, with ordinary digits, spaces and minus signs."""
    text = str(cell)
    return text if text.isascii() else unicodedata.normalize("NFKC", text).replace("\u2212", "-")


def _unaccented(cell: Cell) -> str:
    text = plain(cell).lower()
    if text.isascii():
        return text
    return "".join(c for c in unicodedata.normalize("NFD", text) if not unicodedata.combining(c))


def shown(cell: Cell) -> str:
    text = str(cell)
    return repr(text if len(text) <= 40 else f"{text[:40]}...") if text else "the empty cell"


def number(cell: Cell, decimal: str | None = None) -> Number | None:
    """The finite number in `cell`, with this decimal mark or either. Integers stay integers."""
    if not isinstance(cell, str):
        return None if isinstance(cell, datetime) or not math.isfinite(cell) else cell
    if len(cell) >= 300:
        return None
    if cell.isdecimal():
        return int(cell)
    if decimal != "," and _PLAIN_DECIMAL.fullmatch(cell):
        return float(cell)
    mark = next((mark for mark in decimal or ".," if _NUMBER[mark].fullmatch(plain(cell))), None)
    if mark is None:
        return None
    text = plain(cell).translate(_TO_PYTHON[mark])
    if text.lstrip("+-").isdecimal():
        return int(text)
    return value if math.isfinite(value := float(text)) else None


def date(cell: Cell, *, day_first: bool) -> datetime | None:
    """The moment in `cell`. `day_first` matters only for forms like 01/02/2024."""
    if not isinstance(cell, str):
        return cell if isinstance(cell, datetime) else None
    if not (match := _DATE.fullmatch(_unaccented(cell))):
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
    hour, minute = int(match["hour"] or 0), int(match["minute"] or 0)
    if match["half"]:
        hour = hour % 12 + 12 * (match["half"] == "pm")
    east = timedelta(hours=int(match["east"] or 0), minutes=int(match["east_minutes"] or 0))
    with suppress(ValueError, OverflowError):
        zone = timezone(-east if match["sign"] == "-" else east) if match["sign"] else None
        start = datetime(century + int(year), _MONTH.get(month) or int(month), int(day), hour)
        start += timedelta(0, 60 * minute + float((match["second"] or "0").replace(",", ".")))
        return start.replace(tzinfo=zone or (UTC if match["utc"] else None))
    return None


def period(cell: Cell, unit: str | None = None) -> tuple[str, int] | None:
    """The unit and serial number of "Jan 2024", "2024-W05" or "Q1 2024". "Jan" is of year 0."""
    text = _unaccented(cell).replace(" de ", " ")
    if unit in ("weeks", "months"):
        text = re.sub(r"^(\d{4})(\d\d)$", r"\1-\2", text)
    parts = re.findall(r"[^\W\d]+|\d{1,4}", text[:30])
    year = next((int(part) for part in parts if re.fullmatch(r"(19|20)\d\d", part)), 0)
    with suppress(ValueError):
        match [part for part in parts if part != str(year)]:
            case [name] if name in _MONTH:
                return "months", 12 * year + _MONTH[name]
            case [name, short] if name in _MONTH and len(short) == 2 and not year:
                return "months", 12 * (2000 + int(short)) + _MONTH[name]
            case ["q", n] if year:
                return "quarters", 4 * year + int(n)
            case ["w" | "wk" | "week" | "cw" | "kw", n] | [n] if unit == "weeks" or "w" in text:
                return "weeks", datetime.fromisocalendar(year, int(n), 1).toordinal() // 7
            case [n] if re.search("[-/]", text):
                return "months", 12 * year + datetime(year, int(n), 1).month
    return None


def form(cell: Cell) -> str:
    """ "<number>", "<date>", "<period>", or else its letters: "Sprint 3" is "sprint"."""
    if number(cell) is not None or cell == UNCOMPUTED:
        return "<number>"
    if date(cell, day_first=True) or date(cell, day_first=False):
        return "<date>"
    return "<period>" if period(cell) else re.sub(r"[\d\W]+", "", str(cell)[:80]).casefold()


def is_value(cell: Cell) -> bool:
    """Whether `cell` is data, or stands for missing data, rather than a label."""
    figures = _FIGURES.fullmatch(text := plain(cell)) or MISSING.fullmatch(text)
    return bool(figures) or form(cell) in ("<number>", "<date>")


def words(label: Cell) -> list[str]:
    return re.findall(r"[^\W_]+", plain(label)[:200].casefold())


def unit_in(label: str, *, sure: bool = False) -> str | None:
    """The unit that ends "gap (h)" or "cpu_seconds". To be `sure`, "impl_d" has none."""
    last = ["", *re.findall(r"[^\W_]+", plain(label))][-1]
    doubtful = r"[A-Z]|US|(?i:[a-z]|min|second|minute|hour|day|week|month|year)"
    if sure and re.fullmatch("[A-Z]" if label.endswith((")", "]")) else doubtful, last):
        return None
    return UNITS.get(last.casefold())


def key(label: Cell) -> str:
    """A name without case, punctuation or unit: "Failure_Time (h)" is "failuretime"."""
    found = words(re.sub(r"[(\[].*?[)\]]", " ", str(label)[:200])) or words(label)
    if len(found) > 1 and found[-1] in UNITS:
        found = found[: -2 if len(found) > 2 and found[-2] in ("in", "per", "by") else -1]
    return "".join(found)

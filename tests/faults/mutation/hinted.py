"""Hints as published packages write them."""

from __future__ import annotations

import sys
from dataclasses import dataclass
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import datetime as dt

    from _typeshed import StrPath

    if sys.maxsize > 0:
        from fractions import Fraction as Exact
    else:
        from decimal import Decimal as Exact

    Dates = list[dt.date]


def weigh(days: Dates, weight: Exact) -> Exact:
    return len(days) * weight


def suffix(path: StrPath) -> str:
    return str(path)[-3:]


def padded(width: int, path: StrPath = "a") -> bool:
    return width > len(path)


@dataclass
class Span:
    start: int
    end: int

    def __post_init__(self):
        if self.end < self.start:
            raise ValueError("it ends before it starts")


def length(scale: int, span: Span) -> int:
    return scale * (span.end - span.start)


@dataclass
class Booking:
    day: dt.date


def year_of(booking: Booking) -> int:
    return booking.day.year


@dataclass
class Upload:
    path: StrPath


def name_of(upload: Upload) -> str:
    return str(upload.path)

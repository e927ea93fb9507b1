"""Columns of dates, and of named months, weeks and quarters, as time since testing began."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from itertools import accumulate, compress, pairwise

from ftguard.reliability._errors import option
from ftguard.reliability._failures import FailureCounts, FailureTimes
from ftguard.reliability._readers import values
from ftguard.reliability._readers.roles import holds_dates, rising
from ftguard.reliability._readers.table import Column

Moment = float | str | date
_DAY = timedelta(days=1)
_YEARS = range(1940, 2150)


def newest_first(column: Column, day_first: bool | None) -> bool | None:
    """Whether the column runs backwards in time. None if it tells no time."""
    if column.holds == "number":
        return _falls(column.numbers) if holds_dates(column) else None
    verdicts = []
    for order in (True, False) if day_first is None else (day_first,):
        for year in ("", " 2000"):  # "5 Jan" has none
            found = [values.date(f"{c}{year}", day_first=order) for c in column.cells[:200]]
            if all(found):
                verdicts.append(_falls([m.toordinal() + m.hour / 24 for m in found if m]))
    periods = [values.period(cell, column.unit) for cell in column.cells[:200]]
    verdicts += [_falls([each[1] for each in periods if each])] * all(periods)
    return all(verdicts) if verdicts else None


def _falls(times: Sequence[float]) -> bool:
    """Mostly, since a new year may begin among dates that have no year."""
    return sum(a > b for a, b in pairwise(times)) > 2 * sum(a < b for a, b in pairwise(times))


def period_ends(column: Column) -> tuple[list[float], str] | None:
    """The ends of the months, weeks or quarters that the column names, and that unit."""
    found = [values.period(cell, column.unit) for cell in column.cells]
    if 2 * found.count(None) >= len(found):
        return None
    unit = next(each[0] for each in found if each)
    column.refuse(lambda each: not each or each[0] != unit, found, f"is not one of the {unit}")
    serials = [each[1] for each in found if each]
    moves = [(b - a + 5) % 12 - 5 if b <= 12 else b - a for a, b in pairwise(serials)]
    column.refuse(lambda move: move <= 0, [1, *moves], "is out of order. Sort or merge the rows")
    length = min(moves, default=1)
    is_day = unit == "months" and length > 6  # as in "Jan 5", "Jan 12"
    return None if is_day else (list(accumulate(moves, initial=length)), unit)


def _from_number(value: float) -> datetime | None:
    """A date that a spreadsheet or a program left as a number."""
    if 20_000 <= value <= 80_000:
        return datetime(1899, 12, 30) + timedelta(seconds=round(value * 86_400, 3))
    if 1e8 <= value <= 1e10 or 1e11 <= value <= 1e13:
        since = timedelta(seconds=value if value <= 1e10 else value / 1000)
        return datetime(1970, 1, 1, tzinfo=UTC) + since
    return values.date(re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", str(value)), day_first=False)


class Calendar:
    """The moments in a column, on a scale of days since `start`."""

    def __init__(self, column: Column, start: Moment | None, day_first: bool | None) -> None:
        if column.holds == "number":
            found = [_from_number(value) for value in column.numbers]
            advice = f"If it is the time since testing began, give {option('kind', 'times')}"
            column.refuse(lambda moment: moment is None, found, f"is not a date. {advice}")
            moments = [moment for moment in found if moment]
        else:
            moments = column.dates(day_first)
        if any(moment.tzinfo for moment in moments):
            column.refuse(lambda m: not m.tzinfo, moments, "lacks the time zone that others have")
        column.refuse(lambda moment: moment.year not in _YEARS, moments, "has an unlikely year")
        self._column, self._moments, self._given_start = column, moments, start is not None
        first = min(moments)
        self._zone, self._whole_days = first.tzinfo, all(m.time() == time() for m in moments)
        # The same instants give the same times, whichever zone they are written in.
        day = first.astimezone(UTC) if self._zone and not self._whole_days else first
        midnight = datetime.combine(day.date(), time(), day.tzinfo)
        self.start = midnight if start is None else self._option("start", start)
        column.refuse(self.start.__gt__, moments, f"is before the start, {self.start}")

    def _option(self, name: str, value: Moment) -> datetime:
        moment = values.date(str(value), day_first=True)
        if not moment or moment != values.date(str(value), day_first=False):
            raise ValueError(f"{name} takes a date, such as 2024-01-31; got {value!r}")
        if moment.year not in _YEARS:
            raise ValueError(f"{name} is {moment.date()}, which has an unlikely year")
        if moment.tzinfo and not self._zone:
            raise ValueError(f"{name} has a time zone and the file has none; leave it out")
        return moment if moment.tzinfo else moment.replace(tzinfo=self._zone)

    def days_to(self, end: Moment | None) -> float | None:
        """Days from the start. A day named without a time is observed to its close."""
        if end is None or isinstance(end, int | float):
            return end
        close = self._option("end", end) + _DAY * (":" not in str(end))
        late = (moment + self._whole_days * _DAY > close for moment in self._moments)
        self._column.refuse(bool, late, f"is after the end, {end}")
        return (close - self.start) / _DAY

    def failures(self, failed: Sequence[bool]) -> FailureTimes | FailureCounts:
        """A failure for each row, in any order: times if the clock is given, else daily counts."""
        days = [(moment - self.start) / _DAY for moment in self._moments]
        if not self._whole_days:
            return FailureTimes(sorted(compress(days, failed)), end=max(days), unit="days")
        daily, ends = Counter(map(int, compress(days, failed))), range(1, int(max(days)) + 2)
        return FailureCounts(ends, [daily[end - 1] for end in ends], unit="days")

    def is_regular(self) -> bool:
        """Whether the rows look like a report for each day, week or month."""
        gaps = [b - a for a, b in pairwise(sorted(self._moments))]
        if len(gaps) < 3 or min(gaps) < _DAY:
            return False
        alike = Counter(30 * _DAY if 28 <= gap.days <= 31 else gap for gap in gaps)
        return 3 * max(alike.values()) >= 2 * len(gaps)

    def marks_starts(self) -> bool:
        monthly = self._column.unit == "months" and all(m.day == 1 for m in self._moments)
        return monthly or bool(re.search("start|begin|commenc|from|weekof|^wc$", self._column.key))

    def ends(self) -> list[float]:
        """The ends of the periods that end, or start, at each row's date."""
        ends = [(moment - self.start) / _DAY for moment in self._moments]
        advice = f"Sort or merge the rows; if each is one failure, give {option('kind', 'dates')}"
        rising(self._column, ends, f"does not move on from the row above. {advice}", strict=True)
        if self.marks_starts() and len(ends) > 1:  # the last period is as long as the one before
            return [*ends[1:], 2 * ends[-1] - ends[-2]]
        earlier = 0.0
        if not self._given_start and len(ends) > 1:  # the first period is as long as the second
            earlier = ends[1] - 2 * ends[0] - self._whole_days
            self.start -= earlier * _DAY
        return [end + self._whole_days + earlier for end in ends]

"""Failure data from a column of dates, such as an issue tracker exports."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from datetime import UTC, date, datetime, time, timedelta
from itertools import pairwise

from ftguard.reliability._errors import option
from ftguard.reliability._failures import FailureCounts, FailureTimes
from ftguard.reliability._files import cells
from ftguard.reliability._files.table import Column, Table

Moment = float | str | date
FIRST_SERIAL_DATE = 20_000  # 1954, in a spreadsheet's days since 1899
_DAY = timedelta(days=1)
_YEARS = range(1940, 2150)


class Calendar:
    """The moments in a column, on a scale of days since `start`."""

    def __init__(
        self,
        table: Table,
        column: Column,
        start: Moment | None,
        day_first: bool | None,
    ) -> None:
        self._table, self._column, self._day_first = table, column, day_first
        moments = self._from_numbers() if table.mostly_numbers(column) else self._from_dates()
        zones = [moment.tzinfo for moment in moments]
        if None in zones and any(zones):
            raise table.error(
                f"{column} gives a time zone for some dates and not for this one. Add it",
                zones.index(None),
            )
        self._moments, first = moments, min(moments)
        self._zone = first.tzinfo
        self._whole_days = all(moment.time() == time() for moment in moments)
        for position, moment in enumerate(moments):
            if moment.year not in _YEARS:
                raise table.error(f"{moment.date()} in {column} has an unlikely year", position)
        self._given_start = start is not None
        # The same instants give the same times, whichever zone they are written in.
        day = first.astimezone(UTC) if self._zone and not self._whole_days else first
        midnight = datetime.combine(day.date(), time(), day.tzinfo)
        self._start = midnight if start is None else self._option("start", start)
        if self._start > first:
            raise table.error(f"{first} is before the start, {self._start}", moments.index(first))

    def _from_dates(self) -> list[datetime]:
        moments, self._day_first = self._table.dates(self._column, self._day_first)
        return moments

    def _from_numbers(self) -> list[datetime]:
        """Dates that a spreadsheet or a program left as numbers."""
        values = self._table.numbers(self._column)
        moments = []
        for position, value in enumerate(values):
            digits = f"{value:.0f}"
            moment = None
            if FIRST_SERIAL_DATE <= value <= 80_000:
                moment = datetime(1899, 12, 30) + timedelta(seconds=round(value * 86_400, 3))
            elif len(digits) == 8:
                moment = cells.date(f"{digits[:4]}-{digits[4:6]}-{digits[6:]}", day_first=False)
            elif 1e8 <= value <= 1e10 or 1e11 <= value <= 1e13:
                since = timedelta(seconds=value if value <= 1e10 else value / 1000)
                moment = datetime(1970, 1, 1, tzinfo=UTC) + since
            if moment is None:
                raise self._table.error(
                    f"{value} in {self._column} is not a date. If the column holds times since "
                    f"testing began, give {option('kind', 'times')}",
                    position,
                )
            moments.append(moment)
        return moments

    def _option(self, name: str, value: Moment) -> datetime:
        moment = cells.date(
            value.isoformat() if isinstance(value, date) else str(value), day_first=True
        )
        if moment is None or moment != cells.date(str(value), day_first=False):
            raise ValueError(
                f"{name} takes a date, as in {option(name, '2024-01-31')}; got {value!r}"
            )
        if moment.year not in _YEARS:
            raise ValueError(f"{name} is {moment.date()}, which has an unlikely year")
        if moment.tzinfo and not self._zone:
            raise ValueError(f"{name} has a time zone and the file has none; leave it out")
        return moment if moment.tzinfo else moment.replace(tzinfo=self._zone)

    def days_to(self, end: Moment | None) -> float | None:
        """Days from the start. A day named without a time is observed to its close."""
        if end is None or isinstance(end, int | float):
            return end
        moment = self._option("end", end)
        closes = moment.time() == time() and not isinstance(end, datetime) and ":" not in str(end)
        if moment + closes * _DAY < (last := max(self._moments)) + self._whole_days * _DAY:
            raise self._table.error(f"{last} is after the end, {end}", self._moments.index(last))
        return (moment - self._start) / _DAY + closes

    def failures(self) -> FailureTimes | FailureCounts:
        """A failure for each row, in any order: times if the clock is given, else daily counts."""
        days = sorted((moment - self._start) / _DAY for moment in self._moments)
        if not self._whole_days:
            return FailureTimes(days, unit="days")
        daily = Counter(int(day) + 1 for day in days)
        ends = range(1, max(daily) + 1)
        return FailureCounts(ends, [daily[day] for day in ends], unit="days")

    def is_regular(self) -> bool:
        """Whether the rows look like a report for each day, week or month."""
        gaps = [(b - a).days for a, b in pairwise(sorted(self._moments))]
        if not self._whole_days or len(gaps) < 3 or 0 in gaps:
            return False
        alike = Counter(30 if 28 <= gap <= 31 else gap for gap in gaps)
        return 3 * max(alike.values()) >= 2 * len(gaps)

    def periods(self, counts: Sequence[int]) -> FailureCounts:
        """Each row counts the failures since the row before, up to its own date."""
        ends = [(moment - self._start) / _DAY + self._whole_days for moment in self._moments]
        newest_first = all(a > b for a, b in pairwise(ends))
        if newest_first:
            ends, counts = ends[::-1], counts[::-1]
        for position, (before, end) in enumerate(pairwise(ends), 1):
            if end <= before:
                raise self._table.error(
                    f"time does not move on: {self._moments[position]} follows "
                    f"{self._moments[position - 1]} in {self._column}. Sort or merge the rows",
                    position,
                )
        if not self._given_start and len(ends) > 1:  # the first period is as long as the second
            earlier = ends[1] - 2 * ends[0]
            self._start -= earlier * _DAY
            ends = [end + earlier for end in ends]
        return FailureCounts(ends, counts, unit="days")

"""Works out which layout a table of failures has, and reads it."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import accumulate

from ftguard.reliability._checks import finite
from ftguard.reliability._errors import option
from ftguard.reliability._failure_columns import (
    EVENT_NAMES,
    agree,
    amounts,
    calendar_periods,
    falls,
    find_roles,
    holds_counts,
    names_periods,
    rising,
    row_numbers,
    steps,
    whole_counts,
)
from ftguard.reliability._failure_dates import FIRST_SERIAL_DATE, Calendar, Moment
from ftguard.reliability._failures import FailureCounts, Failures, FailureTimes, RemovalHistory
from ftguard.reliability._files.cells import Number
from ftguard.reliability._files.table import Column, Table

KINDS = ("gaps", "times", "counts", "cumulative-counts", "dates")
_COUNTED = ("counts", "cumulative-counts")


class Layout:
    def __init__(
        self, table: Table, kind: str | None, column: str | int | None, unit: str | None
    ) -> None:
        self.table, self.told, self.given_unit = table, kind, unit
        self.calendar: Calendar | None = None
        self.origin: float | None = None  # where the clock stood at the start, if not at 0
        self.chosen = None if column is None else table.column(column)
        self.roles = find_roles(table, self.chosen)
        if not self.roles:
            table.refuse_unclear_commas()
        for role in ("clock", "times", "counts"):
            if role in self.roles and table.mostly_dates(self.roles[role]):
                self.roles.setdefault("dates", self.roles.pop(role))
        self._weigh_loose_names()
        self.column = self.chosen or self._main_column()
        self.role = next((r for r, found in self.roles.items() if found == self.column), None)
        self._prefer_lengths()

    def _prefer_lengths(self) -> None:
        """Beside the intervals' lengths, a "week" of 1, 2, 3... only numbers the rows."""
        table, clock, lengths = self.table, self.roles.get("clock"), self.roles.get("lengths")
        if not clock or not lengths or self.column in (clock, lengths):
            return
        numbers = calendar_periods(table, clock) or row_numbers(table, clock)
        if set(steps(numbers)[1:]) == {1} and table.mostly_numbers(lengths):
            del self.roles["clock"]

    def _weigh_loose_names(self) -> None:
        """A tracker's "fault" is a description, and a weekly report's "found" is a count."""
        table, roles = self.table, self.roles
        counts, dates = roles.get("counts"), roles.get("dates")
        if counts and counts.key != "fc" and len(roles) > 1 and not table.mostly_numbers(counts):
            del roles["counts"]
        numeric = dates and dates.key in EVENT_NAMES and table.mostly_numbers(dates)
        if dates and numeric and max(table.numbers(dates)) < FIRST_SERIAL_DATE:
            roles.setdefault("counts", roles.pop("dates"))

    def _main_column(self) -> Column:
        table, roles, told = self.table, self.roles, self.told
        timed = ("times", "gaps", "clock", "lengths")
        if told is None:
            order: Sequence[str] = (*timed[:2], *_COUNTED, "dates", *timed[2:])
            if "counts" in roles and "clock" not in roles and "times" in roles:
                order = (*_COUNTED, *order) if self._counts_beside_times() else order
        else:
            order = _COUNTED if told in _COUNTED else () if told == "dates" else (*timed, "dates")
            order = (told, *order)
        for role in order:
            if role in roles:
                return roles[role]
        dated = [column for column in table.columns if table.mostly_dates(column)]
        numeric = [column for column in table.columns if table.mostly_numbers(column)]
        if len(numeric) > 1:
            numbering = list(range(1, len(table.rows) + 1))
            numeric = [
                column
                for column in numeric
                if table.cells(column) not in (numbering, [*map(str, numbering)])
                and (column.name or not table.header)
                and column not in (roles.get("number"), roles.get("clock"))
            ]
        candidates = (dated if told in (None, "dates") else []) or numeric or table.columns
        if len(candidates) > 1:
            raise table.source.error(
                f"no column has a name that says what it holds; {table.describe_columns()}. Name "
                "one IF (gaps), FT (cumulative times), FC (counts) or date, or choose it, as in "
                f"{option('column', candidates[-1].name or candidates[-1].index + 1)}",
                table.header.number if table.header else None,
            )
        return candidates[0]

    def _counts_beside_times(self) -> bool:
        """Whether "failures", beside a column like "elapsed", does more than number the rows."""
        counts = self.roles["counts"]
        return self.table.mostly_numbers(counts) and set(steps(self.table.numbers(counts))) != {1}

    def _unit(self, *columns: Column | None) -> str | None:
        return self.given_unit or next((c.unit for c in columns if c and c.unit), None)

    def read(self, start: Moment | None, day_first: bool | None) -> Failures:
        table, roles = self.table, self.roles
        if not self.chosen and {"removed", "run_times"} <= roles.keys():
            return self._removal_history(start)
        if not self.chosen and {"indicator", "clock"} <= roles.keys():
            return self._with_indicator()
        kind = self.told or self._kind()
        if kind in ("gaps", "times"):
            return self._times(kind)
        if kind == "dates":
            self.calendar = Calendar(table, self.column, start, day_first)
            if not self.told and self.calendar.is_regular():
                self._refuse_unread_counts()
            return self.calendar.failures()
        counts = self._counts(kind)
        if "dates" in roles and self._clock() is None and "lengths" not in roles:
            self.calendar = Calendar(table, roles["dates"], start, day_first)
            return self.calendar.periods(counts)
        ends = self._ends(start)
        if ends[0] == 0 and len(ends) > 1 and not counts[0]:  # a row that marks the origin
            ends, counts = ends[1:], counts[1:]
        return FailureCounts(ends, counts, unit=self._unit(self._clock(), roles.get("lengths")))

    def _refuse_unread_counts(self) -> None:
        table = self.table
        for other in table.columns:
            if other in (self.column, self.roles.get("number")) or not holds_counts(table, other):
                continue
            if set(steps(table.numbers(other))[1:]) not in ({1}, {-1}):
                raise table.error(
                    f"the dates are evenly spaced, so {other} may count the failures up to each. "
                    f"If so, give {option('column', other.name or other.index + 1)} and "
                    f"{option('kind', 'counts')}; if each row is one failure, "
                    f"{option('kind', 'dates')}",
                    0,
                )

    def _kind(self) -> str:
        table, column = self.table, self.column
        if table.mostly_dates(column):
            return "dates"
        if self.role == "counts" and column.key not in ("fc", "newfailures"):
            values = table.numbers(column)
            rises = len(values) > 3 and not falls(values) and values[-1] > values[0]
            if rises and "cumulative-counts" not in self.roles:
                raise table.error(
                    f"{column} never falls, so it may hold each interval's failures or a running "
                    f"total. Give {option('kind', 'counts')} or "
                    f"{option('kind', 'cumulative-counts')}",
                    0,
                )
        if self.role in KINDS:
            return str(self.role)
        periods = [
            other
            for other in table.columns
            if other != column and (names_periods(other) or other == self.roles.get("dates"))
        ]
        if periods and self.role is None and holds_counts(table, column):
            raise table.error(
                f"beside {periods[0]}, {column} may count failures. Give "
                f"{option('kind', 'counts')}, or else {option('kind', 'gaps')}",
                0,
            )
        values = amounts(table, column, tail=True)
        drops, nearly = falls(values), max(1, len(values) // 10)
        if values[-1] < 0 or (nearly < len(drops) < len(values) - 1):
            return "gaps"
        cause = "never falls" if not drops else "is in order but for a few rows, such as this"
        if drops and len(drops) == len(values) - 1:
            cause = "falls throughout"
        counted = f"; if another column counts failures, {option('kind', 'counts')}"
        raise table.error(
            f"{column} {cause}, so it may hold gaps between failures or cumulative times. "
            f"Give {option('kind', 'gaps')} or {option('kind', 'times')}"
            f"{counted if len(table.columns) > 1 else ''}",
            drops[0] if drops else 0,
        )

    def _times(self, kind: str) -> FailureTimes:
        table, column, roles = self.table, self.column, self.roles
        unit = self._unit(column)
        if kind == "times":
            times = amounts(table, column)
            fix = f"Correct or sort the rows; if they are gaps, give {option('kind', 'gaps')}"
            rising(table, column, times, "time runs backwards", fix)
            if not self.chosen and self.role == "times" and "gaps" in roles:
                if roles["gaps"].unit in (None, column.unit):
                    agree(table, roles["gaps"], column, rounded=True)
                unit = self._unit(column, roles["gaps"])
            return FailureTimes([float(time) for time in times], unit=unit)
        if "number" in roles and table.mostly_numbers(number := roles["number"]):
            rising(
                table, number, table.numbers(number), "the failures are out of order", "Sort them"
            )
        gaps = amounts(table, column, tail=True)
        times = list(accumulate(abs(float(gap)) for gap in gaps))
        if gaps[-1] < 0 and len(gaps) == 1:
            raise table.error("there is a failure-free tail, but no failure", 0)
        return FailureTimes(times[:-1] if gaps[-1] < 0 else times, end=times[-1], unit=unit)

    def _counts(self, kind: str) -> list[int]:
        table, column = self.table, self.column
        counts = whole_counts(table, column)
        if kind == "cumulative-counts":
            fix = f"Correct it; if these are each interval's own, give {option('kind', 'counts')}"
            rising(table, column, counts, "a running total cannot fall", fix)
            return [int(step) for step in steps(counts)]
        if not self.chosen and self.role == "counts" and "cumulative-counts" in self.roles:
            agree(table, column, self.roles["cumulative-counts"], rounded=False)
        return counts

    def _clock(self) -> Column | None:
        """The column with the end of each interval."""
        named = (self.roles.get(role) for role in ("clock", "times"))
        return next((column for column in named if column and column != self.column), None)

    def _from_start(self, clock: Column, start: Moment | None) -> list[Number]:
        """The ends of the intervals, on a clock that may not have stood at 0 when testing began."""
        table = self.table
        ends = amounts(table, clock)
        if start is not None:
            self.origin = origin = _as_time(start)
            if origin > ends[0]:
                raise table.error(f"{ends[0]} in {clock} is before the start, {origin:g}", 0)
            return [end - origin for end in ends]
        first, *later = steps(ends)
        if len(later) < 3 or min(later) <= 0:
            return ends
        even = math.isclose(min(later), max(later)) and first > 1.5 * later[0]
        if even or (names_periods(clock) and first > 2 * max(later)):
            began = round(first - min(later), 9)
            raise table.error(
                f"{clock} begins at {first}, far from 0. If testing began one interval earlier, "
                f"give {option('start', began)}; if the first row covers all the time from 0, "
                f"{option('start', 0)}",
                0,
            )
        return ends

    def _ends(self, start: Moment | None) -> list[Number]:
        table, clock = self.table, self._clock()
        if clock:
            ends = calendar_periods(table, clock) or self._from_start(clock, start)
        elif clock := self.roles.get("lengths"):
            ends = list(accumulate(amounts(table, clock)))
        else:
            others = [c for c in table.columns if c != self.column and c not in self.roles.values()]
            for other in others:
                labels = other.index == 0 or names_periods(other)
                if labels and set(steps(row_numbers(table, other))[1:]) == {-1}:
                    raise table.error(f"{other} counts down. Put the earliest row first", 1)
            for other in filter(table.mostly_numbers, others):
                gaps = steps(table.numbers(other))[1:]
                if gaps and min(gaps) > 0 and len(set(gaps)) > 1:
                    raise table.source.error(
                        f"{other} may hold the ends of unequal intervals. If so, name it T; "
                        "if not, add a column T that does"
                    )
            return list(range(1, len(table.rows) + 1))
        for position, step in enumerate(steps(ends)):
            if step <= 0 and position:
                raise table.error(
                    f"time {'runs backwards' if step else 'stands still'}: an interval ends at "
                    f"{ends[position]} in {clock}, after one that ends at {ends[position - 1]}. "
                    "Correct or sort the rows; if these are the intervals' lengths, name the "
                    "column 'length'",
                    position,
                )
        if ends[0] == 0 and whole_counts(table, self.column)[0]:
            raise table.error(
                f"{clock} holds the end of each interval, and failures cannot come before 0. "
                "If it holds the starts, shift it by one row; if it numbers the intervals from 0, "
                f"give {option('start', -1)}",
                0,
            )
        return ends

    def _with_indicator(self) -> FailureTimes | FailureCounts:
        """Each row is a stretch of time, the failures within it, and whether one ended it."""
        table, clock, indicator = self.table, self.roles["clock"], self.roles["indicator"]
        values, ended = amounts(table, clock), whole_counts(table, indicator)
        for position, mark in enumerate(ended):
            if mark > 1:
                raise table.error(f"{mark} in {indicator} must be 0 or 1", position)
        ends = values if self.told == "times" else list(accumulate(values))
        rising(table, clock, ends, "time runs backwards", "Correct or sort the rows")
        within = whole_counts(table, self.roles["counts"]) if "counts" in self.roles else []
        if not any(within):
            times = [time for time, mark in zip(ends, ended, strict=True) if mark]
            if not times:
                raise table.source.error("no row has a failure")
            return FailureTimes(times, end=ends[-1], unit=self._unit(clock))
        counts: dict[Number, int] = {}
        for time, inside, mark in zip(ends, within, ended, strict=True):
            counts[time] = counts.get(time, 0) + inside + mark
        return FailureCounts(list(counts), list(counts.values()), unit=self._unit(clock))

    def _removal_history(self, start: Moment | None) -> RemovalHistory:
        table, roles = self.table, self.roles
        if "counts" not in roles:
            raise table.source.error("a removal history also needs a column named failures")
        runs, failures = amounts(table, roles["run_times"]), whole_counts(table, roles["counts"])
        for position, (run, failed) in enumerate(zip(runs, failures, strict=True)):
            if failed and not run:
                raise table.error(f"there are {failed} failures in no running time", position)
        return RemovalHistory(
            self._ends(start),
            whole_counts(table, roles["removed"]),
            runs,
            failures,
            unit=self._unit(self._clock()),
            run_unit=roles["run_times"].unit,
        )


def _as_time(start: Moment) -> float:
    try:
        return finite("start", float(start) if isinstance(start, str) else start)
    except (TypeError, ValueError):
        raise ValueError(
            f"start takes a time in the file's unit, as it has no dates; got {start!r}"
        ) from None

"""`read_failures`: works out which layout a table of failures has, and reads it."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from itertools import accumulate, compress, pairwise

from ftguard._core.options import flag, one_of
from ftguard.reliability._checks import positive
from ftguard.reliability._errors import DataError, option
from ftguard.reliability._failures import FailureCounts, Failures, FailureTimes, RemovalHistory
from ftguard.reliability._readers import roles, values
from ftguard.reliability._readers.file import FilePath
from ftguard.reliability._readers.roles import amounts, rising, steps, whole_counts
from ftguard.reliability._readers.table import Column, Table, read_table
from ftguard.reliability._readers.timeline import Calendar, Moment, newest_first, period_ends
from ftguard.reliability._readers.values import Number

KINDS = {
    "gaps": "the gaps between failures",
    "times": "the times of failures",
    "counts": "the failures in each interval",
    "cumulative-counts": "the running total of failures",
    "dates": "the dates of failures",
}
_COUNTED = ("counts", "cumulative-counts")
_GIVE = {kind: option("kind", kind) for kind in KINDS}
_TRACKER_FIELDS = re.compile(".*type|tracker|kind|resolution|status|statereason|labels?|tags")
_ISSUE_NAMES = re.compile("(issue|bug|workitem)?(key|id|number)")
_NO_PERIOD = re.compile(
    r"(?i)\W*(target|goal|plan(ned)?|budget|forecast|expected|backlog|blank|unknown|unassigned"
    r"|others?|none|n/a)\W*"
)
_NO_FAILURES = re.compile(
    r"(?i)\b(story|epic|task|feature|improvement|enhancement|question|documentation|duplicate"
    r"|invalid|won.?t.?(fix|do)|not.a.bug|cannot reproduce|not.planned)\b"
)


def read_failures(
    path: FilePath,
    end: Moment | None = None,
    *,
    kind: str | None = None,
    column: str | int | None = None,
    start: Moment | None = None,
    day_first: bool | None = None,
    unit: str | None = None,
    where: str | Iterable[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Failures:
    """Read failure times, counts or dates. What was read goes to the `ftguard` logger, as INFO.

    Args:
        path: A CSV, text, xlsx or JSON file.
        end: The time or date at which observation ended; by default, the last row.
        kind: What the column holds: "gaps", "times", "counts", "cumulative-counts" or "dates".
        column: The column to read: a name, or a number from 1.
        start: The date on which testing began. For counts, the time: 31 if week 32 is the first.
        day_first: Whether 01/02/2024 is in February, if no date in the column shows it.
        unit: A name for the unit of time. Nothing is converted.
        where: Conditions that a row must all meet, as in `["Type=Bug,Defect", "Status!=Invalid"]`.
        sheet: A workbook's sheet, if several hold data: a name, or a number from 1.
        encoding: The file's encoding, if it is not Unicode and a name depends on it.
        decimal: "." or ",", if the file leaves the decimal mark in doubt.

    Returns:
        `FailureTimes`, `FailureCounts` or a `RemovalHistory`, as the columns suggest.

    Raises:
        DataError: The file is ambiguous or impossible. The message says what would settle it.
    """
    if kind is not None:
        one_of("kind", kind, KINDS)
    if day_first is not None:
        flag("day_first", day_first)
    conditions = [where] if isinstance(where, str) else where
    table = read_table((path, sheet, encoding, decimal), roles.role_of, where=conditions)
    table.refuse_shifted_rows()
    if {newest_first(each, day_first) for each in table.columns} - {None} == {True}:
        table.rows.reverse()
        del table.columns
    try:
        layout = _Layout(table, kind, column, start, day_first)
        data = layout.observed_until(layout.read(), end)
    except DataError:
        raise
    except ValueError as error:
        raise table.file.error(str(error)) from None
    table.announce(layout.used)
    return replace(data, unit=values.UNITS.get(unit, unit)) if unit else data


@dataclass
class _Layout:
    table: Table
    told: str | None  # the kind, if it was given
    choice: str | int | None
    start: Moment | None
    day_first: bool | None
    calendar: Calendar | None = None
    origin: float | None = None  # where the clock stood at the start, if that was given

    def __post_init__(self) -> None:
        self.used: dict[Column, str] = {}
        self.chosen = None if self.choice is None else self.table.column(self.choice)
        self.roles = roles.find_roles(self.table, self.chosen)
        self.column = self.chosen or self._main_column()
        self.role = next((role for role, c in self.roles.items() if c is self.column), None)
        self.others = [other for other in self.table.columns if other is not self.column]

    def _main_column(self) -> Column:
        timed = ("times", "gaps", "dates", "clock", "lengths")
        order: tuple[str, ...] = (
            _COUNTED if self.told in _COUNTED else timed if self.told else (*_COUNTED, *timed)
        )
        if "indicator" in self.roles:
            order = (*timed, *order)
        for role in ("dates",) if self.told == "dates" else (self.told, *order):
            if role in self.roles:
                return self.roles[role]
        found = [column for column in self.table.columns if column.holds == "number"]
        if len(found) > 1:
            found = [c for c in found if not roles.numbers_rows(c) and c not in self.roles.values()]
            found = [column for column in found if column.name or not self.table.header]
        if len(found := found or self.table.columns) > 1:
            raise self.table.error(
                f"no column has a name that says what it holds; {self.table.describe_columns()}. "
                "Name one IF (gaps), FT (cumulative times), FC (counts) or date; or choose it, as "
                f"in {found[0].choice}, and give its kind (--kind)"
            )
        return found[0]

    def _use(self, role: str, meaning: str) -> Column:
        self.used[self.roles[role]] = meaning
        return self.roles[role]

    def read(self) -> Failures:
        if not self.chosen and {"removed", "run_times"} <= self.roles.keys():
            return self._removal_history()
        stretches = "indicator" in self.roles and self.role == "clock"
        kind = self.told or ("gaps" if stretches else self._kind())
        self.used[self.column] = KINDS[kind]
        kept = sorted(row.number for row in self.table.rows)
        if kind == "gaps" and any(kept[0] < row < kept[-1] for row in self.table.filtered):
            raise self.column.error("would lose the time in the filtered rows. Use failure times")
        self._refuse_mixed_units()
        if kind in _COUNTED:
            return self._intervals(self._counts(kind))
        failed = [True] * len(self.table.rows)
        if flags := roles.failure_flags(self.table, self.roles):
            self.used[flags[0]], failed = "the marks of failures and of censored rows", flags[1]
        if stretches and "counts" in self.roles and any(whole_counts(self.roles["counts"])):
            return self._stretches(kind, failed)
        failed[-1] &= kind != "gaps" or self.column.numbers[-1] >= 0  # a negative gap is the tail
        if not any(failed):
            raise self.table.error("no row has a failure")
        self._note_other_issues()
        return self._dates(failed) if kind == "dates" else self._times(kind, failed)

    def _kind(self) -> str:
        column = self.column
        if self.role == "counts" and not re.match("fc|new", column.key):
            changes = steps(column.numbers)[1:]
            never_falls = len(changes) > 2 and min(changes) >= 0 and any(changes)
            if never_falls and "cumulative-counts" not in self.roles:
                cause = "never falls, so it may hold each interval's failures or a running total"
                raise column.error(f"{cause}. Give {' or '.join(_GIVE[k] for k in _COUNTED)}")
        if self.role in KINDS:
            return str(self.role)
        rest = [other for other in self.others if other.holds == "number"]
        if rest and not self.chosen and roles.numbers_rows(column):
            raise self.table.error(
                f"{column} only numbers the rows, and no other name says what its column holds; "
                f"{self.table.describe_columns()}. Choose the failures' column with column= "
                "(--column), and give its kind (--kind)"
            )
        numbers = amounts(column, tail=True)
        if self.role is None and roles.holds_counts(column) and "number" not in self.roles:
            periodic = any(other.names_periods for other in self.others) or "dates" in self.roles
            numbered = any(map(roles.numbers_rows, self.others)) and max(numbers) < 1000
            if periodic or numbered or re.search(roles.THINGS, column.key):
                advice = f"Give {_GIVE['counts']}, {_GIVE['gaps']} or another kind"
                raise column.error(f"may count failures, or hold the times between them. {advice}")
        drops = [position for position, step in enumerate(steps(numbers)) if position and step < 0]
        if numbers[-1] < 0 or max(1, len(numbers) // 10) < len(drops) < len(numbers) - 1:
            self.table.reading.notes.append("No name says that these are gaps; if not, use --kind.")
            return "gaps"
        cause = "never falls" if not drops else "is in order but for a few rows, such as this"
        cause = "falls throughout" if 0 < len(drops) == len(numbers) - 1 else cause
        advice = f"Give {_GIVE['gaps']} or {_GIVE['times']}"
        if self.others and not self.chosen:
            advice += f"; if another column counts failures, {_GIVE['counts']}"
        raise column.error(f"{cause}, so its meaning is unclear. {advice}", [*drops, 0][0])

    def _refuse_mixed_units(self) -> None:
        """As in "30 min" above "2 h", where the unit stands in the next column."""
        timed = [self.column, *map(self.roles.get, ("gaps", "times", "clock", "lengths"))]
        for before, column in pairwise(self.table.columns):
            if before in timed and before.holds == "number" and column.holds == "text":
                units = [values.UNITS.get(str(cell).lower()) for cell in column.cells]
                cause = f"is not the first row's unit. Write all of {before} in one unit"
                column.refuse(units[0].__ne__, units if all(units) else (), cause)

    def _is_titled(self) -> bool:
        return any(other.key in ("title", "summary", "subject") for other in self.others)

    def _refuse_repeated_issues(self) -> None:
        """Pages of an export may overlap."""
        named = (other for other in self.others if _ISSUE_NAMES.fullmatch(other.key))
        if self._is_titled() and (names := next(named, None)):
            first: dict[tuple[object, ...], int] = {}
            rows = self.table.rows
            again = (first.setdefault(tuple(row.cells), row.number) != row.number for row in rows)
            names.refuse(bool, again, "has a second row, the same as its first. Delete one")

    def _note_other_issues(self) -> None:
        for column in self.others:
            if column.key == "pullrequest" and (pulls := sum(map(bool, column.cells))):
                advice = f"To leave them out, use --where '{column.name}='"
                self.table.reading.notes.append(f"Counted too: pull requests ({pulls}). {advice}.")
            cells = map(str, column.cells if _TRACKER_FIELDS.fullmatch(column.key) else ())
            if found := Counter(match[0] for match in map(_NO_FAILURES.search, cells) if match):
                held = ", ".join(f"{word} ({rows})" for word, rows in found.most_common(4))
                advice = f"To leave rows out, use --where '{column.name}!=VALUE'"
                self.table.reading.notes.append(f"Counted too: {held} in {column}. {advice}.")

    def _dates(self, failed: list[bool]) -> Failures:
        self.calendar = Calendar(self.column, self.start, self.day_first)
        self._refuse_repeated_issues()
        for other in self.others if not self.told and self.calendar.is_regular() else ():
            counted = roles.holds_counts(other) and other not in self.used
            if counted and set(steps(other.numbers)[1:]) not in ({1}, {-1}):
                raise other.error(
                    f"may count failures, as the dates are regular. If so, give {other.choice}"
                    f" and {_GIVE['counts']}; if each row is one failure, {_GIVE['dates']}"
                )
        return self.calendar.failures(failed)

    def _moments(self, kind: str) -> list[Number]:
        if kind == "gaps":
            self._check_order()
            return list(accumulate(abs(float(gap)) for gap in amounts(self.column, tail=True)))
        advice = f"Correct or sort the rows; if they are gaps, give {_GIVE['gaps']}"
        if "dates" in self.roles:
            advice += f"; to use {self.roles['dates']} instead, {_GIVE['dates']}"
        rising(self.column, amounts(self.column), f"is too early: time runs backwards. {advice}")
        return self.column.numbers

    def _times(self, kind: str, failed: list[bool]) -> FailureTimes:
        times, unit, gaps = self._moments(kind), self.column.unit, self.roles.get("gaps")
        if (repeats := self.roles.get("repeats")) and not self.chosen:
            advice = f"If so, name it failures; if each row is one, give {self.column.choice}"
            several = ((values.number(cell) or 0) > 1 for cell in repeats.cells)
            repeats.refuse(bool, several, f"may count the row's failures. {advice}")
        if gaps and self.role == kind == "times" and not (self.chosen or self.table.filtered):
            if gaps.unit in (None, unit):
                roles.agree(self._use("gaps", "a check"), self.column, rounded=True)
            unit = unit or gaps.unit
        found = [float(time) for time in compress(times, failed)]
        return FailureTimes(found, end=times[-1], unit=unit)

    def _stretches(self, kind: str, ended: list[bool]) -> FailureCounts:
        """Each row is a stretch of time, the failures within it, and whether one ended it."""
        counts, within = Counter[Number](), whole_counts(self._use("counts", KINDS["counts"]))
        for time, inside, last in zip(self._moments(kind), within, ended, strict=True):
            counts[time] += inside + last
        return FailureCounts([*counts], [*counts.values()], unit=self.column.unit)

    def _check_order(self) -> None:
        """Refuse rows that are read from the top, while their numbers say otherwise."""
        cause = "is out of order. Put the earliest row first"
        for other in self.others:
            first = other.index == 0 and other not in self.roles.values()
            labels = roles.label_numbers(other)
            if other.key.endswith("ago"):
                rising(other, [-label for label in labels], cause)
                continue
            if first and not labels and other.holds == "text" and roles.counts_back(other):
                raise other.error("runs from newest to oldest. Put the earliest row first")
            counts_down = other.holds == "text" and set(steps(labels)[1:]) == {-1}
            if first or counts_down or other.names_periods or other is self.roles.get("number"):
                rising(other, labels, cause)

    def _counts(self, kind: str) -> list[int]:
        counts, totals = whole_counts(self.column), self.roles.get("cumulative-counts")
        if kind == "cumulative-counts":
            advice = f"Put the earliest row first; for each interval's own, give {_GIVE['counts']}"
            rising(self.column, counts, f"falls, and a running total cannot fall. {advice}")
            return [int(step) for step in steps(counts)]
        if totals and self.role == "counts" and not self.chosen:
            roles.agree(self.column, self._use("cumulative-counts", "a check"), rounded=False)
        if not self.others and len(counts) > 4 and 0 < 2 * counts[-1] == sum(counts):
            raise self.column.error("may end with its total. Delete it, or add a column T", -1)
        return counts

    def _intervals(self, counts: list[int]) -> FailureCounts:
        clock, meaning, ends, unit = self._ends()
        self.used[clock] = f"{self.used.get(clock, '')}{meaning}"
        advice = "Correct or sort the rows; if they are lengths, name the column 'length'"
        if clock.names_periods and not clock.key.endswith("s"):
            advice = "Give each period one row, the earliest first, and across years write 2024-01 "
            advice += "or 2024-W05; to keep one of several series, use where= (--where)"
        rising(clock, ends, f"is not later: time runs backwards or stops. {advice}", strict=True)
        if ends[0] == 0 and counts[0]:
            advice = f"If it holds starts, shift it by one row; if numbers, {option('start', -1)}"
            raise clock.error(f"holds the ends of intervals, and the first is at 0. {advice}")
        first = int(ends[0] == 0 and len(ends) > 1)  # a row that marks the origin
        return FailureCounts(ends[first:], counts[first:], unit=unit)

    def _ends(self) -> tuple[Column, str, list[Number], str | None]:
        """The column that gives the ends of the intervals, its meaning, those ends and a unit."""
        found = {role: c for role, c in self.roles.items() if c is not self.column}
        clock = found.get("times") or found.get("clock")
        lengths = found.get("lengths") or found.get("gaps")
        timed = clock if clock and clock.holds == "number" else None
        if lengths and lengths.holds == "number" and (not timed or roles.numbers_rows(timed)):
            self._check_order()
            return lengths, "the intervals' lengths", [*accumulate(amounts(lengths))], lengths.unit
        if "dates" in found and not timed:
            self.calendar = Calendar(found["dates"], self.start, self.day_first)
            if self._is_titled() and not (self.told or self.calendar.is_regular()):
                advice = f"Give {_GIVE['dates']} if each row is one failure, or {_GIVE['counts']}"
                raise self.column.error(f"may count an issue's repeats. {advice}")
            meaning = f"the intervals' {'starts' if self.calendar.marks_starts() else 'ends'}"
            return found["dates"], meaning, self.calendar.ends(), "days"
        for other in [timed] if timed else self.others:
            if named := period_ends(other):
                return other, named[1], *named
        if clock and (timed or not roles.label_numbers(clock)):
            return clock, "the intervals' ends", self._from_start(clock), clock.unit
        self._check_order()
        for other in self.others:
            if (other is clock or other.names_periods) and (labels := roles.label_numbers(other)):
                return other, "the intervals", [n - labels[0] + 1 for n in labels], other.unit
        for other in self.others:
            if other.names_periods:
                cause = "names no period. Delete the row, or label it like the others"
                other.refuse(_NO_PERIOD.fullmatch, map(str, other.cells), cause)
            if other.holds == "number" and other not in self.roles.values():
                gaps = steps(other.numbers)
                if gaps != self.column.numbers and len({*gaps[1:]}) > 1 and min(gaps[1:]) > 0:
                    advice = "If so, name it T; if not, add a column T that does"
                    raise other.error(f"may hold the ends of unequal intervals. {advice}")
        meaning = " (one unit of time a row, the earliest first)"
        return self.column, meaning, [*range(1, len(self.table.rows) + 1)], None

    def _from_start(self, clock: Column) -> list[Number]:
        """The ends of the intervals, on a clock that may not have stood at 0 when testing began."""
        ends = amounts(clock)
        if self.start is not None:
            if (origin := values.number(str(self.start), ".")) is None:
                raise ValueError(f"start takes a time, as there are no dates; got {self.start!r}")
            self.origin = origin
            clock.refuse(lambda end: end < origin, ends, f"is before the start, {origin:g}")
            return [end - origin for end in ends]
        first, *later = steps(ends)
        if len(later) > 2 and min(later) > 0:
            even = math.isclose(min(later), max(later)) and first > 1.5 * later[0]
            if even or (clock.names_periods and first > 2 * max(later)):
                raise clock.error(
                    f"begins at {first}, far from 0. If testing began one interval earlier, give "
                    f"{option('start', round(first - min(later), 9))}; if the first row covers all "
                    f"the time from 0, {option('start', 0)}"
                )
        return ends

    def _removal_history(self) -> RemovalHistory:
        if "counts" not in self.roles:
            raise self.table.error("a removal history also needs a column named failures")
        failures = self._use("counts", "the failures of each build")
        runs = self._use("run_times", "its running time")
        idle = (n and not run for n, run in zip(whole_counts(failures), amounts(runs), strict=True))
        failures.refuse(bool, idle, "are failures in no running time")
        removed = whole_counts(self._use("removed", "the errors removed"))
        periods = self._intervals([1] * len(removed))
        history = (periods.ends, removed, runs.numbers, whole_counts(failures))
        return RemovalHistory(*history, unit=periods.unit, run_unit=runs.unit)

    def observed_until(self, data: Failures, end: Moment | None) -> Failures:
        if self.calendar:
            end = self.calendar.days_to(end)
        elif self.start is not None and self.origin is None:
            raise ValueError("start is for files of dates, or of counts beside their end times")
        if end is None:
            return data
        if not hasattr(end, "__float__"):
            raise ValueError(f"end takes a time, as there are no dates; got {end!r}")
        until = positive("end", end) - (origin := self.origin or 0)
        if until < (data.times[-1] if isinstance(data, FailureTimes) else data.end):
            given = option("end", f"{until + origin:g}")
            raise self.column.error(f"has data that run to {data.end + origin:g}, past {given}", -1)
        if isinstance(data, FailureTimes):
            return replace(data, end=until)
        if until == data.end:
            return data
        if isinstance(data, RemovalHistory):
            raise ValueError("a removal history ends with its last row; leave the end option out")
        return FailureCounts((*data.ends, until), (*data.counts, 0), unit=data.unit)

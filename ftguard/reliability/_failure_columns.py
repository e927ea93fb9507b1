"""The names that people give to the columns of failure data, and the checks of their values."""

from __future__ import annotations

import re
from collections.abc import Sequence
from datetime import date
from itertools import pairwise

from ftguard.reliability._errors import option
from ftguard.reliability._failures import LARGEST_COUNT, LARGEST_TIME
from ftguard.reliability._files.cells import UNITS, Number, words
from ftguard.reliability._files.table import Column, Table

# Within a role, an earlier name is preferred.
_NAMES = {
    "gaps": "if gap gaps tbf timebetweenfailures timebetweenfailure interfailure interfailuretime "
    "interfailuretimes interarrival interarrivaltime timesincelastfailure",
    "times": "ft cumulativetime cumulativetimes cumtime failuretime failuretimes timeoffailure "
    "elapsed elapsedtime",
    "counts": "fc failurecount failurecounts newfailures count counts failures faults fault bugs "
    "defects errors numberoffailures",
    "cumulative-counts": "cfc cumulativecount cumulativecounts cumulativefailures "
    "cumulativefaults cumulativebugs cumulativedefects cumfailures totalfailures",
    "dates": "failedat failuredate created createdat createdon createddate datecreated "
    "creationdate opened openedat reported reportedat reportedon detected found date datetime "
    "timestamp datum",
    "clock": "t time times tau testtime cputime executiontime end intervalend period interval "
    + " ".join(unit for unit in UNITS if len(unit) > 2),
    "lengths": "length lengths width duration",
    "number": "fn failurenumber failureno failure",
    "indicator": "indicator",
    "removed": "removed errorsremoved corrected fixed",
    "run_times": "runtime runtimes runningtime operatingtime run running operating",
}
ROLES = {role: names.split() for role, names in _NAMES.items()}
CALENDAR_UNITS = ("days", "weeks", "months", "years")
EVENT_NAMES = ("found", "detected", "reported", "opened", "created")  # head dates, or counts
KNOWN_NAMES = {name for names in ROLES.values() for name in names}
_COUNTED_THINGS = {"failures", "faults", "bugs", "defects", "errors", "crashes", "incidents"}
_COUNTING_WORDS = {*EVENT_NAMES, "new", "number", "num", "no", "of", "observed", "logged"}
_PERIOD_NAMES = {"sprint", "iteration", "cycle", "build", "release", "quarter", "round"}


def _names_a_count(column: Column) -> bool:
    """As "defects found" and "number of crashes" do, and "defects fixed" does not."""
    rest = set(words(column.name)) - _COUNTING_WORDS
    return len(rest) == 1 and rest <= _COUNTED_THINGS


def find_roles(table: Table, chosen: Column | None) -> dict[str, Column]:
    found = {}
    for role, names in ROLES.items():
        matches = [column for column in table.columns if column.key in names]
        matches = [column for column in matches if set(table.cells(column)) != {""}]
        if not matches:
            continue
        if chosen in matches:
            matches = [column for column in matches if column == chosen]
        best = min(matches, key=lambda column: names.index(column.key))
        twins = [c for c in matches if c.key == best.key and table.cells(c) != table.cells(best)]
        if twins:
            raise table.source.error(
                f"{best} and {twins[0]} have the same name and different values. Keep one data "
                f"set to a sheet, or choose one, as in {option('column', best.index + 1)}",
                table.header.number if table.header else None,
            )
        found[role] = best
    if not found.keys() & {"counts", "cumulative-counts", "gaps", "times"}:
        counted = [c for c in table.columns if _names_a_count(c) and table.mostly_numbers(c)]
        if chosen in counted or len(counted) == 1:
            found["counts"] = chosen if chosen in counted else counted[0]
    return found


def amounts(table: Table, column: Column, *, tail: bool = False) -> list[Number]:
    """The column's numbers, none negative but the last if it may be a `tail`."""
    values = table.numbers(column)
    for position, value in enumerate(values):
        if abs(value) > LARGEST_TIME:
            raise table.error(f"{value:.3g} in {column} is too large; the limit is 1e100", position)
        if value < 0 and not (tail and position == len(values) - 1):
            hint = ". Only the last gap may be, to mark the failure-free tail" if tail else ""
            raise table.error(f"{value} in {column} is negative{hint}", position)
    return values


def whole_counts(table: Table, column: Column) -> list[int]:
    values = amounts(table, column)
    for position, value in enumerate(values):
        if value != int(value) or value > LARGEST_COUNT:
            raise table.error(
                f"{value} in {column} is no count; a count is a whole number up to 1e12", position
            )
    return [int(value) for value in values]


def holds_counts(table: Table, column: Column) -> bool:
    return all(re.fullmatch(r"\d+(\.0*)?", str(cell)) for cell in table.cells(column))


def names_periods(column: Column) -> bool:
    return column.key in _PERIOD_NAMES or UNITS.get(column.key) in CALENDAR_UNITS


def row_numbers(table: Table, column: Column) -> list[int]:
    """The numbers in labels such as "Sprint 3", if every cell has one."""
    found = [re.fullmatch(r"[^\d.-]*(\d{1,9})", str(cell)) for cell in table.cells(column)]
    return [int(match[1]) for match in found if match] if all(found) else []


def calendar_periods(table: Table, column: Column) -> list[Number]:
    """Months like 2024-01 or ISO weeks like 2024-W05, numbered from the earliest."""
    if column.unit not in ("weeks", "months"):
        return []
    numbers = []
    for cell in table.cells(column):
        match = re.fullmatch(r"((?:19|20)\d\d)(?:[-/ ]?[wW]|[-/]|(?=\d\d))(\d\d?)", str(cell))
        if not match:
            return []
        year, period = int(match[1]), int(match[2])
        try:
            if column.unit == "weeks":
                numbers.append(date.fromisocalendar(year, period, 1).toordinal() // 7)
            else:
                numbers.append(12 * year + date(year, period, 1).month)
        except ValueError:
            return []
    before = min(numbers) - 1
    return [number - before for number in numbers]


def falls(values: Sequence[Number]) -> list[int]:
    """The positions of the values that are below the one before."""
    return [position for position, (a, b) in enumerate(pairwise(values), 1) if b < a]


def rising(table: Table, column: Column, values: Sequence[Number], cause: str, fix: str) -> None:
    if drops := falls(values):
        at = drops[0]
        raise table.error(f"{cause}: {values[at]} follows {values[at - 1]} in {column}. {fix}", at)


def steps(totals: Sequence[Number]) -> list[Number]:
    return [b - a for a, b in pairwise([0, *totals])]


def agree(table: Table, parts: Column, totals: Column, *, rounded: bool) -> None:
    """Refuse a running total that is not the sum of the column beside it."""
    each, sums = table.numbers(parts), table.numbers(totals)
    slack = 0.0
    if rounded:  # each of the three numbers compared may be off by half its last digit
        both = (each[:1000], sums[:1000])
        places = (n for n in range(16) if any(all(round(v, n) == v for v in vs) for vs in both))
        slack = 1.5 * 10.0 ** -next(places, 15)
    for position, (part, step) in enumerate(zip(each, steps(sums), strict=True)):
        if abs(part - step) > slack + 1e-9 * sums[position] * rounded:
            raise table.error(
                f"{totals} rises by {step:g}, but {parts} says {part:g}. A row may be missing; "
                f"correct it, or trust one column, as in {option('column', parts.name)}",
                position,
            )

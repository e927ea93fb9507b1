"""`read_failures`: a file of failures, up to the end of its observation."""

from __future__ import annotations

from ftguard._core.options import flag, one_of
from ftguard.reliability._checks import positive
from ftguard.reliability._errors import DataError, option
from ftguard.reliability._failure_columns import KNOWN_NAMES
from ftguard.reliability._failure_dates import Moment
from ftguard.reliability._failure_layout import KINDS, Layout
from ftguard.reliability._failures import FailureCounts, Failures, FailureTimes, RemovalHistory
from ftguard.reliability._files.cells import UNITS
from ftguard.reliability._files.source import FilePath
from ftguard.reliability._files.table import Table, read_table


def read_failures(
    path: FilePath,
    end: Moment | None = None,
    *,
    kind: str | None = None,
    column: str | int | None = None,
    start: Moment | None = None,
    day_first: bool | None = None,
    unit: str | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
) -> Failures:
    """Failure times, counts or dates from a CSV, text or xlsx file, observed until `end`."""
    if kind is not None:
        one_of("kind", kind, KINDS)
    if day_first is not None:
        flag("day_first", day_first)
    table = read_table(path, sheet=sheet, encoding=encoding, decimal=decimal, names=KNOWN_NAMES)
    layout = Layout(table, kind, column, UNITS.get(unit or "", unit))
    try:
        data = layout.read(start, day_first)
        if layout.calendar:
            end = layout.calendar.days_to(end)
        elif start is not None and layout.origin is None:
            raise table.source.error(
                "start is for files of dates, or of counts beside the ends of their intervals; "
                "these times count from 0"
            )
        return data if end is None else _observed_until(table, data, end, layout.origin or 0)
    except DataError:
        raise
    except ValueError as error:
        raise table.source.error(str(error)) from None


def _observed_until(table: Table, data: Failures, end: Moment, origin: float) -> Failures:
    if not isinstance(end, int | float) and not hasattr(end, "__float__"):
        raise ValueError(f"end takes a time in the file's unit, as it has no dates; got {end!r}")
    until = positive("end", end) - origin
    if until < (data.times[-1] if isinstance(data, FailureTimes) else data.end):
        given = option("end", f"{until + origin:g}")
        raise table.error(f"the data run to {data.end + origin:g}, past {given}", -1)
    if isinstance(data, FailureTimes):
        return FailureTimes(data.times, end=until, unit=data.unit)
    if until == data.end:
        return data
    if isinstance(data, RemovalHistory):
        raise ValueError("a removal history ends with its last row; leave the end option out")
    return FailureCounts((*data.ends, until), (*data.counts, 0), unit=data.unit)

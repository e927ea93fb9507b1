"""What was observed during testing, and whether it shows a trend."""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from ftguard.reliability._checks import each, non_negative, positive

LARGEST_TIME, LARGEST_COUNT = 1e100, 10**12


def _time(option: str, value: object) -> float:
    if (time := non_negative(option, value)) > LARGEST_TIME:
        raise ValueError(f"{option} must be at most {LARGEST_TIME:g}; got {time:g}")
    return time


def _in_order(times: Iterable[float]) -> tuple[float, ...]:
    if isinstance(times, list | tuple) and set(map(type, times)) == {float}:
        usual = times[0] >= 0 and sum(times) <= LARGEST_TIME and sorted(times) == list(times)
        if usual:  # and checked in bulk
            return tuple(times)
    checked = each("times", times, _time)
    for index, (before, time) in enumerate(pairwise(checked), 1):
        if time < before:
            raise ValueError(
                f"time runs backwards: times[{index}] is {time:g}, after {before:g}. "
                "For gaps between failures, pass itertools.accumulate(gaps)"
            )
    return checked


def _counts(option: str, values: Sequence[int], size: int) -> tuple[int, ...]:
    numbers = each(option, values, non_negative)
    if len(numbers) != size:
        raise ValueError(f"{option} needs a value for each of the {size} ends; got {len(numbers)}")
    for index, number in enumerate(numbers):
        if not number.is_integer() or number > LARGEST_COUNT:
            raise ValueError(f"{option}[{index}] must be a whole number up to 1e12; got {number:g}")
    return tuple(map(int, numbers))


def _ends(values: Sequence[float]) -> tuple[float, ...]:
    ends = each("ends", values, _time)
    for index, (before, end) in enumerate(pairwise((0.0, *ends))):
        if end <= before:
            raise ValueError(f"ends must rise from 0; ends[{index}] is {end:g}, after {before:g}")
    return ends


@dataclass(frozen=True, init=False)
class FailureTimes:
    """The time of each failure since testing began.

    Args:
        times: In rising order. For gaps between failures, pass `itertools.accumulate(gaps)`.
        end: When observation ended; by default, at the last failure.
        unit: A name for the unit of time, such as "hours".

    Raises:
        ValueError: A time is negative, out of order, or after `end`.
    """

    times: tuple[float, ...]
    end: float
    unit: str | None

    def __init__(
        self, times: Iterable[float], *, end: float | None = None, unit: str | None = None
    ) -> None:
        checked = _in_order(times)
        end = positive("end", _time("end", checked[-1] if end is None else end))
        if end < checked[-1]:
            raise ValueError(f"end is {end:g}, before the last failure at {checked[-1]:g}")
        vars(self).update(times=checked, end=end, unit=unit)

    @property
    def total(self) -> int:
        """The number of failures."""
        return len(self.times)


@dataclass(frozen=True, init=False)
class FailureCounts:
    """The number of failures in each interval of testing.

    Args:
        ends: The time at which each interval ends. The first starts at 0.
        counts: The failures in each.
        unit: A name for the unit of time, such as "hours".

    Raises:
        ValueError: The ends do not rise, or a count is not a whole number.
    """

    ends: tuple[float, ...]
    counts: tuple[int, ...]
    unit: str | None

    def __init__(
        self, ends: Sequence[float], counts: Sequence[int], *, unit: str | None = None
    ) -> None:
        checked = _ends(ends)
        vars(self).update(ends=checked, counts=_counts("counts", counts, len(checked)), unit=unit)

    @property
    def end(self) -> float:
        """When observation ended."""
        return self.ends[-1]

    @property
    def total(self) -> int:
        """The number of failures."""
        return sum(self.counts)


@dataclass(frozen=True, init=False)
class RemovalHistory:
    """For Shooman's models: the errors removed in each period, and how its last build then ran.

    Args:
        ends: The time at which each interval ends. The first starts at 0.
        removed: The errors removed in each.
        run_times: How long each period's last build was run.
        failures: The failures in those runs.
        unit: A name for the unit of `ends`.
        run_unit: A name for the unit of `run_times`, in which MTTF and missions are given.

    Raises:
        ValueError: The lists differ in length, or a build failed in no running time.
    """

    ends: tuple[float, ...]
    removed: tuple[int, ...]
    run_times: tuple[float, ...]
    failures: tuple[int, ...]
    unit: str | None
    run_unit: str | None

    def __init__(
        self,
        ends: Sequence[float],
        removed: Sequence[int],
        run_times: Sequence[float],
        failures: Sequence[int],
        *,
        unit: str | None = None,
        run_unit: str | None = None,
    ) -> None:
        checked, runs = _ends(ends), each("run_times", run_times, _time)
        if len(runs) != len(checked):
            raise ValueError(f"run_times needs {len(checked)} values; got {len(runs)}")
        seen = _counts("failures", failures, len(checked))
        for index, (run, failed) in enumerate(zip(runs, seen, strict=True)):
            if failed and not run:
                raise ValueError(f"failures[{index}] is {failed}, but run_times[{index}] is 0")
        vars(self).update(
            ends=checked,
            removed=_counts("removed", removed, len(checked)),
            run_times=runs,
            failures=seen,
            unit=unit,
            run_unit=run_unit,
        )

    @property
    def end(self) -> float:
        """When the last period ended."""
        return self.ends[-1]

    @property
    def total(self) -> int:
        """The number of failures in all runs."""
        return sum(self.failures)


Failures = FailureTimes | FailureCounts | RemovalHistory


def checked_failures(data: object) -> Failures:
    if not isinstance(data, Failures):
        raise TypeError(
            "data takes read_failures(path), FailureTimes(times), FailureCounts(ends, counts) or "
            f"a RemovalHistory; got {type(data).__name__}"
        )
    return data


@dataclass(frozen=True)
class Trend:
    """The result of `laplace_trend`.

    Attributes:
        statistic: Standard normal if the failure rate is constant, and negative if it falls.
    """

    statistic: float

    @property
    def p_value(self) -> float:
        """The chance of a trend this strong, either way, at a constant failure rate."""
        return math.erfc(abs(self.statistic) / math.sqrt(2))

    @property
    def verdict(self) -> str:
        """One of "growth", "decay" and "no trend", at the 5% level."""
        if self.p_value >= 0.05:
            return "no trend"
        return "growth" if self.statistic < 0 else "decay"


def laplace_trend(data: Failures) -> Trend:
    """Test whether failures come earlier than they would at a constant rate.

    Do this first: without growth, a growth model's forecasts mean little.

    Args:
        data: Failure times, counts or a removal history.

    Returns:
        Laplace's statistic, its p-value and a verdict.
    """
    data = checked_failures(data)
    if isinstance(data, FailureTimes):
        # A failure that ends the observation says nothing about where failures fall within it.
        times = data.times[:-1] if data.end == data.times[-1] else data.times
        count, spread = len(times), 1 / 12
        shift = math.fsum(time / data.end - 0.5 for time in times)
    else:
        ends = [end / data.end for end in data.ends]
        if isinstance(data, FailureCounts):
            steps = list(pairwise([0.0, *ends]))
            at, weights = [(a + b) / 2 for a, b in steps], [b - a for a, b in steps]
            counts = data.counts
        else:
            running = sum(data.run_times) or 1.0
            at, weights, counts = ends, [run / running for run in data.run_times], data.failures
        centre = math.fsum(t * w for t, w in zip(at, weights, strict=True))
        spread = math.fsum((t - centre) ** 2 * w for t, w in zip(at, weights, strict=True))
        count = data.total
        shift = math.fsum((t - centre) * n for t, n in zip(at, counts, strict=True))
    return Trend(shift / math.sqrt(count * spread) if count and spread else 0.0)

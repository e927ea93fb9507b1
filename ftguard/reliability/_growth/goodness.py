"""A chi-square test of whether the data could have come from a fitted model.

Failures are grouped so that each group expects about as many. The part of the residuals that a
change of parameters could remove is taken out (Dzhaparidze and Nikulin, 1974), so the statistic
is chi-square whichever method made the estimate, and whether it had times or counts.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc

from ftguard.reliability._failures import FailureCounts, Failures, FailureTimes
from ftguard.reliability._growth.curves import Curve, Values

_FEWEST_EXPECTED = 5
_GRID = np.unique([np.linspace(0, 1, 2001)[1:], np.geomspace(1e-12, 1, 2000)])


class _Series(NamedTuple):
    """Running totals at each of some steps: as seen, and as a curve expects at a step."""

    seen: Values
    expected: Callable[[Curve, int], float]


def _series(data: Failures) -> list[_Series]:
    ends: Values = data.end * _GRID if isinstance(data, FailureTimes) else data.ends

    def found(curve: Curve, step: int) -> float:
        return curve.found(ends[step])

    if isinstance(data, FailureTimes):
        # A failure that ends the observation was bound to come at the end.
        times = data.times[:-1] if data.end == data.times[-1] else data.times
        return [_Series(np.searchsorted(times, ends, side="right"), found)]
    if isinstance(data, FailureCounts):
        return [_Series(np.cumsum(data.counts), found)]

    def failed(curve: Curve, step: int) -> float:
        builds = zip(ends[: step + 1], data.run_times, strict=False)
        return sum(curve.intensity(end) * run for end, run in builds)

    return [_Series(np.cumsum(data.removed), found), _Series(np.cumsum(data.failures), failed)]


def _groups(expected: Callable[[int], float], steps: int) -> list[int]:
    """The last step of each group."""
    total = expected(steps - 1)
    groups = int(min(2 * total**0.4, total / _FEWEST_EXPECTED))
    lasts, before = [], 0.0
    for group in range(1, groups):
        last = bisect_left(range(steps - 1), total * group / groups, key=expected)
        if min(expected(last) - before, total - expected(last)) >= _FEWEST_EXPECTED / 2:
            lasts.append(last)
            before = expected(last)
    return [*lasts, steps - 1]


def p_value(data: Failures, curve: Curve) -> float | None:
    """None if the failures are too few to make more groups than there are parameters."""
    every = _series(data)
    grouped = [(each, _groups(partial(each.expected, curve), len(each.seen))) for each in every]

    def means(of: Curve) -> Values:
        totals = ([each.expected(of, last) for last in lasts] for each, lasts in grouped)
        return np.concatenate([np.diff(each, prepend=0) for each in totals])

    seen = np.concatenate([np.diff(each.seen[lasts], prepend=0) for each, lasts in grouped])
    if (freedom := len(seen) - len(curve.neighbours())) < 1:
        return None
    expected = means(curve)
    spread = np.sqrt(np.maximum(expected, 1e-9))
    slopes = np.column_stack([(means(near) - expected) / spread for near in curve.neighbours()])
    directions = np.linalg.qr(slopes)[0]
    residuals = (seen - expected) / spread
    unexplained = residuals - directions @ (directions.T @ residuals)
    return float(chdtrc(freedom, unexplained @ unexplained))

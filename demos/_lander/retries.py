"""Data diversity: how many failures of the vote survive one retry with g1 and g2 moved."""

from __future__ import annotations

import random
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Any

from _lander.sensor import RANGES, TOLERANCE, process
from ftguard import Rejected, retry
from ftguard._core.agreement import Agreement
from ftguard.faults import KillMap, along_gradient, perturb
from ftguard.testing import seeded

PLANE = {name: RANGES[name][:2] for name in ("g1", "g2")}
DISTANCES = (0.05, 0.1, 0.2, 0.5, 1.0, 2.0, 4.0)
QUORUM = 3

Vote = Callable[[float, float], bool]
_AGREE = Agreement(TOLERANCE)


def vote_at(versions: Mapping[str, Callable], fixed: Mapping[str, Any]) -> Vote:
    """Whether a quorum of the versions is right, with all but g1 and g2 held fixed."""

    def succeeds(g1: float, g2: float) -> bool:
        arguments = {**fixed, "g1": g1, "g2": g2}
        expected, right = process(**arguments), 0
        for version in versions.values():
            with suppress(ValueError):  # the root of a negative variance
                right += _AGREE(expected, version(**arguments))
            if right == QUORUM:
                return True
        return False

    return succeeds


def failure_points(vote: Vote, tries: int, seed: int) -> Iterable[tuple[float, float]]:
    generator = random.Random(seed)
    points = ([generator.uniform(*limits) for limits in PLANE.values()] for _ in range(tries))
    return ((g1, g2) for g1, g2 in points if not vote(g1, g2))


def troublesome(versions: Mapping[str, Callable], inputs: Sequence[Any], tries: int) -> Any:
    """The input whose plane has the most failures, short of failing nearly everywhere."""

    def failures(fixed: Any) -> int:
        found = len(list(failure_points(vote_at(versions, fixed), tries, seed=0)))
        return found if found < tries / 2 else 0

    return max(inputs, key=failures)


def survivors(
    vote: Vote, points: Sequence[tuple[float, float]], kill_map: KillMap, seed: int
) -> dict[str, list[int]]:
    """For each strategy, the failures that are left at each distance."""
    flat = KillMap(PLANE, [0.0] * 4)  # so every step has the full length and a random direction
    strategies = {
        "random within": lambda distance: perturb(distance),
        "random direction": lambda distance: along_gradient(flat, distance),
        "downhill": lambda distance: along_gradient(kill_map, distance),
        "uphill": lambda distance: along_gradient(kill_map, distance, uphill=True),
    }

    def left(reexpress: Any) -> int:
        guarded, failures = retry(accept=bool, attempts=2, wait=0, reexpress=reexpress)(vote), 0
        for point in points:
            try:
                guarded(*point)
            except Rejected:
                failures += 1
        return failures

    with seeded(seed):
        return {name: [left(make(each)) for each in DISTANCES] for name, make in strategies.items()}


def some_failures(vote: Vote, count: int, seed: int) -> list[tuple[float, float]]:
    return list(islice(failure_points(vote, 200 * count, seed), count))

"""The little numerical work that must run without numpy or scipy."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

# The seven-point Lobatto rule. It samples both ends, so it cannot miss a step near one.
_NODES = (0.0, *(math.sqrt((5 + sign * 2 * math.sqrt(5 / 3)) / 11) for sign in (-1, 1)), 1.0)
_WEIGHTS = (128 / 525, *((124 + sign * 7 * math.sqrt(15)) / 350 for sign in (1, -1)), 1 / 21)
_MAX_SPLITS = 20_000


def integrate(f: Callable[[float], float], start: float, stop: float, *, beside: float) -> float:
    """The integral of a non-negative `f`, to about ten digits of its sum with `beside`."""

    def rule(a: float, b: float) -> float:
        middle, half = (a + b) / 2, (b - a) / 2
        pairs = zip(_NODES, _WEIGHTS, strict=True)
        return half * sum(w * (f(middle - half * x) + f(middle + half * x)) for x, w in pairs)

    total, pending = 0.0, [(start, stop, whole := rule(start, stop))]
    for _ in range(_MAX_SPLITS):
        a, b, coarse = pending.pop()
        middle = (a + b) / 2
        left, right = rule(a, middle), rule(middle, b)
        if abs(left + right - coarse) <= 1e-11 * (beside + whole) or b - a <= 1e-13 * b:
            total += left + right
        else:
            pending += [(a, middle, left), (middle, b, right)]
        if not pending:
            return total
    raise ValueError(f"the function is too irregular to integrate from {start:g} to {stop:g}")


def count_distribution(chances: Iterable[tuple[float, float]]) -> list[float]:
    """P(exactly i happen) for independent events, each given as (happens, does not)."""
    distribution = [1.0]
    for yes, no in chances:
        shifted = zip([*distribution, 0.0], [0.0, *distribution], strict=True)
        distribution = [same * no + fewer * yes for same, fewer in shifted]
    return distribution


def at_least(k: int, chances: Iterable[float]) -> float:
    """The probability that `k` or more of these independent events happen."""
    return min(1.0, math.fsum(count_distribution((p, 1 - p) for p in chances)[k:]))

"""The accelerometer module's specification, as the version that the others are judged by.

The five steps are those of figure 3 in the paper. The ranges of g1 and g2 are the paper's too;
the other ranges, and the use of the population's standard deviation, are choices made here.
"""

from __future__ import annotations

import math
import random
from typing import Any, NamedTuple

TOLERANCE = 1e-6  # versions round differently


def process(counter, temperature, gain0, g1, g2, bias, alpha, scale, history, healthy):
    """Three counters to three body accelerations. Gives the new `history` and `healthy`.

    Each of those has a row for each axis, of its last three values, the newest first.
    """
    drift = g1 * temperature + g2 * temperature**2
    sensed = [bias[i] + (gain0[i] + drift) * counter[i] for i in range(3)]
    values, statuses = [], []
    for row, past, was_healthy in zip(alpha, history, healthy, strict=True):
        value = row[0] * sensed[0] + row[1] * sensed[1] + row[2] * sensed[2]
        is_healthy = True
        if all(was_healthy):
            mean = sum(past) / 3
            sigma = math.sqrt(sum((each - mean) ** 2 for each in past) / 3)
            if abs(value - mean) > scale * sigma:
                value = mean
                is_healthy = False
        values.append([value, *past[:2]])
        statuses.append([is_healthy, *was_healthy[:2]])
    return values, statuses


class Range(NamedTuple):
    low: Any
    high: Any
    shape: tuple[int, ...] = ()


RANGES = {
    "counter": Range(0, 15, (3,)),
    "temperature": Range(-1.0, 1.0),
    "gain0": Range(0.0, 1.0, (3,)),
    "g1": Range(-5.0, 5.0),
    "g2": Range(-5.0, 5.0),
    "bias": Range(-5.0, 5.0, (3,)),
    "alpha": Range(-1.0, 1.0, (3, 3)),
    "scale": Range(3, 4),
    "history": Range(-20.0, 20.0, (3, 3)),
    "healthy": Range(False, True, (3, 3)),
}


def uniform_input(generator: random.Random) -> dict[str, Any]:
    """One input, drawn evenly from the legal space."""

    def draw(low, high, shape):
        if shape:
            return tuple(draw(low, high, shape[1:]) for _ in range(shape[0]))
        if isinstance(low, float):
            return generator.uniform(low, high)
        return type(low)(generator.randint(low, high))

    return {name: draw(*legal) for name, legal in RANGES.items()}


def strategies() -> dict[str, Any]:
    """The same space, for the test generator."""
    from ftguard._core.extras import require

    st = require("hypothesis.strategies", "mutation")

    def strategy(low, high, shape):
        if shape:
            return st.tuples(*[strategy(low, high, shape[1:])] * shape[0])
        if isinstance(low, bool):
            return st.booleans()
        return st.floats(low, high) if isinstance(low, float) else st.integers(low, high)

    return {name: strategy(*legal) for name, legal in RANGES.items()}

"""Five versions of the accelerometer module, with seeded faults.

They have one author, so they are not independently developed. Every fault is seeded on purpose,
and is there only while its name is in `faults`.
"""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Collection
from functools import partial


def with_loops(faults, counter, temperature, gain0, g1, g2, bias, alpha, scale, history, healthy):
    values, statuses = [], []
    for i in range(3):
        value = 0.0
        for j in range(3):
            gain = gain0[j] + g1 * temperature + g2 * temperature * temperature
            value += alpha[i][j] * (bias[j] + gain * counter[j])
        good = True
        if healthy[i][0] and healthy[i][1] and healthy[i][2]:
            mean, squares = (history[i][0] + history[i][1] + history[i][2]) / 3, 0.0
            for past in history[i]:
                squares += (past - mean) ** 2
            limit = scale * math.sqrt(squares / 3)
            beyond = operator.ge if "limit is exclusive" in faults else operator.gt  # seeded
            if beyond(abs(value - mean), limit):
                value, good = mean, False
        values.append([value, history[i][0], history[i][1]])
        statuses.append([good, healthy[i][0], healthy[i][1]])
    return values, statuses


def with_vectors(faults, counter, temperature, gain0, g1, g2, bias, alpha, scale, history, healthy):
    gains = [gain + (g1 + g2 * temperature) * temperature for gain in gain0]
    sensed = list(map(operator.add, bias, map(operator.mul, gains, counter)))
    body = [sum(map(operator.mul, row, sensed)) for row in alpha]
    divisor = 2 if "sample deviation" in faults else 3  # seeded
    values, statuses = [], []
    for value, past, flags in zip(body, history, healthy, strict=True):
        mean = sum(past) / 3
        sigma = math.sqrt(sum((each - mean) ** 2 for each in past) / divisor)
        wild = False not in flags and abs(value - mean) > scale * sigma
        values.append([mean if wild else value, *past[:-1]])
        statuses.append([not wild, *flags[:-1]])
    return values, statuses


def unrolled(faults, counter, temperature, gain0, g1, g2, bias, alpha, scale, history, healthy):
    drift = temperature * (g1 + temperature * g2)
    x = bias[0] + (gain0[0] + drift) * counter[0]
    y = bias[1] + (gain0[1] + drift) * counter[1]
    z = bias[2] + (gain0[2] + drift) * counter[2]
    margin = 2.0 if "noise margin" in faults else 0.0  # seeded
    values, statuses = [], []
    for (p, q, r), (a, b, c), (u, v, w) in zip(alpha, history, healthy, strict=True):
        value, good, mean = p * x + q * y + r * z, True, (a + b + c) / 3
        if u and v and w:
            variance = ((a - mean) ** 2 + (b - mean) ** 2 + (c - mean) ** 2) / 3
            if "one-pass variance" in faults:  # seeded: rounding can take it below zero
                variance = (a * a + b * b + c * c) / 3 - mean * mean
            if abs(value - mean) > scale * math.sqrt(variance) + margin:
                value, good = mean, False
        values.append([value, a, b])
        statuses.append([good, u, v])
    return values, statuses


def with_shifts(faults, counter, temperature, gain0, g1, g2, bias, alpha, scale, history, healthy):
    drift = g1 * temperature + g2 * temperature**2
    sensed = [b + (g + drift) * c for b, g, c in zip(bias, gain0, counter, strict=True)]
    values = [[0.0, *row] for row in history]
    statuses = [[True, *row] for row in healthy]
    for row, flags, weights in zip(values, statuses, alpha, strict=True):
        row[0] = sum(weight * each for weight, each in zip(weights, sensed, strict=True))
        if all(flags[1:]):
            mean = sum(row[1:]) / 3
            sigma = math.sqrt(sum((each - mean) ** 2 for each in row[1:]) / 3)
            if "whole-number sigma" in faults:  # seeded
                sigma = math.ceil(sigma)
            if not -scale * sigma <= row[0] - mean <= scale * sigma:
                row[0], flags[0] = mean, False
        del row[3], flags[3]
    return values, statuses


def by_axis(faults, counter, temperature, gain0, g1, g2, bias, alpha, scale, history, healthy):
    def sensed(axis):
        gain = math.fsum([gain0[axis], g1 * temperature, g2 * temperature**2])
        return bias[axis] + gain * counter[axis]

    def filtered(axis):
        value = math.fsum(alpha[axis][other] * sensed(other) for other in range(3))
        looked_at = 2 if "oldest status ignored" in faults else 3  # seeded
        if not all(healthy[axis][:looked_at]):
            return value, True
        mean = sum(history[axis]) / 3
        sigma = math.sqrt(sum((each - mean) ** 2 for each in history[axis]) / 3)
        distance = abs(value - mean)
        if "distance truncated" in faults:  # seeded
            distance = int(distance)
        return (mean, False) if distance > scale * sigma else (value, True)

    newest = [filtered(axis) for axis in range(3)]
    return (
        [[newest[axis][0], *history[axis][:2]] for axis in range(3)],
        [[newest[axis][1], *healthy[axis][:2]] for axis in range(3)],
    )


SEEDED = {
    "limit is exclusive": with_loops,
    "sample deviation": with_vectors,
    "noise margin": unrolled,
    "one-pass variance": unrolled,
    "whole-number sigma": with_shifts,
    "oldest status ignored": by_axis,
    "distance truncated": by_axis,
}


def five_versions(faults: Collection[str]) -> dict[str, Callable]:
    return {each.__name__: partial(each, frozenset(faults)) for each in SEEDED.values()}


def each_fault_alone() -> dict[str, Callable]:
    return {fault: partial(version, frozenset([fault])) for fault, version in SEEDED.items()}

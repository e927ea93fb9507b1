"""Confidence intervals for shares, for weighted sums of shares, and for their ratios."""

from __future__ import annotations

import math
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple


class Measured(NamedTuple):
    """An estimate between its confidence limits."""

    value: float
    low: float
    high: float


def check_confidence(confidence: float) -> float:
    if not isinstance(confidence, float) or not 0 < confidence < 1:
        raise ValueError(
            f"confidence lies between 0 and 1, as in confidence=0.95; got {confidence!r}"
        )
    return confidence


def clopper_pearson(hits: int, trials: int, confidence: float = 0.95) -> tuple[float, float]:
    """The exact two-sided interval for the probability behind `hits` in `trials`."""
    if not 0 <= hits <= trials:
        raise ValueError(f"{hits} hits cannot come from {trials} trials")
    tail = (1 - check_confidence(confidence)) / 2
    return _lower_limit(hits, trials, tail), 1 - _lower_limit(trials - hits, trials, tail)


def weighted_sum(terms: Iterable[tuple[float, Measured]]) -> Measured:
    """The sum of independent estimates, each times its weight.

    The distances to their limits add as squares (Zou and Donner's MOVER), which keeps the
    skew of a share that is near zero.
    """
    total = below = above = 0.0
    for weight, term in terms:
        total += weight * term.value
        below = math.hypot(below, weight * (term.value - term.low))
        above = math.hypot(above, weight * (term.high - term.value))
    return Measured(total, max(total - below, 0.0), total + above)


def widened(estimate: Measured, *, times: Measured, over: Measured) -> Measured:
    """An estimate that has the factor times / over in it, with their doubt added to its own."""
    value, low, high = estimate
    down = math.hypot(1 - times.low / times.value, 1 - over.value / over.high)
    up = math.hypot(times.high / times.value - 1, over.value / over.low - 1)
    if not value:
        return Measured(0, 0, high * (1 + up))
    below = math.hypot(value - low, value * down)
    return Measured(value, max(value - below, 0), value + math.hypot(high - value, value * up))


def ratio_interval(top: Measured, bottom: Measured) -> tuple[float, float]:
    """Limits for the ratio of two independent estimates, of which either may be zero."""
    inverse = _least_ratio(bottom, top)
    return _least_ratio(top, bottom), 1 / inverse if inverse else math.inf


def _least_ratio(top: Measured, bottom: Measured) -> float:
    """The ratio r at which the lower limit of top - r x bottom reaches zero."""
    spare = top.low * (2 * top.value - top.low)
    if spare <= 0:
        return 0.0
    product = top.value * bottom.value
    square = product**2 + spare * bottom.high * (bottom.high - 2 * bottom.value)
    divisor = product + math.sqrt(max(square, 0.0))
    return spare / divisor if divisor else math.inf


@lru_cache(maxsize=1024)
def _lower_limit(hits: int, trials: int, tail: float) -> float:
    if hits == 0:
        return 0.0
    low, high = 0.0, hits / trials
    while high - low > high * 1e-12:
        middle = (low + high) / 2
        if binomial_tail(hits, trials, middle) < tail:
            low = middle
        else:
            high = middle
    return low


def binomial_tail(hits: int, trials: int, p: float) -> float:
    """The chance of at least so many `hits` in `trials`, if each hits with `p`."""
    if hits <= 0 or (p == 1 and hits <= trials):
        return 1.0
    if hits > trials or p == 0:
        return 0.0
    if hits >= trials * p:
        return _falling_tail(hits, trials, math.log(p), math.log1p(-p))
    return 1 - _falling_tail(trials - hits + 1, trials, math.log1p(-p), math.log(p))


def _falling_tail(hits: int, trials: int, log_hit: float, log_miss: float) -> float:
    """Summed away from the mean, the binomial's terms only fall, so the sum can stop early."""
    ways = math.lgamma(trials + 1) - math.lgamma(hits + 1) - math.lgamma(trials - hits + 1)
    total = term = math.exp(ways + hits * log_hit + (trials - hits) * log_miss)
    odds = math.exp(min(log_hit - log_miss, 700))
    for count in range(hits, trials):
        term *= (trials - count) / (count + 1) * odds
        total += term
        if term <= total * 1e-16:
            break
    return total

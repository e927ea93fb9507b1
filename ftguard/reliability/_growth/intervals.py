"""Confidence intervals for any quantity of a fitted curve."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.optimize import brentq
from scipy.special import lambertw, ndtri

from ftguard.reliability._growth.curves import Curve, Values

Quantity = Callable[[Curve], float]
# A coordinate this small stands for its limit, in which there is no growth at all.
NO_GROWTH = 1e-9


class Estimate(Protocol):
    """A model fitted to data."""

    @property
    def curve(self) -> Curve: ...

    @property
    def log_likelihood(self) -> float: ...

    def interval(self, quantity: Quantity, confidence: float) -> tuple[float, float]: ...


def limits(values: list[float], estimate: float, open_ended: bool) -> tuple[float, float]:
    low, high = min(estimate, *values), max(estimate, *values)
    if open_ended:  # what runs away as growth vanishes has no bound on that side
        low = 0.0 if low < 1e-5 * estimate else low
        high = math.inf if high > 1e5 * estimate else high
    return low, high


def jacobian(function: Callable[[Values], Values], point: Values) -> Values:
    steps = 1e-5 * np.eye(len(point))
    changes = [function(point + step) - function(point - step) for step in steps]
    return np.stack(changes, axis=-1) / 2e-5


def sandwich(weights: Values, slopes: Values, means: Values, pool: float = math.inf) -> Values:
    """The covariance of the estimate that makes the `weights` x residuals of counts sum to zero.

    The counts are Poisson with `means`, or multinomial if they share a finite `pool` of faults.
    """
    shared = weights.T @ means
    spread = (weights.T * means) @ weights - np.outer(shared, shared) / pool
    sizes = np.abs(weights).max(axis=0)
    inverse = np.linalg.pinv((weights / sizes).T @ slopes) / sizes
    return inverse @ spread @ inverse.T


@dataclass(frozen=True)
class Ellipse:
    """A normal approximation, in coordinates chosen to make it a good one."""

    curve_at: Callable[[Values], Curve]
    point: Values
    covariance: Values
    floor: Values  # the least value of each coordinate

    def interval(self, quantity: Quantity, confidence: float) -> tuple[float, float]:
        """The quantity's range over the points of the ellipse that move it, or an axis, most."""

        def at(point: Values) -> float:
            return quantity(self.curve_at(np.clip(point, self.floor, 100)))

        slope = jacobian(at, self.point)
        slope /= np.abs(slope).max() or 1.0
        ends = [self.point]
        for direction in (slope, *np.eye(len(slope))):
            if (variance := float(direction @ self.covariance @ direction)) > 0:
                step = ndtri((1 + confidence) / 2) * self.covariance @ direction / variance**0.5
                ends += [self.point - step, self.point + step]
        open_ended = any(np.any(end < self.floor) for end in ends)
        return limits([at(end) for end in ends], at(self.point), open_ended)


@dataclass(frozen=True)
class LikelihoodRegion:
    """The curves that a likelihood-ratio test does not reject.

    `profile(y)` is the log-likelihood of shape y at its best scale; `curve_at(y, r)` has r times
    that scale, which costs failures x (r - 1 - ln r).
    """

    profile: Callable[[float], float]
    curve_at: Callable[[float, float], Curve]
    best: float
    bounds: tuple[float, float]
    failures: int

    def interval(self, quantity: Quantity, confidence: float) -> tuple[float, float]:
        curves, open_ended = self.outline(ratio_cutoff(self.profile(self.best), confidence), 41)
        estimate = quantity(self.curve_at(self.best, 1.0))
        return limits(list(map(quantity, curves)), estimate, open_ended)

    def outline(self, cutoff: float, steps: int) -> tuple[list[Curve], bool]:
        """Curves whose log-likelihood is `cutoff`, and whether they reach a bound of the search."""
        first, last = (crossing(self.profile, cutoff, self.best, end, 1e-8) for end in self.bounds)
        curves = []
        for y in outline_steps(self.best, first, last, steps):
            spare = max(self.profile(y) - cutoff, 0.0) / self.failures
            ratios = [1 - math.sqrt(2 * spare), 1 + math.sqrt(2 * spare)]
            if spare > 1e-7:
                ratios = (-lambertw(-math.exp(-1 - spare), [0, -1]).real).tolist()
            curves += [self.curve_at(y, ratio) for ratio in ratios]
        return curves, first == self.bounds[0] or last == self.bounds[1]


def ratio_cutoff(greatest: float, confidence: float) -> float:
    """The least log-likelihood that a likelihood-ratio test of one quantity accepts."""
    return float(greatest - ndtri((1 + confidence) / 2) ** 2 / 2)


def crossing(
    height: Callable[[float], float], cutoff: float, best: float, bound: float, precision: float
) -> float:
    """Where `height` falls to `cutoff`, on the way from `best` to `bound`."""
    if height(bound) >= cutoff:
        return bound
    if height(best) <= cutoff:
        return best
    return float(brentq(lambda at: height(at) - cutoff, best, bound, xtol=precision))


def outline_steps(best: float, first: float, last: float, steps: int) -> list[float]:
    """Points on each side of `best`, closest where an outline bends most."""
    turn = (1 - np.cos(np.linspace(0, np.pi, steps))) / 2
    return sorted({float(best + (edge - best) * share) for edge in (first, last) for share in turn})

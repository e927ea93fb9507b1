"""Fits of the four two-parameter models. Each is a search over one shape; its scale follows."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.optimize import brentq, minimize_scalar
from scipy.special import betaln, gammaln
from scipy.special.cython_special import psi

from ftguard.reliability._failures import FailureCounts, FailureTimes
from ftguard.reliability._growth.curves import (
    Curve,
    Exponential,
    FaultPoolCurve,
    Logarithmic,
    PoissonCurve,
    Shape,
    SShaped,
    Values,
)
from ftguard.reliability._growth.intervals import (
    NO_GROWTH,
    Ellipse,
    Estimate,
    LikelihoodRegion,
    Quantity,
    jacobian,
    sandwich,
)

_SHAPES: dict[str, Shape] = {
    "goel-okumoto": Exponential(),
    "jelinski-moranda": Exponential(),
    "musa-okumoto": Logarithmic(),
    "delayed-s-shaped": SShaped(),
}
# The search covers rate x duration from 0.01, below which under 1% of the faults would be found.
LEAST_GROWTH, _MOST_GROWTH = 0.01, 1e12
_TINY = 1e-300


class Unbounded(Exception):
    """No finite estimate exists; the message says why."""


def no_growth(limit: str) -> Unbounded:
    return Unbounded(
        f"the failures do not thin out enough: the fit is best in the limit of {limit}"
    )


def _maximum(objective: Callable[[float], float], grid: Values, limit: str) -> float:
    """The best peak inside `grid`, whose first point stands for `limit`."""
    values = np.array([objective(y) for y in grid.tolist()])
    padded = np.concatenate([[np.inf], values, [np.inf]])
    lowest_later = np.minimum.accumulate(values[::-1])[::-1]
    is_peak = (values >= padded[:-2]) & (values >= padded[2:]) & (values - lowest_later > 1e-7)
    best = int(np.argmax(np.where(is_peak, values, -np.inf)))
    if not is_peak.any() or values[0] > values[best]:
        if values[0] > values[1]:
            raise no_growth(limit)
        raise Unbounded("the failures all come at the very start, so their rate has no bound")
    low, high = grid[best - 1], grid[best + 1]
    y = float(minimize_scalar(lambda y: -objective(y), bounds=(low, high), method="bounded").x)
    # Comparing values finds a peak to half the digits; its slope gives the rest.
    before, at, after = objective(y - 1e-4), objective(y), objective(y + 1e-4)
    if (bend := before - 2 * at + after) < 0:
        y += max(-1e-3, min(1e-3, 1e-4 * (before - after) / (2 * bend)))
    return y


class CurveObjectives:
    """What the methods maximise.

    Time is scaled so that observation ends at 1, and the shape is y = ln(rate x duration).
    """

    def __init__(self, data: FailureTimes | FailureCounts, shape: Shape, *, pooled: bool) -> None:
        self.shape, self.pooled = shape, pooled
        self.data, self.failures = data, data.total
        if isinstance(data, FailureTimes):
            tail = [data.end] * (data.end > data.times[-1])
            self.stops = np.array([*data.times, *tail]) / data.end
            self.counts = (np.arange(len(self.stops)) < data.total).astype(float)
        else:
            self.stops, self.counts = np.array(data.ends) / data.end, np.array(data.counts, float)
        self.starts = np.concatenate([[0.0], self.stops[:-1]])
        self.middles = (self.starts + self.stops) / 2
        self.timed = isinstance(data, FailureTimes)

    def curve_of(self, scale: float, x: float) -> Curve:
        if self.pooled:
            return FaultPoolCurve(scale, x / self.data.end, self.failures, self.data.end)
        return PoissonCurve(self.shape, scale, x / self.data.end)

    def matching_scale(self, x: float) -> float:
        return self.failures / float(self.shape.between(0.0, x))

    def shares(self, x: float) -> Values:
        return self.shape.between(x * self.starts, x * self.stops)

    @property
    def constant(self) -> float:
        """What `likelihood` leaves out."""
        if self.timed:
            return self.failures * math.log(self.data.end)
        return float(gammaln(self.counts + 1).sum())

    def likelihood(self, scale: float, x: float) -> float:
        """The log-likelihood, but for a constant."""
        n = self.failures
        if self.timed:
            fit = n * math.log(x) + self.shape.log_slope(x * self.stops[:n]).sum()
        else:
            fit = self.counts @ np.log(np.maximum(self.shares(x), _TINY))
        return float(fit + n * math.log(scale) - scale * self.shape.between(0.0, x))

    def profile(self, y: float) -> float:
        return self.likelihood(self.matching_scale(x := math.exp(y)), x)

    def moments(self, y: float) -> float:
        """The scale matches the number of failures; the shape, their mean time."""
        x = math.exp(y)
        whole = self.shape.between(0.0, x)
        if self.timed:
            seen, expected = self.counts @ self.stops, 1 - self.shape.area(x) / (x * whole)
        else:
            seen, expected = self.counts @ self.middles, self.shares(x) @ self.middles / whole
        return -(math.log(max(expected, _TINY) / max(seen / self.failures, _TINY)) ** 2)

    def best_scale(self, x: float, heights: Values = None) -> float:
        heights = self.shape.between(0.0, x * self.stops) if heights is None else heights
        scale = float(heights @ self.counts.cumsum() / (heights @ heights))
        return max(scale, self.failures) if self.pooled else scale

    def squares(self, y: float) -> float:
        heights = self.shape.between(0.0, (x := math.exp(y)) * self.stops)
        misses = self.best_scale(x, heights) * heights - self.counts.cumsum()
        return -float(misses @ misses) / self.failures**2

    def scaled(self, y: float, ratio: float) -> Curve:
        return self.curve_of(ratio * self.matching_scale(x := math.exp(y)), x)


class _CurveFit(CurveObjectives):
    def __init__(self, data: FailureTimes | FailureCounts, model: str, method: str) -> None:
        super().__init__(data, _SHAPES[model], pooled=model == "jelinski-moranda")
        self.method = method
        if self.timed and self.shape.peak and not self.stops[0]:
            raise Unbounded("its failure rate starts at zero, yet a failure comes at time 0")

        objective = {"mle": self.profile, "moments": self.moments}.get(method, self.squares)
        grid = np.linspace(math.log(LEAST_GROWTH), math.log(_MOST_GROWTH), 48)
        self.best = _maximum(objective, grid, self.shape.limit)
        x = math.exp(self.best)
        self.scale = self.best_scale(x) if method == "least-squares" else self.matching_scale(x)
        self.curve = self.curve_of(self.scale, x)

    @cached_property
    def log_likelihood(self) -> float:
        x, data = math.exp(self.best), self.data
        if self.pooled and isinstance(data, FailureTimes):
            return _pool_likelihood(data, math.fsum(data.times), self.scale, x / data.end)
        return self.likelihood(self.scale, x) - self.constant

    def interval(self, quantity: Quantity, confidence: float) -> tuple[float, float]:
        if self.method == "mle" and not self.pooled:
            bounds = (math.log(NO_GROWTH), math.log(_MOST_GROWTH))
            region = LikelihoodRegion(self.profile, self.scaled, self.best, bounds, self.failures)
            return region.interval(quantity, confidence)
        return self._ellipse.interval(quantity, confidence)

    def _scale_and_x(self, point: Values) -> tuple[float, float]:
        """The coordinates are ln(expected failures) and ln(1 + x / knee)."""
        x = self.shape.knee * math.expm1(point[1])
        return math.exp(point[0]) / float(self.shape.between(0.0, x)), x

    def _curve_at(self, point: Values) -> Curve:
        return self.curve_of(*self._scale_and_x(point))

    def _means(self, point: Values) -> Values:
        scale, x = self._scale_and_x(point)
        return scale * self.shares(x)

    @cached_property
    def _ellipse(self) -> Ellipse:
        x = math.exp(self.best)
        point = np.array(
            [math.log(self.scale * self.shape.between(0.0, x)), math.log1p(x / self.shape.knee)]
        )
        means, slopes = self._means(point), jacobian(self._means, point)
        if self.method == "moments":
            weights = np.column_stack([np.ones_like(means), self.middles])
        else:
            weights = count_weights(self.method, means, slopes)
        covariance = sandwich(weights, slopes, means, self.scale if self.pooled else math.inf)
        return Ellipse(self._curve_at, point, covariance, np.array([-np.inf, NO_GROWTH]))


def count_weights(method: str, means: Values, slopes: Values) -> Values:
    """How much each count moves an estimate by likelihood, or by squares of running totals."""
    if method == "mle":
        return slopes / np.maximum(means, 1e-6)[:, None]
    return slopes.cumsum(axis=0)[::-1].cumsum(axis=0)[::-1]


def _pool_likelihood(data: FailureTimes, total_time: float, faults: float, rate: float) -> float:
    n = data.total
    orderings = gammaln(n) - betaln(faults - n + 1, n)  # ln N(N - 1)...(N - n + 1)
    return float(orderings + n * math.log(rate) - rate * (total_time + (faults - n) * data.end))


class _PoolFit:
    """Jelinski and Moranda's likelihood of failure times. The shape is y = ln(faults left + 1)."""

    def __init__(self, data: FailureTimes) -> None:
        self.data, self.total_time = data, math.fsum(data.times)
        if not self.total_time:
            raise Unbounded("the failures all come at time 0, so their rate has no bound")
        n, most = data.total, math.log(data.total / LEAST_GROWTH)
        tested = self.total_time / data.end

        def rise(y: float) -> float:
            """Has the sign of the likelihood's slope, which changes once at most."""
            left = math.expm1(y)
            return tested + left - n / float(psi(n + left + 1) - psi(left + 1))

        if rise(most) >= 0:
            raise no_growth(Exponential.limit)
        self.best = brentq(rise, 0, most, xtol=1e-11) if rise(0) > 0 else 0.0
        self.curve = self.scaled(self.best, 1.0)
        self.log_likelihood = self.profile(self.best)

    def scaled(self, y: float, ratio: float) -> FaultPoolCurve:
        n, left = self.data.total, math.expm1(y)
        exposure = max(self.total_time + left * self.data.end, _TINY)
        return FaultPoolCurve(n + left, ratio * n / exposure, n, self.data.end)

    def profile(self, y: float) -> float:
        curve = self.scaled(y, 1.0)
        return _pool_likelihood(self.data, self.total_time, curve.faults, curve.rate)

    def interval(self, quantity: Quantity, confidence: float) -> tuple[float, float]:
        bounds = (0.0, math.log(self.data.total / NO_GROWTH))
        region = LikelihoodRegion(self.profile, self.scaled, self.best, bounds, self.data.total)
        return region.interval(quantity, confidence)


def fit_classic(data: FailureTimes | FailureCounts, model: str, method: str) -> Estimate:
    if isinstance(data, FailureCounts) and len(data.ends) < 2:
        raise Unbounded("one interval cannot show a change in the failure rate")
    if (model, method) == ("jelinski-moranda", "mle") and isinstance(data, FailureTimes):
        return _PoolFit(data)
    return _CurveFit(data, model, method)

"""Fits of the three-parameter models: a two-parameter fit for each value of the third, c."""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ftguard.reliability._failures import FailureCounts, FailureTimes
from ftguard.reliability._growth.classic import (
    LEAST_GROWTH,
    CurveObjectives,
    Unbounded,
    count_weights,
    no_growth,
)
from ftguard.reliability._growth.curves import Curve, Family, Gamma, Inflection, Values, Weibull
from ftguard.reliability._growth.intervals import (
    NO_GROWTH,
    Ellipse,
    LikelihoodRegion,
    Quantity,
    crossing,
    jacobian,
    limits,
    outline_steps,
    ratio_cutoff,
    sandwich,
)

FAMILIES: dict[str, type[Family]] = {
    "gamma": Gamma,
    "weibull": Weibull,
    "inflection-s-shaped": Inflection,
}
_LEAST, _MOST = math.log(LEAST_GROWTH), math.log(600)
_WIDEST = (math.log(NO_GROWTH), _MOST)
_AROUND = np.array([-30, -6, -3, -1.5, -0.8, -0.4, -0.15, 0, 0.15, 0.4, 0.8, 1.5, 3, 30])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(64)


class FlexibleFit:
    """The coordinates are z, which sets c, and y = ln(-ln(the share of faults not yet found)).

    Unlike the rate, y means the same for every c, so one range of it serves the whole search.
    """

    def __init__(self, data: FailureTimes | FailureCounts, model: str, method: str) -> None:
        self.family, self.method = FAMILIES[model], method
        self.objectives = CurveObjectives(data, self.family.at(0.0), pooled=False)
        self._outlines: dict[float, tuple[list[Curve], bool]] = {}
        stops, counts = self.objectives.stops, self.objectives.counts
        if len(stops) < 4 or len(np.unique(stops[counts > 0])) < 3:
            raise Unbounded("three parameters need four or more intervals, three with failures")
        if not stops[0] and self.family is not Inflection:
            raise Unbounded("a failure comes at time 0, where its failure rate is zero or endless")
        self.y, self.z = self._search()
        best, x = self._slice(self.y, self.z)
        self.scale = best.best_scale(x) if method == "least-squares" else best.matching_scale(x)
        self.curve = best.curve_of(self.scale, x)
        self.log_likelihood = best.likelihood(self.scale, x) - best.constant

    def _slice(self, y: float, z: float) -> tuple[CurveObjectives, float]:
        """The two-parameter model at `z`, and its rate x duration at `y`."""
        objectives = copy.copy(self.objectives)
        objectives.shape = shape = self.family.at(z)
        return objectives, max(shape.reaching(math.exp(min(y, _MOST))), 1e-290)

    def _profile(self, y: float, z: float) -> float:
        objectives, x = self._slice(y, z)
        return objectives.profile(math.log(x))

    def _miss(self, point: Values) -> float:
        if self.method == "mle":
            return -self._profile(*point)
        objectives, x = self._slice(*point)
        if self.method == "least-squares":
            return -objectives.squares(math.log(x))
        return self._moments_miss(objectives, x)

    def _moments_miss(self, fit: CurveObjectives, x: float) -> float:
        """The scale matches the number of failures; the rest, their mean time and mean square."""
        whole, powers = fit.shape.between(0.0, x), np.array([[1], [2]])
        if fit.timed:
            at = ((_NODES + 1) / 2) ** 2  # closest where a steep curve starts
            later = fit.shape.between(x * at, x) * _WEIGHTS * np.sqrt(at)
            seen, expected = fit.stops**powers @ fit.counts, powers * at ** (powers - 1) @ later
        else:
            seen, expected = (fit.middles**powers @ each for each in (fit.counts, fit.shares(x)))
        ratios = np.maximum(expected / whole, 1e-300) / (seen / fit.failures)
        return float(np.sum(np.log(ratios) ** 2))

    def _search(self) -> tuple[float, float]:
        low, high = self.family.span
        starts = [(y, z) for y in (-2, -1, -0.3, 0.3, 0.9, 1.5, 2.5, 4) for z in self.family.starts]
        start = np.array(min(starts, key=self._miss))
        # The search goes past the limits of a sound estimate, since a simplex can stick to a bound.
        found = minimize(
            lambda point: self._miss((np.clip(point[0], *_WIDEST), self._folded(point[1]))),
            start,
            method="Nelder-Mead",
            options={
                "initial_simplex": start + np.array([[0, 0], [0.5, 0], [0, 0.3]]),
                "xatol": 1e-6,
                "fatol": 1e-8,
                "maxfev": 1000,
            },
        )
        y, z = float(found.x[0]), self._folded(found.x[1])
        if y < _LEAST:
            raise no_growth("endless faults")
        if y > _MOST - 0.01 or z > high - 0.01 or (z < low + 0.01 and low):
            raise Unbounded("the failures come too close together to show a shape")
        if self._miss((y + 0.5, z)) - found.fun < 1e-9 * (self.method == "mle"):
            raise Unbounded("many curves fit equally well")
        if not found.success or (self.method == "moments" and found.fun > 1e-8 and z > 1e-4):
            raise Unbounded("the search for the best fit does not settle")
        return y, z

    def _folded(self, z: float) -> float:
        low, high = self.family.span
        return float(min(low + abs(z - low), high))

    def interval(self, quantity: Quantity, confidence: float) -> tuple[float, float]:
        if self.method != "mle":
            return self._ellipse.interval(quantity, confidence)
        if confidence not in self._outlines:
            self._outlines[confidence] = self._outline(confidence)
        curves, open_ended = self._outlines[confidence]
        return limits(list(map(quantity, curves)), quantity(self.curve), open_ended)

    def _region(self, z: float) -> LikelihoodRegion:
        def curve_at(y: float, ratio: float) -> Curve:
            objectives, x = self._slice(y, z)
            return objectives.scaled(math.log(x), ratio)

        # The likelihood is flat towards no growth, so its peak is bracketed first.
        grid = np.unique(np.clip(self.y + _AROUND, *_WIDEST))
        near = int(np.argmax([self._profile(y, z) for y in grid]))
        bounds = grid[max(near - 1, 0)], grid[min(near + 1, len(grid) - 1)]
        best = minimize_scalar(lambda y: -self._profile(y, z), bounds=bounds)
        failures = self.objectives.failures
        return LikelihoodRegion(lambda y: self._profile(y, z), curve_at, best.x, _WIDEST, failures)

    def _outline(self, confidence: float) -> tuple[list[Curve], bool]:
        """Curves round the edge of the likelihood's region, taken slice by slice."""
        cutoff = ratio_cutoff(self._profile(self.y, self.z), confidence)

        def height(z: float) -> float:
            return self._profile(self._region(z).best, z)

        first, last = (crossing(height, cutoff, self.z, bound, 1e-4) for bound in self.family.span)
        curves, open_ended = list[Curve](), False
        for z in outline_steps(self.z, first, last, 9):
            found, is_open = self._region(z).outline(cutoff, 9)
            curves += found
            open_ended |= is_open
        return curves, open_ended

    def _at(self, point: Values) -> tuple[CurveObjectives, float, float]:
        """Here the coordinates are ln(expected failures), ln(1 + exp(y)) and z."""
        y = math.log(math.expm1(point[1]))
        objectives, x = self._slice(y, min(point[2], self.family.span[1]))
        return objectives, math.exp(point[0]) / float(objectives.shape.between(0.0, x)), x

    def _curve_at(self, point: Values) -> Curve:
        objectives, scale, x = self._at(point)
        return objectives.curve_of(scale, x)

    def _means(self, point: Values) -> Values:
        objectives, scale, x = self._at(point)
        return scale * objectives.shares(x)

    @cached_property
    def _ellipse(self) -> Ellipse:
        expected = self.curve.found(self.objectives.data.end)
        point = np.array([math.log(expected), math.log1p(math.exp(self.y)), self.z])
        means, slopes = self._means(point), jacobian(self._means, point)
        if self.method == "moments":
            weights = self.objectives.middles[:, None] ** np.arange(3)
        else:
            weights = count_weights(self.method, means, slopes)
        floor = np.array([-np.inf, NO_GROWTH, self.family.span[0]])
        return Ellipse(self._curve_at, point, sandwich(weights, slopes, means), floor)

"""Fits of Shooman's models to the errors removed and the failures seen in each period."""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np
from scipy.optimize import least_squares
from scipy.special import gammaln, kl_div, xlogy

from ftguard.reliability._failures import RemovalHistory
from ftguard.reliability._growth.classic import LEAST_GROWTH, Unbounded, count_weights, no_growth
from ftguard.reliability._growth.curves import RemovalCurve, Values
from ftguard.reliability._growth.intervals import NO_GROWTH, Ellipse, Quantity, jacobian, sandwich
from ftguard.reliability._shooman import Shooman

# After ln(errors removed) and ln(failures at the first build's rate), each model's coordinates,
# with their starting and greatest values. The share of all errors that is removed comes first.
_SHAPES = {
    "constant": ([0.5], [1.0]),
    "linear": ([0.5, 0.7], [1.0, 100.0]),  # and duration / tau0
    "exponential": ([1.0], [50.0]),  # alpha x duration, which fixes the share
}


class RemovalFit:
    """Removals and failures are taken to be independent Poisson counts about the model's means."""

    def __init__(self, data: RemovalHistory, removal: str, method: str) -> None:
        self.data, self.removal, self.method = data, removal, method
        if not sum(data.removed):
            raise Unbounded("no error was removed")
        if sum(run > 0 for run in data.run_times) < 2:
            raise Unbounded("it needs the running time and failures of two or more builds")
        self.stops = np.array(data.ends) / data.end
        self.runs = np.array(data.run_times) / sum(data.run_times)
        self.counts = np.array([*data.removed, *data.failures], float)
        self.totals = np.array([sum(data.removed), data.total], float)

        shape, most = _SHAPES[removal]
        self.floor = np.array([-np.inf, -np.inf, *[NO_GROWTH] * len(shape)])
        found = least_squares(
            self._residuals,
            [*np.log(self.totals * [1, 2]), *shape],
            bounds=(np.maximum(self.floor, -50), [100, 100, *most]),
            xtol=1e-10,
            ftol=1e-12,
        )
        self.point = found.x
        if self.point[2] < LEAST_GROWTH:
            raise no_growth("endless errors")
        if removal == "linear" and self.point[3] < LEAST_GROWTH:
            raise Unbounded(
                "removal does not slow down, so tau0 has no bound; try shooman-constant"
            )
        at_once = removal == "linear" and self.point[3] * self.stops[0] > 0.99
        if at_once or (removal != "constant" and self.point[-1] > 0.99 * most[-1]):
            raise Unbounded(
                "the errors are all removed at the very start, so the rate has no bound"
            )
        if not found.success:
            raise Unbounded("the search for the best fit does not settle")
        self.curve = self._curve(self.point)
        means = np.maximum(self._means(self.point), 1e-300)
        terms = xlogy(self.counts, means) - means - gammaln(self.counts + 1)
        self.log_likelihood = float(terms.sum())

    def _share(self, point: Values) -> float:
        return -math.expm1(-point[2]) if self.removal == "exponential" else float(point[2])

    def _progress(self, point: Values, at: Values) -> Values:
        """The errors removed by `at`, over their initial rate."""
        if self.removal == "exponential":
            return -np.expm1(-point[2] * at) / point[2]
        if self.removal == "linear":
            at = np.minimum(at, 1 / point[3])
            return at * (1 - at * point[3] / 2)
        return at

    def _means(self, point: Values) -> Values:
        done = self._progress(point, self.stops) / self._progress(point, 1.0)
        removed = math.exp(point[0]) * np.diff(done, prepend=0.0)
        return np.concatenate(
            [removed, math.exp(point[1]) * (1 - self._share(point) * done) * self.runs]
        )

    def _curve(self, point: Values) -> RemovalCurve:
        removed, end = math.exp(point[0]), self.data.end
        total, rate = removed / self._share(point), removed / self._progress(point, 1.0) / end
        if self.removal == "linear":
            rates = {"K": rate, "tau0": end / point[3]}
        else:
            rates = {"rho": rate} if self.removal == "constant" else {"alpha": point[2] / end}
        k = math.exp(point[1]) / sum(self.data.run_times) / total
        parameters = {name: float(value) for name, value in {"ET": total, **rates, "k": k}.items()}
        return RemovalCurve(Shooman(self.removal, parameters))

    @cached_property
    def _moment_weights(self) -> Values:
        """The total of each series, and as many of their mean times as the model needs."""
        ones, zeros = np.ones_like(self.stops), np.zeros_like(self.stops)
        columns = [np.concatenate(pair) for pair in ((ones, zeros), (zeros, ones))]
        if self.removal != "constant":
            columns.append(np.concatenate([self.stops, zeros]))
        if self.removal != "exponential":
            columns.append(np.concatenate([zeros, self.stops]))
        weights = np.column_stack(columns)
        return weights / np.sqrt(self.counts @ weights**2)

    def _residuals(self, point: Values) -> Values:
        means = self._means(point)
        misses = means - self.counts
        if self.method == "moments":
            return misses @ self._moment_weights
        if self.method == "least-squares":
            return (misses.reshape(2, -1).cumsum(axis=1) / np.sqrt(self.totals)[:, None]).ravel()
        # Squares of these add up to the deviance, so their least is the likelihood's greatest.
        deviance = 2 * kl_div(self.counts, np.maximum(means, 1e-300))
        return np.sign(misses) * np.sqrt(np.maximum(deviance, 0))

    @cached_property
    def _ellipse(self) -> Ellipse:
        means, slopes = np.maximum(self._means(self.point), 0), jacobian(self._means, self.point)
        if self.method == "moments":
            weights = self._moment_weights
        else:
            # Counts with a mean below five are far from normal, and would claim too much precision.
            series = zip(
                np.split(np.maximum(means, 5.0), 2), np.split(slopes, 2), self.totals, strict=True
            )
            weights = np.concatenate(
                [
                    count_weights(self.method, m, s) / (1 if self.method == "mle" else total)
                    for m, s, total in series
                ]
            )
        return Ellipse(self._curve, self.point, sandwich(weights, slopes, means), self.floor)

    def interval(self, quantity: Quantity, confidence: float) -> tuple[float, float]:
        return self._ellipse.interval(quantity, confidence)

"""Growth models with their parameters filled in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.special import gammainc

from ftguard.reliability._shooman import Shooman

Values = Any  # a float, or an array of them


class Curve(Protocol):
    @property
    def parameters(self) -> Mapping[str, float]: ...

    @property
    def peak(self) -> float:
        """The test time after which the intensity only falls."""

    def found(self, t: float) -> float:
        """The expected number of faults found by test time `t`."""

    def remaining(self, t: float) -> float: ...

    def intensity(self, t: float) -> float: ...

    def expected(self, t: float, duration: float) -> float:
        """The expected failures from `t` to `t + duration`."""

    def mission_hazard(self, t: float, duration: float) -> float:
        """-ln P(no failure from `t` to `t + duration`)."""


class Shape:
    """A mean value function G(x) of x = rate x time, whose multiples make up a model."""

    names = ("a", "b")
    peak = 0.0
    limit = "a constant failure rate"
    knee = 5.0  # errors in estimates of x are about even below this, and proportional above

    def between(self, start: Values, stop: Values) -> Values:
        """G(stop) - G(start), without the loss of digits in that subtraction."""
        raise NotImplementedError

    def log_slope(self, x: Values) -> Values:
        raise NotImplementedError

    def area(self, x: float) -> float:
        """The integral of G from 0 to `x`."""
        raise NotImplementedError

    def rest(self, x: float) -> float:
        raise NotImplementedError


class Exponential(Shape):
    def between(self, start: Values, stop: Values) -> Values:
        return np.exp(-start) * -np.expm1(start - stop)

    def log_slope(self, x: Values) -> Values:
        return -x

    def area(self, x: float) -> float:
        return x + math.expm1(-x)

    def rest(self, x: float) -> float:
        return math.exp(-x)


class SShaped(Shape):
    peak = 1.0
    limit = "a failure rate that rises steadily"

    def between(self, start: Values, stop: Values) -> Values:
        return np.exp(-start) * (gammainc(2, stop - start) - start * np.expm1(start - stop))

    def log_slope(self, x: Values) -> Values:
        with np.errstate(divide="ignore"):
            return np.log(x) - x

    def area(self, x: float) -> float:
        return float(x * gammainc(2, x) - 2 * gammainc(3, x))

    def rest(self, x: float) -> float:
        return (1 + x) * math.exp(-x)


class Logarithmic(Shape):
    names = ("b0", "b1")
    knee = 1.0

    def between(self, start: Values, stop: Values) -> Values:
        return np.log1p((stop - start) / (1 + start))

    def log_slope(self, x: Values) -> Values:
        return -np.log1p(x)

    def area(self, x: float) -> float:
        return (1 + x) * math.log1p(x) - x

    def rest(self, x: float) -> float:
        return math.inf


@dataclass(frozen=True)
class PoissonCurve:
    shape: Shape
    scale: float
    rate: float

    @property
    def parameters(self) -> Mapping[str, float]:
        return dict(zip(self.shape.names, (self.scale, self.rate), strict=True))

    @property
    def peak(self) -> float:
        return self.shape.peak / self.rate

    def found(self, t: float) -> float:
        return self.expected(0.0, t)

    def remaining(self, t: float) -> float:
        return self.scale * self.shape.rest(self.rate * t)

    def intensity(self, t: float) -> float:
        return self.scale * self.rate * math.exp(self.shape.log_slope(self.rate * t))

    def expected(self, t: float, duration: float) -> float:
        return self.scale * float(self.shape.between(self.rate * t, self.rate * (t + duration)))

    mission_hazard = expected


@dataclass(frozen=True)
class FaultPoolCurve:
    """Jelinski and Moranda's model, given that `seen` faults were found by `end`."""

    faults: float
    rate: float
    seen: int
    end: float
    peak = 0.0

    @property
    def parameters(self) -> Mapping[str, float]:
        return {"N": self.faults, "phi": self.rate}

    def found(self, t: float) -> float:
        return self.faults * -math.expm1(-self.rate * t)

    def remaining(self, t: float) -> float:
        if t < self.end:
            return self.faults * math.exp(-self.rate * t)
        return (self.faults - self.seen) * math.exp(-self.rate * (t - self.end))

    def intensity(self, t: float) -> float:
        return self.rate * self.remaining(t)

    def expected(self, t: float, duration: float) -> float:
        return self.remaining(t) * -math.expm1(-self.rate * duration)

    def mission_hazard(self, t: float, duration: float) -> float:
        return self.intensity(t) * duration


@dataclass(frozen=True)
class RemovalCurve:
    """Shooman's models, in which running the program removes no errors."""

    model: Shooman
    peak = 0.0

    @property
    def parameters(self) -> Mapping[str, float]:
        return self.model.parameters

    def found(self, t: float) -> float:
        return self.parameters["ET"] - self.remaining(t)

    def remaining(self, t: float) -> float:
        return self.model.remaining(t)

    def intensity(self, t: float) -> float:
        return self.model.hazard(t)

    def expected(self, t: float, duration: float) -> float:
        return self.intensity(t) * duration

    mission_hazard = expected

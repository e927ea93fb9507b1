"""Growth models with their parameters filled in."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np
from scipy.special import gammainc, gammaincc, gammainccinv, gammaincinv, gammaln, xlogy

from ftguard.reliability._shooman import Shooman

Values = Any  # a float, or an array of them
_NUDGE = 1 + 1e-6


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

    def neighbours(self) -> list[Curve]:
        """For each parameter that is free to move, the curve in which it is slightly larger."""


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


class Family(Shape):
    """Shapes that differ in a third parameter, c. G(x) is the share of all faults found."""

    span: ClassVar[tuple[float, float]] = (-3.0, 4.0)  # of z, the coordinate of c
    starts: ClassVar[tuple[float, ...]] = (-1.0, 0.0, 1.0, 2.5)

    def __init__(self, c: float) -> None:
        self.c = c

    @classmethod
    def at(cls, z: float) -> Self:
        return cls(math.exp(z))

    def reaching(self, depth: float) -> float:
        """The x at which a share exp(-depth) of the faults is left."""
        raise NotImplementedError


class Gamma(Family):
    def __init__(self, c: float) -> None:
        self.c, self.peak = c, max(c - 1, 0.0)

    def reaching(self, depth: float) -> float:
        if depth < 1:
            return float(gammaincinv(self.c, -math.expm1(-depth)))
        return float(gammainccinv(self.c, math.exp(-depth)))

    def between(self, start: Values, stop: Values) -> Values:
        early = gammainc(self.c, stop) - gammainc(self.c, start)
        if np.all(start < self.c):
            return early
        return np.where(start < self.c, early, gammaincc(self.c, start) - gammaincc(self.c, stop))

    def log_slope(self, x: Values) -> Values:
        return xlogy(self.c - 1, x) - x - gammaln(self.c)

    def rest(self, x: float) -> float:
        return float(gammaincc(self.c, x))


class Weibull(Family):
    def __init__(self, c: float) -> None:
        self.c, self.peak = c, max(1 - 1 / c, 0.0) ** (1 / c)

    def _power(self, x: Values) -> Values:
        return np.exp(np.minimum(xlogy(self.c, x), 600))

    def reaching(self, depth: float) -> float:
        return math.pow(depth, 1 / self.c)

    def between(self, start: Values, stop: Values) -> Values:
        before = self._power(start)
        return np.exp(-before) * -np.expm1(before - self._power(stop))

    def log_slope(self, x: Values) -> Values:
        return math.log(self.c) + xlogy(self.c - 1, x) - self._power(x)

    def rest(self, x: float) -> float:
        return math.exp(-self._power(x))


class Inflection(Family):
    """Ohba's model, a logistic curve cut off at time 0. At c = 0 it is the exponential."""

    span = (0.0, 30.0)
    starts = (0.2, 1.5, 4.0, 10.0)

    def __init__(self, c: float) -> None:
        self.c, self.peak = c, math.log(max(c, 1.0))

    @classmethod
    def at(cls, z: float) -> Self:
        return cls(math.expm1(z))

    def reaching(self, depth: float) -> float:
        return depth + math.log1p(-self.c * math.expm1(-depth))

    def between(self, start: Values, stop: Values) -> Values:
        before, after = np.exp(-start), np.exp(-stop)
        change = (1 + self.c) * before * -np.expm1(start - stop)
        return change / (1 + self.c * before) / (1 + self.c * after)

    def log_slope(self, x: Values) -> Values:
        return math.log1p(self.c) - x - 2 * np.log1p(self.c * np.exp(-x))

    def rest(self, x: float) -> float:
        return (1 + self.c) * math.exp(-x) / (1 + self.c * math.exp(-x))


@dataclass(frozen=True)
class PoissonCurve:
    shape: Shape
    scale: float
    rate: float

    @property
    def parameters(self) -> Mapping[str, float]:
        third = {"c": self.shape.c} if isinstance(self.shape, Family) else {}
        return dict(zip(self.shape.names, (self.scale, self.rate), strict=True)) | third

    def neighbours(self) -> list[Curve]:
        found = [replace(self, scale=self.scale * _NUDGE), replace(self, rate=self.rate * _NUDGE)]
        if isinstance(shape := self.shape, Family) and shape.c > 1e-5:
            found.append(replace(self, shape=type(shape)((shape.c + 1) * _NUDGE - 1)))
        return [*found]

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

    def neighbours(self) -> list[Curve]:
        return [replace(self, faults=self.faults * _NUDGE), replace(self, rate=self.rate * _NUDGE)]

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

    def neighbours(self) -> list[Curve]:
        now = self.parameters
        changed = ({**now, name: value * _NUDGE} for name, value in now.items())
        return [RemovalCurve(replace(self.model, parameters=each)) for each in changed]

    def found(self, t: float) -> float:
        return self.parameters["ET"] - self.remaining(t)

    def remaining(self, t: float) -> float:
        return self.model.remaining(t)

    def intensity(self, t: float) -> float:
        return self.model.hazard(t)

    def expected(self, t: float, duration: float) -> float:
        return self.intensity(t) * duration

    mission_hazard = expected

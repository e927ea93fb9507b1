"""Shooman's error-removal models: the failure rate is k times the errors that remain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ftguard.reliability._checks import non_negative, positive, reciprocal


@dataclass(frozen=True)
class Shooman:
    """Made by `constant`, `linear` or `exponential`. `tau` is test time; `t` is running time."""

    removal: str
    parameters: Mapping[str, float]

    @classmethod
    def constant(cls, total: float, *, rho: float, k: float) -> Shooman:
        """`rho` of the `total` errors are removed in each unit of test time."""
        return cls._checked("constant", total, k, rho=rho)

    @classmethod
    def linear(
        cls,
        total: float,
        *,
        tau0: float,
        k: float,
        initial_rate: float | None = None,
        left: float | None = None,
    ) -> Shooman:
        """The removal rate falls from K, `initial_rate`, to zero at `tau0`, with `left` errors."""
        if (initial_rate is None) == (left is None):
            raise TypeError("give either initial_rate or left, the errors that remain at tau0")
        if initial_rate is None:
            if non_negative("left", left) >= positive("total", total):
                raise ValueError(f"left must be below total, {total:g}; got {left:g}")
            initial_rate = 2 * (total - (left or 0)) / positive("tau0", tau0)
        return cls._checked("linear", total, k, K=positive("initial_rate", initial_rate), tau0=tau0)

    @classmethod
    def exponential(cls, total: float, *, alpha: float, k: float) -> Shooman:
        """Errors are removed at `alpha` times the number that remain."""
        return cls._checked("exponential", total, k, alpha=alpha)

    @classmethod
    def _checked(cls, removal: str, total: float, k: float, **rates: float) -> Shooman:
        checked = {name: positive(name, value) for name, value in {**rates, "k": k}.items()}
        return cls(removal, {"ET": positive("total", total), **checked})

    def remaining(self, tau: float) -> float:
        """The errors left after `tau` of testing."""
        tau, p = non_negative("tau", tau), self.parameters
        if self.removal == "exponential":
            return p["ET"] * math.exp(-p["alpha"] * tau)
        if self.removal == "constant":
            return max(0.0, p["ET"] - p["rho"] * tau)
        tau = min(tau, p["tau0"])
        return max(0.0, p["ET"] - p["K"] * tau * (1 - tau / (2 * p["tau0"])))

    def hazard(self, tau: float) -> float:
        return self.parameters["k"] * self.remaining(tau)

    def reliability(self, t: float, tau: float) -> float:
        """The probability of running for `t` without failure, if released after `tau`."""
        return math.exp(-self.hazard(tau) * non_negative("t", t))

    def mttf(self, tau: float) -> float:
        return reciprocal(self.hazard(tau))

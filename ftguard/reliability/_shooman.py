"""Shooman's error-removal models: the failure rate is k times the errors that remain."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ftguard.reliability._checks import non_negative, positive, reciprocal


@dataclass(frozen=True)
class Shooman:
    """A plan of error removal, in which the failure rate is k times the errors that remain.

    Make one with `constant`, `linear` or `exponential`.

    Attributes:
        removal: Which of those made it.
        parameters: ET, k, and those of the removal.
    """

    removal: str
    parameters: Mapping[str, float]

    @classmethod
    def constant(cls, total: float, *, rho: float, k: float) -> Shooman:
        """Errors are removed at a steady rate.

        Args:
            total: The errors at the start, ET.
            rho: The errors removed in each unit of test time.
            k: The failure rate for each error that remains.

        Returns:
            The model.
        """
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
        """The rate of removal falls steadily to zero.

        Args:
            total: The errors at the start, ET.
            tau0: The test time at which removal stops.
            k: The failure rate for each error that remains.
            initial_rate: The rate of removal at the start, K.
            left: In place of `initial_rate`, the errors that remain at `tau0`.

        Returns:
            The model.

        Raises:
            TypeError: Both or neither of `initial_rate` and `left` are given.
        """
        if (initial_rate is None) == (left is None):
            raise TypeError("give either initial_rate or left, the errors that remain at tau0")
        if initial_rate is None:
            if non_negative("left", left) >= positive("total", total):
                raise ValueError(f"left must be below total, {total:g}; got {left:g}")
            initial_rate = 2 * (total - (left or 0)) / positive("tau0", tau0)
        return cls._checked("linear", total, k, K=positive("initial_rate", initial_rate), tau0=tau0)

    @classmethod
    def exponential(cls, total: float, *, alpha: float, k: float) -> Shooman:
        """Errors are removed in proportion to those that remain.

        Args:
            total: The errors at the start, ET.
            alpha: The rate of removal for each error that remains.
            k: The failure rate for each error that remains.

        Returns:
            The model.
        """
        return cls._checked("exponential", total, k, alpha=alpha)

    @classmethod
    def _checked(cls, removal: str, total: float, k: float, **rates: float) -> Shooman:
        checked = {name: positive(name, value) for name, value in {**rates, "k": k}.items()}
        return cls(removal, {"ET": positive("total", total), **checked})

    def remaining(self, tau: float) -> float:
        """The errors that testing has not removed.

        Args:
            tau: The test time so far.

        Returns:
            Their number, which is never below zero.
        """
        tau, p = non_negative("tau", tau), self.parameters
        if self.removal == "exponential":
            return p["ET"] * math.exp(-p["alpha"] * tau)
        if self.removal == "constant":
            return max(0.0, p["ET"] - p["rho"] * tau)
        tau = min(tau, p["tau0"])
        return max(0.0, p["ET"] - p["K"] * tau * (1 - tau / (2 * p["tau0"])))

    def hazard(self, tau: float) -> float:
        """The failure rate of a release.

        Args:
            tau: The test time so far.

        Returns:
            Failures per unit of running time.
        """
        return self.parameters["k"] * self.remaining(tau)

    def reliability(self, t: float, tau: float) -> float:
        """The chance that a release gets through a run.

        Args:
            t: The running time.
            tau: The test time before the release.

        Returns:
            The probability of no failure.
        """
        return math.exp(-self.hazard(tau) * non_negative("t", t))

    def mttf(self, tau: float) -> float:
        """The mean time to failure of a release.

        Args:
            tau: The test time so far.

        Returns:
            A running time; infinite if no errors remain.
        """
        return reciprocal(self.hazard(tau))

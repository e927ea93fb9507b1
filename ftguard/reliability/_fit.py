"""Reliability growth: fit a model, ask it questions, and rank it against the others."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

from ftguard._core.options import one_of
from ftguard.reliability._checks import non_negative, open_probability, positive, reciprocal
from ftguard.reliability._errors import NoEstimate
from ftguard.reliability._failures import Failures, RemovalHistory, checked_failures, laplace_trend

if TYPE_CHECKING:
    from ftguard.reliability._growth.intervals import Estimate, Quantity

CLASSIC_MODELS = ("goel-okumoto", "jelinski-moranda", "musa-okumoto", "delayed-s-shaped")
FLEXIBLE_MODELS = ("gamma", "weibull", "inflection-s-shaped")
REMOVAL_MODELS = ("shooman-constant", "shooman-linear", "shooman-exponential")
MODELS = (*CLASSIC_MODELS, *FLEXIBLE_MODELS, *REMOVAL_MODELS)
METHODS = ("mle", "moments", "least-squares")


class Fit:
    """A growth model fitted to data. Times are in the data's unit, and "now" is their end.

    Attributes:
        data: What was fitted.
        model: The model's name.
        method: The method's name.
        parameters: The estimate of each parameter.
        log_likelihood: At those estimates.
        aic: Akaike's criterion. Of two fits to the same data, the lower is the better.
    """

    def __init__(self, data: Failures, model: str, method: str, estimate: Estimate) -> None:
        self.data, self.model, self.method = data, model, method
        self._estimate, self._curve = estimate, estimate.curve
        self.parameters = dict(self._curve.parameters)
        self.log_likelihood = estimate.log_likelihood
        self.aic = 2 * len(self.parameters) - 2 * self.log_likelihood

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        return f"<Fit {self.model} by {self.method}: {values}, AIC {self.aic:.2f}>"

    @cached_property
    def goodness_of_fit(self) -> float | None:
        """The p-value of a chi-square test that the data came from this model.

        Below 0.05, distrust the forecasts and their intervals. It is None if the data are too few
        to test: that takes about five failures for each parameter, and five more.
        """
        from ftguard.reliability._growth.goodness import p_value

        return p_value(self.data, self._curve)

    @property
    def remaining_faults(self) -> float:
        """The faults not yet found; infinite for musa-okumoto, which sets no limit on them."""
        return self._curve.remaining(self.data.end)

    @property
    def intensity(self) -> float:
        """Failures per unit of time, now."""
        return self._curve.intensity(self.data.end)

    @property
    def mttf(self) -> float:
        """The mean time to failure now, which is 1 / `intensity`."""
        return reciprocal(self.intensity)

    def mttf_at(self, t: float) -> float:
        """The mean time to failure after some amount of testing.

        Args:
            t: The total test time, from 0.

        Returns:
            One over the failure rate at that time.
        """
        return reciprocal(self._curve.intensity(non_negative("t", t)))

    def found_by(self, t: float) -> float:
        """The fitted curve.

        Args:
            t: The total test time, from 0.

        Returns:
            The expected number of faults found by then.
        """
        return self._curve.found(non_negative("t", t))

    def expected_failures(self, duration: float) -> float:
        """Forecast the failures in further testing.

        Args:
            duration: A time from the end of the data.

        Returns:
            The failures to expect in that time.
        """
        return self._curve.expected(self.data.end, non_negative("duration", duration))

    def reliability(self, duration: float) -> float:
        """The chance of getting through a mission that starts now.

        Args:
            duration: A time from the end of the data.

        Returns:
            The probability of no failure in that time.
        """
        hazard = self._curve.mission_hazard(self.data.end, non_negative("duration", duration))
        return math.exp(-hazard)

    @cached_property
    def intervals(self) -> dict[str, tuple[float, float]]:
        """The 95% interval of each parameter."""
        return {name: self.interval(name) for name in self.parameters}

    def interval(self, name: str, confidence: float = 0.95) -> tuple[float, float]:
        """A confidence interval, which assumes that the model is right.

        Args:
            name: A parameter, "remaining_faults", "intensity" or "mttf".
            confidence: Above 0 and below 1.

        Returns:
            The lower and upper limits. The upper is infinite if the data cannot rule out endless
            faults.

        Raises:
            ValueError: The name is unknown.
        """
        one_of("name", name, (*self.parameters, "remaining_faults", "intensity", "mttf"))
        confidence, now = open_probability("confidence", confidence), self.data.end
        if name == "mttf":
            low, high = self.interval("intensity", confidence)
            return reciprocal(high), reciprocal(low)
        if name == "remaining_faults" and self.remaining_faults == math.inf:
            return math.inf, math.inf
        quantities: dict[str, Quantity] = {
            "remaining_faults": lambda curve: curve.remaining(now),
            "intensity": lambda curve: curve.intensity(now),
        }
        quantity = quantities.get(name, lambda curve: curve.parameters[name])
        low, high = self._estimate.interval(quantity, confidence)
        least = float(self.data.total) if name == "N" else 0.0
        return max(float(low), least), max(float(high), least)

    def testing_needed(
        self,
        *,
        mttf: float | None = None,
        reliability: float | None = None,
        mission: float | None = None,
        remaining_faults: float | None = None,
    ) -> float:
        """How much more testing will meet every given target, for good?

        Args:
            mttf: The least mean time to failure.
            reliability: The least probability of no failure during `mission`.
            mission: The length of that mission.
            remaining_faults: The most faults that may be left.

        Returns:
            The further test time: 0 if the targets are met, and infinite if they never will be.

        Raises:
            TypeError: No target is given, or only one of `reliability` and `mission`.
        """
        if (reliability is None) != (mission is None):
            raise TypeError(
                "reliability and mission go together, as in reliability=0.9, mission=600"
            )
        curve = self._curve
        limits: list[tuple[Callable[[float], float], float]] = []
        if mttf is not None:
            limits.append((curve.intensity, 1 / positive("mttf", mttf)))
        if reliability is not None:
            length = positive("mission", mission)
            most = -math.log(open_probability("reliability", reliability))
            limits.append((lambda t: curve.mission_hazard(t, length), most))
        if remaining_faults is not None:
            limits.append((curve.remaining, positive("remaining_faults", remaining_faults)))
        if not limits:
            raise TypeError("give a target: mttf, remaining_faults, or reliability with mission")
        return max(self._time_until(*limit) for limit in limits) - self.data.end

    def _time_until(self, quantity: Callable[[float], float], most: float) -> float:
        now = self.data.end
        # Before its peak, a curve may meet the target only to leave it again.
        rising = [now + (self._curve.peak - now) * step / 100 for step in range(1, 101)]
        early = max((t for t in (now, *rising) if t >= now and quantity(t) > most), default=None)
        if early is None:
            return now
        late = 2 * early
        while quantity(late) > most:
            if late > 1e30 * now:
                return math.inf
            early, late = late, 2 * late
        for _ in range(60):
            middle = (early + late) / 2
            early, late = (middle, late) if quantity(middle) > most else (early, middle)
        return late


def models_for(data: Failures) -> tuple[str, ...]:
    return REMOVAL_MODELS if isinstance(data, RemovalHistory) else CLASSIC_MODELS + FLEXIBLE_MODELS


def fit(data: Failures, model: str = "goel-okumoto", method: str = "mle") -> Fit:
    """Estimate a growth model's parameters. It needs the `analysis` extra.

    Args:
        data: What `read_failures` returned, or `FailureTimes`, `FailureCounts` or a
            `RemovalHistory`.
        model: "goel-okumoto", "jelinski-moranda", "musa-okumoto", "delayed-s-shaped", "gamma",
            "weibull" or "inflection-s-shaped". For a removal history, "shooman-constant", "shooman-
            linear" or "shooman-exponential".
        method: "mle" for the most likely curve; "moments" to match the number of failures and their
            mean time (with three parameters, its square too); "least-squares" for the curve nearest
            to the running total.

    Returns:
        The fit, with its intervals, forecasts and goodness of fit.

    Raises:
        NoEstimate: The data have no finite estimate, as when failures do not thin out.
        ValueError: The model does not suit this kind of data.

    Example:
        ```python
        fit(FailureCounts([1, 2, 3, 4], [21, 12, 7, 3])).remaining_faults
        ```
    """
    data = checked_failures(data)
    one_of("model", model, MODELS)
    one_of("method", method, METHODS)
    if model not in models_for(data):
        needs = "failure times or counts"
        if model in REMOVAL_MODELS:
            needs = "a RemovalHistory (a file with the columns T, removed, run time and failures)"
        raise ValueError(f"{model} needs {needs}; these data suit {', '.join(models_for(data))}")

    from ftguard.reliability._growth.classic import Unbounded, fit_classic
    from ftguard.reliability._growth.flexible import FlexibleFit
    from ftguard.reliability._growth.removal import RemovalFit

    try:
        if data.total < 2:
            raise Unbounded(f"it needs two or more failures, and there are {data.total}")
        if isinstance(data, RemovalHistory):
            return Fit(data, model, method, RemovalFit(data, model.partition("-")[2], method))
        if model in FLEXIBLE_MODELS:
            return Fit(data, model, method, FlexibleFit(data, model, method))
        return Fit(data, model, method, fit_classic(data, model, method))
    except Unbounded as error:
        trend = laplace_trend(data)
        raise NoEstimate(
            f"{model} has no finite estimate by {method}: {error}. Laplace's test finds "
            f"{trend.verdict} (u = {trend.statistic:.2f}). Test for longer, or try another model",
            model=model,
            reason=str(error),
        ) from None


@dataclass(frozen=True)
class Ranking:
    """Several models fitted to the same data.

    Attributes:
        fits: The lowest AIC first.
        refused: The reason, for each model that has no estimate.
    """

    fits: tuple[Fit, ...]
    refused: Mapping[str, str]

    @property
    def best(self) -> Fit:
        """The fit with the lowest AIC. It may still fit badly: see its `goodness_of_fit`.

        Raises:
            NoEstimate: No model has an estimate.
        """
        if not self.fits:
            reasons = "; ".join(f"{model}: {reason}" for model, reason in self.refused.items())
            raise NoEstimate(f"no model has a finite estimate. {reasons}", reason=reasons)
        return self.fits[0]


def rank_models(
    data: Failures, models: Iterable[str] | None = None, method: str = "mle"
) -> Ranking:
    """Fit several growth models, and order them by AIC.

    Args:
        data: As for `fit`.
        models: Their names; by default, all that suit the data.
        method: As for `fit`.

    Returns:
        The fits, and the reason for each model that has none.
    """
    if isinstance(models, str):
        raise TypeError(f"models takes a list of names, as in [{models!r}]")
    fits, refused = [], {}
    for model in dict.fromkeys(models or models_for(checked_failures(data))):
        try:
            fits.append(fit(data, model, method))
        except NoEstimate as error:
            refused[model] = error.reason
    return Ranking(tuple(sorted(fits, key=lambda each: round(each.aic, 6))), refused)

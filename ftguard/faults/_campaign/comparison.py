"""Failures per run, and the gain of one program over another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ftguard.faults._campaign.model import KINDS, SHARES
from ftguard.faults._campaign.record import Outcomes, outcome_names
from ftguard.faults._campaign.report import Report
from ftguard.faults._intervals import (
    Measured,
    check_confidence,
    ratio_interval,
    weighted_sum,
    widened,
)

LINE_MODEL = (
    "Gains and times at the line level are figures of the line model, which shows what to protect "
    'but does not predict what real bit flips do. Measure that with level="machine" '
    "(--level machine)."
)


@dataclass(frozen=True)
class Comparison:
    """How many times fewer failures a run of the guarded program has than one of the bare.

    Attributes:
        gain: The bare program's failures per run over the guarded one's.
        interval: Its confidence interval. The upper limit is infinite if `lower_bound` is set.
        lower_bound: True if the guarded program never failed; `gain` is then the lower limit.
        slowdown: The guarded program's measured time over the bare one's. If either report was
            saved by ftguard 0.1.0, and so has no time, it is the ratio of executed lines.
        by_kind: A comparison for each kind of upset on its own.
        level: "machine", or "line" if the gain is only a figure of the line model.
    """

    gain: float
    interval: tuple[float, float]
    lower_bound: bool
    slowdown: float
    by_kind: Mapping[str, Comparison] = field(default_factory=dict, repr=False)
    level: str = "line"

    def __str__(self) -> str:
        text = gain_text(self)
        if self.level != "machine":
            return f'{text} in the line model; level="machine" gives the real gain'
        low, high = self.interval
        if self.gain and low < 1 < high:
            return f"{text}; these trials show neither a gain nor a loss"
        return text


def gain_text(comparison: Comparison) -> str:
    gain, (low, high) = comparison.gain, comparison.interval
    if comparison.lower_bound:
        return f"at least {figure(gain)}" if gain else "unknown: neither failed"
    limits = f"{figure(low)} to {figure(high)}" if high < math.inf else f"{figure(low)} or more"
    return f"{figure(gain)} ({limits})"


def compare(
    bare: Report,
    guarded: Report,
    *,
    outcome: Outcomes = "silent",
    shares: Mapping[str, float] | None = None,
    confidence: float = 0.95,
) -> Comparison:
    """Compare failures per run: the share of upsets that end in failure, times the exposure.

    A guarded program runs longer and holds more data, so more upsets hit it. Shares alone would
    reward a program for being slow or large.

    Args:
        bare: The report of the program without its guards.
        guarded: The report of the guarded program, on the same input and with the same options.
        outcome: What counts as a failure: an outcome, or a list of them.
        shares: The weights of the kinds of upset. The default is 0.96 for memory, 0.035 for the
            processor and 0.005 for the sequence.
        confidence: Of the interval.

    Returns:
        The gain with its interval. Only at the machine level does it predict a real gain.

    Raises:
        TypeError: One of the two is not a report.
        ValueError: The campaigns differ in their level or their upsets, or an option is wrong.

    Example:
        >>> print(compare(bare, guarded, outcome=["silent", "crash"]))  # doctest: +SKIP
    """
    check_comparable(bare, guarded)
    check_confidence(confidence)
    names, slower = outcome_names(outcome), slowdown(guarded, bare)

    def weighted(weights: Mapping[str, float], by_kind: Mapping[str, Comparison]) -> Comparison:
        before, after = (
            per_run(each, bare, names, weights, confidence) for each in (bare, guarded)
        )
        low, high = ratio_interval(before, after)
        if low == math.inf:  # a census found no failure, so one trial is the finest it resolves
            low = before.value / _one_failure(guarded, bare, weights)
        gain = before.value / after.value if after.value else low
        return Comparison(gain, (low, high), not after.value, slower, by_kind, bare.level)

    kinds = [kind for kind in bare.settings.kinds if guarded.exposure[kind]]
    by_kind = {kind: weighted({kind: 1}, {}) for kind in kinds}
    return weighted(SHARES if shares is None else _checked_shares(shares), by_kind)


def slowdown(report: Report, bare: Report) -> float:
    if report.seconds is None or bare.seconds is None:
        return report.lines / bare.lines
    return report.seconds / bare.seconds


def per_run(
    report: Report, bare: Report, outcome: Outcomes, shares: Mapping[str, float], confidence: float
) -> Measured:
    """Failures for each upset that a run of the bare program would have met."""
    failures = weighted_sum(
        (weight, report._measured(outcome, kind, confidence))
        for kind, weight in _weights(report, bare, shares).items()
    )
    if report.level == "machine" and report is not bare and report._time and bare._time:
        return widened(failures, times=report._time, over=bare._time)
    return failures


def check_comparable(bare: Report, guarded: Report) -> None:
    for report in (bare, guarded):
        if not isinstance(report, Report):
            raise TypeError(f"this takes reports, which campaign() returns; got {report!r}")
    for option in ("level", "kinds", "word_size", "bits", "burst"):
        ours, theirs = getattr(bare.settings, option), getattr(guarded.settings, option)
        if ours != theirs:
            raise ValueError(
                f"the campaigns differ in {option} ({ours} and {theirs}); run both with the same"
            )


def figure(value: float) -> str:
    """Three significant digits, without an exponent where one can do without."""
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _weights(report: Report, bare: Report, shares: Mapping[str, float]) -> dict[str, float]:
    # A bare program that one kind cannot hit is taken to expose one word, or one thread, all along.
    length = bare.lines or bare.seconds or 1
    return {
        kind: shares.get(kind, 0) * exposure / (bare.exposure[kind] or length)
        for kind, exposure in report.exposure.items()
    }


def _one_failure(report: Report, bare: Report, shares: Mapping[str, float]) -> float:
    weights = _weights(report, bare, shares).items()
    return max(weight / (report.by_kind[kind].total() or 1) for kind, weight in weights) or math.inf


def _checked_shares(shares: Mapping[str, float]) -> Mapping[str, float]:
    if not (
        isinstance(shares, Mapping)
        and set(shares) <= set(KINDS)
        and all(isinstance(s, int | float) and 0 <= s < math.inf for s in shares.values())
        and any(shares.values())
    ):
        raise ValueError(
            f"shares gives kinds of upset their weights, as in {SHARES}; got {shares!r}"
        )
    return shares

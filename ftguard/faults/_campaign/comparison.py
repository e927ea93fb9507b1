"""Failures per run, and the gain of one program over another."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from ftguard.faults._campaign.model import KINDS, SHARES
from ftguard.faults._campaign.report import Outcomes, Report, outcome_names
from ftguard.faults._intervals import Measured, check_confidence, ratio_interval, weighted_sum


@dataclass(frozen=True)
class Comparison:
    """How many times fewer failures a run of the guarded program has than one of the bare.

    If `lower_bound` is set, the guarded program never failed, and the gain is at least `gain`.
    """

    gain: float
    interval: tuple[float, float]
    lower_bound: bool
    slowdown: float
    by_kind: Mapping[str, Comparison] = field(default_factory=dict, repr=False)

    def __str__(self) -> str:
        if self.lower_bound:
            return f"at least {figure(self.gain)}" if self.gain else "unknown: neither failed"
        low, high = self.interval
        limits = f"{figure(low)} to {figure(high)}" if high < math.inf else f"{figure(low)} or more"
        return f"{figure(self.gain)} ({limits})"


def compare(
    bare: Report,
    guarded: Report,
    *,
    outcome: Outcomes = "silent",
    shares: Mapping[str, float] | None = None,
    confidence: float = 0.95,
) -> Comparison:
    """Compare failures per run: the share of trials that failed, times the exposure.

    `shares` weighs the kinds of upset; the default is 0.96, 0.035 and 0.005.
    """
    check_comparable(bare, guarded)
    check_confidence(confidence)
    names, slowdown = outcome_names(outcome), guarded.lines / bare.lines

    def weighted(weights: Mapping[str, float], **more: Mapping[str, Comparison]) -> Comparison:
        before, after = (
            per_run(each, bare, names, weights, confidence) for each in (bare, guarded)
        )
        low, high = ratio_interval(before, after)
        if low == math.inf:  # a census found no failure, so one trial is the finest it resolves
            low = before.value / _one_failure(guarded, bare, weights)
        gain = before.value / after.value if after.value else low
        return Comparison(gain, (low, high), not after.value, slowdown, **more)

    by_kind = {kind: weighted({kind: 1}) for kind in bare.settings.kinds if guarded.exposure[kind]}
    return weighted(SHARES if shares is None else _checked_shares(shares), by_kind=by_kind)


def per_run(
    report: Report, bare: Report, outcome: Outcomes, shares: Mapping[str, float], confidence: float
) -> Measured:
    """Failures for each upset that a run of the bare program would have met."""
    return weighted_sum(
        (weight, report._measured(outcome, kind, confidence))
        for kind, weight in _weights(report, bare, shares).items()
    )


def check_comparable(bare: Report, guarded: Report) -> None:
    for report in (bare, guarded):
        if not isinstance(report, Report):
            raise TypeError(f"this takes reports, which campaign() returns; got {report!r}")
    for option in ("kinds", "word_size", "bits", "burst"):
        ours, theirs = getattr(bare.settings, option), getattr(guarded.settings, option)
        if ours != theirs:
            raise ValueError(
                f"the campaigns differ in {option} ({ours} and {theirs}); run both with the same"
            )


def figure(value: float) -> str:
    """Three significant digits, without an exponent where one can do without."""
    return f"{value:,.0f}" if 100 <= value < 1e9 else f"{value:.3g}"


def _weights(report: Report, bare: Report, shares: Mapping[str, float]) -> dict[str, float]:
    # A bare program that one kind cannot hit is taken to expose one word a line.
    return {
        kind: shares.get(kind, 0) * exposure / (bare.exposure[kind] or bare.lines)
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

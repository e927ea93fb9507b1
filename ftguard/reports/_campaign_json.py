"""Campaigns as one JSON document."""

from __future__ import annotations

import math
from typing import Any

from ftguard.faults._campaign.comparison import LINE_MODEL, Comparison
from ftguard.faults._campaign.model import OUTCOMES
from ftguard.reliability._estimate import Estimate, MeasuredCatastrophe
from ftguard.reports._campaign_tables import Findings


def campaign_document(findings: Findings) -> dict[str, Any]:
    """The last report, as `Report.load` reads it, with what was worked out from it."""
    report, gain = findings.reports[-1], findings.gains[-1]
    return {
        **report.to_dict(),
        "intervals": {outcome: report.interval(outcome) for outcome in OUTCOMES},
        "comparison": gain and _comparison(gain),
        "estimate": _estimate(findings.estimates[-1]) if findings.estimates else None,
        "baseline": gain and campaign_document(Findings(findings.reports[:1], findings.processor)),
    }


def _comparison(comparison: Comparison) -> dict[str, Any]:
    return {
        "gain": comparison.gain,
        "interval": list(map(_finite, comparison.interval)),
        "lower_bound": comparison.lower_bound,
        "slowdown": comparison.slowdown,
        "level": comparison.level,
        "note": LINE_MODEL if comparison.level == "line" else None,
        "by_kind": {kind: _comparison(each) for kind, each in comparison.by_kind.items()},
    }


def _estimate(estimate: Estimate) -> dict[str, Any]:
    return {
        "processor": estimate.processor.name,
        "unrecovered": _catastrophe(estimate.unrecovered),
        "silent": _catastrophe(estimate.silent),
        "floor": estimate.floor,
        "duty": estimate.duty,
        "level": estimate.level,
        "notes": estimate.notes,
    }


def _catastrophe(catastrophe: MeasuredCatastrophe) -> dict[str, Any]:
    return {
        "probability": catastrophe.probability,
        "mttc_days": _finite(catastrophe.mttc_days),
        "interval": list(map(_finite, catastrophe.interval)),
    }


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None

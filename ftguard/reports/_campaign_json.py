"""Campaigns as one JSON document."""

from __future__ import annotations

import math
from typing import Any

from ftguard.faults._campaign.comparison import Comparison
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
    }


def _estimate(estimate: Estimate) -> dict[str, Any]:
    return {
        "processor": estimate.processor.name,
        "unrecovered": _catastrophe(estimate.unrecovered),
        "silent": _catastrophe(estimate.silent),
        "floor": estimate.floor,
        "duty": estimate.duty,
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

"""`assert_campaign`: a limit on a campaign's failures, for use in a test."""

from __future__ import annotations

import textwrap
from numbers import Real
from typing import Any

from ftguard.faults._campaign.report import Report

_TRIALS_SHOWN = 3


def assert_campaign(
    report: Report,
    *,
    silent: float | None = 0.0,
    hang: float | None = None,
    crash: float | None = None,
    detected: float | None = None,
    confidence: float | None = None,
) -> None:
    """Fail a test if too many trials of a campaign ended badly.

    Each limit is the largest share of the trials, from 0 to 1, that may end so. None sets no limit.
    At the machine level it is a share of the upsets anywhere in the process, as `Report.share`
    gives it. That is far smaller than the share of the trials, which are aimed where they can harm.

    Args:
        report: What `campaign` returned.
        silent: The limit on silent wrong results.
        hang: The limit on hangs.
        crash: The limit on crashes.
        detected: The limit on errors that a guard detected and could not recover from.
        confidence: Such as 0.95: the upper end of each share's interval must be within its limit
            too.

    Raises:
        AssertionError: A limit is passed. The message tells of the three worst trials.
    """
    __tracebackhide__ = True
    if not isinstance(report, Report):
        raise TypeError(f"assert_campaign() takes what campaign() returns; got {report!r}")
    given = {"silent": silent, "hang": hang, "crash": crash, "detected": detected}
    limits = {name: _share(name, limit) for name, limit in given.items() if limit is not None}
    if not limits:
        raise TypeError("assert_campaign() needs a limit, as in silent=0.01")
    if not report.trials:
        raise AssertionError(f"the campaign on {report.name} has no trials, so it shows nothing")
    excesses = {}
    for outcome, limit in limits.items():
        share = judged = report.share(outcome)
        text = (
            f"{report.counts[outcome]:,} of {report.trials:,} trials ended {outcome} ({share:.2%}"
        )
        if report.level == "machine":
            text += " of upsets anywhere in the process"
        if confidence is not None:
            judged = report.interval(outcome, confidence=confidence)[1]
            text += f", up to {judged:.2%} at {confidence * 100:g}% confidence"
        if judged > limit:
            advice = "; that takes more trials, and a limit above 0" * (share <= limit)
            excesses[outcome] = f"{text}), and the limit is {limit:.2%}{advice}"
    if excesses:
        raise AssertionError(_story(report, excesses))


def _share(option: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real):
        raise TypeError(f"{option} takes a share of trials, as in {option}=0.01; got {value!r}")
    if not 0 <= float(value) <= 1:
        raise ValueError(f"{option} must be between 0 and 1, as in {option}=0.01; got {value!r}")
    return float(value)


def _story(report: Report, excesses: dict[str, str]) -> str:
    rows = [f"{report.name}: {'; '.join(excesses.values())}"]
    worst = [trial for trial in report.worst(len(report.failures)) if trial.outcome in excesses]
    if worst:
        rows.append("The worst trials:")
        rows += [textwrap.indent(str(trial), "  ") for trial in worst[:_TRIALS_SHOWN]]
        rows.append(
            f"To replay the first, run the campaign with seed={report.settings.seed}, then "
            f"print(report.replay({worst[0].number}))."
        )
    return "\n".join(rows)

"""Names how a run ended, at either level."""

from __future__ import annotations

import signal
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from ftguard import events
from ftguard._core.agreement import Agreement
from ftguard.errors import DetectedError, GaveUp
from ftguard.faults._campaign.model import FAILURES, Action, CampaignError, Trial
from ftguard.faults._campaign.subject import Subject
from ftguard.faults._trials.text import shorten, shown


def of_error(error: BaseException) -> tuple[str, str]:
    """The outcome, and the last line of the trial's story."""
    detected = isinstance(error, DetectedError | GaveUp)
    return "detected" if detected else "crash", f"raised {describe(error)}"


def of_answer(
    subject: Subject, answer: Any, expected: Any, actions: Sequence[Action]
) -> tuple[str, str]:
    if subject.is_right(answer, expected):
        return "recovered" if actions else "masked", "gave the right answer"
    text = shown(answer)
    if "..." in text:  # the wrong item may be among those left out
        with suppress(Exception):  # a damaged answer can raise anything
            text += _first_wrong_item(answer, expected)
    return "silent", f"gave {text}"


def _first_wrong_item(answer: Any, expected: Any) -> str:
    if type(answer) not in (list, tuple) or type(answer) is not type(expected):
        return ""
    same = Agreement()
    for index, (got, right) in enumerate(zip(answer, expected, strict=False)):
        if not same(got, right):
            return f"; item {index} is {shown(got)}, not {shown(right)}"
    if len(answer) != len(expected):
        return f"; it has {len(answer)} items, not {len(expected)}"
    return ""


def death(code: int) -> str:
    """`code` is an exit code, or minus a signal."""
    if code >= 0:
        return f"ended its process with exit code {code}"
    with suppress(ValueError):
        return f"ended its process with {signal.Signals(-code).name}"
    return f"ended its process with signal {-code}"


def action_of(event: events.Event) -> Action | None:
    if event.kind in events._ROUTINE:
        return None
    return Action(event.technique, event.kind, str(event))


def unusual(actions: list[Action], usual: list[Action]) -> tuple[Action, ...]:
    """Leave out what the guards also do when there is no upset."""
    for action in usual:
        if action in actions:
            actions.remove(action)
    return tuple(actions)


def labelled(subject: Subject, trial: Trial, answer: Any) -> Trial:
    if subject.classify is None or trial.outcome not in FAILURES:
        return trial
    try:
        label = subject.classify(trial, answer)
    except Exception as error:
        raise CampaignError(f"classify= raised {describe(error)}, on this {trial}") from error
    return trial if label is None else trial._replace(label=str(label))


def insist_on(subject: Subject, answer: Any, expected: Any) -> None:
    """Raise unless the answer of a fault-free run counts as right."""
    if subject.check is not None:
        try:
            passed = subject.check(answer)
        except Exception as error:
            raise CampaignError(
                f"check= raised on the fault-free answer ({describe(error)}); "
                "it takes the answer, and returns True if that is right"
            ) from error
        if not passed:
            raise CampaignError(f"check= turns down the fault-free answer, {shown(answer)}")
    elif not subject.is_right(answer, expected):
        raise CampaignError(
            f"fault-free runs disagree: one gave {shown(expected)} and another "
            f"{shown(answer)}. Make the call repeatable (seed it, pass the time in, and keep "
            "nothing in a cache or a store= of its own), "
            "or say which answers are right with check="
        )


def fails_anyway(error: BaseException) -> str:
    return (
        f"the call fails without any upset ({describe(error)}); "
        "give it arguments for which it returns"
    )


def cannot_load(error: BaseException) -> CampaignError:
    return CampaignError(
        f"the call cannot be loaded in a worker process ({error}); a fresh interpreter "
        "must be able to import its module and unpickle its arguments"
    )


def describe(error: BaseException) -> str:
    try:
        message = shorten(str(error))
    except Exception:
        message = ""
    return f"{type(error).__name__}: {message}" if message else type(error).__name__

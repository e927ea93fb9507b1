"""Measures a fault-free run: its lines, and the live words at each."""

from __future__ import annotations

import random
import time
from types import CodeType, FrameType
from typing import NamedTuple

from ftguard.faults._campaign.caveats import caveats
from ftguard.faults._campaign.model import KINDS, CampaignError
from ftguard.faults._campaign.repeated_call import RepeatedCall, suspend_deadlines
from ftguard.faults._campaign.sites import Sites
from ftguard.faults._campaign.upsets import Moment, jump_targets
from ftguard.faults._trials.scope import file_of
from ftguard.faults._trials.tracing import Tracer

_MOST_WORDS = 2_000_000  # to count in all; a longer run is measured at a sample of its lines
_LEAST_STRETCHES = 200
_COST_OF_A_LINE = 30  # in words

ELSEWHERE = (
    "Some of the call's code runs in other threads or processes, where no upset is injected, "
    'so the results flatter it. level="machine" reaches them.'
)


class Span(NamedTuple):
    """The lines of a function that ran."""

    function: str
    file: str
    path: str
    first: int
    last: int
    role: str


class Profile(NamedTuple):
    sites: Sites
    lines: int
    answer: str
    identity: str  # a digest of the arguments
    seconds: float  # that a trial takes, about
    cpu_seconds: float
    durations: list[float]  # of untraced calls
    spans: list[Span]
    notes: list[str]


def profile(call: RepeatedCall) -> Profile:
    notes = [ELSEWHERE] if call.ran_elsewhere or call.scope.hands_work_over() else []
    kinds = call.settings.kinds
    starts: list[int] = []
    offers: dict[str, list[int]] = {kind: [] for kind in kinds}
    spans: dict[int, Span] = {}
    jitter = random.Random(0)  # or the sample could fall in step with a loop

    def visit(frame: FrameType, step: int) -> int:
        suspend_deadlines()
        moment = Moment(tracer, frame, step, [], call.settings.word_size)
        starts.append(step)
        cost = _COST_OF_A_LINE
        for kind in kinds:
            offer = len(jump_targets(frame)) if kind == "sequence" else moment.words(kind)
            offers[kind].append(offer)
            cost += offer
        stride = min(cost * call.lines // _MOST_WORDS, call.lines // _LEAST_STRETCHES)
        if call.settings.exhaustive and cost * call.lines < 100 * _MOST_WORDS:
            stride = 0
        return step + (jitter.randint(1, 2 * stride) if stride else 1)

    def notice(frame: FrameType, step: int) -> int:
        suspend_deadlines()
        if id(frame.f_code) not in spans:
            spans[id(frame.f_code)] = span_of(frame, call.scope.role(frame))
        return step + 1

    call.fault_free(Tracer(call.scope, notice, 0))
    call.tidy()
    tracer, began = Tracer(call.scope, visit, 0), time.process_time()
    call.fault_free(tracer)
    seconds = call.seconds + (time.process_time() - began) / len(starts)
    call.tidy()
    if tracer.steps() != call.lines:
        raise CampaignError(
            f"fault-free runs disagree: they executed {call.lines} and {tracer.steps()} lines. "
            "Make the call take the same path however long it takes"
        )
    sites = Sites(call.settings, [*starts, call.lines], offers)
    if not any(sites.exposure.values()):
        advice = "Try other kinds=" if kinds != KINDS else "Pass the data to it as arguments"
        raise CampaignError(
            f"no {' or '.join(kinds)} upset can hit this call: it has no such live values, "
            "and no other line to jump to. What is inside a resource (a file, a connection, an "
            f"instance of a class given to register_resource) is never hit. {advice}"
        )
    notes += caveats(call.subject)
    if not sites.complete:
        notes.append(f"Exposure is estimated from {len(starts):,} of {call.lines:,} lines.")
    return Profile(
        sites=sites,
        lines=call.lines,
        answer=call.answer_shown,
        identity=call.subject.digest(),
        seconds=seconds,
        cpu_seconds=call.cpu_seconds,
        durations=call.durations(),
        spans=list(spans.values()),
        notes=notes,
    )


def span_of(frame: FrameType, role: str) -> Span:
    code: CodeType = frame.f_code
    last = max(end or 0 for _, end, _, _ in code.co_positions())
    first = code.co_firstlineno
    return Span(code.co_qualname, file_of(frame), code.co_filename, first, max(first, last), role)

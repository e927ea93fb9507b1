"""A worker's set-up for running one call again and again from the same state."""

from __future__ import annotations

import contextvars
import random
import sys
import threading
import time
from types import CodeType, FrameType
from typing import Any, NamedTuple

from ftguard import events, testing
from ftguard._core.shield import shielded
from ftguard.faults._campaign import outcomes
from ftguard.faults._campaign.model import Action, CampaignError, Settings
from ftguard.faults._campaign.subject import Mark, Subject
from ftguard.faults._trials.lasting import Lasting, Namespace, functions_in
from ftguard.faults._trials.scope import Scope
from ftguard.faults._trials.text import shown
from ftguard.faults._trials.tracing import Tracer
from ftguard.faults._trials.workers import renew_store

MOST_LINES = 20_000_000
_TIMING_SECONDS, _MOST_TIMINGS = 0.03, 60


class Run(NamedTuple):
    answer: Any
    error: BaseException | None
    events: list[Action]


class RepeatedCall:
    """Creating one learns what the call does without faults."""

    def __init__(self, payload: bytes, settings: Settings) -> None:
        self.settings = settings
        self.subject = Subject.unpacked(payload)
        self.scope = Scope(settings.scope, functions_in(self.subject.function))
        self.ran: dict[int, tuple[CodeType, Namespace]] = {}  # the code that runs without faults
        self.ran_elsewhere = False
        self._arguments = self.subject.copier()
        self._events: list[Action] = []
        self._reseed = False
        self._warm_up()
        function, _, _, check, classify = self.subject
        self._lasting = Lasting([function, check, classify], self.ran.values())
        self._threads = threading.active_count()
        self._count_lines()

    def run(self, tracer: Tracer | None = None, mark: Mark = int) -> Run:
        """One run on fresh arguments. Call `tidy` once its answer has been looked at."""
        renew_store()
        args, kwargs = self._arguments()
        self._events = []
        if self._reseed:
            random.seed(0)
        context, answer, error = contextvars.copy_context(), None, None
        with testing.skip_waits(), testing.seeded(0), events.subscribe(self._hear):
            try:
                if tracer is None:
                    answer = context.run(self.subject.answer, args, kwargs, mark, mark)
                else:
                    with tracer:
                        answer = context.run(self.subject.answer, args, kwargs)
            except BaseException as caught:
                error = caught
        return Run(answer, error, self._events)

    def tidy(self, failed: bool = False) -> bool:
        """Make ready for the next run. False if this process is no longer fit for one."""
        return (
            self._lasting.restore()
            and sys.exception() is None  # a jump can leave a handler, or a `with`, half way
            and not shielded().depth
            and not deadlines()
            and not (failed and threading.active_count() > self._threads)
        )

    def is_sound(self) -> bool:
        """Does a fault-free run still go as it did at first?"""
        tracer = Tracer(self.scope, _too_long, MOST_LINES)
        run = self.run(tracer)
        right = run.error is None and self.subject.is_right(run.answer, self.expected)
        return self.tidy() and right and tracer.steps() == self.lines

    def durations(self) -> list[float]:
        """The seconds that some untraced, fault-free calls take."""
        marks: list[float] = []
        found: list[float] = []
        end = time.monotonic() + _TIMING_SECONDS
        while len(found) < _MOST_TIMINGS and (len(found) < 3 or time.monotonic() < end):
            self.fault_free(mark=lambda: marks.append(time.perf_counter()))
            self.tidy()
            found.append(marks[-1] - marks[-2])
        return found[len(found) // 3 :]  # the first ones still warm the interpreter

    def fault_free(self, tracer: Tracer | None = None, mark: Mark = int) -> Run:
        run = self.run(tracer, mark)
        if isinstance(run.error, CampaignError):
            raise run.error
        if run.error is not None:
            raise CampaignError(outcomes.fails_anyway(run.error)) from run.error
        return run

    def _warm_up(self) -> None:
        """Fill caches, finish lazy imports, and see that the call has one right answer."""
        randomness, thread_trace = random.getstate(), threading.gettrace()
        threading.settrace(self._notice_thread)
        try:
            self.expected = self.fault_free().answer
        finally:
            threading.settrace(thread_trace)
        self.answer_shown = shown(self.expected)
        self._insist_on(self.expected)
        for _ in range(2):
            self._insist_on(self.fault_free().answer)
        self._reseed = random.getstate() != randomness
        self.fault_free(Tracer(self.scope, self._notice_code, 0))
        if not any(self.scope.roles[code] == "user" for code in self.ran):
            raise CampaignError(
                "no Python line of the function runs in the calling thread, so there is nowhere "
                "to inject. It may be written in C, answer from a cache, or do its work in other "
                'threads or processes. level="machine" reaches all of those'
            )

    def _insist_on(self, answer: Any) -> None:
        outcomes.insist_on(self.subject, answer, self.expected)

    def _count_lines(self) -> None:
        counts = []
        self.seconds = self.cpu_seconds = float("inf")
        for _ in range(3):
            tracer = Tracer(self.scope, _too_long, MOST_LINES)
            wall, cpu = time.perf_counter(), time.process_time()
            run = self.fault_free(tracer)
            self.seconds = min(self.seconds, time.perf_counter() - wall)
            self.cpu_seconds = min(self.cpu_seconds, time.process_time() - cpu)
            self._insist_on(run.answer)
            if not tracer.intact:
                raise CampaignError("the call replaces the trace function, which campaigns need")
            counts.append(tracer.steps())
            self.tidy()
        self.lines, self.usual_events = counts[0], run.events
        if len(set(counts)) > 1:
            raise CampaignError(
                f"fault-free runs disagree: they executed {', '.join(map(str, counts))} lines. "
                "Make the call take the same path each time (seed it, pass the time in, and keep "
                "nothing in a cache or a store= of its own)"
            )

    def _hear(self, event: events.Event) -> None:
        if len(self._events) < 100 and (action := outcomes.action_of(event)):
            self._events.append(action)

    def _notice_code(self, frame: FrameType, step: int) -> int:
        self.ran[id(frame.f_code)] = frame.f_code, frame.f_globals
        suspend_deadlines()
        return step + 1 if step < MOST_LINES else _too_long(frame, step)

    def _notice_thread(self, frame: FrameType, event: str, arg: object) -> None:
        if self.scope.role(frame) == "user":
            self.ran_elsewhere = True


def deadlines() -> list[Any]:
    """Those of the watchdogs that are over this thread."""
    module = sys.modules.get("ftguard.monitors._deadline")
    watch = getattr(getattr(module, "_local", None), "watch", None)
    return list(watch.deadlines) if watch else []


def suspend_deadlines() -> None:
    """A run that we slow down to look at must not be cut short for it."""
    for deadline in deadlines():
        deadline.due = time.monotonic() + 3600


def _too_long(frame: FrameType, step: int) -> int:
    raise CampaignError(f"one run executes more than {MOST_LINES:,} lines; use a smaller input")

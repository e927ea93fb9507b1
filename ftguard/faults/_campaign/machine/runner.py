"""The host's handle on a runner: one run of the call after another, each from the same state."""

from __future__ import annotations

import resource
import time
from contextlib import suppress

from ftguard.faults._campaign.machine import frames, pages
from ftguard.faults._campaign.machine.child import NEVER, Ready
from ftguard.faults._campaign.machine.children import Death, Family, Message, News, Timer
from ftguard.faults._campaign.machine.rewind import Rewind
from ftguard.faults._campaign.machine.spans import Spans, place
from ftguard.faults._campaign.profile import Span
from ftguard.faults._process import memory

_TIME_TO_STOP = 1.0
_TIME_TO_SETTLE = 0.02
_LEAST_SHARE_RUNNING = 0.05


class Runner:
    """Create it with the leader stopped at its first message."""

    def __init__(
        self, family: Family, ready: Ready, scratch: str, layout: frames.Layout | None, room: int
    ) -> None:
        self.family = family
        self.ready = ready
        self.scratch = scratch
        self.is_alone = len(family.threads) == 1
        self._layout = layout
        if not self.is_alone:
            family.wait(_TIME_TO_SETTLE)  # for its workers to go back to waiting
        family.freeze(_TIME_TO_STOP)
        for pid in family.processes:
            _limit_memory(pid, room)
        self.rewind = Rewind(family, scratch)
        self.start = self.rewind.start
        leader = family.leader
        ranges = ((place(leader, start), place(leader, end)) for start, end in ready.arguments)
        self.arguments = Spans(ranges) & self.start.resident
        self.divide_memory(self.start.written)
        if self.rewind.is_possible:
            self.rewind.expect_flips_in(self.arguments)
        self._now = self.start, Spans(), Spans()
        self._stamp = pages.stamp(family.processes)

    def divide_memory(self, changed: Spans) -> None:
        self.changed = changed - self.arguments
        self.unchanged = self.start.resident - self.arguments - self.changed

    def memory_now(self) -> tuple[pages.Pages, Spans, Spans]:
        """At a stop: its pages, those that the call has added, and those that it has freed."""
        processes = self.family.processes
        if (stamp := pages.stamp(processes)) != self._stamp:
            now, before = pages.scan(processes), self.start.resident
            self._now = now, now.written - before, before - now.resident
            self._stamp = stamp
        return self._now

    def run_until_timer(self, delay: int, limit: float) -> News | None:
        """Timer means that it is stopped inside the call. Anything else is how the run ended."""
        self.family.reply(delay)
        news = self._wait(limit)
        if isinstance(news, Timer) and not self._read_word(self.ready.in_call):
            return self.run_to_end(limit)
        if isinstance(news, Timer):
            self.family.freeze(_TIME_TO_STOP)
        return news

    def run_to_end(self, limit: float) -> Message | Death | None:
        """None if it hangs."""
        while True:
            self.family.thaw()
            news = self._wait(limit)
            if not isinstance(news, Timer):
                return news

    def run_timed(self, limit: float) -> tuple[News | None, float]:
        """A fault-free run, and its seconds without the waits for a core.

        Or a load that came or went between two campaigns would pass for a loss or a gain.
        """
        others = {tid: pages.queue_time(tid) for tid in self.family.threads - {self.family.leader}}
        news = self.run_until_timer(NEVER, limit)
        if not isinstance(news, Message):
            return news, 0
        queued = max((pages.queue_time(tid) - then for tid, then in others.items()), default=0)
        left = news.nanoseconds - news.queued - max(queued, 0)
        return news, max(left, news.nanoseconds * _LEAST_SHARE_RUNNING, 1) / 1e9

    def running_line(self) -> tuple[Span, int] | None:
        return frames.running_line(self.family.leader, self._layout, self.ready.functions)

    def _read_word(self, address: int) -> int:
        return int.from_bytes(memory.read(self.family.leader, address, 8), "little")

    def _wait(self, limit: float) -> News | None:
        """On a busy machine a run may be late for want of a core, which is no hang."""
        end = time.monotonic() + 10 * limit + 10
        news = self.family.wait(limit / 8)
        if news is not None:
            return news
        before, _ = self._cpu_seconds_and_busy()
        news = self.family.wait(limit * 7 / 8)
        while news is None and time.monotonic() < end:
            used, is_busy = self._cpu_seconds_and_busy()
            if not is_busy or used - before >= limit * 3 / 4:
                return self.family.wait(0)
            news = self.family.wait(limit / 4)
        return news

    def _cpu_seconds_and_busy(self) -> tuple[float, bool]:
        used, is_busy = 0.0, False
        processes = self.family.processes
        for tid in self.family.threads:
            with suppress(OSError):
                usage = pages.usage(tid)
                used += usage.cpu_seconds * (tid in processes)
                is_busy |= usage.state in "RDt"
        return used, is_busy


def _limit_memory(pid: int, room: int) -> None:
    soft, hard = resource.prlimit(pid, resource.RLIMIT_AS)
    wanted = pages.usage(pid).size + room
    if soft == resource.RLIM_INFINITY or wanted < soft:
        resource.prlimit(pid, resource.RLIMIT_AS, (wanted, hard))

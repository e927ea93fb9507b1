"""A host's traced children. Each, with all that it starts, is a family that stops as one."""

from __future__ import annotations

import errno
import signal
import time
from collections import deque
from contextlib import suppress
from typing import NamedTuple

from ftguard.faults._campaign.machine import confinement
from ftguard.faults._process import memory, registers
from ftguard.faults._process.tracer import Event, Tracer

TIMER_SIGNAL = 62  # a real-time signal, which no child ever gets: the host takes it
PASSWORD = 0x66746775  # tells a call to the host from a stray system call
FATAL = {
    *(signal.SIGSEGV, signal.SIGBUS, signal.SIGILL, signal.SIGFPE),
    *(signal.SIGABRT, signal.SIGTRAP, signal.SIGSYS),
}
_MOST_THREADS = 1000
_LONGEST_MESSAGE = 1 << 34


class Message(NamedTuple):
    """The leader has called the host, and waits for a reply."""

    data: bytes
    nanoseconds: int  # that the call took
    queued: int  # and how many of those it spent waiting for a core


class Timer(NamedTuple):
    """The leader's timer has stopped it."""


class Death(NamedTuple):
    """The leader has exited, or is stopped at a fatal signal. A signal is a negative `code`."""

    code: int


News = Message | Timer | Death


class Children:
    """Hands each event of the tracer to the family whose thread it is."""

    def __init__(self) -> None:
        self.tracer = Tracer()
        self.families: dict[int, Family] = {}  # by thread id
        self._unclaimed: dict[int, Event] = {}  # from threads whose parent has yet to report them

    def handle_next(self, deadline: float) -> bool:
        """False if nothing happened in time."""
        event = self.tracer.wait(deadline - time.monotonic())
        if event is None:
            return False
        if family := self.families.get(event.tid):
            family.handle(event)
        elif event.kind == "exited":
            self._unclaimed.pop(event.tid, None)
        else:
            self._unclaimed[event.tid] = event
        return True

    def claim(self, tid: int, family: Family) -> None:
        if tid in self.tracer.threads:
            self.families[tid] = family
            family.threads.add(tid)
            if event := self._unclaimed.pop(tid, None):
                family.handle(event)

    def close(self) -> None:
        self.tracer.kill_all()
        while self.tracer.wait(0):  # orphans that have come to us
            pass


class Family:
    def __init__(self, children: Children, leader: int, *, frozen: bool = False) -> None:
        self.leader = leader
        self.threads: set[int] = set()
        self.stopped: dict[int, Event] = {}
        self.founds_families = False  # is each process that it starts a new family?
        self.founded: deque[Family] = deque()
        self._children = children
        self._tracer = children.tracer
        self._gone: set[int] = set()
        self._news: deque[News] = deque()
        self._frozen = frozen
        self._dying = False
        children.claim(leader, self)

    @property
    def processes(self) -> list[int]:
        return sorted({self._tracer.threads[tid] for tid in self.threads})

    def wait(self, seconds: float) -> News | None:
        """Let all run until there is news of the leader, which is then stopped or dead."""
        deadline = time.monotonic() + seconds
        while not self._news and self._children.handle_next(deadline):
            if time.monotonic() > deadline:  # a stream of other events must not keep us
                break
        return self._news.popleft() if self._news else None

    def reply(self, value: int = 0) -> None:
        """Answer the leader's message, and let all go on."""
        with suppress(ProcessLookupError):
            registers.skip_syscall(self.leader, value)
        self.thaw()

    def freeze(self, seconds: float) -> bool:
        """Stop every thread. False if one has not stopped in time."""
        self._frozen = True
        for tid in self.threads - self.stopped.keys():
            self._tracer.interrupt(tid)
        deadline = time.monotonic() + seconds
        while self.threads - self.stopped.keys():
            if not self._children.handle_next(deadline):
                return False
        return True

    def thaw(self, *, leader_too: bool = True) -> None:
        self._frozen = False
        for tid in list(self.stopped):
            if tid != self.leader or (leader_too and not self._news):
                self._tracer.pass_on(self.stopped.pop(tid))

    def forget_events(self) -> None:
        """After a rewind, the signals that the threads were about to get belong to the past."""
        self._news.clear()
        self.stopped = {tid: Event("paused", tid) for tid in self.stopped}

    def run_until_return(self, tid: int) -> bool:
        """Let one thread of a frozen family run to the start or the end of a system call."""
        del self.stopped[tid]
        self._tracer.resume(tid, until_return=True)
        deadline = time.monotonic() + 10
        while tid in self.threads and tid not in self.stopped:
            if not self._children.handle_next(deadline):
                break
        return tid in self.stopped

    def kill(self) -> None:
        while self.founded:
            self.founded.pop().kill()
        self._dying = True
        for tid in self.threads:
            self._tracer.kill(tid)
        deadline = time.monotonic() + 10
        while self.threads and self._children.handle_next(deadline):
            pass

    def handle(self, event: Event) -> None:
        if event.kind == "exited":
            return self._bury(event)
        if event.kind == "spawned":
            self._adopt(event)
        if self._dying or len(self.threads) > _MOST_THREADS:
            return self._tracer.kill(event.tid)
        try:
            news = self._news_in(event)
        except ProcessLookupError:  # it has just been killed
            return None
        if news is not None:
            self._news.append(news)
            self.stopped[event.tid] = Event("paused", event.tid)
        elif self._frozen:
            self.stopped[event.tid] = event
        else:
            self._tracer.pass_on(event)
        return None

    def _bury(self, event: Event) -> None:
        del self._children.families[event.tid]
        self.threads.discard(event.tid)
        self.stopped.pop(event.tid, None)
        self._gone.add(event.tid)
        if event.tid == self.leader:
            self._news.append(Death(event.value))

    def _adopt(self, event: Event) -> None:
        is_process = self._tracer.threads.get(event.value) == event.value
        if self.founds_families and is_process:
            self.founded.append(Family(self._children, event.value, frozen=self._frozen))
        else:
            self._children.claim(event.value, self)

    def _news_in(self, event: Event) -> News | None:
        if event.kind == "syscall":
            return self._look_at_syscall(event.tid)
        if event.kind == "signal" and event.tid == self.leader:
            if event.value == TIMER_SIGNAL:
                return Timer()
            if event.value in FATAL:
                return Death(-event.value)
        return None

    def _look_at_syscall(self, tid: int) -> Message | None:
        call = registers.current_syscall(tid)
        password, address, length, nanoseconds, queued, _ = call.args
        if (call.name, tid, password) != (confinement.CALL_TO_HOST, self.leader, PASSWORD):
            if code := confinement.refusal(call, self.threads, self._gone):
                registers.skip_syscall(tid, -code)
            return None
        with suppress(OSError, MemoryError):
            if 0 <= length < _LONGEST_MESSAGE:
                return Message(memory.read(tid, address, length), nanoseconds, queued)
        registers.skip_syscall(tid, -errno.EFAULT)
        return None

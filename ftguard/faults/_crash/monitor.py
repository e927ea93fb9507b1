"""Watches the file calls of one run from outside, records them, and causes the planned fault."""

from __future__ import annotations

import errno
import os
import signal
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from ftguard.faults._crash.cursor import IMPORTING, UNSCOPED, Cursor, Stage
from ftguard.faults._crash.file_calls import DECODERS, QUEUES, Effect, FileCall, decode, is_data
from ftguard.faults._crash.history import History
from ftguard.faults._crash.places import Place
from ftguard.faults._crash.recorder import Recorder
from ftguard.faults._process import registers, seccomp
from ftguard.faults._process.system import CannotTrace
from ftguard.faults._process.tracer import Event, Tracer


class Trigger(NamedTuple):
    """The fault comes at the nth line, file call or call that needs space; or at the job's end."""

    at: Literal["line", "call", "space", "end"]
    number: int = 0
    cuts_short: bool = False


class SeenCall(NamedTuple):
    place: Place
    lines: int  # the points of the other kind that came before it
    changes: int  # the length of the history after it
    effect: Effect
    needs_space: bool
    can_be_cut: bool


@dataclass
class Trace:
    """What the tracer saw of one run."""

    calls: list[SeenCall] = field(default_factory=list)
    history: History | None = None
    struck_at: Place | None = None
    unscoped: int = 0
    has_children: bool = False
    goes_on: bool = False  # changing its files after the job has returned
    outside: set[str] = field(default_factory=set)
    mapped: set[str] = field(default_factory=set)
    queues: set[str] = field(default_factory=set)


class _Pending(NamedTuple):
    call: FileCall
    place: Place
    is_point: bool
    size_limit: int | None  # to put back, after a write that was cut short


def install_filter() -> None:
    """In the job, once it is traced."""
    seccomp.install(dict.fromkeys([*DECODERS, *QUEUES], seccomp.TRACE), seccomp.ALLOW)


class Monitor:
    """File calls are let through one at a time, so that the history has their true order."""

    def __init__(
        self, cursor: Cursor, root: str, trigger: Trigger | None, recorder: Recorder | None
    ) -> None:
        self.trace = Trace()
        self._cursor, self._root, self._trigger, self._recorder = cursor, root, trigger, recorder
        self._tracer = Tracer()
        self._pending: dict[int, _Pending] = {}
        self._waiting: deque[int] = deque()
        self._own_threads: set[int] = set()
        self._started_at: dict[int, Place] = {}  # by process
        self._output = {found for fd in (1, 2) if (found := _identity(f"/proc/self/fd/{fd}"))}
        self._took_space = 0
        self._full: Literal["for new data", "for all data"] | None = None
        self._cut_short: set[int] = set()
        self._pid, self._is_over = 0, False

    def watch(self, pid: int) -> None:
        """Until the process ends. Whatever it has started is then killed."""
        self._pid = pid
        with self._tracer:
            try:
                self._seize()
            except CannotTrace:
                self._cursor.stage = Stage.REFUSED
                raise
            self._cursor.stage = Stage.TRACED
            while not self._is_over and (event := self._tracer.wait()):
                with self._unless_gone(event.tid):
                    self._handle(event)
                while self._waiting and not self._is_over and not self._is_busy():
                    with self._unless_gone(thread := self._waiting.popleft()):
                        self._enter(thread)
        if self._recorder is not None:
            self.trace.history = self._recorder.finish()
            self.trace.mapped = set(self._recorder.mapped.values())

    @contextmanager
    def _unless_gone(self, thread: int) -> Iterator[None]:
        """Meanwhile the thread may be killed, or another one may close its descriptor."""
        try:
            yield
        except (ProcessLookupError, FileNotFoundError):
            self._tracer.resume(thread)

    def _seize(self) -> None:
        self._tracer.seize(self._pid)
        self._own_threads.add(self._pid)
        while new := set(map(int, os.listdir(f"/proc/{self._pid}/task"))) - self._own_threads:
            self._own_threads |= new
            for thread in new:
                with suppress(CannotTrace):  # it has ended, or a traced thread has started it
                    self._tracer.seize(thread)

    def _handle(self, event: Event) -> None:
        if event.kind == "syscall":
            self._waiting.append(event.tid)
        elif event.kind == "returned":
            self._leave(event.tid)
        elif event.kind == "exited":
            self._pending.pop(event.tid, None)
            self._is_over = event.tid == self._pid
        elif event[::2] == ("signal", signal.SIGXFSZ) and event.tid in self._cut_short:
            self._tracer.resume(event.tid)
        else:
            if event.kind == "spawned" and self._tracer.threads.get(event.value) == event.value:
                self.trace.has_children = True
                self._started_at[event.value] = self._place_of(event.tid)
            self._tracer.pass_on(event)

    def _is_busy(self) -> bool:
        return any(not each.call.may_block for each in self._pending.values())

    def _enter(self, thread: int) -> None:
        stage = self._cursor.stage
        if stage == Stage.DYING:
            self._is_over = True
            return
        call = self._file_call(thread)
        if call is not None and stage != Stage.RUNNING:
            self.trace.goes_on |= self._is_inside(call.path)
            call = None
        place = IMPORTING if call is None else self._place_of(thread)
        if call is None or (place == IMPORTING and not self._is_inside(call.path)):
            self._tracer.resume(thread)
            return
        is_point = place not in (IMPORTING, UNSCOPED) and call.effect is not Effect.MAP
        self.trace.unscoped += place == UNSCOPED
        place = place if is_point else self._cursor.latest()
        room = self._room_for(call, place, is_point)
        if room == 0:
            registers.skip_syscall(thread, -errno.ENOSPC)
            self._tracer.resume(thread)
            return
        limit = None
        if room is not None:
            self._cut_short.add(thread)
            limit = _limit_file_size(thread, call.offset + room)
        if self._recorder is not None:
            self._recorder.before(call)
        self._pending[thread] = _Pending(call, place, is_point, limit)
        self._tracer.resume(thread, until_return=True)

    def _leave(self, thread: int) -> None:
        call, place, is_point, limit = self._pending.pop(thread)
        if limit is not None:
            _limit_file_size(thread, limit)
        if (result := registers.current_syscall(thread).result) >= 0:
            if self._recorder is not None:
                self._recorder.after(call, result, place)
            if not self._is_inside(call.path) and call.effect is not Effect.SYNC:
                self.trace.outside.add(call.path)
            if is_point:
                self._count(call, place)
        if not self._is_over:
            self._tracer.resume(thread)

    def _count(self, call: FileCall, place: Place) -> None:
        place = place._replace(moment=f"in this line, after {call.name}()")
        changes = self._recorder.count if self._recorder else 0
        lines, can_be_cut = self._cursor.lines, call.short_length > 0
        seen = SeenCall(place, lines, changes, call.effect, call.needs_space, can_be_cut)
        self.trace.calls.append(seen)
        self._took_space += call.needs_space
        if self._trigger == Trigger("call", len(self.trace.calls)):
            self.trace.struck_at, self._is_over = place, True

    def _room_for(self, call: FileCall, place: Place, is_point: bool) -> int | None:
        """How many bytes of the call the disk takes; None for all of them."""
        trigger = self._trigger
        if trigger is None or trigger.at != "space" or not call.needs_space:
            return None
        if self._full:
            return None if call.is_overwrite and self._full == "for new data" else 0
        if not is_point or self._took_space + 1 < trigger.number:
            return None
        room = call.short_length if trigger.cuts_short else 0
        how = f"was cut short at {room} of {call.length} bytes" if room else "failed"
        why = ", as an overwrite can where files are copied on write" * call.is_overwrite
        self._full = "for all data" if call.is_overwrite else "for new data"
        self.trace.struck_at = place._replace(moment=f"in this line: {call.name}() {how}{why}")
        return room

    def _file_call(self, thread: int) -> FileCall | None:
        name, args, _ = registers.current_syscall(thread)
        if name in QUEUES:
            self.trace.queues.add(QUEUES[name])
        call = decode(thread, name, args) if name in DECODERS else None
        if call is None or self._is_inside(call.path) or self._is_inside(call.source):
            return call
        return call if is_data(call.path) and _identity(call.handle) not in self._output else None

    def _is_inside(self, path: str) -> bool:
        return f"{path}/".startswith(f"{self._root}/")

    def _place_of(self, thread: int) -> Place:
        """A thread with no line of its own works for whoever started its process, or ran last."""
        process = self._tracer.threads.get(thread, thread)
        return (
            self._cursor.place_of(thread) or self._started_at.get(process) or self._cursor.latest()
        )


def _identity(path: str) -> tuple[int, int] | None:
    try:
        found = os.stat(path)
    except OSError:
        return None
    return found.st_dev, found.st_ino


def _limit_file_size(thread: int, size: int) -> int:
    """The kernel cuts any kind of write short at this limit. Gives the limit before."""
    import resource

    hard = resource.prlimit(thread, resource.RLIMIT_FSIZE)[1]
    size = size if hard == resource.RLIM_INFINITY else min(size, hard)
    return resource.prlimit(thread, resource.RLIMIT_FSIZE, (size, hard))[0]

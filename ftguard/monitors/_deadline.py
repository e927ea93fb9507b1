"""Deadlines in this process, and how the code under one is interrupted.

The main thread gets a signal whose handler raises Interrupt. Other threads get Interrupt as an
asynchronous exception; where there is no GIL, they are made to raise it themselves.
"""

from __future__ import annotations

import ctypes
import math
import os
import signal
import sys
from itertools import islice
from time import monotonic
from types import FrameType
from typing import Any

from ftguard._core import greenlets, loops
from ftguard._core.shield import Interrupt, shielded
from ftguard._workers.diagnosis import Place, is_users, timed_out
from ftguard.errors import WatchdogTimeout
from ftguard.monitors._alarms import KernelTimer, Monitor, claim_signal
from ftguard.monitors._frames import is_callback, is_forbidden, outwards, stack_at
from ftguard.monitors._tripwire import FREE_THREADED, Tripwire

UNWIND_TIME = 1.0  # for `finally` blocks, before code that is still running is interrupted again
_PROMPTLY = 0.1  # code that stops later than this after its deadline could not be interrupted
_LOOK_AGAIN = 0.02
_SOON = 0.001
_MOST_PUT_OFF = 30
_NEAREST_CALLERS = 8

_raise_in_thread = ctypes.pythonapi["PyThreadState_SetAsyncExc"]
_INTERRUPT = ctypes.py_object(Interrupt)
_DECOY = ctypes.py_object(InterruptedError)
_thread_id = greenlets.unpatched("_thread", "get_ident")


class Deadline:
    """One entry into a watchdog, by code that has its thread to itself."""

    __slots__ = (
        "_next_try",
        "_yields",
        "began",
        "due",
        "generator",
        "handling",
        "limit",
        "open",
        "runner",
        "shield",
        "stack",
        "watch",
    )

    def __init__(
        self, limit: float, runner: Any, generator: FrameType | None, yields: bool
    ) -> None:
        self.limit = limit
        self.runner = runner  # the task or the greenlet, if any
        self.generator = generator  # the frame that holds the block, if it can be suspended
        self.watch = current_watch()
        self.shield = shielded()
        self.stack: list[Place] | None = None  # where the code was when time ran out
        self.handling = sys.exception()  # what was already being handled on entry
        self.open = True
        self._yields = yields
        self._next_try = 0.0
        self.began = monotonic()
        self.due = self.began + limit

    def arm(self) -> None:
        """The last call that `__enter__` makes, since an interrupt may follow any call."""
        watch, shield = self.watch, self.shield
        shield.depth += 1
        try:
            self._start_timer()
            try:
                # An exception sent from another thread could miss a task and hit its scheduler.
                if watch.signal or not self._yields:
                    watch.add(self)
            except BaseException as error:
                self.end(error, None)
                raise
        finally:
            shield.depth -= 1

    def end(self, error: BaseException | None, guard: str | None) -> WatchdogTimeout | None:
        """Stop the clock. If time ran out, the error to raise in place of the block's outcome.

        Call it shielded.
        """
        now = monotonic()
        late = self.open and now >= self.due
        self.open, self.generator = False, None
        self.watch.remove(self)
        cancelled_by_us = self._stop_timer(error)
        if (not late and self.stack is None) or not self._accounts_for(error, cancelled_by_us):
            return None
        displaced = error.__context__ if isinstance(error, Interrupt) else None
        if isinstance(displaced, KeyboardInterrupt | SystemExit) and displaced is not self.handling:
            raise displaced  # time ran out while it was unwinding the block
        stack = self.stack or stack_at(sys._getframe(1))
        ran_on = now - self.due > _PROMPTLY or not (self._next_try or cancelled_by_us)
        timeout = timed_out(guard, self.limit, now - self.began, stack, ran_on=ran_on)
        timeout.__cause__ = error
        return timeout

    def kick(self) -> None:
        if (now := monotonic()) < self.due and self.stack is None:
            self.due = now + self.limit

    def postpone(self) -> None:
        self._next_try = monotonic() + UNWIND_TIME

    def hasten(self) -> None:
        self._next_try = 0.0
        self.shield.deferred = self.watch.deliver_now

    def interrupt_at(self) -> float:
        return self.due if self.due > self._next_try else self._next_try

    def covers(self, frame: FrameType | None) -> bool:
        """Is the thread, which is at `frame`, running this deadline's block?"""
        return self.generator is None or self.generator in outwards(frame)

    def coroutine(self) -> Any:
        """That of the task, if a task runs the block."""

    def _start_timer(self) -> None:
        """Have the scheduler, if there is one, wake the code at the deadline."""

    def _stop_timer(self, error: BaseException | None) -> bool:
        """Says whether a cancellation in `error` is ours alone."""
        return False

    def _accounts_for(self, error: BaseException | None, cancelled_by_us: bool) -> bool:
        """Is there no more pressing exception on its way?"""
        if error is None or isinstance(error, Exception):
            return True
        if isinstance(error, Interrupt):
            return error.owner is self
        if isinstance(error, BaseExceptionGroup):
            return all(self._accounts_for(each, cancelled_by_us) for each in error.exceptions)
        return cancelled_by_us and loops.is_cancellation(error)


class Watch:
    """One thread's deadlines, the outermost first."""

    def __init__(self) -> None:
        self.shield = shielded()  # for the monitor thread, which never deals with greenlets
        self.deadlines: dict[Deadline, None] = {}
        self.thread: int = _thread_id()
        self.signal: int | None = None
        self.loop_timer: Any = None  # that of the asyncio loop which last ran here
        self._thread_id = ctypes.c_ulong(self.thread)
        self._timer: KernelTimer | None = None
        self._timer_at = math.inf
        self._tripwire = Tripwire(self.thread, self._on_trip)
        self._put_off = 0
        self._seen: list[tuple[FrameType, int]] = []
        self._take_signal()

    def add(self, deadline: Deadline) -> None:
        if not self.deadlines and self.signal and _handler_of(self.signal) is not _on_signal:
            self._take_signal()  # the program has taken ours
        self.deadlines[deadline] = None
        when = deadline.interrupt_at()
        if self._timer is None:
            _patrolled[self] = None
            _monitor.wake_by(when)
        elif when < self._timer_at:
            self._timer_at = when
            self._timer.set(when)

    def remove(self, deadline: Deadline) -> None:
        self.deadlines.pop(deadline, None)
        if deadline.stack is not None or FREE_THREADED:
            self._tripwire.remove()
        if not self.deadlines:
            deadline.shield.deferred = deadline.shield.target = None
            self._seen = []
            if self._timer is None:
                _patrolled.pop(self, None)
            else:
                self._timer_at = math.inf
                self._timer.stop()

    def on_signal(self, frame: FrameType | None) -> None:
        shield = shielded()
        if shield.depth:  # the timer repeats, and may be being set just now
            if self._overdue(frame):
                shield.deferred = self.deliver_now
            return
        shield.depth += 1
        try:
            overdue = self._overdue(frame)
            if overdue and self._good_moment(frame):
                self._interrupt(overdue)
        finally:
            if self._timer is not None:
                self._timer_at = self._next_look()
                self._timer.set(self._timer_at)
            shield.depth -= 1

    def deliver_now(self) -> None:
        """At the end of a shielded section."""
        if overdue := self._overdue(sys._getframe(1)):
            self._interrupt(overdue)

    def patrol(self, frame: FrameType) -> float:
        """In the monitor thread: interrupt this thread if it is late, and say when to return."""
        if self.signal or FREE_THREADED:  # it looks at its frames and its shield for itself
            if self._earliest() <= monotonic():
                self._alert(frame)
        elif (overdue := self._overdue(frame)) and self._good_moment(frame):
            self._interrupt_from_outside(overdue)
        return self._next_look()

    def _alert(self, frame: FrameType) -> None:
        if self.signal:
            signal.pthread_kill(self.thread, self.signal)
        else:
            self._tripwire.summon(frame.f_code, self._on_summons)

    def _take_signal(self) -> None:
        self.signal = claim_signal(_on_signal)
        self._timer = KernelTimer.create(self.signal) if self.signal else None

    def _earliest(self) -> float:
        return min((each.interrupt_at() for each in self.deadlines.copy()), default=math.inf)

    def _next_look(self) -> float:
        when, now = self._earliest(), monotonic()
        return when if when > now else now + (_SOON if self._put_off else _LOOK_AGAIN)

    def _overdue(self, frame: FrameType | None) -> list[Deadline]:
        now = monotonic()
        overdue = [d for d in self.deadlines.copy() if d.interrupt_at() <= now and d.covers(frame)]
        for deadline in overdue:
            if deadline.stack is None:
                deadline.stack = stack_at(frame)
        if not overdue:
            self._put_off = 0
        return overdue

    def _good_moment(self, frame: FrameType | None, *, needs_wire: bool = False) -> bool:
        if frame is None:
            return True
        file = frame.f_code.co_filename
        # An exception here can leak a lock, skip a cleanup or be lost, so try for a better moment.
        if not is_users(file) or is_callback(frame, first_look=not self._put_off):
            self._seen = [*self._seen[-2:], (frame, frame.f_lasti)]
            blocked = self._seen.count(self._seen[-1]) == 3
            self._put_off += 1
            if is_forbidden(file) or not (blocked or self._put_off > _MOST_PUT_OFF):
                return False
        self._put_off, self._seen = 0, []
        callers = islice(outwards(frame.f_back), _NEAREST_CALLERS)
        users = [caller for caller in callers if is_users(caller.f_code.co_filename)]
        return not self._tripwire.lay_if_needed([frame, *users], always=needs_wire)

    def _on_summons(self, frame: FrameType) -> None:
        if self._overdue(frame):
            if self.shield.depth:
                self.shield.deferred = self.deliver_now
            else:
                self._good_moment(frame, needs_wire=True)

    def _on_trip(self, frame: FrameType) -> None:
        shield = shielded()
        shield.depth += 1
        try:
            if shield.depth == 1 and (overdue := self._overdue(frame)):
                self._interrupt(overdue)
            if not self.deadlines:  # it was laid just as the block ended
                self._tripwire.remove()
        finally:
            shield.depth -= 1

    def _interrupt(self, overdue: list[Deadline]) -> None:
        for deadline in overdue:
            deadline.postpone()
        loops.raise_into_thread(Interrupt.of(overdue[0]))

    def _interrupt_from_outside(self, overdue: list[Deadline]) -> None:
        shield, deadline, later = self.shield, overdue[0], monotonic() + UNWIND_TIME
        coroutine = deadline.coroutine()
        own_id = ctypes.c_ulong(_thread_id())
        # Nothing from this test to the sending is a call, so the GIL stays with us throughout.
        if shield.depth:
            shield.deferred = self.deliver_now
        elif deadline.open and (coroutine is None or coroutine.cr_running):
            shield.target, shield.deferred, deadline._next_try = deadline, None, later
            _raise_in_thread(self._thread_id, _INTERRUPT)
            if sys.version_info < (3, 12):
                # Until some thread takes such an exception, all that are traced (by coverage, or a
                # debugger) spin at their next call. That one may be blocked, so we take one now.
                try:  # noqa: SIM105
                    _raise_in_thread(own_id, _DECOY)
                except InterruptedError:
                    pass
            for inner in overdue[1:]:
                inner.postpone()


def current_watch() -> Watch:
    try:
        return _local.watch  # type: ignore[no-any-return]
    except AttributeError:
        watch = _local.watch = Watch()
        return watch


def _on_signal(number: int, frame: FrameType | None) -> None:
    if watch := getattr(_local, "watch", None):
        watch.on_signal(frame)


def _patrol() -> float | None:
    watches = list(_patrolled.copy())
    frames = sys._current_frames()
    del frames[_thread_id()]  # a cycle, which would keep every thread's locals alive
    for watch in watches:
        if watch.thread not in frames:  # it ended inside a block, and its id can be reused
            _patrolled.pop(watch, None)
    return min((w.patrol(frames[w.thread]) for w in watches if w.thread in frames), default=None)


def _start_afresh() -> None:
    """A fork has neither our timer nor our thread, and its parent's deadlines are not its own."""
    global _monitor
    _monitor = Monitor(_patrol)
    _patrolled.clear()
    if watch := vars(_local).pop("watch", None):
        watch._timer = None
        for deadline in list(watch.deadlines):
            deadline.open, deadline.stack = False, None
            watch.remove(deadline)


_handler_of = sys.modules["_signal"].getsignal  # signal.getsignal spends microseconds on an enum
_local = greenlets.unpatched("_thread", "_local")()
_patrolled: dict[Watch, None] = {}
_monitor = Monitor(_patrol)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)

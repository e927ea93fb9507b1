"""Deadlines in this process, and how the code under one is interrupted.

The main thread gets a signal whose handler raises Interrupt. Other threads get Interrupt as an
asynchronous exception. A task that is waiting is cancelled.
"""

from __future__ import annotations

import ctypes
import gc
import math
import opcode
import os
import signal
import sys
import threading
from collections.abc import Iterator
from itertools import islice
from time import monotonic
from types import FrameType
from typing import TYPE_CHECKING, Any

from ftguard._core.call import Unguardable
from ftguard._core.shield import Interrupt, shielded
from ftguard._workers.diagnosis import PACKAGE, STDLIB, Place, is_users, timed_out
from ftguard.errors import WatchdogTimeout
from ftguard.monitors._alarms import KernelTimer, Monitor, claim_signal
from ftguard.monitors._tripwire import Tripwire, about_to_await

if TYPE_CHECKING:
    from asyncio import Task, TimerHandle

UNWIND_TIME = 1.0  # for `finally` blocks, before code that is still running is interrupted again
_TICK = 0.02  # deadlines of tasks share wake-ups, since there can be thousands
_SOON = 0.001
_MOST_PUT_OFF = 30
_NEAREST_CALLERS = 8
_RESUME = opcode.opmap["RESUME"]  # where a signal that came during a collection is first seen

_ASYNCIO = f"{STDLIB}asyncio{os.sep}"

_raise_in_thread = ctypes.pythonapi["PyThreadState_SetAsyncExc"]
_INTERRUPT = ctypes.py_object(Interrupt)
_DECOY = ctypes.py_object(InterruptedError)


class Deadline:
    """One entry into a watchdog."""

    __slots__ = (
        "_cancelling",
        "_cancels",
        "_next_try",
        "_timer",
        "began",
        "due",
        "generator",
        "handling",
        "limit",
        "open",
        "stack",
        "task",
        "watch",
    )

    def __init__(self, limit: float, task: Task[Any] | None, generator: FrameType | None) -> None:
        self.limit = limit
        self.task = task
        self.generator = generator  # the frame that holds the block, if it can be suspended
        self.watch = current_watch()
        self.stack: list[Place] | None = None  # where the code was when time ran out
        self.handling = sys.exception()  # what was already being handled on entry
        self.open = True
        self._next_try = 0.0
        self._timer: TimerHandle | None = None
        self.began = monotonic()
        self.due = self.began + limit

    def arm(self, *, awaited: bool) -> None:
        """The last call that `__enter__` makes, since an interrupt may follow any call."""
        watch = self.watch
        watch.shield.depth += 1
        try:
            if self.task is not None:
                self._cancels, self._cancelling = 0, self.task.cancelling()
                self._timer = self.task.get_loop().call_later(self.limit, self._cancel)
            # An exception sent from another thread could miss a coroutine and hit its event loop.
            if watch.signal or not awaited:
                watch.add(self)
        except BaseException as error:
            self._disarm(error)
            raise
        finally:
            watch.shield.depth -= 1

    def _disarm(self, error: BaseException | None) -> bool:
        """Has the block timed out, with no more pressing exception on its way? Call it shielded."""
        late = self.open and monotonic() >= self.due
        self.open, self.generator = False, None
        self.watch.remove(self)
        cancelled_by_us = False
        if self.task is not None and self._timer is not None:
            self._timer.cancel()
            for _ in range(self._cancels):
                cancelled_by_us = self.task.uncancel() <= self._cancelling
        return (late or self.stack is not None) and self._accounts_for(error, cancelled_by_us)

    def end(self, error: BaseException | None, guard: str) -> WatchdogTimeout | None:
        """Stop the clock. If time ran out, the error to raise in place of the block's outcome."""
        if not self._disarm(error):
            return None
        displaced = error.__context__ if isinstance(error, Interrupt) else None
        if isinstance(displaced, KeyboardInterrupt | SystemExit) and displaced is not self.handling:
            raise displaced  # time ran out while it was unwinding the block
        stack = self.stack or _stack_at(sys._getframe(1))
        timeout = timed_out(guard, self.limit, monotonic() - self.began, stack)
        timeout.__cause__ = error
        return timeout

    def kick(self) -> None:
        if (now := monotonic()) < self.due and self.stack is None:
            self.due = now + self.limit

    def postpone(self) -> None:
        self._next_try = monotonic() + UNWIND_TIME

    def hasten(self) -> None:
        self._next_try = 0.0
        self.watch.shield.deferred = self.watch.deliver_now

    def interrupt_at(self) -> float:
        when = self.due if self.due > self._next_try else self._next_try
        return when if self.task is None else when + _TICK - when % _TICK

    def covers(self, frame: FrameType | None) -> bool:
        """Is the thread, which is at `frame`, running this deadline's block?"""
        if self.generator is not None and self.generator not in _outwards(frame):
            return False
        if self.task is None:
            return True
        if frame is None or not getattr(self.task.get_coro(), "cr_running", False):
            return False
        return not frame.f_code.co_filename.startswith(_ASYNCIO) and not about_to_await(frame)

    def _accounts_for(self, error: BaseException | None, cancelled_by_us: bool) -> bool:
        if error is None or isinstance(error, Exception):
            return True
        if isinstance(error, Interrupt):
            return error.owner is self
        if isinstance(error, BaseExceptionGroup):
            return all(self._accounts_for(each, cancelled_by_us) for each in error.exceptions)
        return cancelled_by_us and isinstance(error, sys.modules["asyncio"].CancelledError)

    def _cancel(self) -> None:
        assert self.task is not None
        if self.task.done() or not self.open:
            return
        if max(self.due, self._next_try) <= monotonic():
            if self.stack is None:
                self.stack = _places(_awaiting(self.task.get_coro()))
            self._cancels += 1
            self.postpone()
            self.task.cancel()
        wait = max(self.due, self._next_try) - monotonic()
        self._timer = self.task.get_loop().call_later(wait, self._cancel)


class Watch:
    """One thread's deadlines, the outermost first."""

    def __init__(self) -> None:
        self.shield = shielded()
        self.deadlines: dict[Deadline, None] = {}
        self.thread = threading.get_ident()
        self.signal: int | None = None
        self._thread_id = ctypes.c_ulong(self.thread)
        self._timer: KernelTimer | None = None
        self._timer_at = math.inf
        self._tripwire = Tripwire(self.thread, self._on_trip)
        self._put_off = 0
        self._seen: list[tuple[FrameType, int]] = []
        if threading.current_thread() is threading.main_thread():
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
            self._set_timer(when)

    def remove(self, deadline: Deadline) -> None:
        self.deadlines.pop(deadline, None)
        if deadline.stack is not None:
            self._tripwire.remove()
        if not self.deadlines:
            self.shield.deferred = self.shield.target = None
            self._seen = []
            if self._timer is None:
                _patrolled.pop(self, None)
            else:
                self._set_timer(math.inf)

    def on_signal(self, frame: FrameType | None) -> None:
        if self.shield.depth:  # the timer repeats, and may be being set just now
            self._overdue(frame)
            self.shield.deferred = self.deliver_now
            return
        self.shield.depth += 1
        try:
            overdue = self._overdue(frame)
            if overdue and self._good_moment(frame):
                self._interrupt(overdue)
        finally:
            if self._timer is not None:
                self._set_timer(self._next_look())
            self.shield.depth -= 1

    def deliver_now(self) -> None:
        """At the end of a shielded section."""
        if overdue := self._overdue(sys._getframe(1)):
            self._interrupt(overdue)

    def patrol(self, frame: FrameType | None) -> float:
        """In the monitor thread: interrupt this thread if it is late, and say when to return."""
        if overdue := self._overdue(frame):
            if self.signal:
                signal.pthread_kill(self.thread, self.signal)
            elif self._good_moment(frame):
                self._interrupt_from_outside(overdue)
        return self._next_look()

    def _take_signal(self) -> None:
        self.signal = claim_signal(_on_signal)
        self._timer = KernelTimer.create(self.signal) if self.signal else None

    def _set_timer(self, when: float) -> None:
        assert self._timer is not None
        self._timer_at = when
        self._timer.set(when)

    def _next_look(self) -> float:
        when = min((each.interrupt_at() for each in list(self.deadlines)), default=math.inf)
        now = monotonic()
        return when if when > now else now + (_SOON if self._put_off else _TICK)

    def _overdue(self, frame: FrameType | None) -> list[Deadline]:
        now = monotonic()
        overdue = [d for d in list(self.deadlines) if d.interrupt_at() <= now and d.covers(frame)]
        for deadline in overdue:
            if deadline.stack is None:
                deadline.stack = _stack_at(frame)
        if not overdue:
            self._put_off = 0
        return overdue

    def _good_moment(self, frame: FrameType | None) -> bool:
        if frame is None:
            return True
        file = frame.f_code.co_filename
        # An exception here can leak a lock, skip a cleanup or be lost, so try for a better moment.
        if not is_users(file) or _is_callback(frame, first_look=not self._put_off):
            self._seen = [*self._seen[-2:], (frame, frame.f_lasti)]
            blocked = self._seen.count(self._seen[-1]) == 3
            self._put_off += 1
            if _forbidden(file) or not (blocked or self._put_off > _MOST_PUT_OFF):
                return False
        self._put_off, self._seen = 0, []
        callers = islice(_outwards(frame.f_back), _NEAREST_CALLERS)
        users = [caller for caller in callers if is_users(caller.f_code.co_filename)]
        return not self._tripwire.lay_if_needed([frame, *users])

    def _on_trip(self, frame: FrameType) -> None:
        self.shield.depth += 1
        try:
            if self.shield.depth == 1 and (overdue := self._overdue(frame)):
                self._interrupt(overdue)
            if not self.deadlines:  # it was laid just as the block ended
                self._tripwire.remove()
        finally:
            self.shield.depth -= 1

    def _interrupt(self, overdue: list[Deadline]) -> None:
        for deadline in overdue:
            deadline.postpone()
        self.shield.target = overdue[0]
        raise Interrupt

    def _interrupt_from_outside(self, overdue: list[Deadline]) -> None:
        shield, deadline, later = self.shield, overdue[0], monotonic() + UNWIND_TIME
        coroutine: Any = deadline.task and deadline.task.get_coro()
        own_id = ctypes.c_ulong(threading.get_ident())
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


def current_task() -> Task[Any] | None:
    asyncio = sys.modules.get("asyncio")
    try:
        loop = asyncio and asyncio._get_running_loop()
    except AttributeError:  # another thread is still importing it
        return None
    return asyncio.current_task(loop) if asyncio and loop else None


def _stack_at(frame: FrameType | None) -> list[Place]:
    return _places(_outwards(frame))[::-1]


def awaiting_task() -> Task[Any]:
    if (task := current_task()) is None:
        raise Unguardable("a time limit on async code needs asyncio; run it with asyncio.run()")
    return task


def _is_callback(frame: FrameType, *, first_look: bool) -> bool:
    """Might the interpreter have called it, and be about to ignore what it raises?"""
    code = frame.f_code
    if code.co_name == "__del__" or (first_look and code.co_code[frame.f_lasti] == _RESUME):
        return True
    return any(getattr(callback, "__code__", None) is code for callback in gc.callbacks)


def _forbidden(file: str) -> bool:
    """Is it code that arms, disarms, saves or rolls back, and that never waits?"""
    folder, _, name = file.removeprefix(PACKAGE).removesuffix(".py").partition(os.sep)
    if folder == "_core":
        return name not in ("blocking", "call", "clock", "streams")
    return folder == "monitors" and name in ("_deadline", "_time_limit", "_watchdog")


def _on_signal(number: int, frame: FrameType | None) -> None:
    if watch := getattr(_local, "watch", None):
        watch.on_signal(frame)


def _patrol() -> float | None:
    watches = list(_patrolled)
    frames = sys._current_frames()
    del frames[threading.get_ident()]  # a cycle, which would keep every thread's locals alive
    for watch in watches:
        if watch.thread not in frames:  # it ended inside a block, and its id can be reused
            _patrolled.pop(watch, None)
    return min((w.patrol(frames[w.thread]) for w in watches if w.thread in frames), default=None)


def _outwards(frame: FrameType | None) -> Iterator[FrameType]:
    while frame is not None:
        yield frame
        frame = frame.f_back


def _awaiting(coroutine: Any) -> Iterator[FrameType]:
    while frame := getattr(coroutine, "cr_frame", None):
        yield frame
        coroutine = coroutine.cr_await


def _places(frames: Iterator[FrameType]) -> list[Place]:
    return [(f.f_code.co_filename, f.f_lineno or 0, f.f_code.co_name) for f in frames]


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
_local = threading.local()
_patrolled: dict[Watch, None] = {}
_monitor = Monitor(_patrol)

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)

"""Deadlines of code that takes turns in a thread: asyncio's and trio's tasks, gevent's greenlets.

While such code waits, its scheduler wakes it with an exception. While it runs, it is interrupted
as any code in its thread would be.
"""

from __future__ import annotations

import math
import sys
from contextlib import suppress
from contextvars import Context
from time import monotonic
from types import FrameType
from typing import TYPE_CHECKING, Any

from ftguard._core import greenlets, loops
from ftguard._core.call import Unguardable
from ftguard._core.shield import Interrupt, shielded
from ftguard.monitors import _frames
from ftguard.monitors._deadline import Deadline, current_watch
from ftguard.monitors._tripwire import about_to_await

if TYPE_CHECKING:
    from asyncio import AbstractEventLoop, TimerHandle

_TICK = 0.02  # deadlines of tasks share the thread's wake-ups, since there can be thousands
_PAUSE_FOR_EACH = 5e-6  # seconds between two scans, for each deadline scanned


def new_deadline(limit: float, generator: FrameType | None = None, *, awaited: bool) -> Deadline:
    """For a block that is entered now, and may await if a task runs it."""
    if generator is None:
        if (task := loops.asyncio_task()) is not None:
            return _AsyncioDeadline(limit, task, None, awaited)
        if (task := loops.trio_task()) is not None:
            return _TrioDeadline(limit, task, None, awaited)
    if awaited:
        raise Unguardable("a time limit on async code needs asyncio or trio to run it")
    return plain_deadline(limit, generator)


def plain_deadline(limit: float, generator: FrameType | None = None) -> Deadline:
    """For a block that cannot await."""
    if "gevent" in sys.modules and (current_watch().signal or greenlets.is_cooperative()):
        return _GreenletDeadline(limit, greenlets.adopt_current(), generator, True)
    return Deadline(limit, None, generator, False)


def current_runner() -> object:
    """The task or the greenlet that is running, if any."""
    return loops.asyncio_task() or loops.trio_task() or greenlets.current()


class _SharedThreadDeadline(Deadline):
    __slots__ = ()

    def interrupt_at(self) -> float:
        when = self.due if self.due > self._next_try else self._next_try
        return when + _TICK - when % _TICK


class _CoroutineDeadline(_SharedThreadDeadline):
    __slots__ = ()

    def covers(self, frame: FrameType | None) -> bool:
        if frame is None or not getattr(self.coroutine(), "cr_running", False):
            return False
        return not _frames.is_scheduler(frame) and not about_to_await(frame)


class _AsyncioDeadline(_CoroutineDeadline):
    __slots__ = ("_cancelling", "_cancels", "_timer")

    def coroutine(self) -> Any:
        return self.runner.get_coro()

    def _start_timer(self) -> None:
        task, watch = self.runner, self.watch
        self._cancels, self._cancelling = 0, task.cancelling()
        loop = task.get_loop()
        if watch.loop_timer is None or watch.loop_timer.loop is not loop:
            watch.loop_timer = _LoopTimer(loop)
        timer = self._timer = watch.loop_timer
        timer.deadlines[self] = None
        if self.due < timer.wake_at:
            timer.set(self.due)

    def _stop_timer(self, error: BaseException | None) -> bool:
        self._timer.deadlines.pop(self, None)
        cancelled_by_us = False
        while self._cancels:
            self._cancels -= 1
            cancelled_by_us = self.runner.uncancel() <= self._cancelling
        return cancelled_by_us

    def cancel_if_late(self) -> float:
        """Says when to look again."""
        if self.runner.done() or not self.open:
            return math.inf
        if max(self.due, self._next_try) <= monotonic():
            if self.stack is None:
                self.stack = _frames.stack_of_coroutine(self.coroutine())
            self._cancels += 1
            self.postpone()
            self.runner.cancel()
        return max(self.due, self._next_try)


class _LoopTimer:
    """One timer for all deadlines on a loop. A deadline that is met seldom has to touch it."""

    def __init__(self, loop: AbstractEventLoop) -> None:
        self.loop = loop
        self.deadlines: dict[_AsyncioDeadline, None] = {}
        self.wake_at = math.inf
        self._handle: TimerHandle | None = None

    def set(self, when: float) -> None:
        if self._handle is not None:
            self._handle.cancel()
        self._handle = self.loop.call_later(when - monotonic(), self._ring, context=Context())
        self.wake_at = when

    def _ring(self) -> None:
        with shielded():  # an interrupt here would stop the timer for good
            self.wake_at = soonest = math.inf
            for deadline in list(self.deadlines):
                when = deadline.cancel_if_late()
                if when == math.inf:
                    del self.deadlines[deadline]
                soonest = min(soonest, when)
            if self.deadlines:
                self.set(max(soonest, monotonic() + len(self.deadlines) * _PAUSE_FOR_EACH))


class _TrioDeadline(_CoroutineDeadline):
    __slots__ = ("_scope", "_token")

    def coroutine(self) -> Any:
        return self.runner.coro

    def kick(self) -> None:
        super().kick()
        trio = sys.modules["trio"]
        if current_watch() is self.watch:
            self._move_scope()
        else:
            with suppress(trio.RunFinishedError):
                self._token.run_sync_soon(self._move_scope)

    def _move_scope(self) -> None:
        if self.open:
            self._scope.deadline = sys.modules["trio"].current_time() + self.due - monotonic()

    def _start_timer(self) -> None:
        trio = sys.modules["trio"]
        self._token = trio.lowlevel.current_trio_token()
        self._scope = trio.CancelScope(deadline=trio.current_time() + self.limit)
        self._scope.__enter__()

    def _stop_timer(self, error: BaseException | None) -> bool:
        scope, self._scope = self._scope, None
        if scope is None:
            return False
        with suppress(BaseExceptionGroup):  # what is left of `error` without our cancellation
            if error is None:
                scope.__exit__(None, None, None)
            else:
                scope.__exit__(type(error), error, error.__traceback__)
        if scope.cancelled_caught and error is not None and self.stack is None:
            self.stack = _frames.stack_of_error(error)
        return bool(scope.cancelled_caught)


class _GreenletDeadline(_SharedThreadDeadline):
    __slots__ = ("_hub", "_timer")

    def covers(self, frame: FrameType | None) -> bool:
        greenlet = greenlets.current()
        while greenlet is not self.runner:  # the code may have started plain greenlets of its own
            if greenlet is None or greenlet is self._hub:
                return False
            greenlet = greenlet.parent
        return super().covers(frame)

    def _start_timer(self) -> None:
        self._hub = sys.modules["gevent"].get_hub()
        self._set_timer(self.limit)

    def _set_timer(self, seconds: float) -> None:
        self._timer = self._hub.loop.timer(seconds)
        self._timer.start(self._ring, update=True)

    def _stop_timer(self, error: BaseException | None) -> bool:
        self._timer.close()
        if self.shield.deferred == self._deliver_now:
            self.shield.deferred = None
        return False

    def _ring(self) -> None:
        """In gevent's hub, so the greenlet is waiting."""
        self._timer.close()
        if self.runner.dead or not self.open:
            return
        frame, left = self.runner.gr_frame, max(self.due, self._next_try) - monotonic()
        self._set_timer(left if left > 0 else _TICK)
        if left > 0 or not super().covers(frame):
            return
        if self.stack is None:
            self.stack = _frames.stack_at(frame)
        if self.shield.depth:
            self.shield.deferred = self._deliver_now
        else:
            self.runner.throw(Interrupt.of(self))

    def _deliver_now(self) -> None:
        if self.open:
            raise Interrupt.of(self)

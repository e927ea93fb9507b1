"""Blocking work: the threads that run it for async calls, and waits that a caller can leave.

Work such as a commit runs to its end even if its caller is cancelled or runs out of time. So that
a silent server cannot hold that caller, the work waits in `slices`, which raises once the caller
wants to leave and the wait has become a long one.
"""

from __future__ import annotations

import math
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import suppress
from contextvars import copy_context
from time import monotonic
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

from ftguard._core import loops
from ftguard._core.shield import Interrupt, shielded

if TYPE_CHECKING:
    from concurrent.futures import Future

_T = TypeVar("_T")

GRACE = 0.5  # seconds that a wait may last, though its caller wants to leave
MOST_THREADS = 256  # further work queues
_SLICE = 0.05
_LINGER = 0.2  # seconds that an idle thread stays


class Abandoned(BaseException):
    """Ends a wait in one of our threads. Its caller gets the cancellation, and never sees this."""


class _Lock(Protocol):
    def acquire(self, blocking: bool = ..., timeout: float = ...) -> bool: ...


class _Work:
    def __init__(self, fn: Callable[..., Any], args: tuple[Any, ...]) -> None:
        from concurrent.futures import Future

        self.future: Future[Any] = Future()
        self.cancelled = False
        self.time_queued = 0.0
        self._submitted = monotonic()
        self._context, self._fn, self._args = copy_context(), fn, args

    def run(self) -> None:
        if not self.future.set_running_or_notify_cancel():
            return
        self.time_queued = monotonic() - self._submitted
        _here.work = self
        try:
            self.future.set_result(self._context.run(self._fn, *self._args))
        except BaseException as error:
            self.future.set_exception(error)
        finally:
            _here.work = None


class _Pool:
    """Daemon threads, started as they are needed."""

    def __init__(self) -> None:
        self._queue: deque[_Work] = deque()
        self._changed = threading.Condition(threading.Lock())
        self._threads = 0
        self._idle = 0

    def add(self, work: _Work) -> None:
        with shielded(), self._changed:
            if len(self._queue) >= self._idle and self._threads < MOST_THREADS:
                self._start_thread()
            self._queue.append(work)
            self._changed.notify()

    def hurry(self, work: _Work) -> None:
        """If the work is still queued, give it a thread beyond the limit."""
        with shielded(), self._changed, suppress(ValueError):
            self._queue.remove(work)
            self._queue.appendleft(work)
            self._start_thread()

    def _start_thread(self) -> None:
        threading.Thread(target=self._serve, name="ftguard-blocking", daemon=True).start()
        self._threads += 1

    def _serve(self) -> None:
        while (work := self._next()) is not None:
            work.run()
            del work

    def _next(self) -> _Work | None:
        with self._changed:
            self._idle += 1
            found = self._threads <= MOST_THREADS or (self._queue and self._queue[0].cancelled)
            found = found and self._changed.wait_for(lambda: self._queue, _LINGER)
            self._idle -= 1
            if found:
                return self._queue.popleft()
            self._threads -= 1
            return None


class _Here(threading.local):
    work: _Work | None = None


_here = _Here()
_pool = _Pool()

if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.__init__)  # type: ignore[misc]


def submit(fn: Callable[..., _T], /, *args: Any) -> Future[_T]:
    """Start `fn` in one of our threads, in a copy of the caller's context."""
    work = _Work(fn, args)
    _pool.add(work)
    return work.future


async def in_thread(fn: Callable[..., _T], /, *args: Any) -> _T:
    """Run `fn` in one of our threads. A cancellation is raised once `fn` has ended."""
    loop, work = loops.current(), _Work(fn, args)
    unwinding = _cancellation_being_handled()
    work.cancelled = unwinding is not None  # so clean-up cannot hold the caller either
    _pool.add(work)
    try:
        await loop.wait(work.future)
    except GeneratorExit:
        work.cancelled = True
        raise
    except BaseException:
        work.cancelled = True
        _pool.hurry(work)
        await _outlast(loop, work.future)
        raise
    if unwinding is not None and isinstance(work.future.exception(), Abandoned):
        raise unwinding
    result: _T = work.future.result()
    return result


async def _outlast(loop: loops.EventLoop, future: Future[Any]) -> None:
    with loop.cleaning_up():
        while not future.done():
            try:
                await loop.wait(future)
            except BaseException as error:
                if not loops.is_cancellation(error):
                    raise


def _cancellation_being_handled() -> BaseException | None:
    """The one that a guard is cleaning up after. A user's own clean-up gets all its time."""
    error = sys.exception()
    if error is None or error.__traceback__ is None:
        return None
    if not (isinstance(error, Interrupt) or loops.is_cancellation(error)):
        return None
    handler = error.__traceback__.tb_frame
    return error if handler.f_globals.get("__name__", "").startswith("ftguard.") else None


def check_cancelled() -> None:
    """Raise a BaseException if the caller was cancelled or its watchdog has expired.

    It does so inside `shielded()` too, so call it only where the work can be left.
    """
    work = _here.work
    if work is not None and work.cancelled:
        raise Abandoned
    interrupt = shielded().deferred
    if interrupt is not None and isinstance(sys.exception(), Exception | Interrupt | None):
        interrupt()


def slices(timeout: float | None) -> Iterator[float]:
    """Short lengths of time to wait for, which add up to `timeout`. There is at least one.

    Time that the work spent in the queue for a thread counts. After `GRACE` seconds, each step
    calls `check_cancelled`.
    """
    began = monotonic()
    end = math.inf if timeout is None else began + timeout - time_queued()
    while True:
        yield max(0.0, min(_SLICE, end - monotonic()))
        now = monotonic()
        if now - began >= GRACE:
            check_cancelled()
        if now >= end:
            return


def time_queued() -> float:
    """Seconds that the running work waited for its thread."""
    return 0.0 if _here.work is None else _here.work.time_queued


def acquire(lock: _Lock, timeout: float | None) -> bool:
    """Take a thread lock in `slices`. Call it shielded, so that the lock cannot leak."""
    return lock.acquire(False) or any(lock.acquire(True, seconds) for seconds in slices(timeout))

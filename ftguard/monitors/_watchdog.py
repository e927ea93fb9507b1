"""`watchdog`: a time limit, as a decorator or a `with` block."""

from __future__ import annotations

import contextlib
import inspect
import sys
from collections.abc import Callable
from functools import partial
from time import monotonic
from types import FrameType
from typing import Any, TypeVar

from ftguard._core import options
from ftguard._core.call import Call, Function, is_unfinished, refuse
from ftguard._core.guard import Guard, wrap
from ftguard._core.reporter import Reporter
from ftguard._core.shield import Block, shielded
from ftguard.errors import WatchdogTimeout, WorkerDied
from ftguard.monitors._deadline import Deadline, current_watch
from ftguard.monitors._hooks import Hook
from ftguard.monitors._task_deadlines import current_runner, new_deadline
from ftguard.monitors._time_limit import TimeLimit

_F = TypeVar("_F")


class watchdog(Block):
    """A time limit for a function, or for a `with` or `async with` block.

    Past the limit the code is interrupted, and `WatchdogTimeout` is raised. Code that cannot be
    interrupted, such as a long call into C, raises it on return; `isolate=True` stops any code.

    Args:
        seconds: The limit, in seconds or as a `timedelta`. It is real time, whatever clock a test
            has given the guards.
        isolate: Run the call in a worker process, which is killed at the deadline. The function
            gets copies of its arguments. A block cannot be isolated.
        on_expire: Called once the code has stopped, with the error or with no arguments, and then
            the error is raised. An outer watchdog lets a plain function finish, so keep it short.
            Async code may give an `async def`.
        name: Names the guard in errors and events. By default it is the function's name.

    Raises:
        TypeError: An option has the wrong type.
        ValueError: The limit is zero, negative, infinite or NaN.

    Example:
        ```python
        @watchdog(2.5)
        def read_sensor(): ...

        with watchdog(5) as dog:
            for batch in batches:
                process(batch)
                dog.kick()
        ```
    """

    __slots__ = ("_entries", "_isolate", "_limit", "_name", "_on_expire", "_reporter")

    def __init__(
        self,
        seconds: options.Duration,
        isolate: bool = False,
        on_expire: Callable[..., object] | None = None,
        *,
        name: str | None = None,
    ) -> None:
        # The usual case skips the checks, since a block pays for them on every entry.
        if not ((type(seconds) is float or type(seconds) is int) and 0 < seconds < 1e300):
            options.needs_parentheses(seconds, "@watchdog(seconds=2.5)")
            seconds = options.seconds("seconds", seconds)
        if name is not None and not (isinstance(name, str) and name):
            raise TypeError(f'name takes a non-empty string, as in name="sensor"; got {name!r}')
        self._limit = float(seconds)
        self._isolate = isolate is not False and options.flag("isolate", isolate)
        self._on_expire = None if on_expire is None else Hook("on_expire", on_expire)
        self._name = name
        self._reporter = Reporter(name or "watchdog", "watchdog")
        self._entries: list[Deadline] = []

    def __call__(self, fn: _F, /) -> _F:
        """Put this limit on each call of a function, plain or async."""
        settings = {
            "limit": self._limit,
            "isolate": self._isolate,
            "on_expire": self._on_expire,
            "name": self._name,
        }
        return wrap(_Watchdog, settings, fn)  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[Any, ...]:
        on_expire = self._on_expire and self._on_expire.function
        return partial(watchdog, name=self._name), (self._limit, self._isolate, on_expire)

    def __enter__(self) -> Dog:
        if self._on_expire is not None:
            self._on_expire.needs_plain("use `async with watchdog(...)`")
        return self._begin(_own_generator(sys._getframe(1)), False)

    async def __aenter__(self) -> Dog:
        return self._begin(None, True)

    async def __aexit__(self, kind: object, error: BaseException | None, trace: object) -> None:
        with shielded():
            timeout = self._end(error)
        if timeout is not None:
            try:
                raise timeout
            finally:
                if self._on_expire is not None:
                    await self._on_expire.run(timeout, True)

    def kick(self) -> None:
        """Start the count again, for the block that this watchdog is guarding.

        Raises:
            RuntimeError: No block is running under this watchdog.
        """
        if not self._entries:
            raise RuntimeError(
                "kick() needs a running block: `with watchdog(2.5) as dog: dog.kick()`"
            )
        self._entry().kick()

    def _begin(self, generator: FrameType | None, awaited: bool) -> Dog:
        if self._isolate:
            raise TypeError(
                "a `with` block cannot move to another process; put its code in a function "
                "under @watchdog(seconds, isolate=True)"
            )
        self._reporter.calls += 1
        deadline = new_deadline(self._limit, generator, awaited=awaited)
        dog = Dog(deadline)
        self._entries.append(deadline)
        deadline.arm()
        return dog

    def _entry(self) -> Deadline:
        """Threads and tasks can share one watchdog; this is the caller's latest entry."""
        entries = self._entries[:]
        if len(entries) > 1:
            watch, runner = current_watch(), current_runner()
            here = [each for each in entries if each.watch is watch]
            entries = [each for each in here if each.runner in (runner, None)] or here or entries
        return entries[-1]

    def _end(self, error: BaseException | None) -> WatchdogTimeout | None:
        entries = self._entries
        deadline = entries[0] if len(entries) == 1 else self._entry()
        entries.remove(deadline)
        timeout = deadline.end(error, self._reporter.name)
        if timeout is not None:
            _report(self._reporter, timeout)
        return timeout

    def _close(self, error: BaseException | None) -> None:
        if (timeout := self._end(error)) is not None:
            try:
                raise timeout
            finally:
                if self._on_expire is not None:
                    self._on_expire(timeout)


class Dog:
    """What `with watchdog(...) as dog` gives. Any thread may use it."""

    __slots__ = ("_deadline",)

    def __init__(self, deadline: Deadline) -> None:
        self._deadline = deadline

    def kick(self) -> None:
        """Move the deadline to a whole limit from now. Once it has passed, this is too late."""
        self._deadline.kick()

    @property
    def remaining(self) -> float:
        """Seconds until the deadline, and never below zero."""
        return max(0.0, self._deadline.due - monotonic())


class _Watchdog(Guard):
    technique = "watchdog"

    def __init__(
        self,
        target: Function,
        *,
        limit: float,
        isolate: bool,
        on_expire: Hook | None,
        name: str | None,
    ) -> None:
        super().__init__(target, name=name)
        if on_expire is not None:
            self.check_companion("on_expire", on_expire.function)
        self.limit = limit
        self.isolate = isolate
        self.on_expire = on_expire

    async def run(self, call: Call) -> Any:
        limit = TimeLimit(call, self.limit, self.name)
        try:
            if self.isolate:
                return await limit.isolated(call.target, call.args, call.kwargs)
            with limit:
                return await call.invoke()
        except (WatchdogTimeout, WorkerDied) as error:
            if error is limit.breach:  # not that of a guard further in
                await self._expired(error, call.is_async)
            raise

    def entry(self) -> Function:
        if self.isolate or not self.is_async:
            return super().entry()
        target, reporter, limit, name = self.target, self.reporter, self.limit, self.name

        async def enter(*args: Any, **kwargs: Any) -> Any:
            """The same as `run`, with fewer layers. No interrupt of ours lands in this file."""
            reporter.calls += 1
            deadline = new_deadline(limit, awaited=True)
            deadline.arm()
            try:
                result = await target(*args, **kwargs)
            except BaseException as error:
                with shielded():
                    timeout = deadline.end(error, name)
                if timeout is None:
                    raise
            else:
                with shielded():
                    timeout = deadline.end(None, name)
                if timeout is None:
                    return refuse(target, result) if is_unfinished(type(result)) else result
            try:
                raise timeout
            finally:
                await self._expired(timeout, True)

        return enter

    async def _expired(self, error: WatchdogTimeout | WorkerDied, is_async: bool) -> None:
        with shielded():
            _report(self.reporter, error)
        if self.on_expire is not None and isinstance(error, WatchdogTimeout):
            await self.on_expire.run(error, is_async)


def _report(reporter: Reporter, error: WatchdogTimeout | WorkerDied) -> None:
    if isinstance(error, WatchdogTimeout):
        reporter.emit("timeout", error=error, limit=error.limit, elapsed=round(error.elapsed, 6))
    else:
        reporter.emit("gave_up", error=error, signal=error.signal, exitcode=error.exitcode)


def _own_generator(frame: FrameType) -> FrameType | None:
    """`frame`, if it is a generator whose consumer is no part of the block."""
    if not frame.f_code.co_flags & inspect.CO_GENERATOR:
        return None
    consumer = frame.f_back
    return None if consumer and consumer.f_code.co_filename == contextlib.__file__ else frame

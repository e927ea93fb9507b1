"""Runs versions side by side, and hands back their outcomes as they arrive."""

from __future__ import annotations

import contextvars
import queue
import threading
import time
from collections.abc import Callable, Coroutine
from contextlib import suppress
from typing import Any, NamedTuple

from ftguard._core import loops
from ftguard._core.ambient import positions
from ftguard._core.call import Call, drive

Work = Callable[[Call], Coroutine[Any, Any, Any]]

_CLEAN_UP_TIME = 0.1  # for cancelled tasks; one that refuses to stop is left behind


class Outcome(NamedTuple):
    version: str
    result: Any = None
    error: BaseException | None = None
    flow: Any = None


async def outcome_of(version: str, work: Work, call: Call) -> Outcome:
    try:
        return Outcome(version, await work(call), None, positions.get())
    except BaseException as error:  # the vote raises a Ctrl-C again, in the caller's thread
        return Outcome(version, None, call.as_raised(error))


class VersionGroup:
    """For a plain call. Its threads are daemons, so that a hung version cannot hold up exit."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._arrivals: queue.SimpleQueue[Outcome] = queue.SimpleQueue()  # gevent may patch it
        self._cancellable: list[Any] = []

    def deliver(self, outcome: Outcome) -> None:
        self._arrivals.put(outcome)

    def start(self, version: str, work: Work, *, awaits: bool) -> None:
        plain = Call(self._call.target, (), {}, False)
        threading.Thread(
            target=contextvars.copy_context().run,
            args=(lambda: self.deliver(drive(outcome_of(version, work, plain))),),
            name=f"ftguard-{version}",
            daemon=True,
        ).start()

    def follow(self, version: str, future: Any, unpack: Callable[[Any], Any]) -> None:
        """Take a version's outcome from an executor's future."""

        def arrived(future: Any) -> None:
            try:
                self.deliver(Outcome(version, unpack(future.result())))
            except BaseException as error:
                self.deliver(Outcome(version, None, error))

        self._cancellable.append(future)
        future.add_done_callback(arrived)

    async def next(self, deadline: float | None) -> Outcome | None:
        """None once the deadline has passed."""
        while True:
            left = 0.05 if deadline is None else deadline - time.monotonic()
            try:
                # In short waits, since a watchdog cannot interrupt a long one in another thread.
                return self._arrivals.get(timeout=max(0.0, min(0.05, left)))
            except queue.Empty:
                if left <= 0:
                    return None

    async def cancel_rest(self) -> None:
        for pending in self._cancellable:
            pending.cancel()


class AsyncVersionGroup(VersionGroup):
    """For an async call: tasks for what awaits, threads for what blocks."""

    def __init__(self, call: Call) -> None:
        from concurrent.futures import Future

        super().__init__(call)
        self._loop = loops.current()
        self._tasks: list[loops.Spawned] = []
        self._new_signal = Future[None]
        self._arrived = self._new_signal()

    def deliver(self, outcome: Outcome) -> None:
        super().deliver(outcome)
        with suppress(Exception):  # another arrival has set it
            self._arrived.set_result(None)

    def start(self, version: str, work: Work, *, awaits: bool) -> None:
        async def run() -> None:
            self.deliver(await outcome_of(version, work, self._call))

        if awaits:
            self._tasks.append(self._loop.spawn(run, f"ftguard-{version}"))
        else:
            super().start(version, work, awaits=False)

    async def next(self, deadline: float | None) -> Outcome | None:
        while True:
            self._arrived = self._new_signal()  # before the look, so that no arrival is missed
            if not self._arrivals.empty():
                return self._arrivals.get()
            left = None if deadline is None else deadline - time.monotonic()
            if not await self._loop.wait(self._arrived, left):
                return None

    async def cancel_rest(self) -> None:
        await super().cancel_rest()
        running = [task for task in self._tasks if not task.ended.done()]
        for task in running:
            task.cancel()
        end = time.monotonic() + _CLEAN_UP_TIME
        for task in running:
            with self._loop.cleaning_up():
                await self._loop.wait(task.ended, end - time.monotonic())

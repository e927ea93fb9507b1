"""Runs versions side by side, and hands back their outcomes as they arrive."""

from __future__ import annotations

import contextvars
import threading
import time
from collections.abc import Callable, Coroutine
from queue import Empty, SimpleQueue
from typing import Any, NamedTuple

from ftguard._core.ambient import positions
from ftguard._core.call import Call, drive

Work = Callable[[Call], Coroutine[Any, Any, Any]]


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


class Crew:
    """For a plain call. Its threads are daemons, so that a hung version cannot hold up exit."""

    def __init__(self, call: Call) -> None:
        self._call = call
        self._arrivals: Any = SimpleQueue()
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
                return self._arrivals.get(timeout=max(0.0, min(0.05, left)))  # type: ignore[no-any-return]
            except Empty:
                if left <= 0:
                    return None

    async def disband(self) -> None:
        for pending in self._cancellable:
            pending.cancel()


class AsyncCrew(Crew):
    """For an async call: tasks for what awaits, threads for what blocks."""

    def __init__(self, call: Call) -> None:
        import asyncio

        super().__init__(call)
        self._loop = asyncio.get_running_loop()
        self._arrivals = asyncio.Queue()
        self._tasks: list[asyncio.Task[None]] = []

    def deliver(self, outcome: Outcome) -> None:
        try:  # noqa: SIM105
            self._loop.call_soon_threadsafe(self._arrivals.put_nowait, outcome)
        except RuntimeError:
            pass  # a straggler has outlived the loop

    def start(self, version: str, work: Work, *, awaits: bool) -> None:
        async def run() -> None:
            self._arrivals.put_nowait(await outcome_of(version, work, self._call))

        if awaits:
            self._tasks.append(self._loop.create_task(run(), name=f"ftguard-{version}"))
        else:
            super().start(version, work, awaits=False)

    async def next(self, deadline: float | None) -> Outcome | None:
        import asyncio

        try:
            async with asyncio.timeout(None if deadline is None else deadline - time.monotonic()):
                return await self._arrivals.get()  # type: ignore[no-any-return]
        except TimeoutError:
            return None

    async def disband(self) -> None:
        import asyncio

        await super().disband()
        running = [task for task in self._tasks if task.cancel()]
        if running:
            await asyncio.wait(running, timeout=0.1)  # their clean-up, but not a refusal to stop

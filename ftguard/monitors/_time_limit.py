"""Runs one function for a guard under a time limit, here or in a worker process."""

from __future__ import annotations

from typing import Any

from ftguard._core.call import Args, Call, Function, Kwargs
from ftguard._core.shield import Block
from ftguard._workers.pool import KillSwitch, pooled
from ftguard._workers.waiting import complete
from ftguard._workers.worker import Job
from ftguard.errors import WatchdogTimeout, WorkerDied
from ftguard.monitors._task_deadlines import new_deadline, plain_deadline


async def limited(
    call: Call,
    fn: Function,
    args: Args,
    kwargs: Kwargs,
    *,
    timeout: float | None,
    isolate: bool = False,
    guard: str,
    switch: KillSwitch | None = None,
) -> Any:
    """As `call.invoke`, but it may raise WatchdogTimeout or WorkerDied. It emits no event."""
    if isolate:
        return await TimeLimit(call, timeout, guard).isolated(fn, args, kwargs, switch)
    if timeout is None:
        return await call.invoke(fn, args, kwargs)
    with TimeLimit(call, timeout, guard):
        return await call.invoke(fn, args, kwargs)


class TimeLimit(Block):
    """For one use. `breach` is the error that this limit itself raised, if any."""

    __slots__ = ("_deadline", "_guard", "_is_async", "_seconds", "breach")

    def __init__(self, call: Call, seconds: float | None, guard: str) -> None:
        self._is_async = call.is_async
        self._seconds = seconds
        self._guard = guard
        self.breach: WatchdogTimeout | WorkerDied | None = None

    def __enter__(self) -> None:
        assert self._seconds is not None
        if self._is_async:
            self._deadline = new_deadline(self._seconds, awaited=True)
        else:
            self._deadline = plain_deadline(self._seconds)
        self._deadline.arm()

    def _close(self, error: BaseException | None) -> None:
        self.breach = self._deadline.end(error, self._guard)
        if self.breach is not None:
            raise self.breach

    async def isolated(
        self, fn: Function, args: Args, kwargs: Kwargs, switch: KillSwitch | None = None
    ) -> Any:
        job = Job(fn, args, kwargs, self._seconds, self._guard, plain=not self._is_async)
        try:
            return await complete(pooled(job, switch), self._is_async)
        except (WatchdogTimeout, WorkerDied) as error:
            if not job.answered:
                self.breach = error
            raise

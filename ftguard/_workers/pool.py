"""The workers that all isolated calls of this process share."""

from __future__ import annotations

import atexit
import logging
import os
import signal
import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ftguard._core.shield import shielded
from ftguard._workers.waiting import Steps, block_on
from ftguard._workers.worker import Job, Worker
from ftguard.errors import WorkerDied

MOST_BUSY = max(32, 4 * (os.cpu_count() or 1))  # further calls wait their turn
MOST_IDLE = max(8, os.cpu_count() or 1)
_GROWTH_SETTING = "FTGUARD_WORKER_GROWTH_MB"
_DEFAULT_GROWTH = 256

_log = logging.getLogger("ftguard")
_idle: list[Worker] = []
_busy: set[Worker] = set()


class KillSwitch:
    """Abandons the calls that were given it, from any thread: each raises WorkerDied."""

    def __init__(self) -> None:
        self.pulled = False
        self._workers: set[Worker] = set()
        self._lock = threading.Lock()  # a worker back in the pool may be running another's call

    def pull(self) -> None:
        with shielded(), self._lock:
            self.pulled = True
            for worker in self._workers:
                worker.kill()

    def attach(self, worker: Worker, guard: str | None) -> None:
        with shielded(), self._lock:
            if self.pulled:
                raise WorkerDied("the call was abandoned", guard=guard, signal=signal.SIGKILL)
            self._workers.add(worker)

    def detach(self, worker: Worker) -> None:
        with self._lock:
            self._workers.discard(worker)


def run_isolated(
    fn: Callable[..., Any],
    args: Sequence[Any] = (),
    kwargs: Mapping[str, Any] | None = None,
    *,
    timeout: float | None = None,
    guard: str | None = None,
    switch: KillSwitch | None = None,
) -> Any:
    """The result of `fn` in a worker, or its exception, WatchdogTimeout or WorkerDied."""
    return block_on(pooled(Job(fn, args, kwargs, timeout, guard), switch))


def retire_idle() -> None:
    """End the idle workers, so that later calls get fresh ones."""
    with shielded():
        leaving = list(iter(_take_idle, None))
        for worker in leaving:
            worker.hang_up()
        for worker in leaving:
            worker.close()


def _take_idle() -> Worker | None:
    try:
        return _idle.pop()
    except IndexError:
        return None


def pooled(job: Job, switch: KillSwitch | None = None) -> Steps[Any]:
    while len(_busy) >= MOST_BUSY and not (switch and switch.pulled):
        yield 0.01, None, False
    worker = _take_idle() or Worker()  # if an interrupt drops it here, it ends its process
    try:
        _busy.add(worker)
        if switch is None:
            return (yield from worker.steps(job))
        return (yield from worker.steps(job, lambda: switch.attach(worker, job.guard)))
    finally:
        with shielded():
            if switch is not None:
                switch.detach(worker)
            _busy.discard(worker)
            if worker.reusable and len(_idle) < MOST_IDLE and not _has_outgrown(worker):
                _idle.append(worker)
            else:
                worker.close()


def _has_outgrown(worker: Worker) -> bool:
    """A leak in the code that workers run must not add up without end."""
    growth = worker.memory_growth() >> 20
    if not growth:
        return False
    setting = os.environ.get(_GROWTH_SETTING) or str(_DEFAULT_GROWTH)
    if not setting.isdecimal():  # raising would lose the call's result
        _log.error("%s takes a whole number; using %d", _GROWTH_SETTING, _DEFAULT_GROWTH)
        return growth > _DEFAULT_GROWTH
    return growth > int(setting)


def _forget_all() -> None:
    _idle.clear()
    _busy.clear()


atexit.register(retire_idle)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_all)

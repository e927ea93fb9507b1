"""The processes in which runs happen.

The caller has one worker, the tracer. Its child, the nursery, has made the job's imports and runs
nothing, so each run gets an untouched process for the price of a fork. The tracer is not the
nursery itself, because a tracer and a parent that both wait for a process take each other's events.
"""

from __future__ import annotations

import os
import threading
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import dataclass
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, Literal, NamedTuple, Self

from ftguard._core.call import Args, Function
from ftguard._workers import relay
from ftguard._workers.worker import Worker
from ftguard.errors import WorkerDied
from ftguard.faults._crash.cursor import Cursor
from ftguard.faults._crash.job import TraceMe
from ftguard.faults._crash.monitor import Monitor, Trace, Trigger
from ftguard.faults._crash.places import Place
from ftguard.faults._crash.recorder import Recorder
from ftguard.faults._injection.spared import spared
from ftguard.faults._process.system import CannotTrace


class Watch(NamedTuple):
    """What the tracer is to do in a run."""

    folder: Path
    trigger: Trigger | None = None
    record: Literal["syncs", "data"] | None = None


@dataclass
class Seen:
    """Filled in as a run goes, so that it is there even if the run raises."""

    trace: Trace | None = None
    died_at: Place | None = None

    def receive(self, message: Trace | Place) -> None:
        if isinstance(message, Trace):
            self.trace = message
        else:
            self.died_at = message

    @property
    def struck_at(self) -> Place | None:
        return (self.trace and self.trace.struck_at) or self.died_at


class Processes:
    """The caller's handle on them all."""

    def __init__(self, timeout: float | None) -> None:
        self._timeout = timeout
        # A pool of threads in the nursery would rule out forking it.
        self._tracer = Worker(env={"OPENBLAS_NUM_THREADS": "1"})

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._tracer.close()

    def preload(self, modules: list[str]) -> None:
        self._tracer.call(_in_nursery, (_preload, (modules,)))

    def run(self, name: str, function: Function, args: Args, seen: Seen) -> Any:
        order = _in_fork, (function, args, self._timeout, name), name
        return self._tracer.call(_in_nursery, order, guard=name, on_message=seen.receive)

    def run_traced(
        self, name: str, function: Function, args: Args, seen: Seen, watch: Watch
    ) -> Any:
        """`function` gets the path of the cursor as one more argument."""
        order = function, args, self._timeout, name, watch
        return self._tracer.call(_traced, order, guard=name, on_message=seen.receive)


@cache
def _nursery() -> Worker:
    return Worker(fork=True)


def _in_nursery(
    function: Function,
    args: Args,
    name: str | None = None,
    on_message: Callable[[Any], object] = relay.tell_parent,
) -> Any:
    return _nursery().call(function, args, guard=name, on_message=on_message)


def _traced(function: Function, args: Args, timeout: float | None, name: str, watch: Watch) -> Any:
    cursor, monitor = spared(_prepare, watch)
    threads: list[threading.Thread] = []
    failures: list[Exception] = []

    def trace(pid: int) -> None:
        try:
            spared(monitor.watch, pid)
        except Exception as error:
            failures.append(error)

    def on_message(message: object) -> None:
        if isinstance(message, TraceMe):
            threads.append(threading.Thread(target=trace, args=message, daemon=True))
            threads[-1].start()
        else:
            relay.tell_parent(message)

    with closing(cursor):
        order = function, (*args, cursor.path), timeout, name
        try:
            return _in_nursery(_in_fork, order, name, on_message)
        except WorkerDied:
            if watch.trigger is None or watch.trigger.at != "call" or not monitor.trace.struck_at:
                raise
            return None
        finally:
            for thread in threads:
                thread.join()
            if failures:
                raise CannotTrace(str(failures[0])) from failures[0]
            relay.tell_parent(monitor.trace)


def _prepare(watch: Watch) -> tuple[Cursor, Monitor]:
    folder = os.path.realpath(watch.folder)
    try:
        recorder = Recorder(folder, watch.record == "data") if watch.record else None
        cursor = Cursor()
    except (OSError, ValueError) as error:
        raise CannotTrace(str(error)) from error
    return cursor, Monitor(cursor, os.path.dirname(folder), watch.trigger, recorder)


def _in_fork(function: Function, args: Args, timeout: float | None, name: str) -> Any:
    planned_deaths = []

    def on_message(message: object) -> None:
        if isinstance(message, Place):
            planned_deaths.append(message)
        relay.tell_parent(message)

    with Worker(fork=True) as worker:
        try:
            return worker.call(function, args, None, timeout, guard=name, on_message=on_message)
        except WorkerDied:
            if not planned_deaths:
                raise
    return None


def _preload(modules: list[str]) -> None:
    for name in modules:
        with suppress(Exception):
            import_module(name)

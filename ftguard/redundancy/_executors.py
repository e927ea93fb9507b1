"""Sends a version to a user's executor."""

from __future__ import annotations

import os
from collections.abc import Callable
from concurrent.futures import Executor, ThreadPoolExecutor
from contextvars import copy_context
from functools import partial
from typing import Any

from ftguard._core import loops
from ftguard._core.call import Args, Call, Function, Kwargs, drive
from ftguard._core.guard import is_async
from ftguard._workers import failures, shipping
from ftguard._workers.arithmetic import Arithmetic
from ftguard._workers.pool import run_isolated
from ftguard.monitors._time_limit import limited
from ftguard.redundancy._changes import LostChanges


class Sender:
    def __init__(self, executor: Executor, timeout: float | None, guard: str) -> None:
        self._executor, self._timeout, self._guard = executor, timeout, guard
        self._changes = LostChanges(guard)

    def submit(self, fn: Function, args: Args, kwargs: Kwargs) -> tuple[Any, Callable[[Any], Any]]:
        """The future, and a function that turns its result into the version's."""
        executor, guard, changes = self._executor, self._guard, self._changes
        loop = (loops.running() or loops.ASYNCIO).name
        if isinstance(executor, ThreadPoolExecutor):
            job = partial(_run_here, fn, args, kwargs, self._timeout, guard, loop)
            return executor.submit(copy_context().run, job), lambda result: result
        # A process pool breaks for good when a member dies, and cannot stop one that hangs. So its
        # member only passes the version on to a worker of ours.
        payload = shipping.dumps(changes.watch(fn, args, kwargs))
        future = executor.submit(_Relay(payload, self._timeout, guard, loop))
        return future, lambda answer: changes.result(_unpack(guard, answer), args, kwargs)


def _run_here(
    fn: Function, args: Args, kwargs: Kwargs, timeout: float | None, guard: str, loop: str
) -> Any:
    call = Call(fn, args, kwargs, is_async(fn))
    work = limited(call, fn, args, kwargs, timeout=timeout, guard=guard)
    return loops.BY_NAME[loop].run(work) if call.is_async else drive(work)


class _Relay:
    def __init__(self, payload: bytes, timeout: float | None, guard: str, loop: str) -> None:
        self._payload, self._timeout, self._guard = payload, timeout, guard
        self._loop = loop
        self._nonce = os.urandom(16)  # Dask gives a job the result of an equal, earlier one
        self._arithmetic = Arithmetic.capture()

    def __call__(self) -> Any:
        with self._arithmetic.applied():
            return self._pass_on()

    def _pass_on(self) -> Any:
        # Loaded by a call of its own, so that imports do not count against the limit.
        if self._timeout is not None:
            run_isolated(_load, (self._payload,), guard=self._guard)
        return run_isolated(
            _run_shipped,
            (self._payload, self._guard, self._loop),
            timeout=self._timeout,
            guard=self._guard,
        )


def _load(payload: bytes) -> None:
    shipping.load_call(payload)


def _run_shipped(payload: bytes, guard: str, loop: str) -> bytes | failures.Packed:
    try:
        fn, args, kwargs = shipping.load_call(payload)
        return shipping.dumps(_run_here(fn, args, kwargs, None, guard, loop), to_parent=True)
    except BaseException as error:
        return failures.pack(error)


def _unpack(guard: str, answer: bytes | failures.Packed) -> Any:
    if isinstance(answer, bytes):
        return shipping.loads(answer)
    raise failures.unpack(answer, guard)

"""Runs a generator of waits, either by blocking or on the event loop."""

from __future__ import annotations

import select
from collections.abc import Generator
from typing import NamedTuple, TypeVar, cast

_T = TypeVar("_T")


class Wait(NamedTuple):
    """Until `fd` is ready, for `seconds` at most."""

    seconds: float
    fd: int | None = None
    writing: bool = False


Steps = Generator[Wait, None, _T]


def block_on(steps: Steps[_T]) -> _T:
    try:
        wait = next(steps)
        while True:
            try:
                poll = select.poll()
                if wait.fd is not None:
                    poll.register(wait.fd, select.POLLIN | (select.POLLOUT * wait.writing))
                poll.poll(max(wait.seconds, 0) * 1000)
            except BaseException as error:
                wait = steps.throw(error)  # it may need more waits to clean up
            else:
                wait = next(steps)
    except StopIteration as stop:
        return cast(_T, stop.value)
    except RuntimeError as error:
        stop_iteration = _smuggled(error)
    finally:
        steps.close()
    raise stop_iteration


async def complete(steps: Steps[_T], is_async: bool) -> _T:
    """As an effect of a guard: it suspends only in an async call."""
    return await wait_on(steps) if is_async else block_on(steps)


async def wait_on(steps: Steps[_T]) -> _T:
    try:
        wait = next(steps)
        while True:
            try:
                await _ready(wait)
            except BaseException as error:
                wait = steps.throw(error)
            else:
                wait = next(steps)
    except StopIteration as stop:
        return cast(_T, stop.value)
    except RuntimeError as error:
        stop_iteration = _smuggled(error)
    finally:
        steps.close()
    raise stop_iteration


def _smuggled(error: RuntimeError) -> BaseException:
    """A called function's StopIteration, which Python converted as it left the generator."""
    if error.args != ("generator raised StopIteration",) or error.__cause__ is None:
        raise error
    return error.__cause__


async def _ready(wait: Wait) -> None:
    import asyncio

    loop = asyncio.get_running_loop()
    ready = asyncio.Event()
    timer = loop.call_later(wait.seconds, ready.set)
    try:
        if wait.fd is not None:
            loop.add_reader(wait.fd, ready.set)
            if wait.writing:
                loop.add_writer(wait.fd, ready.set)
        await ready.wait()
    finally:
        timer.cancel()
        if wait.fd is not None:
            loop.remove_reader(wait.fd)
            loop.remove_writer(wait.fd)

"""Runs a generator of waits, either by blocking or on the event loop."""

from __future__ import annotations

import select
from collections.abc import Generator
from contextlib import nullcontext
from typing import Any, TypeVar

from ftguard._core import loops

_T = TypeVar("_T")


# Seconds at most; a descriptor whose data ends the wait; and whether room to write does too.
Wait = tuple[float, int | None, bool]
Steps = Generator[Wait, None, _T]


def block_on(steps: Steps[_T]) -> _T:
    try:
        wait = next(steps)
        while True:
            try:
                seconds, fd, writing = wait
                poll = select.poll()
                if fd is not None:
                    poll.register(fd, select.POLLIN | select.POLLOUT if writing else select.POLLIN)
                poll.poll(seconds * 1000 if seconds > 0 else 0)
            except BaseException as error:
                wait = steps.throw(error)  # it may need more waits to clean up
            else:
                wait = next(steps)
    except (StopIteration, RuntimeError) as end:
        return _result(end)  # type: ignore[no-any-return]
    finally:
        steps.close()


async def complete(steps: Steps[_T], is_async: bool) -> _T:
    """As an effect of a guard: it suspends only in an async call."""
    return await wait_on(steps) if is_async else block_on(steps)


async def wait_on(steps: Steps[_T]) -> _T:
    loop, interrupted = loops.current(), False
    try:
        wait = next(steps)
        while True:
            try:
                with loop.cleaning_up() if interrupted else nullcontext():
                    await _ready(loop, *wait)
            except BaseException as error:
                interrupted = True
                wait = steps.throw(error)
            else:
                wait = next(steps)
    except (StopIteration, RuntimeError) as end:
        return _result(end)  # type: ignore[no-any-return]
    finally:
        steps.close()


def _result(end: StopIteration | RuntimeError) -> Any:
    if isinstance(end, StopIteration):
        return end.value
    # Python converts a called function's own StopIteration as it leaves the generator.
    converted = end.args == ("generator raised StopIteration",)
    raise end.__cause__ if converted and end.__cause__ else end


async def _ready(loop: loops.EventLoop, seconds: float, fd: int | None, writing: bool) -> None:
    await (loop.sleep(seconds) if fd is None else loop.wait_for_fd(seconds, fd, writing))

"""Sends a call's arguments back from a worker when it has no result, to show what it did."""

from __future__ import annotations

from inspect import isawaitable
from typing import Any, NamedTuple

from ftguard._core.call import Args, Function, Kwargs, is_unfinished, refuse
from ftguard._workers import shipping


class Echo(NamedTuple):
    payload: bytes

    def arguments(self) -> Any:
        return shipping.loads(self.payload)


def echoed(fn: Function, args: Args, kwargs: Kwargs) -> Any:
    return _answer(fn, fn(*args, **kwargs), args, kwargs)


def echoed_async(fn: Function, args: Args, kwargs: Kwargs) -> Any:
    """For an async call, whose worker awaits what can be awaited."""

    async def finished() -> Any:
        return _answer(fn, await result, args, kwargs)

    result = fn(*args, **kwargs)
    return finished() if isawaitable(result) else _answer(fn, result, args, kwargs)


async def echoed_coroutine(fn: Function, args: Args, kwargs: Kwargs) -> Any:
    return _answer(fn, await fn(*args, **kwargs), args, kwargs)


def _answer(fn: Function, result: Any, args: Args, kwargs: Kwargs) -> Any:
    if result is not None:
        if is_unfinished(type(result)):
            refuse(fn, result)  # here, so that the message has its name
        return result
    try:
        return Echo(shipping.dumps((args, kwargs), to_parent=True))
    except Exception:
        return None

"""Work of our own, which no fault may hit or count."""

from __future__ import annotations

import threading
import types
from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeVar

__tracebackhide__ = True

_T = TypeVar("_T")


class _Thread(threading.local):
    is_spared = False


this_thread = _Thread()


def spared(work: Callable[..., _T], /, *args: Any) -> _T:
    before = this_thread.is_spared
    try:
        this_thread.is_spared = True
        return work(*args)
    finally:
        this_thread.is_spared = before


def exposed(work: Callable[..., _T], args: tuple[Any, ...], kwargs: dict[str, Any]) -> _T:
    """Call the user's code from within spared work."""
    before = this_thread.is_spared
    try:
        this_thread.is_spared = False
        return work(*args, **kwargs)
    finally:
        this_thread.is_spared = before


@types.coroutine
def spared_await(work: Coroutine[Any, Any, None]) -> Generator[Any, Any, None]:
    """Await `work`, sparing its own steps but not the tasks that run between them."""
    resume: Callable[[Any], Any] = work.send
    value = None
    while True:
        try:
            request = spared(resume, value)
        except StopIteration:
            return
        try:
            value = yield request
            resume = work.send
        except BaseException as error:
            value, resume = error, work.throw

"""One call of a guarded function, and the effects that a guard may have on its behalf.

A guard is written once, as a coroutine. For a plain function none of these effects suspends,
so `drive` runs that coroutine to its end with no event loop.
"""

from __future__ import annotations

from collections.abc import AsyncGenerator, Callable, Coroutine, Generator
from contextlib import _GeneratorContextManagerBase
from inspect import isawaitable
from typing import Any, NoReturn, TypeVar

from ftguard._core import blocking, clock
from ftguard._core.unguardable import Unguardable as Unguardable

_T = TypeVar("_T")

Args = tuple[Any, ...]
Kwargs = dict[str, Any]
Function = Callable[..., Any]


class Call:
    __slots__ = ("args", "is_async", "kwargs", "target")

    def __init__(self, target: Function, args: Args, kwargs: Kwargs, is_async: bool) -> None:
        self.target = target
        self.args = args  # for a method, `self` comes first
        self.kwargs = kwargs
        self.is_async = is_async

    async def invoke(
        self, fn: Function | None = None, args: Args | None = None, kwargs: Kwargs | None = None
    ) -> Any:
        """Run `fn` to its end: by default the guarded function, on the call's arguments."""
        fn = self.target if fn is None else fn
        args = self.args if args is None else args
        result = fn(*args, **(self.kwargs if kwargs is None else kwargs))
        if self.is_async and isawaitable(result):
            result = await result
        if is_unfinished(type(result)) or (not self.is_async and is_future(type(result))):
            refuse(fn, result)
        return result

    async def sleep(self, seconds: float) -> None:
        if self.is_async:
            await clock.async_sleep(seconds)
        else:
            clock.sleep(seconds)

    async def blocking(self, fn: Callable[..., _T], /, *args: Any) -> _T:
        """Run blocking work off the event loop, and to its end even if the call is cancelled.

        Work that can wait long does so in `blocking.slices`, which lets a cancelled caller go.
        """
        return await blocking.in_thread(fn, *args) if self.is_async else fn(*args)

    def as_raised(self, error: BaseException) -> BaseException:
        """`error` as the user's code raised it."""
        return error if self.is_async else _unconverted(error)


_LAZY = (Coroutine, Generator, AsyncGenerator, _GeneratorContextManagerBase)
_unfinished: dict[type, bool] = {}


def is_unfinished(kind: type) -> bool:
    """Whether a result of this type stands for work that has yet to run."""
    known = _unfinished.get(kind)
    if known is None:
        if len(_unfinished) > 4096:
            _unfinished.clear()
        known = _unfinished[kind] = issubclass(kind, _LAZY)
    return known


def is_future(kind: type) -> bool:
    return hasattr(kind, "_asyncio_future_blocking")


def refuse(fn: Function, result: Any) -> NoReturn:
    name = getattr(fn, "__qualname__", type(fn).__qualname__)
    if isinstance(result, Coroutine):
        result.close()
        raise Unguardable(
            f"{name} returned a coroutine, which would run unguarded. "
            "Guard an `async def` function that awaits it."
        )
    if is_future(type(result)):
        raise Unguardable(
            f"{name} returned a task or future, which would run unguarded. "
            "Guard an `async def` function that awaits it."
        )
    if isinstance(result, _GeneratorContextManagerBase):
        raise Unguardable(
            f"{name} returned a context manager, whose body would run unguarded. "
            "Guard the function that opens the resource, or the one that has the `with` block."
        )
    raise Unguardable(
        f"{name} returned a generator, which would run unguarded. "
        "Return a list, or guard the code that consumes it."
    )


def drive(coroutine: Coroutine[Any, Any, _T]) -> _T:
    """Run a guard's coroutine for a plain function."""
    try:
        coroutine.send(None)
    except StopIteration as finished:
        return finished.value  # type: ignore[no-any-return]
    except RuntimeError as error:
        original = _unconverted(error)
        if original is error:
            raise
    else:
        coroutine.close()
        raise Unguardable("a guard of a plain function cannot await; guard an `async def` instead")
    raise original


def _unconverted(error: BaseException) -> BaseException:
    # Python turns a StopIteration that leaves a coroutine into this, but `__next__` needs it back.
    converted = type(error) is RuntimeError and error.args == ("coroutine raised StopIteration",)
    return error.__cause__ if converted and error.__cause__ is not None else error

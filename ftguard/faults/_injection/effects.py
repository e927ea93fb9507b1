"""Makes a call with the faults that are due on it, each at the moment when the work is done."""

from __future__ import annotations

import warnings
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from contextlib import AsyncExitStack, asynccontextmanager
from functools import cached_property, partial
from typing import Any

from ftguard._core.call import Args, Function, Kwargs, drive, is_future
from ftguard._core.guard import is_async as is_async_function
from ftguard.faults._injection.armed import Hit
from ftguard.faults._injection.plan import UNSET
from ftguard.faults._injection.results import (
    Form,
    expected_form,
    form_of,
    hinted_form,
    protocols_of,
)
from ftguard.faults._injection.spared import exposed, spared
from ftguard.faults._injection.streams import broken_stream, corrupted_stream, replacement_items

__tracebackhide__ = True

_STREAMS = Form.FOR | Form.ASYNC_FOR
_BLOCKS = Form.WITH | Form.ASYNC_WITH

Work = Callable[[], Any]


def call_with(hits: list[Hit], target: Function, args: Args, kwargs: Kwargs) -> Any:
    """The first fault wraps the others. Each gives a result of the form that the target's has."""
    return spared(_call_with, hits, target, args, kwargs)


def _call_with(hits: list[Hit], target: Function, args: Args, kwargs: Kwargs) -> Any:
    if not hits:
        return exposed(target, args, kwargs)
    hit, effect = hits[0], hits[0].effect

    def work() -> Any:
        arguments = spared(hit.arguments, target, args, kwargs)
        return call_with(hits[1:], target, *arguments)

    if effect.follows_the_call:
        return _around_result(hit, work())
    return _around(hit, work, _form_to_give(hit, target, args))


def _form_to_give(hit: Hit, target: Function, args: Args) -> Form:
    """For a fault that comes before the call, or in its place."""
    effect, armed = hit.effect, hit.armed
    if is_async_function(target):
        return Form.AWAIT
    if effect.delay is None and effect.returns is UNSET and armed.aim.kind == "plain":
        return Form.VALUE  # it fails at once, or changes an argument
    form = expected_form(target, args) or hinted_form(armed.aim.signed) or armed.form_seen
    has_that_form = protocols_of(type(effect.returns)) & form
    return Form.VALUE if has_that_form and effect.delay is None else form


def _around_result(hit: Hit, result: Any) -> Any:
    form = form_of(type(result))
    if not form and hit.effect.after and hit.effect.raises and hit.effect.at_item is None:
        result = None  # or the traceback would keep it open, if it is a cursor or a file
    wrapped = _around(hit, lambda: result, form)
    if form & Form.AWAIT and is_future(type(result)):
        return result.get_loop().create_task(wrapped)
    return wrapped


def _around(hit: Hit, work: Work, form: Form) -> Any:
    if form & Form.AWAIT:
        awaited = partial(_on_value, hit, work, Form.AWAIT)
        return _AwaitOrEnter(awaited, hit, work) if form & Form.ASYNC_WITH else awaited()
    if form & _STREAMS:
        return _on_stream(hit, work, form)
    if form & _BLOCKS:
        return _Entered(hit, work)
    return drive(_on_value(hit, work, Form.VALUE))


async def _on_value(hit: Hit, work: Work, form: Form) -> Any:
    effect, is_async = hit.effect, bool(form)
    if not effect.follows_the_call:
        await hit.interfere(is_async)
        if effect.returns is not UNSET:
            return effect.returns
    result = work()
    if is_async:
        result = await result
    elif effect.delay and not effect.follows_the_call:
        _note_blocked_loop(hit, result)
    if effect.after and effect.at_item is None:
        if effect.raises is not None:
            result = None  # as above
        await hit.interfere(is_async)
    return _changed(hit, result)


def _note_blocked_loop(hit: Hit, result: Any) -> None:
    if form := form_of(type(result)) & (Form.AWAIT | Form.ASYNC_WITH | Form.ASYNC_FOR):
        hit.armed.form_seen = form
        message = (
            f"the first delay in {hit.armed.name} blocked the event loop, since nothing showed "
            "that its result is async. Hint its return type, as in `-> Awaitable[int]`, or aim "
            "at the `async def` function that it calls"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def _changed(hit: Hit, value: Any) -> Any:
    """What the caller gets in place of the value that the work gave."""
    effect = hit.effect
    if effect.at_item is not None:
        return broken_stream(hit, value)
    if effect.returns is not UNSET:
        return effect.returns
    if not effect.corrupts_result:
        return value
    if spared(form_of, type(value)) & _STREAMS:
        return corrupted_stream(hit, value)
    return spared(hit.corrupt, value)


def _on_stream(hit: Hit, work: Work, form: Form) -> Any:
    """A fault for the whole stream comes before its first item, or with `after`, at its end."""
    effect = hit.effect
    if effect.follows_the_call:
        return broken_stream(hit, work())
    if form & Form.FOR:
        return drive(_on_value(hit, work, Form.VALUE))
    # A wait in an async stream is awaited, so it is left to the first item.
    return broken_stream(hit, work() if effect.returns is UNSET else replacement_items(()))


@asynccontextmanager
async def _on_block(hit: Hit, work: Work, is_async: bool) -> AsyncIterator[Any]:
    """The value is what `as` gets. The work has been done only once the block has ended."""
    effect = hit.effect
    if not effect.follows_the_call:
        await hit.interfere(is_async)
    async with AsyncExitStack() as stack:

        async def entered(manager: Any) -> Any:
            if is_async:
                return await stack.enter_async_context(manager)
            return stack.enter_context(manager)

        value = None
        if effect.returns is UNSET or effect.follows_the_call:
            value = await entered(work())
        value = _changed(hit, value)
        own_form = Form.ASYNC_WITH if is_async else Form.WITH
        if value is effect.returns and spared(protocols_of, type(value)) & own_form:
            value = await entered(value)
        yield value
    if effect.after and effect.at_item is None:
        await hit.interfere(is_async)


class _Entered:
    """Stands for a context manager."""

    def __init__(self, hit: Hit, work: Work) -> None:
        self._open = partial(_on_block, hit, work)

    def __enter__(self) -> Any:
        self._block = self._open(False)
        return drive(self._block.__aenter__())

    def __exit__(self, *exc_info: Any) -> bool | None:
        return drive(self._block.__aexit__(*exc_info))

    async def __aenter__(self) -> Any:
        self._block = self._open(True)
        return await self._block.__aenter__()

    async def __aexit__(self, *exc_info: Any) -> bool | None:
        return await self._block.__aexit__(*exc_info)


class _AwaitOrEnter(_Entered, Coroutine[Any, Any, Any]):
    """Stands for a result that may be awaited, run as a task, or used in `async with`."""

    def __init__(self, start: Callable[[], Coroutine[Any, Any, Any]], hit: Hit, work: Work) -> None:
        super().__init__(hit, work)
        self._start = start

    @cached_property
    def _coroutine(self) -> Coroutine[Any, Any, Any]:
        return self._start()

    def __await__(self) -> Generator[Any, None, Any]:
        return self._coroutine.__await__()

    def send(self, value: Any) -> Any:
        return self._coroutine.send(value)

    def throw(self, *error: Any) -> Any:
        return self._coroutine.throw(*error)

    def close(self) -> None:
        self._coroutine.close()

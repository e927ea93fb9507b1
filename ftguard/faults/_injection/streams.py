"""Faults that strike an iterator, plain or async, between its items."""

from __future__ import annotations

from collections.abc import AsyncIterable, AsyncIterator, Awaitable, Callable, Iterator
from functools import partial
from typing import Any

from wrapt import BaseObjectProxy

from ftguard._core.call import drive
from ftguard.faults._injection.armed import Hit
from ftguard.faults._injection.plan import UNSET
from ftguard.faults._injection.results import Form, form_of, protocols_of
from ftguard.faults._injection.spared import spared
from ftguard.faults._injection.tally import ITEMS

__tracebackhide__ = True


class _End(Exception):
    """The stream has ended. A StopIteration cannot pass through a coroutine."""


def broken_stream(hit: Hit, stream: Any) -> Any:
    form = spared(form_of if hit.effect.passes_other_results else protocols_of, type(stream))
    if form & Form.FOR:
        return _Stream(stream, hit)
    if form & Form.ASYNC_FOR:
        return _AsyncStream(stream, hit)
    if hit.effect.passes_other_results:
        return stream
    raise hit.misfire(
        f"at_item= needs a generator or an iterator, but the call gave a {type(stream).__name__}. "
        "Aim at the function that yields the items, or change this result with corrupt="
    )


def corrupted_stream(hit: Hit, stream: Any) -> Any:
    if isinstance(stream, Iterator):
        return (spared(hit.corrupt, item) for item in stream)
    return (spared(hit.corrupt, item) async for item in stream)


async def replacement_items(items: Any) -> AsyncIterator[Any]:
    if isinstance(items, AsyncIterable):
        async for item in items:
            yield item
    else:
        for item in items:
            yield item


class _Faulty(BaseObjectProxy):  # type: ignore[type-arg]
    def __init__(self, stream: Any, hit: Hit) -> None:
        super().__init__(stream)
        self._self_hit = hit
        self._self_number = 0
        self._self_replacement: AsyncIterator[Any] | None = None

    async def _self_next(self, fetch: Callable[[], Awaitable[Any]], is_async: bool) -> Any:
        hit, effect = self._self_hit, self._self_hit.effect
        if self._self_replacement is not None:
            return await self._self_replaced()
        self._self_number += 1
        # The places that a sweep tries: before the first item, the fault is that of the call.
        needs_item = effect.after or effect.corrupts_result
        if self._self_number > 1 and not needs_item:
            spared(hit.armed.tally.add, ITEMS)
        is_due = self._self_number == (effect.at_item if effect.follows_the_call else 1)
        if is_due and not effect.after and await self._self_interfere(is_async):
            return await self._self_replaced()
        try:
            item = await fetch()
            while effect.at_item is None and effect.returns is not UNSET:
                await fetch()  # the real work comes first, and then the items that replace it
        except _End:
            if effect.after and effect.at_item is None and await self._self_interfere(is_async):
                return await self._self_replaced()
            raise
        if needs_item:
            spared(hit.armed.tally.add, ITEMS)
        if is_due and effect.after and await self._self_interfere(is_async):
            return await self._self_replaced()
        if effect.corrupts_result and (is_due or effect.at_item is None):
            return spared(hit.corrupt, item)
        return item

    async def _self_interfere(self, is_async: bool) -> bool:
        """Whether other items now take the stream's place."""
        hit, stream = self._self_hit, self.__wrapped__
        try:
            await hit.interfere(is_async)
        except BaseException:
            # A generator that raises has ended, and has run its `finally` blocks.
            if hasattr(stream, "athrow"):
                await stream.aclose()
            elif hasattr(stream, "throw"):
                stream.close()
            raise
        if hit.effect.returns is not UNSET:
            self._self_replacement = replacement_items(hit.effect.returns)
        return self._self_replacement is not None

    async def _self_replaced(self) -> Any:
        assert self._self_replacement is not None
        try:
            return await anext(self._self_replacement)
        except StopAsyncIteration:
            raise _End from None


class _Stream(_Faulty):
    def __iter__(self) -> Iterator[Any]:
        return self

    def __next__(self) -> Any:
        return self._self_take(partial(next, self.__wrapped__))

    def send(self, value: Any) -> Any:
        return self._self_take(partial(self.__wrapped__.send, value))

    def __enter__(self) -> Any:
        entered = self.__wrapped__.__enter__()
        return self if entered is self.__wrapped__ else entered

    def __exit__(self, *exc_info: Any) -> Any:
        return self.__wrapped__.__exit__(*exc_info)

    def _self_take(self, step: Callable[[], Any]) -> Any:
        async def fetch() -> Any:
            try:
                return step()
            except StopIteration as end:
                raise _End(*end.args) from None

        try:
            return drive(self._self_next(fetch, False))
        except _End as end:
            raise StopIteration(*end.args) from None


class _AsyncStream(_Faulty):
    def __aiter__(self) -> AsyncIterator[Any]:
        return self

    async def __anext__(self) -> Any:
        return await self._self_take(partial(anext, self.__wrapped__))

    async def asend(self, value: Any) -> Any:
        return await self._self_take(partial(self.__wrapped__.asend, value))

    async def _self_take(self, step: Callable[[], Awaitable[Any]]) -> Any:
        async def fetch() -> Any:
            try:
                return await step()
            except StopAsyncIteration:
                raise _End from None

        try:
            return await self._self_next(fetch, True)
        except _End:
            raise StopAsyncIteration from None

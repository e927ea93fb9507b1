"""What `checkpoints()` returns: the iterators that drive an `ItemLoop`."""

from __future__ import annotations

import sys
import weakref
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Iterable,
    Iterator,
    Sized,
)
from typing import Any, Generic, TypeVar

from ftguard._core.call import Unguardable
from ftguard.durable import _consumers
from ftguard.durable._loops import ItemLoop, LoopPlan, place_of_call

_T = TypeVar("_T")
_END: Any = object()


class Checkpoints(Generic[_T]):
    """What `checkpoints()` returns: something to loop over with `for` or `async for`."""

    def __init__(self, plan: LoopPlan) -> None:
        self._plan = plan

    def __iter__(self) -> Iterator[_T]:
        if not isinstance(self._plan.items, Iterable | Sized):
            raise Unguardable("these items are async: write `async for item in checkpoints(...)`")
        may_be_wrapped = not _consumers.is_for_statement(sys._getframe(1))
        itself: list[weakref.ref[Any]] = []
        iterator = self._items(may_be_wrapped, itself)
        itself.append(weakref.ref(iterator))
        return iterator

    def __length_hint__(self) -> int:
        """Only what is about to collect all the items asks this, and it ignores a TypeError."""
        raise ValueError(
            "collecting the items of checkpoints() would mark them finished before any work is "
            "done on them; loop over it with `for`"
        )

    def __aiter__(self) -> AsyncIterator[_T]:
        return _AsyncItems(self._plan)

    def _items(self, may_be_wrapped: bool, itself: list[weakref.ref[Any]]) -> Iterator[_T]:
        _consumers.refuse_pool(sys._getframe(1))
        place = place_of_call("checkpoints")
        if self._plan.site not in place.job.searched:
            generators = _consumers.passing_generators(sys._getframe(1))
            if may_be_wrapped or generators:
                _consumers.refuse_wrappers(itself[0](), generators)
            place.job.searched.add(self._plan.site)
        loop = ItemLoop(place, self._plan, itself[0])
        now = loop.now
        try:
            for item in self._plan.items:
                # Most items, which must cost next to nothing.
                if loop.position < loop.only_count_until:
                    yield item
                    if loop.position < loop.only_count_until and now() < loop.only_count_before:
                        loop.position += 1
                    else:
                        loop.end_item(item)
                elif loop.begin_item(item):
                    yield item
                    loop.end_item(item)
        finally:
            loop.job.reached[loop.part] = loop.position
        loop.finish()


class _AsyncItems(AsyncIterator[_T]):
    """Not an async generator, which a `break` or an exception would leave to the collector."""

    def __init__(self, plan: LoopPlan) -> None:
        self._plan = plan
        self._loop: ItemLoop | None = None
        self._source: Any = None
        self._in_hand: list[_T] = []  # the item that the body has, if any

    async def __anext__(self) -> _T:
        if self._loop is None:
            self._loop = ItemLoop(place_of_call("checkpoints"), self._plan, weakref.ref(self))
            items = self._plan.items
            self._source = aiter(items) if isinstance(items, AsyncIterable) else iter(items)
        if self._source is None:
            raise StopAsyncIteration
        # Until there is a next item it counts as closed, as a generator that raised would.
        loop, source, self._source = self._loop, self._source, None
        if self._in_hand and (saved := loop.end_item(self._in_hand.pop())):
            await saved
        is_async = isinstance(self._plan.items, AsyncIterable)
        while (item := await anext(source, _END) if is_async else next(source, _END)) is not _END:
            if loop.begin_item(item):
                self._source = source
                self._in_hand.append(item)
                return self._in_hand[0]
        await loop.finish()
        raise StopAsyncIteration

    async def aclose(self) -> None:
        self._source = None

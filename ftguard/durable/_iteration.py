"""What `checkpoints()` returns: the iterators that drive an `ItemLoop`."""

from __future__ import annotations

import sys
import weakref
from collections.abc import (
    AsyncIterable,
    AsyncIterator,
    Callable,
    Iterable,
    Iterator,
    Sized,
)
from functools import partial
from typing import Any, Generic, TypeVar

from ftguard._core.call import Unguardable
from ftguard.durable import _consumers
from ftguard.durable._loops import ItemLoop, LoopPlan, place_of_call

_T = TypeVar("_T")
_I = TypeVar("_I")


class Checkpoints(Generic[_T]):
    """What `checkpoints()` returns: something to loop over with `for` or `async for`."""

    def __init__(self, plan: LoopPlan) -> None:
        self._plan = plan

    def __iter__(self) -> Iterator[_T]:
        if not isinstance(self._plan.items, Iterable | Sized):
            raise Unguardable("these items are async: write `async for item in checkpoints(...)`")
        may_be_wrapped = not _consumers.is_for_statement(sys._getframe(1))
        return self._started(partial(self._items, may_be_wrapped))

    def __length_hint__(self) -> int:
        """Only what is about to collect all the items asks this, and it ignores a TypeError."""
        raise ValueError(
            "collecting the items of checkpoints() would mark them finished before any work is "
            "done on them; loop over it with `for`"
        )

    def __aiter__(self) -> AsyncIterator[_T]:
        return self._started(self._async_items)

    @staticmethod
    def _started(generator: Callable[[list[weakref.ref[Any]]], _I]) -> _I:
        itself: list[weakref.ref[Any]] = []
        iterator = generator(itself)
        itself.append(weakref.ref(iterator))
        return iterator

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
                if (
                    loop.position < loop.only_count_until
                ):  # most items, which must cost next to nothing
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

    async def _async_items(self, itself: list[weakref.ref[Any]]) -> AsyncIterator[_T]:
        loop = ItemLoop(place_of_call("checkpoints"), self._plan, itself[0])
        items = self._plan.items
        async for item in items if isinstance(items, AsyncIterable) else _asynchronously(items):
            if loop.begin_item(item):
                yield item
                if saved := loop.end_item(item):
                    await saved
        await loop.finish()


async def _asynchronously(items: Iterable[_T]) -> AsyncIterator[_T]:
    for item in items:
        yield item

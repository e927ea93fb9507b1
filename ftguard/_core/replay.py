"""Gives each attempt all the items of an iterator argument."""

from __future__ import annotations

import threading
from typing import Any, SupportsIndex

from wrapt import BaseObjectProxy

from ftguard._core import loops
from ftguard._core.objects import ATOMS, Resource, has_state
from ftguard._core.snapshot import Snapshot


def is_mock(cls: type) -> bool:
    return any(base.__module__ == "unittest.mock" for base in cls.__mro__)


def is_iterator(cls: type) -> bool:
    return (hasattr(cls, "__next__") or hasattr(cls, "__anext__")) and not is_mock(cls)


class Stream(Resource):
    """As itself, a stream that cannot be replayed, such as a pipe or a database cursor."""

    replays = False
    is_read = True  # using it changes it, which is no change to the arguments

    def __init__(self, source: Any) -> None:
        self.source = source

    def lend(self) -> Any:
        """The stream, once `rewind` has put it at its start, for one attempt at a time."""
        return self.source

    def copy(self, concurrent: bool) -> Any:
        """The stream from its start, for an attempt that must not change the caller's items."""
        return self.source

    def peek(self) -> Any:
        """The stream for `old`, disturbing nothing."""
        return self.source

    def rewind(self) -> None:
        pass


class _Saved:
    __slots__ = ("original", "snapshot")

    def __init__(self, item: Any) -> None:
        self.original = item
        self.snapshot = Snapshot(item)


class _Raised:
    __slots__ = ("error",)

    def __init__(self, error: BaseException) -> None:
        self.error = error


class ReplayedIterator(Stream):
    """Draws each item once, when it is first wanted, so an endless iterator is fine."""

    replays = True

    def __init__(self, source: Any, protect_items: bool) -> None:
        super().__init__(source)
        self._protects = protect_items
        self._items: list[Any] = []
        self._end: BaseException | None = None
        self._lock = threading.RLock()
        self._is_shared = False
        self._drawing: loops.Spawned | None = None

    def lend(self) -> Any:
        return self._reader(copies=False)

    def copy(self, concurrent: bool) -> Any:
        self._is_shared = concurrent
        return self._reader(copies=True)

    def peek(self) -> Any:
        return self._reader(copies=True)

    def rewind(self) -> None:
        for item in reversed(self._items):
            if type(item) is _Saved:
                item.snapshot.restore()

    def _reader(self, *, copies: bool) -> Any:
        reader = (_Reader if hasattr(self.source, "__next__") else _AsyncReader)(self.source)
        reader._self_stream, reader._self_position, reader._self_copies = self, 0, copies
        return reader

    def item(self, position: int, copy: bool, is_new: bool) -> Any:
        if position >= len(self._items):
            assert self._end is not None
            raise self._end
        item = self._items[position]
        if type(item) is _Raised:  # ending quietly instead would pass for fewer items
            raise item.error
        if type(item) is not _Saved:
            return item
        if copy:
            return item.snapshot.copy()[0]
        if not is_new:
            item.snapshot.restore()  # the source may yield one object again and again
        return item.original

    def _wants(self, position: int) -> bool:
        return position == len(self._items) and self._end is None

    def _keep(self, item: Any) -> None:
        if type(item) in ATOMS:
            self._items.append(item)
            return
        parts = item if type(item) is tuple else (item,)
        if any(type(part) not in ATOMS and is_iterator(type(part)) for part in parts):
            self.replays = False  # such as the groups of groupby
        elif self._protects and has_state(item):
            item = _Saved(item)
            self.replays &= not item.snapshot.opaque
        self._items.append(item)

    def _ended(self, error: BaseException) -> None:
        if isinstance(error, (StopIteration, StopAsyncIteration)):
            self._end = error
        elif isinstance(error, Exception):
            self._items.append(_Raised(error))
        else:
            self._end = RuntimeError("the iterator argument was interrupted; its rest is lost")
            raise error

    def draw(self, position: int) -> bool:
        """Make sure that the item is there, and say whether it was drawn just now."""
        if not self._wants(position):
            return False
        with self._lock:
            if self._wants(position):
                try:
                    self._keep(next(self.source))
                except BaseException as error:
                    self._ended(error)
        return True

    async def draw_async(self, position: int) -> bool:
        is_new = self._wants(position)
        while self._wants(position):
            if not self._is_shared:
                await self._draw_one()
                continue
            loop = loops.current()
            if self._drawing is None or self._drawing.ended.done():
                # A task of its own, so that a reader that times out does not take the source down.
                self._drawing = loop.spawn(self._draw_one, "ftguard: next item")
            await loop.wait(self._drawing.ended)
        return is_new

    async def _draw_one(self) -> None:
        try:
            self._keep(await anext(self.source))
        except BaseException as error:
            self._ended(error)


class View(BaseObjectProxy):  # type: ignore[type-arg]
    """Has the source's type and attributes, and a position of its own."""

    _self_stream: ReplayedIterator
    _self_position: int
    _self_copies: bool

    def __getattr__(self, name: str) -> Any:
        value = getattr(self.__wrapped__, name)
        if type(value) not in ATOMS and name != "fieldnames" and not name.startswith("_"):
            self._self_stream.replays = False  # what is done through it is done to the source
        return value

    def _self_take(self, is_new: bool) -> Any:
        self._self_position += 1
        return self._self_stream.item(self._self_position - 1, self._self_copies, is_new)

    def close(self) -> None:
        """Leaves the source open for the next attempt."""


class _Reader(View):
    def __iter__(self) -> _Reader:
        return self

    def __next__(self) -> Any:
        return self._self_take(self._self_stream.draw(self._self_position))

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return iter, (list(self),)  # another process cannot draw from here


class _AsyncReader(View):
    def __aiter__(self) -> _AsyncReader:
        return self

    async def __anext__(self) -> Any:
        return self._self_take(await self._self_stream.draw_async(self._self_position))

    async def aclose(self) -> None:
        """Leaves the source open for the next attempt."""

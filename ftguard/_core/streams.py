"""Iterator and file arguments, which one attempt would otherwise use up for the next."""

from __future__ import annotations

import io
import threading
from contextlib import suppress
from typing import Any, SupportsIndex

from wrapt import BaseObjectProxy

from ftguard._core.call import is_unfinished
from ftguard._core.resources import Resource
from ftguard._core.shapes import ATOMS, shape_of
from ftguard._core.snapshot import Snapshot

# Types that are neither streams nor unfinished work. It grows as types are met.
ordinary: set[type] = {*ATOMS, list, dict, set, frozenset, tuple}


def note_type(cls: type) -> None:
    if not (_is_file(cls) or _is_iterator(cls) or is_unfinished(cls)):
        if len(ordinary) > 4096:  # classes can be made without end
            ordinary.intersection_update(ATOMS)
        ordinary.add(cls)


def _is_file(cls: type) -> bool:
    return issubclass(cls, io.IOBase) or cls.__name__ == "_TemporaryFileWrapper"


def _is_iterator(cls: type) -> bool:
    is_mock = any(base.__module__ == "unittest.mock" for base in cls.__mro__)
    return not is_mock and (hasattr(cls, "__next__") or hasattr(cls, "__anext__"))


class Stream(Resource):
    """As itself, a stream that cannot be replayed, such as a pipe or a database cursor."""

    replays = False

    def __init__(self, source: Any) -> None:
        self.source = source

    def lend(self) -> Any:
        """The stream from its start, for one attempt at a time."""
        return self.source

    def copy(self, concurrent: bool) -> Any:
        """The stream from its start, for an attempt that must not change the caller's items."""
        return self.source

    def peek(self) -> Any:
        """The stream for `old`, disturbing nothing."""
        return self.source

    def rewind(self) -> None:
        pass


def stream_of(value: Any, *, protect_items: bool) -> Stream | None:
    cls = type(value)
    note_type(cls)
    if _is_file(cls):
        with suppress(OSError, ValueError, AttributeError):
            if value.seekable():
                return _File(value)
        with suppress(OSError, ValueError, AttributeError):
            return Stream(value) if value.readable() else None
        return None
    if not _is_iterator(cls):
        return None
    if hasattr(cls, "fetchone"):  # a cursor is also executed on, which no replay could follow
        return Stream(value) if getattr(value, "description", None) else None
    return _Iterator(value, protect_items)


class _File(Stream):
    replays = True

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._start = source.tell()
        self._rest: Any = None
        # What a failed attempt adds to the end is cut off, unless others may be appending too.
        self._truncates = False
        if source.writable() and "a" not in str(getattr(source, "mode", "")):
            with suppress(OSError, ValueError):
                is_own = isinstance(source, (io.BytesIO, io.StringIO)) or source.fileno() > 2
                self._truncates = is_own and source.seek(0, io.SEEK_END) == self._start
            source.seek(self._start)

    def lend(self) -> Any:
        self.rewind()
        return self.source

    def copy(self, concurrent: bool) -> Any:
        if not concurrent:
            return self.lend()
        if not self.source.readable():
            self.replays = False
            return self.source
        if self._rest is None:
            self.source.seek(self._start)
            self._rest = self.source.read()
            self.source.seek(self._start)
        if isinstance(self._rest, str):
            return io.StringIO(self._rest, newline="")
        return io.BytesIO(self._rest)

    def rewind(self) -> None:
        try:
            self.source.seek(self._start)
            if self._truncates:
                self.source.truncate()
        except (OSError, ValueError):  # closed by the attempt, or a compressed file being written
            self.replays = False


class _Iterator(Stream):
    """Draws each item once, when it is first wanted, so an endless iterator is fine."""

    replays = True

    def __init__(self, source: Any, protect_items: bool) -> None:
        super().__init__(source)
        self._protects = protect_items
        self._items: list[Any] = []
        self._end: BaseException | None = None
        self._lock = threading.RLock()
        self._drawing: Any = None

    def lend(self) -> Any:
        return self._reader(copies=False)

    def copy(self, concurrent: bool) -> Any:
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

    def item(self, position: int, copy: bool) -> Any:
        if position == len(self._items):
            # A source that failed must fail again: ending quietly would pass for fewer items.
            assert self._end is not None
            raise self._end
        item = self._items[position]
        if type(item) is _Saved:
            return item.snapshot.copy()[0] if copy else item.original
        return item

    def _wants(self, position: int) -> bool:
        return position == len(self._items) and self._end is None

    def _keep(self, item: Any) -> None:
        protect = self._protects and shape_of(type(item)) is not None
        self._items.append(_Saved(item) if protect else item)

    def _ended(self, error: BaseException) -> None:
        if isinstance(error, Exception):
            self._end = error
        else:
            self._end = RuntimeError("the iterator argument was interrupted; its rest is lost")
            raise error

    def draw(self, position: int) -> None:
        if self._wants(position):
            with self._lock:
                if self._wants(position):
                    try:
                        self._keep(next(self.source))
                    except BaseException as error:
                        self._ended(error)

    async def draw_async(self, position: int) -> None:
        import asyncio

        async def draw_one() -> None:
            try:
                self._keep(await anext(self.source))
            except BaseException as error:
                self._ended(error)

        while self._wants(position):
            if self._drawing is None or self._drawing.done():
                self._drawing = asyncio.ensure_future(draw_one())
            # A reader that times out must not take the source down with it.
            await asyncio.shield(self._drawing)


class _Saved:
    __slots__ = ("original", "snapshot")

    def __init__(self, item: Any) -> None:
        self.original = item
        self.snapshot = Snapshot(item)


class _View(BaseObjectProxy):  # type: ignore[type-arg]
    """Has the source's type and attributes, and a position of its own."""

    _self_stream: _Iterator
    _self_position: int
    _self_copies: bool

    def _self_take(self) -> Any:
        item = self._self_stream.item(self._self_position, self._self_copies)
        self._self_position += 1
        return item

    def close(self) -> None:
        """Leaves the source open for the next attempt."""


class _Reader(_View):
    def __iter__(self) -> _Reader:
        return self

    def __next__(self) -> Any:
        self._self_stream.draw(self._self_position)
        return self._self_take()

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        return iter, (list(self),)  # another process cannot draw from here


class _AsyncReader(_View):
    def __aiter__(self) -> _AsyncReader:
        return self

    async def __anext__(self) -> Any:
        await self._self_stream.draw_async(self._self_position)
        return self._self_take()

    async def aclose(self) -> None:
        """Leaves the source open for the next attempt."""

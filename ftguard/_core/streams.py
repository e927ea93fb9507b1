"""Iterator and file arguments, which one attempt would otherwise use up for the next."""

from __future__ import annotations

import io
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from ftguard._core.call import is_future, is_unfinished
from ftguard._core.objects import ATOMS, adapter_of_type
from ftguard._core.objects.adapter import Bookmark
from ftguard._core.replay import ReplayedIterator, Stream, is_iterator, is_mock

# Types that are neither streams nor unfinished work. It grows as types are met.
ordinary: set[type] = {*ATOMS, list, dict, set, frozenset, tuple}


def note_type(cls: type) -> None:
    adapter = adapter_of_type(cls)
    if adapter.has_bookmarks or adapter.is_watched:
        return
    if not (_is_file(cls) or is_iterator(cls) or is_unfinished(cls) or is_future(cls)):
        if len(ordinary) > 4096:  # classes can be made without end
            ordinary.intersection_update(ATOMS)
        ordinary.add(cls)


def _is_file(cls: type) -> bool:
    quacks = hasattr(cls, "read") and hasattr(cls, "seek") and not is_mock(cls)
    return quacks or issubclass(cls, io.IOBase) or cls.__name__ == "_TemporaryFileWrapper"


def stream_of(value: Any, *, protect_items: bool) -> Stream | None:
    cls = type(value)
    note_type(cls)
    adapter = adapter_of_type(cls)
    if adapter.has_bookmarks:
        try:
            return _Bookmarked(value, adapter.bookmark(value))
        except Exception:  # such as a version of its library that keeps the body elsewhere
            return Stream(value)
    if adapter.is_watched:
        with suppress(Exception):  # as when another thread is using it
            return _Watched(value, adapter.watch(value))
    if _is_file(cls):
        with suppress(Exception):
            if _can(value, "seekable", True):
                return _File(value)
        return Stream(value) if _can(value, "readable", False) else None
    if not is_iterator(cls):
        return None
    if hasattr(cls, "fetchone"):  # a cursor is also executed on, which no replay could follow
        return Stream(value) if getattr(value, "description", None) else None
    return ReplayedIterator(value, protect_items)


def _can(file: Any, ability: str, default: bool) -> bool:
    try:
        return bool(getattr(file, ability)())
    except AttributeError:
        return default
    except (OSError, ValueError):  # closed
        return False


class _Bookmarked(Stream):
    replays = True

    def __init__(self, source: Any, bookmark: Bookmark) -> None:
        super().__init__(source)
        self._bookmark = bookmark

    def rewind(self) -> None:
        self._bookmark(self.source)


class _Watched(Stream):
    """It cannot be rewound, but can tell an attempt that finds the work of an earlier one in it."""

    is_read = False

    def __init__(self, source: Any, is_unchanged: Callable[[], bool]) -> None:
        super().__init__(source)
        self._is_unchanged = is_unchanged
        self._is_used = False

    def lend(self) -> Any:
        self.replays = True
        if self._is_used:
            with suppress(Exception):
                self.replays = self._is_unchanged()
        self._is_used = True
        return self.source

    def copy(self, concurrent: bool) -> Any:
        return self.lend()


class _File(Stream):
    replays = True

    def __init__(self, source: Any) -> None:
        super().__init__(source)
        self._start = source.tell()
        self._is_writable = _can(source, "writable", False)
        self._is_memory = isinstance(source, (io.BytesIO, io.StringIO))
        self._content: Any = source.getvalue() if self._is_memory else None
        # What a failed attempt adds to the end is cut off, unless others may be appending too.
        self._size = None
        if self._is_writable and "a" not in str(getattr(source, "mode", "")):
            with suppress(OSError, ValueError):
                if self._is_memory or source.fileno() > 2:
                    self._size = source.seek(0, io.SEEK_END)
            source.seek(self._start)

    def copy(self, concurrent: bool) -> Any:
        if not concurrent and not self._is_writable:
            self.rewind()
            return self.source
        if self._content is None and _can(self.source, "readable", True):
            # A text file's positions are not counts of characters, so only its rest is copied.
            self.source.seek(self._start if isinstance(self.source, io.TextIOBase) else 0)
            self._content = self.source.read()
            self.source.seek(self._start)
        if self._content is None:
            self.replays, self._size = False, None
            return self.source
        is_text = isinstance(self._content, str)
        copy: Any = io.StringIO(self._content, newline="") if is_text else io.BytesIO(self._content)
        if self._is_memory or not is_text:
            copy.seek(self._start)
        copy.name = getattr(self.source, "name", None)
        return copy

    def peek(self) -> Any:
        return self.copy(True) if self._is_memory else self.source

    def rewind(self) -> None:
        if not self.replays:
            return
        source = self.source
        try:
            if self._is_memory and source.getvalue() != self._content:
                source.seek(0)
                source.write(self._content)
                source.truncate()
            elif self._size is not None and source.tell() > self._size:  # this handle wrote there
                source.truncate(self._size)
            source.seek(self._start)
        except (OSError, ValueError):  # closed by the attempt, or a compressed file being written
            self.replays = False

"""requests: responses, whose body may still be on its way."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ftguard._core.call import drive
from ftguard._core.objects import messages
from ftguard._core.objects.adapter import Adapter, Bookmark, dict_of
from ftguard._core.objects.bodies import Cursor
from ftguard._core.objects.messages import UNREAD, derives_from, warn_spent


def adapter_for(cls: type) -> Adapter | None:
    return Response(cls) if derives_from(cls, "requests.models.Response") else None


class Response(messages.Response):
    """`content`, `text`, `json()` and `iter_lines()` all read through `iter_content`."""

    body_attributes = ("_content", "_content_consumed", "iter_content")

    def cursor(self, obj: Any) -> Cursor | None:
        if obj._content is not False or obj._content_consumed or obj.raw is None:
            return None
        if type(obj.iter_content) is not _Pieces:
            source = _Source(obj)
            cursor = Cursor.over(source.fetch, is_async=False)
            dict_of(obj)["iter_content"] = _Pieces(obj, cursor, source)
        return obj.iter_content.cursor  # type: ignore[no-any-return]

    def read_from(self, obj: Any, cursor: Cursor) -> None:
        dict_of(obj)["iter_content"] = _Pieces(obj, cursor, obj.iter_content.source)

    def bookmark(self, obj: Any) -> Bookmark:
        rewind = super().bookmark(obj)
        if self.cursor(obj) is None:
            return rewind
        source = obj.iter_content.source
        missed = source.missed

        def rewind_or_warn(target: Any) -> None:
            rewind(target)
            if source.missed != missed:
                warn_spent(obj, "an earlier run read its `raw`. Read `iter_content()` instead")

        return rewind_or_warn

    def body_read(self, obj: Any) -> Any:
        if obj._content is not False or obj.raw is None:
            return obj.content or b""
        is_begun = type(obj.iter_content) is _Pieces and not obj.iter_content.cursor.is_at_start
        return None if is_begun or obj._content_consumed else UNREAD


class _Source:
    """The body as it comes from the connection."""

    def __init__(self, response: Any) -> None:
        self._response = response
        self._iter_content = response.iter_content
        self._pieces: Iterator[bytes] | None = None
        self._fetched = 0
        self._missed_before_fetch: int | None = None

    @property
    def missed(self) -> int:
        """How much has been read straight from `raw`, and so is not in the recording."""
        if self._missed_before_fetch is not None:  # another thread is fetching
            return self._missed_before_fetch
        return self._position() - self._fetched

    def _position(self) -> int:
        try:
            return int(self._response.raw.tell())
        except (AttributeError, OSError, ValueError):  # another transport's `raw`
            return self._fetched

    async def fetch(self, wanted: int | None) -> bytes:
        if self._pieces is None:  # now that the size of the pieces is known
            self._pieces = filter(None, self._iter_content(wanted))
        was_consumed = self._response._content_consumed
        missed = self._missed_before_fetch = self.missed
        try:
            piece = next(self._pieces, b"")
        finally:
            self._fetched = self._position() - missed
            self._missed_before_fetch = None
        self._response._content_consumed = was_consumed  # the recording's reader says that
        return piece


class _Pieces:
    """Takes the place of a response's `iter_content`."""

    def __init__(self, response: Any, cursor: Cursor, source: _Source) -> None:
        self._response = response
        self.source = source
        self.cursor = cursor

    def __call__(self, chunk_size: int | None = 1, decode_unicode: bool = False) -> Any:
        from requests.utils import stream_decode_response_unicode

        response = self._response
        if response._content_consumed:
            return type(response).iter_content(response, chunk_size, decode_unicode)
        pieces = self._pieces(chunk_size)
        return stream_decode_response_unicode(pieces, response) if decode_unicode else pieces

    def _pieces(self, size: int | None) -> Iterator[bytes]:
        while piece := drive(self.cursor.take(size)):
            yield piece
        self._response._content_consumed = True

"""requests: responses, whose body may still be on its way."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ftguard._core.call import drive
from ftguard._core.objects import messages
from ftguard._core.objects.adapter import Adapter, dict_of
from ftguard._core.objects.bodies import Cursor
from ftguard._core.objects.messages import UNREAD, derives_from


def adapter_for(cls: type) -> Adapter | None:
    return Response(cls) if derives_from(cls, "requests.models.Response") else None


class Response(messages.Response):
    """`content`, `text`, `json()` and `iter_lines()` all read through `iter_content`."""

    body_attributes = ("_content", "_content_consumed", "iter_content")

    def cursor(self, obj: Any) -> Cursor | None:
        if obj._content is not False or obj._content_consumed or obj.raw is None:
            return None
        if type(obj.iter_content) is not _Pieces:
            self.read_from(obj, _cursor_over(obj.iter_content))
        return obj.iter_content.cursor  # type: ignore[no-any-return]

    def read_from(self, obj: Any, cursor: Cursor) -> None:
        dict_of(obj)["iter_content"] = _Pieces(obj, cursor)

    def body_read(self, obj: Any) -> Any:
        if obj._content is not False or obj.raw is None:
            return obj.content or b""
        is_begun = type(obj.iter_content) is _Pieces and not obj.iter_content.cursor.is_at_start
        return None if is_begun or obj._content_consumed else UNREAD


def _cursor_over(iter_content: Any) -> Cursor:
    response = iter_content.__self__
    pieces: Iterator[bytes] | None = None

    async def fetch(wanted: int | None) -> bytes:
        nonlocal pieces
        if pieces is None:  # now that the size of the pieces is known
            pieces = filter(None, iter_content(wanted))
        was_consumed = response._content_consumed
        piece = next(pieces, b"")
        response._content_consumed = was_consumed  # that is for whoever reads the recording to say
        return piece

    return Cursor.over(fetch, is_async=False)


class _Pieces:
    """Takes the place of a response's `iter_content`."""

    def __init__(self, response: Any, cursor: Cursor) -> None:
        self._response = response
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

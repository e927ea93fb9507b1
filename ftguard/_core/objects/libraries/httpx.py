"""httpx: requests and responses, whose body may be a stream."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterator
from typing import Any

import httpx

from ftguard._core.call import drive
from ftguard._core.objects import messages
from ftguard._core.objects.adapter import Adapter, Parts, dict_of
from ftguard._core.objects.bodies import Cursor
from ftguard._core.objects.messages import UNREAD, Message, picked


def adapter_for(cls: type) -> Adapter | None:
    if issubclass(cls, httpx.Response):
        return Response(cls)
    return Request(cls) if issubclass(cls, httpx.Request) else None


class _Streamed(Message):
    body_attributes = ("stream", "is_stream_consumed", "is_closed", "_content", "_decoder", "_text")

    def cursor(self, obj: Any) -> Cursor | None:
        if "_content" in dict_of(obj) or getattr(obj, "is_stream_consumed", False):
            return None
        if not isinstance(obj.stream, _Replay):
            is_async = isinstance(obj.stream, httpx.AsyncByteStream)
            if is_async and isinstance(obj.stream, httpx.SyncByteStream):
                return None  # a form, which can be read any number of times
            replay = _AsyncReplay if is_async else _SyncReplay
            obj.stream = replay(obj.stream, _cursor_over(obj.stream, is_async))
        return obj.stream.cursor

    def read_from(self, obj: Any, cursor: Cursor) -> None:
        obj.stream = type(obj.stream)(obj.stream.source, cursor)

    def body_read(self, obj: Any) -> Any:
        if "_content" in dict_of(obj):
            return obj.content
        is_begun = isinstance(obj.stream, _Replay) and not obj.stream.cursor.is_at_start
        return None if is_begun or getattr(obj, "is_stream_consumed", False) else UNREAD


class Response(_Streamed, messages.Response):
    pass


class Request(_Streamed):
    def heading(self, obj: Any) -> Parts:
        return {"method": obj.method, "url": str(obj.url)}

    def own_data(self, obj: Any) -> dict[str, Any]:
        return picked(obj, "headers")


def _cursor_over(stream: Any, is_async: bool) -> Cursor:
    pieces: Any = aiter(stream) if is_async else iter(stream)

    async def fetch(wanted: int | None) -> bytes:
        piece: bytes | None = b""
        while piece == b"":
            piece = await anext(pieces, None) if is_async else next(pieces, None)
        return piece or b""

    return Cursor.over(fetch, is_async=is_async)


class _Replay:
    def __init__(self, source: Any, cursor: Cursor) -> None:
        self.source = source
        self.cursor = cursor


class _SyncReplay(_Replay, httpx.SyncByteStream):
    def __iter__(self) -> Iterator[bytes]:
        while piece := drive(self.cursor.take()):
            yield piece

    def close(self) -> None:
        self.source.close()


class _AsyncReplay(_Replay, httpx.AsyncByteStream):
    async def __aiter__(self) -> AsyncIterator[bytes]:
        while piece := await self.cursor.take():
            yield piece

    async def aclose(self) -> None:
        await self.source.aclose()

"""aiohttp: a server's requests and a client's responses. The rest of it is resources."""

from __future__ import annotations

from typing import Any

from ftguard._core.objects.adapter import Adapter, Bookmark, Items, Parts
from ftguard._core.objects.basic import Kept
from ftguard._core.objects.bodies import Cursor
from ftguard._core.objects.messages import (
    Message,
    Upload,
    derives_from,
    warn_spent,
)


def adapter_for(cls: type) -> Adapter | None:
    if derives_from(cls, "aiohttp.web_request.BaseRequest"):
        return Request(cls)
    if derives_from(cls, "aiohttp.client_reqrep.ClientResponse"):
        return Response(cls)
    is_upload = derives_from(cls, "aiohttp.web_request.FileField")
    return Field(cls, "file", "filename") if is_upload else None


class _Shared:
    """Left as it is, but for its bookmark. It cannot be copied."""

    def read(self: Any, obj: Any) -> tuple[Any, ...]:
        return (Kept(self.bookmark(obj)),)

    def write(self, obj: Any, items: Items) -> None:
        items[0].value(obj)

    def blank(self, original: Any, items: Items = ()) -> Any:
        raise TypeError(f"a {type(original).__name__} cannot be copied")


class Field(_Shared, Upload):
    pass


class _Buffered(_Shared, Message):
    """aiohttp keeps what `read()` has read. What is taken from `content` cannot be put back."""

    def cursor(self, obj: Any) -> Cursor | None:
        return None

    def files(self, obj: Any) -> list[Any]:
        return []

    def bookmark(self, obj: Any) -> Bookmark:
        content = obj.content
        taken = None if content.at_eof() else content._cursor
        places = {id(file): file.tell() for file in self.files(obj) if not file.closed}

        def rewind(target: Any) -> None:
            for file in self.files(obj):
                if not file.closed:
                    file.seek(places.get(id(file), 0))
            if taken is not None and content._cursor != taken and self.body_read(obj) is None:
                warn_spent(obj, "an earlier run took part of its stream; use `await read()`")

        return rewind


class Request(_Buffered):
    def heading(self, obj: Any) -> Parts:
        return {"method": obj.method, "path": obj.path_qs}

    def files(self, obj: Any) -> list[Any]:
        return [value.file for value in (obj._post or {}).values() if hasattr(value, "file")]

    def body_read(self, obj: Any) -> Any:
        if obj._read_bytes is not None or not obj.body_exists:
            return obj._read_bytes or b""
        return list(obj._post.items()) if obj._post else None


class Response(_Buffered):
    def heading(self, obj: Any) -> Parts:
        return {"status": obj.status}

    def body_read(self, obj: Any) -> Any:
        return obj._body

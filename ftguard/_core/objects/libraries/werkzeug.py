"""Werkzeug, which Flask is built on: requests, uploads and context proxies."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from functools import cache
from inspect import getattr_static
from typing import Any

from ftguard._core.objects.adapter import Adapter, Parts, dict_of
from ftguard._core.objects.basic import Untouched
from ftguard._core.objects.bodies import BodyFile, Cursor
from ftguard._core.objects.messages import UNREAD, Message, Proxy, Upload, derives_from


def adapter_for(cls: type) -> Adapter | None:
    if derives_from(cls, "werkzeug.wrappers.request.Request"):
        return Request(cls)
    if derives_from(cls, "werkzeug.datastructures.file_storage.FileStorage"):
        return Upload(cls, "stream", "filename")
    if derives_from(cls, "werkzeug.local.LocalProxy"):
        return LocalProxy(cls)
    return Untouched(cls) if derives_from(cls, "werkzeug.routing") else None


class Request(Message):
    body_attributes = ("stream", "data", "form", "files", "values", "_cached_data")

    def cursor(self, obj: Any) -> Cursor | None:
        attributes = dict_of(obj)
        if type(attributes.get("stream")) is not BodyFile:
            attributes["stream"] = BodyFile.over(_reader(obj))
        return attributes["stream"].cursor  # type: ignore[no-any-return]

    def read_from(self, obj: Any, cursor: Cursor) -> None:
        dict_of(obj)["stream"] = BodyFile(cursor)

    def uploads(self, attributes: dict[str, Any]) -> Iterable[Any]:
        pairs = attributes["files"].items(multi=True) if "files" in attributes else ()
        return [upload for _, upload in pairs]

    def heading(self, obj: Any) -> Parts:
        return {"method": obj.method, "path": obj.full_path}

    def body_read(self, obj: Any) -> Any:
        attributes = dict_of(obj)
        if attributes.get("_cached_data") is not None:
            return attributes["_cached_data"]
        if attributes.get("form") or attributes.get("files"):
            return obj.form.to_dict(flat=False), obj.files.to_dict(flat=False)
        stream = attributes.get("stream")
        if type(stream) is BodyFile:
            return UNREAD if stream.cursor.is_at_start else None
        return UNREAD if stream is None or not stream.tell() else None


def _reader(request: Any) -> Callable[[int], bytes]:
    if "stream" in dict_of(request):
        return request.stream.read  # type: ignore[no-any-return]
    # Opened at the first read, since a view may set its own limit on the size until then.
    opened = cache(lambda: getattr_static(type(request), "stream").fget(request))
    return lambda size: opened().read(size)


class LocalProxy(Proxy):
    def target(self, obj: Any) -> Any:
        return obj._get_current_object()

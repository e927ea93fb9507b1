"""Starlette, which FastAPI is built on: requests, uploads, and what all requests share."""

from __future__ import annotations

from collections.abc import Awaitable, Callable, Iterable
from typing import Any

from ftguard._core.objects.adapter import Adapter, Parts, dict_of, refill_dict
from ftguard._core.objects.basic import Kept, Untouched
from ftguard._core.objects.bodies import Cursor
from ftguard._core.objects.messages import UNREAD, Message, Upload, derives_from

_SHARED = (
    "starlette.applications",
    "starlette.requests.HTTPConnection",
    "starlette.routing",
    "starlette.templating.Jinja2Templates",
)

Receive = Callable[[], Awaitable[dict[str, Any]]]


def adapter_for(cls: type) -> Adapter | None:
    if derives_from(cls, "starlette.requests.Request"):
        return Request(cls)
    if derives_from(cls, "starlette.datastructures.UploadFile"):
        return Upload(cls, "file", "filename")
    return Untouched(cls) if derives_from(cls, *_SHARED) else None


class Request(Message):
    body_attributes = ("_body", "_form", "_json", "_receive", "_stream_consumed")

    def cursor(self, obj: Any) -> Cursor | None:
        if obj._stream_consumed or "_body" in dict_of(obj):
            return None
        if type(obj.receive) is not _Receiver:
            obj._receive = _Receiver(obj.receive, _cursor_over(obj.receive))
        return obj.receive.cursor  # type: ignore[no-any-return]

    def read_from(self, obj: Any, cursor: Cursor) -> None:
        obj._receive = _Receiver(obj.receive.source, cursor)

    def uploads(self, attributes: dict[str, Any]) -> Iterable[Any]:
        pairs = attributes["_form"].multi_items() if attributes.get("_form") else ()
        return [value for _, value in pairs if not isinstance(value, str)]

    def own_data(self, obj: Any) -> dict[str, Any]:
        # The values in `state` may come from the application's lifespan, and be shared.
        state = obj.scope.setdefault("state", {})
        return {"session": obj.scope.get("session"), "state": Kept((obj, state.copy()))}

    def put_own_data(self, obj: Any, data: dict[str, Any]) -> None:
        original, state = data["state"].value
        if obj is not original:
            obj.scope = {**obj.scope, "state": {}}
            dict_of(obj).pop("_state", None)
        refill_dict(obj.scope["state"], list(state), list(state.values()))
        if data["session"] is not None:
            obj.scope["session"] = data["session"]

    def heading(self, obj: Any) -> Parts:
        return {name: obj.scope.get(name) for name in ("method", "path", "query_string")}

    def body_read(self, obj: Any) -> Any:
        attributes = dict_of(obj)
        if "_body" in attributes:
            return attributes["_body"]
        if attributes.get("_form"):
            return attributes["_form"].multi_items()
        is_begun = type(obj.receive) is _Receiver and not obj.receive.cursor.is_at_start
        return None if is_begun or obj._stream_consumed else UNREAD


class _Disconnected(Exception):
    pass


def _cursor_over(receive: Receive) -> Cursor:
    has_more = True

    async def fetch(wanted: int | None) -> bytes:
        nonlocal has_more
        while has_more:
            message = await receive()
            if message["type"] == "http.disconnect":
                raise _Disconnected
            has_more = message.get("more_body", False)
            if body := message.get("body"):
                return bytes(body)
        return b""

    return Cursor.over(fetch, is_async=True, survives_cancel=True)


class _Receiver:
    """An ASGI `receive` that gives the body from a cursor, and then what the server sends."""

    def __init__(self, source: Receive, cursor: Cursor) -> None:
        self.source = source
        self.cursor = cursor
        self._has_given_all = False

    async def __call__(self) -> dict[str, Any]:
        if self._has_given_all:
            return await self.source()
        try:
            body = await self.cursor.take()
        except _Disconnected:
            return {"type": "http.disconnect"}
        self._has_given_all = not body
        return {"type": "http.request", "body": body, "more_body": bool(body)}

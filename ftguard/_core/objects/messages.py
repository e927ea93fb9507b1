"""Adapters for what a web framework owns: requests, responses, uploads and context proxies."""

from __future__ import annotations

import copy
import io
import re
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

from ftguard._core.call import drive
from ftguard._core.objects.adapter import Adapter, Bookmark, Items, Parts, dict_of, refill_dict
from ftguard._core.objects.basic import Kept, Untouched
from ftguard._core.objects.bodies import Cursor
from ftguard._core.objects.lookup import adapter_of


class Rewindable(Adapter):
    """An object whose content is used up by reading it.

    It also refers to what others share, such as its application. So rollback gives its attributes
    their old values, but looks into only those that `own_data` gives.
    """

    whole = True

    def own_data(self, obj: Any) -> dict[str, Any]:
        return {}

    def put_own_data(self, obj: Any, data: dict[str, Any]) -> None:
        dict_of(obj).update(data)

    def read(self, obj: Any) -> tuple[Any, ...]:
        return Kept((self.bookmark(obj), dict_of(obj).copy())), self.own_data(obj)

    def write(self, obj: Any, items: Items) -> None:
        kept, data = items
        rewind, attributes = kept.value
        self.before_rewind(obj, attributes)
        refill_dict(dict_of(obj), list(attributes), list(attributes.values()))
        self.put_own_data(obj, data)
        rewind(obj)

    def before_rewind(self, obj: Any, attributes: dict[str, Any]) -> None:
        """Release what has been opened since the object had these attributes."""

    def can_refill(self, obj: Any) -> bool:
        return False

    def blank(self, original: Any, items: Items = ()) -> Any:
        return object.__new__(self.cls)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        raise TypeError(f"a {self.cls.__name__} cannot be built anew")


class Message(Rewindable):
    """A request or a response. Its value is what `heading` gives, and its body."""

    varies = True
    # Those that reading the body sets. Each of the libraries keeps them private.
    body_attributes: tuple[str, ...] = ()

    def cursor(self, obj: Any) -> Cursor | None:
        """Where the object reads its body, which is recorded from now on. None if it has all."""
        raise NotImplementedError

    def read_from(self, obj: Any, cursor: Cursor) -> None:
        raise NotImplementedError

    def uploads(self, attributes: dict[str, Any]) -> Iterable[Any]:
        """Those that have been parsed from the body."""
        return ()

    def heading(self, obj: Any) -> Parts:
        raise NotImplementedError

    def body_read(self, obj: Any) -> Any:
        """The body or the parsed form if the object holds it, None if it has been used up, or
        `UNREAD`."""
        raise NotImplementedError

    def bookmark(self, obj: Any) -> Bookmark:
        cursor = self.cursor(obj)
        place = cursor and cursor.fork()
        attributes = dict_of(obj)
        held = {name: attributes[name] for name in self.body_attributes if name in attributes}
        uploads = [(each, adapter_of(each).bookmark(each)) for each in self.uploads(attributes)]

        def rewind(target: Any) -> None:
            self.before_rewind(target, held)
            for name in self.body_attributes:
                dict_of(target).pop(name, None)
            dict_of(target).update(held)
            if place is not None:
                self.read_from(target, place.fork())
            for upload, rewind_upload in uploads:
                rewind_upload(upload)

        return rewind

    def before_rewind(self, obj: Any, attributes: dict[str, Any]) -> None:
        # The framework closes only the uploads that the request has at its end.
        earlier = set(map(id, self.uploads(attributes)))
        for upload in self.uploads(dict_of(obj)):
            if id(upload) not in earlier and isinstance(adapter := adapter_of(upload), Upload):
                adapter.close(upload)

    async def prepare_async(self, obj: Any) -> None:
        if self.body_read(obj) is UNREAD and (cursor := self.cursor(obj)):
            await cursor.whole()

    def for_object(self, obj: Any) -> Adapter:
        body = self.body_read(obj)
        if body is UNREAD:
            cursor = self.cursor(obj)
            return self if cursor and not cursor.needs_await else self._unseen
        return self._unseen if body is None else self

    @cached_property
    def _unseen(self) -> Adapter:
        twin = copy.copy(self)
        twin.unseen = True
        twin.advice = "Read its whole body first, or pass the data that you took from it."
        return twin

    def parts(self, obj: Any) -> Parts | None:
        if self.unseen:
            return None
        body = self.body_read(obj)
        if body is UNREAD and (cursor := self.cursor(obj)):
            body = drive(cursor.whole())
        return {**self.heading(obj), "body": body}

    def key(self, obj: Any) -> Any:
        parts = self.parts(obj) or {}
        # A client that sends a form again draws a new boundary for it.
        body = parts.get("body")
        if type(body) is bytes and (boundary := _boundary_of(body)):
            parts["body"] = body.split(boundary)
        return parts


UNREAD = object()


def _boundary_of(body: bytes) -> bytes | None:
    opening = re.match(
        rb"\s*(--[ -~]{1,70})\r\ncontent-disposition: form-data", body, re.IGNORECASE
    )
    return opening[1] if opening else None


class Response(Message):
    """A client's response. Its headers hold dates and ids, so they are no part of its value."""

    def heading(self, obj: Any) -> Parts:
        return {"status_code": obj.status_code}

    def own_data(self, obj: Any) -> dict[str, Any]:
        return picked(obj, "status_code", "headers", "_content")

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        twin = self.blank(obj)
        dict_of(twin).update(dict_of(obj), status_code=parts["status_code"], _content=parts["body"])
        dict_of(twin).pop("_text", None)
        return twin


class Upload(Rewindable):
    """An uploaded file: a name, and an ordinary file in the attribute `holder`."""

    def __init__(self, cls: type, holder: str, name: str) -> None:
        super().__init__(cls)
        self._holder, self._name = holder, name

    def bookmark(self, obj: Any) -> Bookmark:
        file = getattr(obj, self._holder)
        if file is None or file.closed:
            return lambda target: None
        position = file.tell()

        def rewind(target: Any) -> None:
            if file.closed:
                warn_spent(obj, "an earlier run closed it")
            elif target is obj:
                file.seek(position)
            else:
                twin = io.BytesIO(self._content(obj))
                twin.seek(position)
                dict_of(target)[self._holder] = twin

        return rewind

    def close(self, obj: Any) -> None:
        with suppress(FileNotFoundError):  # a temporary file that has been moved into storage
            getattr(obj, self._holder).close()

    def parts(self, obj: Any) -> Parts | None:
        return {"name": getattr(obj, self._name), "content": self._content(obj)}

    def _content(self, obj: Any) -> Any:
        file = getattr(obj, self._holder)
        if file is None or file.closed:
            return None
        position = file.tell()
        file.seek(0)
        content = file.read()
        file.seek(position)
        return content


class Proxy(Adapter):
    """It stands for another object, such as the current request, which is saved in its place."""

    whole = True
    varies = True
    advice = "Pass the object that it stands for."

    def target(self, obj: Any) -> Any:
        raise NotImplementedError

    def for_object(self, obj: Any) -> Adapter:
        try:
            target = self.target(obj)
        except RuntimeError:  # it stands for nothing as yet
            return self
        return Untouched(self.cls) if adapter_of(target).is_resource else self

    def bookmark(self, obj: Any) -> Bookmark:
        target = self.target(obj)
        rewind = adapter_of(target).bookmark(target)
        return lambda proxy: rewind(target)

    def read(self, obj: Any) -> tuple[Any, ...]:
        return (self.target(obj),)

    def can_refill(self, obj: Any) -> bool:
        return False

    def blank(self, original: Any, items: Items = ()) -> Any:
        raise TypeError("a proxy cannot be copied")

    def parts(self, obj: Any) -> Parts | None:
        return {"target": self.target(obj)}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return parts["target"]

    def simplest(self, obj: Any) -> Any:
        return self.target(obj)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def step(self, name: Any) -> str:
        return ""


def picked(obj: Any, *names: str) -> dict[str, Any]:
    attributes = dict_of(obj)
    return {name: attributes[name] for name in names if name in attributes}


def derives_from(cls: type, *places: str) -> bool:
    """Whether the class or a base has one of these dotted names, or is defined under one."""
    names = (f"{base.__module__}.{base.__qualname__}." for base in cls.__mro__)
    prefixes = tuple(f"{place}." for place in places)
    return any(name.startswith(prefixes) for name in names)


def warn_spent(obj: Any, reason: str) -> None:
    from ftguard._core.lost import warn

    warn(f"cannot rewind the {type(obj).__name__}, because {reason}.")

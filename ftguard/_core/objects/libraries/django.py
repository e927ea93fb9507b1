"""Django: requests, uploads, rows and lazy objects, and the parts that all requests share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ftguard._core.objects.adapter import Adapter, Items, Parts, dict_of
from ftguard._core.objects.basic import Untouched
from ftguard._core.objects.bodies import BodyFile, Cursor
from ftguard._core.objects.messages import UNREAD, Message, Upload, derives_from, picked

_SHARED = (
    "django.apps",
    "django.conf",
    "django.contrib.admin.options",
    "django.contrib.admin.sites",
    "django.core.cache",
    "django.core.files.storage",
    "django.core.handlers.base",
    "django.db.backends",
    "django.db.models.fields.Field",
    "django.db.models.manager",
    "django.db.models.options",
    "django.db.models.sql",
    "django.db.utils",
    "django.dispatch",
    "django.template.backends",
    "django.template.base",
    "django.template.engine",
    "django.urls.resolvers",
    "django.utils.connection",
)


def adapter_for(cls: type) -> Adapter | None:
    if derives_from(cls, *_SHARED):
        return Untouched(cls)
    if derives_from(cls, "django.core.files.uploadedfile"):
        return Upload(cls, "file", "name")
    kinds = (kind for place, kind in _KINDS.items() if derives_from(cls, place))
    return next((kind(cls) for kind in kinds), None)


class Request(Message):
    body_attributes = ("_body", "_post", "_files", "_read_started", "_stream")

    def cursor(self, obj: Any) -> Cursor | None:
        if "_read_started" not in dict_of(obj):  # made by hand, with no body
            return None
        if type(obj._stream) is not BodyFile:
            obj._stream = BodyFile.over(obj._stream.read)
        return obj._stream.cursor

    def read_from(self, obj: Any, cursor: Cursor) -> None:
        obj._stream = BodyFile(cursor)

    def uploads(self, attributes: dict[str, Any]) -> Iterable[Any]:
        lists = attributes["_files"].lists() if "_files" in attributes else ()
        return [upload for _, uploads in lists for upload in uploads]

    def own_data(self, obj: Any) -> dict[str, Any]:
        return picked(obj, "session", "user", "_cached_user", "_messages")

    def heading(self, obj: Any) -> Parts:
        return {"method": obj.method, "path": obj.get_full_path()}

    def body_read(self, obj: Any) -> Any:
        attributes = dict_of(obj)
        if "_body" in attributes:
            return obj.body
        if attributes.get("_read_started") is False:
            return UNREAD
        is_parsed = "_post" in attributes and obj.content_type == "multipart/form-data"
        if is_parsed or "_read_started" not in attributes:
            return dict(obj.POST.copy()), dict(obj.FILES.copy())
        return None


class Row(Adapter):
    """Django's own `==` looks only at the primary key."""

    def parts(self, obj: Any) -> Parts | None:
        from django.db.models.fields.files import FieldFile

        values = {each.attname: getattr(obj, each.attname) for each in obj._meta.concrete_fields}
        return {
            name: value.name if isinstance(value, FieldFile) else value
            for name, value in values.items()
        }

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


class QuerySet(Adapter):
    """Its value is its rows, but its key is its query, since a section may change those rows."""

    def parts(self, obj: Any) -> Parts | None:
        return dict(enumerate(obj))

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return list(parts.values())

    def simplest(self, obj: Any) -> Any:
        return list(obj)

    def key(self, obj: Any) -> Any:
        from django.core.exceptions import EmptyResultSet

        try:
            return obj.query.sql_with_params()
        except EmptyResultSet:
            return None

    def step(self, name: Any) -> str:
        return f"[{name}]"


class Lazy(Adapter):
    """Such as `request.user`. Saving it does not load it; comparing it does."""

    def parts(self, obj: Any) -> Parts | None:
        return {"target": self.simplest(obj)}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return parts["target"]

    def simplest(self, obj: Any) -> Any:
        obj.__class__  # noqa: B018  (loads it)
        return dict_of(obj)["_wrapped"]

    def blank(self, original: Any, items: Items = ()) -> Any:
        return object.__new__(self.cls)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


_KINDS = {
    "django.http.request.HttpRequest": Request,
    "django.db.models.base.Model": Row,
    "django.db.models.query.QuerySet": QuerySet,
    "django.utils.functional.LazyObject": Lazy,
}

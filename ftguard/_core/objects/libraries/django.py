"""Django: requests, uploads, rows and lazy objects, and the parts that all requests share."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from ftguard._core.objects.adapter import Adapter, Items, Parts, dict_of
from ftguard._core.objects.basic import Kept, Untouched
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
    "django.core.signing",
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
_KEY, _DATA = "_SessionBase__session_key", "_session_cache"
_LOGIN = "_auth_user_"


def adapter_for(cls: type) -> Adapter | None:
    if derives_from(cls, *_SHARED):
        return Untouched(cls)
    if derives_from(cls, "django.core.files.uploadedfile"):
        return Upload(cls, "file", "name")
    if derives_from(cls, "django.contrib.sessions.backends.signed_cookies"):
        return None  # nothing of it is stored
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


class Session(Adapter):
    """`login()` and `logout()` delete the stored session at once, so its old key is of no use."""

    def write_attributes(self, obj: Any, names: Items, values: Items) -> None:
        saved, now = dict(zip(names, values, strict=True)), dict_of(obj)
        if saved.get(_KEY) and now.get(_KEY, saved[_KEY]) != saved[_KEY]:
            anew = {_KEY: None, "accessed": True, "modified": True}  # it is saved under a new key
            if _DATA in saved:
                saved |= anew
            elif now[_KEY]:
                # What it held is not known, but a login that failed must not stand.
                held = now.get(_DATA, {}).items()
                data = {name: value for name, value in held if not str(name).startswith(_LOGIN)}
                saved |= anew | {_DATA: data}
                _warn_of_session()
        super().write_attributes(obj, list(saved), list(saved.values()))


def _warn_of_session() -> None:
    from ftguard._core.lost import warn

    warn(
        "cannot roll back Django's session, which keeps all but its login: it had not been loaded, "
        "and its key was changed, as by login(). Read the session before the guarded call."
    )


class TemplateResponse(Adapter):
    """A view returns it unrendered, and Django refuses to pickle it so."""

    def reduce(self, obj: Any) -> Any:
        if obj.is_rendered:
            return NotImplemented
        twin = self.blank(obj)
        dict_of(twin).update(dict_of(obj), _post_render_callbacks=[])
        return twin.render().__reduce_ex__(4)


class OpenFile(Adapter):
    """Such as that of a row's file field, once it has been opened."""

    def read(self, obj: Any) -> tuple[Any, ...]:
        file = dict_of(obj).get("file")  # a field's own `file` would open it
        can_rewind = file is not None and not obj.closed and obj.seekable() and obj.readable()
        return (Kept((file, obj.tell()) if can_rewind else None),)

    def write(self, obj: Any, items: Items) -> None:
        file, position = items[0].value or (None, 0)
        if file is not None and not file.closed:
            file.seek(position)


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
    "django.contrib.sessions.backends.base.SessionBase": Session,
    "django.template.response.SimpleTemplateResponse": TemplateResponse,
    "django.core.files.base.File": OpenFile,
    "django.db.models.base.Model": Row,
    "django.db.models.query.QuerySet": QuerySet,
    "django.utils.functional.LazyObject": Lazy,
}

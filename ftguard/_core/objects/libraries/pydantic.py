"""pydantic: models, URLs and secrets."""

from __future__ import annotations

from typing import Any

from ftguard._core.objects.adapter import Adapter, Parts, dict_of
from ftguard._core.objects.basic import Constant
from ftguard._core.objects.lookup import adapter_of

_HOLDERS = ("__pydantic_extra__", "__pydantic_private__")


def adapter_for(cls: type) -> Adapter | None:
    names = {base.__name__ for base in cls.__mro__ if base.__module__.startswith("pydantic.")}
    if "BaseModel" in names:
        return Model(cls)
    if hasattr(cls, "get_secret_value"):
        return Constant(cls, lambda secret: secret.get_secret_value())
    is_address = hasattr(cls, "unicode_string") or "NameEmail" in names
    return Constant(cls, str) if is_address else None


class Model(Adapter):
    """Its parts are its fields: declared, extra and private."""

    keyable = True
    eq_asks_parts = True

    def parts(self, obj: Any) -> Parts | None:
        found = {name: part for name, part in dict_of(obj).items() if name not in self._cached}
        extra, private = (getattr(obj, holder, None) or {} for holder in _HOLDERS)
        if hasattr(self.cls, "_sa_class_manager"):  # SQLModel: the session's record is no field
            found.pop("_sa_instance_state", None)
        data = {name: part for name, part in private.items() if not adapter_of(part).is_resource}
        return found | extra | data

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        twin = super().rebuild(obj, parts)
        for holder in _HOLDERS:
            if (held := getattr(obj, holder, None)) is not None:
                changed = {name: parts.get(name, part) for name, part in held.items()}
                object.__setattr__(twin, holder, changed)
        if hasattr(obj, "__pydantic_fields_set__"):
            object.__setattr__(twin, "__pydantic_fields_set__", set(obj.model_fields_set))
        return twin

    def equals(self, obj: Any, other: Any) -> bool | None:
        is_generic = str(getattr(self.cls.__eq__, "__module__", "")).startswith("pydantic.")
        return None if is_generic else super().equals(obj, other)

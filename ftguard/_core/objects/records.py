"""Adapters for classes that declare their fields: dataclasses and attrs classes."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from typing import Any

from ftguard._core.objects.adapter import Adapter, Parts


class Record(Adapter):
    """Its parts are its fields. Its state is all of its attributes."""

    keyable = True
    fields: Sequence[str] = ()

    def parts(self, obj: Any) -> Parts | None:
        return {name: getattr(obj, name, None) for name in self.fields}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        twin = super().rebuild(obj, parts)
        stored = Adapter.parts(self, twin) or {}
        for name in parts.keys() - stored.keys():  # a default on the class, or a descriptor
            if parts[name] is not getattr(twin, name, None):
                object.__setattr__(twin, name, parts[name])
        return twin

    def equals(self, obj: Any, other: Any) -> bool | None:
        code = getattr(self.cls.__eq__, "__code__", None)
        is_generated = code is None or code.co_filename.startswith(("<string", "<attrs"))
        return None if is_generated else super().equals(obj, other)


class Dataclass(Record):
    eq_asks_parts = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        fields = dataclasses.fields(cls)
        self.fields = [field.name for field in fields]
        self.ignored = frozenset(field.name for field in fields if not field.compare)
        self.derived = frozenset(field.name for field in fields if not field.init)

    def construct(self, objs: Sequence[Any], parts: Parts) -> Any:
        given = {name: part for name, part in parts.items() if name not in self.derived}
        try:
            return dataclasses.replace(objs[0], **given)
        except (TypeError, ValueError):  # it needs an InitVar, or has an __init__ of its own
            return self.rebuild(objs[0], parts)


class Attrs(Record):
    eq_asks_parts = True

    def __init__(self, cls: Any) -> None:
        super().__init__(cls)
        fields = cls.__attrs_attrs__
        self.fields = [field.name for field in fields]
        self.ignored = frozenset(field.name for field in fields if not field.eq)
        self._has_own_comparisons = any(field.eq_key for field in fields)

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        twin = super().rebuild(obj, parts)
        if getattr(twin, "_attrs_cached_hash", None) is not None:
            object.__setattr__(twin, "_attrs_cached_hash", None)
        return twin

    def equals(self, obj: Any, other: Any) -> bool | None:
        if self._has_own_comparisons:
            return Adapter.equals(self, obj, other)
        return super().equals(obj, other)

"""Adapters for what is not ordinary data: constants, resources, and what cannot be seen into."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

from ftguard._core.objects.adapter import (
    Adapter,
    Items,
    Parts,
    Reader,
    dict_of,
    loaded_numpy,
    plain_verdict,
)
from ftguard._core.objects.resources import Resource


class Kept(Resource):
    """An item of content that is held as it is, and not looked into. A seal skips it."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value


class Single(Adapter):
    """A value with no parts, which its own `==` compares."""

    def parts(self, obj: Any) -> Parts | None:
        return None

    def equals(self, obj: Any, other: Any) -> bool | None:
        return plain_verdict(obj, other)


class Constant(Single):
    """A value that never changes. `key` gives the plain data that stands for it, if any does."""

    has_state = False

    def __init__(self, cls: type, key: Reader | None = None) -> None:
        super().__init__(cls)
        self._key = key
        self.keyable = key is not None

    def key(self, obj: Any) -> Any:
        return None if self._key is None else self._key(obj)


class Untouched(Single):
    """A resource, such as a connection: never copied or rolled back, and no warning says so."""

    has_state = False
    is_resource = True


class LeftWhole(Single):
    """Another owner's object that a user may expect to be rolled back. It is left as it is, and a
    warning gives `advice`."""

    is_resource = True
    opaque = True
    whole = True

    def __init__(self, cls: type, advice: str = "") -> None:
        super().__init__(cls)
        self.advice = advice or self.advice

    def blank(self, original: Any, items: Items = ()) -> Any:
        raise TypeError(f"a {self.cls.__name__} cannot be copied")


class Opaque(Single):
    """An object with state that cannot be reached, such as most that are written in C."""

    opaque = True
    unseen = True

    def blank(self, original: Any, items: Items = ()) -> Any:
        return copy.deepcopy(original)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return Adapter.equals(self, obj, other)


class Unreadable(Opaque):
    """Stands in for an object's adapter once reading its state has failed."""

    whole = True


class OpaqueArray(Opaque):
    """An array of a library that has no adapter. numpy can read its numbers, but not write them."""

    unseen = False

    def parts(self, obj: Any) -> Parts | None:
        return {"values": self.simplest(obj)}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return parts["values"]

    def simplest(self, obj: Any) -> Any:
        return loaded_numpy().asarray(obj)

    def rows(self, obj: Any) -> Sequence[Any] | None:
        values = self.simplest(obj)
        return list(values) if values.ndim else None


class PartlyOwned(Adapter):
    """An object in which some attributes are machinery, and stay as they are."""

    machinery: frozenset[str] = frozenset()

    def read_attributes(self, obj: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        pairs = zip(*super().read_attributes(obj), strict=True)
        found = {name: value for name, value in pairs if name not in self.machinery}
        return tuple(found), tuple(found.values())

    def write_attributes(self, obj: Any, names: Items, values: Items) -> None:
        kept = {name: value for name, value in dict_of(obj).items() if name in self.machinery}
        super().write_attributes(obj, [*kept, *names], [*kept.values(), *values])


class RandomGenerator(Adapter):
    """A generator of random numbers, whose whole value is a state that it gives and takes."""

    whole = True
    keyable = True

    def blank(self, original: Any, items: Items = ()) -> Any:
        return copy.deepcopy(original)

    def parts(self, obj: Any) -> Parts | None:
        return {}

    def labels(self, obj: Any) -> Any:
        return self.read(obj)

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None


def view_at(address: int, size: int, owner: Any, dtype: Any = None) -> Any:
    """Writable bytes over memory that `owner` holds. Given a dtype and numpy, an array instead."""
    import ctypes

    view = memoryview(bytearray())
    if size:
        memory: Any = (ctypes.c_ubyte * size).from_address(address)
        memory.owner = owner
        view = memoryview(memory).cast("B")
    numpy = loaded_numpy()
    return view if dtype is None or numpy is None else numpy.frombuffer(view, dtype)

"""Adapters for the containers of the standard library.

State is read and written through the base type, so that no method of a user's subclass runs.
"""

from __future__ import annotations

import array
import copy
import random
from collections import OrderedDict, defaultdict, deque
from collections.abc import Mapping, MutableMapping, Sequence
from types import SimpleNamespace
from typing import Any

from ftguard._core.objects.adapter import Adapter, Items, Parts, refill_dict
from ftguard._core.objects.basic import Single


def refill_list(target: list[Any], items: Items) -> None:
    list.__setitem__(target, slice(None), items)


def refill_set(target: set[Any], items: Items) -> None:
    if set.__ne__(target, set(items)):
        set.clear(target)
        set.update(target, items)


def refill_bytearray(target: bytearray, data: bytes | bytearray) -> None:
    bytearray.__setitem__(target, slice(None), data)


class _BuiltIn(Adapter):
    base: Any
    keyable = True

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        return self.base.__new__(cls)


class Container(_BuiltIn):
    """Its parts are its items. Those of a subclass's attributes are state, but not value."""

    eq_asks_parts = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = self.base

    def members(self, obj: Any) -> Sequence[Any]:
        return list(self.base.__iter__(obj))

    def parts(self, obj: Any) -> Parts | None:
        return dict(enumerate(self.members(obj)))

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        items = list(parts.values())
        twin = self.blank(obj, items)
        self.write_attributes(twin, *self.read_attributes(obj))
        self.write(twin, self._content(obj, parts))
        return twin

    def _content(self, obj: Any, parts: Parts) -> Items:
        return list(parts.values())

    def side_by_side(self, objs: Sequence[Any]) -> dict[Any, Sequence[Any]] | None:
        members = [self.members(obj) for obj in objs]
        if len(set(map(len, members))) > 1:
            return None
        return dict(enumerate(zip(*members, strict=True)))

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None

    def key(self, obj: Any) -> Any:
        return self.members(obj)

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        return self.members(obj)

    def step(self, name: Any) -> str:
        return f"[{name!r:.40}]"


class List(Container):
    base = list

    def read(self, obj: Any) -> tuple[Any, ...]:
        return tuple(list.copy(obj))

    def write(self, obj: Any, items: Items) -> None:
        refill_list(obj, items)


class Tuple(Container):
    """Its items are fixed at creation, so they are no content: `blank` is given them."""

    base: Any = tuple

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        if getattr(cls, "n_fields", None) == len(items):  # written in C, as `torch.max` returns
            return cls(items)
        return self.base.__new__(cls, items)

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        is_native = hasattr(self.cls, "n_sequence_fields")
        return self.cls(list(parts.values())) if is_native else super().rebuild(obj, parts)

    def can_refill(self, obj: Any) -> bool:
        return False

    def key(self, obj: Any) -> Any:
        return tuple(self.members(obj))


class FrozenSet(Tuple):
    base = frozenset
    unordered = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = set

    def key(self, obj: Any) -> Any:
        return set(obj)


class Set(Container):
    base = set
    unordered = True

    def read(self, obj: Any) -> tuple[Any, ...]:
        return tuple(set.__iter__(obj))

    def write(self, obj: Any, items: Items) -> None:
        refill_set(obj, items)

    def key(self, obj: Any) -> Any:
        return set(obj)


class Deque(Container):
    base = deque

    def read(self, obj: Any) -> tuple[Any, ...]:
        return tuple(deque.__iter__(obj))

    def write(self, obj: Any, items: Items) -> None:
        deque.clear(obj)
        deque.extend(obj, items)

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        blank = deque.__new__(cls)
        deque.__init__(blank, (), original.maxlen)
        return blank


class Array(Container):
    base = array.array

    def read(self, obj: Any) -> tuple[Any, ...]:
        return (array.array.tobytes(obj),)

    def write(self, obj: Any, items: Items) -> None:
        saved = array.array.__new__(array.array, obj.typecode)
        saved.frombytes(items[0])
        if len(saved) or len(obj):
            array.array.__setitem__(obj, slice(None), saved)

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        return array.array.__new__(cls, original.typecode)

    def _content(self, obj: Any, parts: Parts) -> Items:
        values = parts.values()
        if obj.typecode not in "fduw":
            return [array.array(obj.typecode, map(round, values)).tobytes()]
        return [array.array(obj.typecode, values).tobytes()]

    def key(self, obj: Any) -> Any:
        return obj.typecode, obj.tolist()


class AnyMapping(Container):
    """A mapping that is not a dict, such as a UserDict. Its state is its attributes."""

    base: Any = object

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.family = Mapping

    def members(self, obj: Any) -> Sequence[Any]:
        return list(obj.values())

    def parts(self, obj: Any) -> Parts | None:
        return dict(obj.items())

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        if not isinstance(obj, MutableMapping) or not self.has_state:
            return parts
        twin = copy.deepcopy(obj)  # a shallow copy may share the dict inside
        twin.update(parts)
        return twin

    def side_by_side(self, objs: Sequence[Any]) -> dict[Any, Sequence[Any]] | None:
        return Adapter.side_by_side(self, objs)

    def construct(self, objs: Sequence[Any], parts: Parts) -> Any:
        return self.rebuild(objs[0], parts) if isinstance(objs[0], dict) else parts

    def key(self, obj: Any) -> Any:
        return self.parts(obj)


class MappingView(AnyMapping):
    """A mapping whose state is another's, such as a mappingproxy or `os.environ`."""

    has_state = False


class Dict(AnyMapping):
    base: Any = dict

    def read(self, obj: Any) -> tuple[Any, ...]:
        pairs = list(self.base.items(obj))
        return (*(key for key, _ in pairs), *(value for _, value in pairs))

    def write(self, obj: Any, items: Items) -> None:
        half = len(items) // 2
        refill_dict(obj, items[:half], items[half:], self.base)

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return Container.rebuild(self, obj, parts)

    def parts(self, obj: Any) -> Parts | None:
        # As stored: a subclass may show only one of several values for a key.
        return dict(self.base.items(obj) if isinstance(obj, self.base) else obj.items())

    def members(self, obj: Any) -> Sequence[Any]:
        return list(self.base.values(obj))

    def _content(self, obj: Any, parts: Parts) -> Items:
        return [*parts, *parts.values()]


class Ordered(Dict):
    base = OrderedDict

    def equals(self, obj: Any, other: Any) -> bool | None:
        return False if isinstance(other, OrderedDict) and list(obj) != list(other) else None

    def key(self, obj: Any) -> Any:
        return list(obj.items())


class DefaultDict(Dict):
    base = defaultdict

    def read(self, obj: Any) -> tuple[Any, ...]:
        return (obj.default_factory, *super().read(obj))

    def write(self, obj: Any, items: Items) -> None:
        obj.default_factory = items[0]
        super().write(obj, items[1:])

    def _content(self, obj: Any, parts: Parts) -> Items:
        return [obj.default_factory, *parts, *parts.values()]


class Values(Container):
    """What `dict.values()` returns."""

    base: Any = type({}.values())
    has_state = False
    keyable = False

    def members(self, obj: Any) -> Sequence[Any]:
        return list(obj)

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return parts.values()


class Namespace(_BuiltIn):
    base: Any = SimpleNamespace
    eq_asks_parts = True

    def equals(self, obj: Any, other: Any) -> bool | None:
        return None if self.cls.__eq__ is self.base.__eq__ else super().equals(obj, other)


class ByteArray(_BuiltIn, Single):
    base = bytearray

    def read(self, obj: Any) -> tuple[Any, ...]:
        return (bytes(bytearray.copy(obj)),)

    def write(self, obj: Any, items: Items) -> None:
        refill_bytearray(obj, items[0])

    def key(self, obj: Any) -> Any:
        return bytes(obj)


class MemoryView(Single):
    keyable = True

    def read(self, obj: Any) -> tuple[Any, ...]:
        return (obj.tobytes(),) if _is_open(obj) else ()

    def write(self, obj: Any, items: Items) -> None:
        if items and _is_open(obj) and not obj.readonly and obj.nbytes:
            if obj.c_contiguous:
                obj.cast("B")[:] = items[0]
            else:
                obj[:] = memoryview(items[0]).cast(obj.format)

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        return memoryview(bytearray(original.nbytes)).cast(original.format, original.shape)

    def key(self, obj: Any) -> Any:
        return obj.format, obj.shape, obj.tobytes()

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        holds_floats = _is_open(obj) and obj.ndim and obj.format in ("f", "d")
        return obj.tolist() if holds_floats else None


def _is_open(view: memoryview) -> bool:
    return "released" not in repr(view)


class Twister(_BuiltIn):
    """`random.Random`."""

    base: Any = random.Random.__base__

    def read(self, obj: Any) -> tuple[Any, ...]:
        return tuple(self.base.getstate(obj))

    def write(self, obj: Any, items: Items) -> None:
        self.base.setstate(obj, tuple(items))

    def parts(self, obj: Any) -> Parts | None:
        return {}

    def labels(self, obj: Any) -> Any:
        return self.read(obj), super().parts(obj)


class Scalar(Single):
    """A subclass of int, float, complex, str or bytes. Only its attributes can change."""

    keyable = True

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self._base: Any = next(base for base in cls.__mro__ if base in _SCALARS)

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        return self._base.__new__(cls, *self._base.__getnewargs__(original))

    def can_refill(self, obj: Any) -> bool:
        return False

    def key(self, obj: Any) -> Any:
        return self._base(*self._base.__getnewargs__(obj))


_SCALARS = (int, float, complex, str, bytes)

BUILT_IN: dict[Any, type[Adapter]] = {
    object: Adapter,
    memoryview: MemoryView,
    **dict.fromkeys(_SCALARS, Scalar),
    **{kind.base: kind for kind in (List, Tuple, Set, FrozenSet, Deque, Array, ByteArray)},
    **{kind.base: kind for kind in (Dict, Ordered, DefaultDict, Namespace, Twister)},
}

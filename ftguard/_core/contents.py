"""How to read and refill what built-in types hold beside their attributes.

Each works through the base type, so that no method of a user's subclass runs.
"""

from __future__ import annotations

import array
import random
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import SimpleNamespace
from typing import Any

Items = Sequence[Any]


@dataclass(frozen=True)
class Content:
    read: Callable[[Any], tuple[Any, ...]]
    write: Callable[[Any, Items], object]
    blank: Callable[[Any, Any], Any]  # (class, original) -> an object to write into
    whole: bool = False  # it covers the object's attributes too


def refill_list(target: list[Any], items: Items) -> None:
    list.__setitem__(target, slice(None), items)


def refill_dict(target: Any, keys: Items, values: Items, base: Any = dict) -> None:
    # With the same keys it is never empty in between, which other threads would see.
    current = list(base.keys(target))
    if current != list(keys) or list(map(type, current)) != list(map(type, keys)):
        base.clear(target)
    for key, value in zip(keys, values, strict=True):
        base.__setitem__(target, key, value)


def refill_set(target: set[Any], items: Items) -> None:
    if set.__ne__(target, set(items)):
        set.clear(target)
        set.update(target, items)


def refill_bytearray(target: bytearray, data: bytes | bytearray) -> None:
    bytearray.__setitem__(target, slice(None), data)


def _mapping(base: Any) -> Content:
    def read(obj: Any) -> tuple[Any, ...]:
        pairs = list(base.items(obj))
        return (*(key for key, _ in pairs), *(value for _, value in pairs))

    def write(obj: Any, items: Items) -> None:
        refill_dict(obj, items[: len(items) // 2], items[len(items) // 2 :], base)

    return Content(read, write, _empty(base))


def _empty(base: Any) -> Callable[[Any, Any], Any]:
    return lambda cls, original: base.__new__(cls)


def _nothing_inside(blank: Callable[[Any, Any], Any]) -> Content:
    return Content(lambda obj: (), lambda obj, items: None, blank)


def _scalar(base: Any) -> Content:
    return _nothing_inside(lambda cls, obj: base.__new__(cls, *base.__getnewargs__(obj)))


def _write_defaultdict(obj: Any, items: Items) -> None:
    obj.default_factory = items[0]
    _DICT.write(obj, items[1:])


def _write_deque(obj: Any, items: Items) -> None:
    deque.clear(obj)
    deque.extend(obj, items)


def _blank_deque(cls: Any, original: Any) -> Any:
    blank = deque.__new__(cls)
    deque.__init__(blank, (), original.maxlen)
    return blank


def _write_array(obj: Any, items: Items) -> None:
    saved = array.array.__new__(array.array, obj.typecode)
    saved.frombytes(items[0])
    if len(saved) or len(obj):
        array.array.__setitem__(obj, slice(None), saved)


def _write_view(view: memoryview, items: Items) -> None:
    if items and _is_open(view) and not view.readonly and view.nbytes:
        if view.c_contiguous:
            view.cast("B")[:] = items[0]
        else:
            view[:] = memoryview(items[0]).cast(view.format)  # type: ignore[call-overload]


def _is_open(view: memoryview) -> bool:
    return "released" not in repr(view)


def _blank_view(cls: Any, view: Any) -> Any:
    return memoryview(bytearray(view.nbytes)).cast(view.format, view.shape)


_DICT = _mapping(dict)
_TWISTER: Any = random.Random.__base__

NO_CONTENT = _nothing_inside(_empty(object))
BUILT_IN: dict[type, Content] = {
    object: NO_CONTENT,
    SimpleNamespace: _nothing_inside(_empty(SimpleNamespace)),
    list: Content(lambda obj: tuple(list.copy(obj)), refill_list, _empty(list)),
    dict: _DICT,
    OrderedDict: _mapping(OrderedDict),
    defaultdict: Content(
        lambda obj: (obj.default_factory, *_DICT.read(obj)), _write_defaultdict, _empty(defaultdict)
    ),
    set: Content(lambda obj: tuple(set.__iter__(obj)), refill_set, _empty(set)),
    deque: Content(lambda obj: tuple(deque.__iter__(obj)), _write_deque, _blank_deque),
    bytearray: Content(
        lambda obj: (bytes(bytearray.copy(obj)),),
        lambda obj, items: refill_bytearray(obj, items[0]),
        _empty(bytearray),
    ),
    array.array: Content(
        lambda obj: (array.array.tobytes(obj),),
        _write_array,
        lambda cls, obj: array.array.__new__(cls, obj.typecode),
    ),
    memoryview: Content(
        lambda view: (view.tobytes(),) if _is_open(view) else (), _write_view, _blank_view
    ),
    _TWISTER: Content(
        _TWISTER.getstate, lambda obj, items: _TWISTER.setstate(obj, tuple(items)), _empty(_TWISTER)
    ),
    # Their items are fixed at creation, so a snapshot passes them to the constructor.
    tuple: NO_CONTENT,
    frozenset: NO_CONTENT,
    **{base: _scalar(base) for base in (int, float, complex, str, bytes)},
}

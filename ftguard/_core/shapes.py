"""What a snapshot does with each type: leave it alone, or read and refill it in place."""

from __future__ import annotations

import struct
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from types import MemberDescriptorType
from typing import Any

from ftguard._core.array_contents import FOREIGN
from ftguard._core.contents import BUILT_IN, NO_CONTENT, Content, Items, refill_dict
from ftguard._core.resources import declares_untouched, is_untouched, label

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})
_POINTER = struct.calcsize("P")
_CACHE_LIMIT = 4096  # classes can be made without end

# Types whose instances have nothing to save. It grows as types are met.
stateless: set[type] = set(ATOMS)
registered: dict[type, Content | None] = {}
_shapes: dict[type, Shape | None] = {}


@dataclass(frozen=True)
class Shape:
    """An object's state is its attributes, its slots and its content. No user method is run."""

    cls: type
    content: Content = NO_CONTENT
    has_dict: bool = False
    slots: tuple[Any, ...] = ()
    opaque: bool = False  # it also has state that cannot be reached
    owns: Callable[[str], bool] | None = None  # picks the attributes that are data

    def read_attributes(self, obj: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Names and values. A slot's name is its number, and an empty slot is left out."""
        found = _dict_of(obj).copy() if self.has_dict else {}
        if self.owns:
            found = {name: value for name, value in found.items() if self.owns(name)}
        for number, slot in enumerate(self.slots):
            with suppress(AttributeError):
                found[number] = slot.__get__(obj)
        return tuple(found), tuple(found.values())

    def write_attributes(self, obj: Any, names: Items, values: Items) -> None:
        saved = dict(zip(names, values, strict=True))
        for number, slot in enumerate(self.slots):
            if number in saved:
                slot.__set__(obj, saved.pop(number))
            else:
                with suppress(AttributeError):
                    slot.__delete__(obj)
        if self.has_dict:
            live = _dict_of(obj)
            if self.owns:
                saved = {k: v for k, v in live.items() if not self.owns(k)} | saved
            refill_dict(live, list(saved), list(saved.values()))

    def blank(self, original: Any, items: Items = ()) -> Any:
        """A new object of the same class, to be filled. `items` are a tuple's or a frozenset's."""
        cls: Any = self._class_of_copies
        if issubclass(cls, (tuple, frozenset)):
            return (tuple if issubclass(cls, tuple) else frozenset).__new__(cls, items)
        blank = self.content.blank(cls, original)
        if self.has_dict and _dict_of(original) is original:
            blank.__dict__ = blank
        if self.owns:
            _dict_of(blank).update(_dict_of(original))
        elif cls.__hash__ not in (None, object.__hash__):
            # It may be hashed into a set before it is filled.
            self.write_attributes(blank, *self.read_attributes(original))
        return blank

    @cached_property
    def _class_of_copies(self) -> type:
        # A copy shares the original's resources, which its finalizer would close.
        if hasattr(self.cls, "__del__"):
            body = {
                "__del__": lambda self: None,
                "__class__": property(lambda copy: self.cls),  # for `==` with the original
                "__slots__": (),
                "__module__": self.cls.__module__,
            }
            with suppress(Exception):
                return type(self.cls.__name__, (self.cls,), body)
        return self.cls


def shape_of(cls: type) -> Shape | None:
    """None for constants and resources."""
    try:
        return _shapes[cls]
    except KeyError:
        pass
    if len(_shapes) > _CACHE_LIMIT:
        forget()
    shape = _shapes[cls] = _classify(cls)
    is_stream = any(hasattr(cls, name) for name in ("__next__", "__anext__", "seek", "read"))
    if shape is None and not is_stream and not issubclass(cls, (tuple, frozenset)):
        stateless.add(cls)
    return shape


def forget() -> None:
    _shapes.clear()
    stateless.intersection_update(ATOMS)


def _dict_of(obj: Any) -> dict[Any, Any]:
    return object.__getattribute__(obj, "__dict__")  # type: ignore[no-any-return]


def _classify(cls: type) -> Shape | None:
    for base in cls.__mro__:
        if base in registered:
            content = registered[base]
            return None if content is None else Shape(cls, content)
    if cls in ATOMS:
        return None
    has_dict = cls.__dictoffset__ != 0
    if is_untouched(cls):
        return _thread_shape(cls)
    slots = tuple(
        member
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for member in vars(base).values()
        if type(member) is MemberDescriptorType and member.__objclass__ is base
    )
    if any(label(base) == ("numpy", "memmap") for base in cls.__mro__):
        return Shape(cls, opaque=True)  # a file, and often larger than memory
    for base in cls.__mro__:
        if content := FOREIGN.get(label(base)):
            return Shape(cls, content) if content.whole else Shape(cls, content, has_dict, slots)
    base = next(base for base in cls.__mro__ if base in BUILT_IN)
    if _has_hidden_state(cls, base, len(slots)):
        return None if _is_constant(cls) else Shape(cls, NO_CONTENT, has_dict, slots, opaque=True)
    if base is object and not has_dict and not slots:
        return None
    return Shape(cls, BUILT_IN[base], has_dict, slots)


def _thread_shape(cls: type) -> Shape | None:
    """A user's subclass of Thread or Process is a resource that has data of its own."""
    is_runner = any(base.__name__ in ("Thread", "BaseProcess") for base in cls.__mro__)
    if not is_runner or declares_untouched(cls):
        return None
    return Shape(cls, has_dict=True, owns=lambda name: name not in _RUNNER_ATTRIBUTES)


# fmt: off
_RUNNER_ATTRIBUTES = frozenset({
    "_args", "_closed", "_config", "_context", "_daemonic", "_handle", "_ident", "_identity",
    "_initialized", "_invoke_excepthook", "_is_stopped", "_kwargs", "_name", "_native_id",
    "_os_thread_handle", "_parent_name", "_parent_pid", "_popen", "_sentinel", "_started",
    "_stderr", "_target", "_tstate_lock",
})
# fmt: on


def _has_hidden_state(cls: type, base: type, slots: int) -> bool:
    """Whether instances are larger than their base, slots, dict and weak references explain."""
    adds_dict = cls.__dictoffset__ != 0 and base.__dictoffset__ == 0 and not _is_managed(cls)
    adds_weakrefs = cls.__weakrefoffset__ > 0 and base.__weakrefoffset__ == 0
    explained = base.__basicsize__ + _POINTER * (slots + adds_dict + adds_weakrefs)
    return cls.__basicsize__ > explained or cls.__itemsize__ != base.__itemsize__


def _is_managed(cls: type) -> bool:
    return bool(cls.__flags__ & 1 << 4)  # Py_TPFLAGS_MANAGED_DICT: the dict lies outside the object


def _is_constant(cls: type) -> bool:
    """Native types that hash by value, such as Decimal, and native callables do not change."""
    if hasattr(cls, "__setitem__") or hasattr(cls, "__next__"):
        return False
    native: Any = next(base for base in cls.__mro__ if _is_native(base))
    is_callable = any("__call__" in vars(base) for base in native.__mro__)
    return is_callable or (native.__hash__ is not None and native.__eq__ is not object.__eq__)


def _is_native(cls: type) -> bool:
    """Whether it adds state in C to its base."""
    base = cls.__base__
    return base is None or _has_hidden_state(cls, base, len(vars(cls).get("__slots__", ())))

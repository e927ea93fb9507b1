"""Finds the adapter for an object."""

from __future__ import annotations

import dataclasses
import importlib
import importlib.util
import struct
import sys
from collections.abc import Callable, Iterable, Mapping
from functools import cache
from numbers import Number
from types import ModuleType
from typing import Any

from ftguard._core.objects import containers, records, standard
from ftguard._core.objects.adapter import ATOMS, Adapter, loaded_numpy, slots_of
from ftguard._core.objects.basic import Constant, Opaque, OpaqueArray, Untouched
from ftguard._core.objects.resources import declares_untouched, is_untouched, label

_POINTER = struct.calcsize("P")
_CACHE_LIMIT = 4096  # classes can be made without end
_LIBRARIES = f"{__package__}.libraries"
# Attributes by which a library claims a class that derives from none of its own.
_MARKS = {"_sa_class_manager": "sqlalchemy"}

# Types whose instances have nothing to save or prepare. It grows as types are met.
stateless: set[type] = set(ATOMS)
# What users have registered: it makes the adapter for a class or any of its subclasses.
registered: dict[type, Callable[[type], Adapter]] = {}
_adapters: dict[type, Adapter] = {}


def adapter_of(obj: Any) -> Adapter:
    adapter = _adapters.get(type(obj)) or adapter_of_type(type(obj))
    return adapter.for_object(obj) if adapter.varies else adapter


def adapter_of_type(cls: type) -> Adapter:
    if adapter := _adapters.get(cls):
        return adapter
    if len(_adapters) > _CACHE_LIMIT:
        forget()
    adapter = _adapters[cls] = _choose(vars(cls).get("__ftguard_copy_of__", cls))
    is_stream = any(hasattr(cls, name) for name in ("__next__", "__anext__", "seek", "read"))
    is_followed = is_stream or adapter.needs_preparing or adapter.is_watched
    needs_a_look = adapter.has_state or adapter.varies or is_followed
    if not needs_a_look and not issubclass(cls, (tuple, frozenset)):
        stateless.add(cls)
    return adapter


def has_state(obj: Any) -> bool:
    """False for constants and resources."""
    return adapter_of(obj).has_state


def is_numeric_array(value: Any) -> bool:
    """Whether it is the form in which adapters give numbers in bulk."""
    numpy = loaded_numpy()
    if numpy is None or not issubclass(type(value), numpy.ndarray):
        return False
    return value.dtype.kind in "biufc" and adapter_of(value).family is numpy.ndarray


def is_numeric(value: Any) -> bool:
    """Whether it is a number, or an array of them."""
    if isinstance(value, Number) or is_numeric_array(value):
        return True
    numpy = loaded_numpy()
    return numpy is not None and type(value) is numpy.bool_


def prepare(arguments: Iterable[Any]) -> None:
    """Make a call's arguments fit to be read more than once."""
    for value in arguments:
        if type(value) not in stateless and (adapter := adapter_of(value)).needs_preparing:
            adapter.prepare(value)


async def prepare_async(arguments: Iterable[Any]) -> None:
    for value in arguments:
        if type(value) not in stateless and (adapter := adapter_of(value)).needs_preparing:
            await adapter.prepare_async(value)


def forget() -> None:
    _adapters.clear()
    stateless.intersection_update(ATOMS)


def _choose(cls: type) -> Adapter:
    for base in cls.__mro__:
        if base in registered:
            return registered[base](cls)
    return unregistered_adapter(cls)


def unregistered_adapter(cls: type) -> Adapter:
    """The adapter that the class would have if the user had registered nothing."""
    if cls in ATOMS:
        return Constant(cls, lambda value: value)
    return _from_library(cls) or _for_constant_or_resource(cls) or _by_layout(cls)


def _from_library(cls: type) -> Adapter | None:
    packages = [package for mark, package in _MARKS.items() if mark in vars(cls)]
    packages += [label(base)[0] for base in cls.__mro__]
    for package in dict.fromkeys(packages):
        library = _library(package) if package in sys.modules else None
        if library and (adapter := library.adapter_for(cls)):
            return adapter  # type: ignore[no-any-return]
    return None


@cache
def _library(package: str) -> ModuleType | None:
    if package == "builtins" or package.startswith("_") or not package.isidentifier():
        return None
    name = f"{_LIBRARIES}.{package}"
    return importlib.import_module(name) if importlib.util.find_spec(name) else None


def _for_constant_or_resource(cls: type) -> Adapter | None:
    keys = (standard.CONSTANT_KEYS.get(label(base)) for base in cls.__mro__)
    if key := next(filter(None, keys), None):
        return Constant(cls, key)
    if not is_untouched(cls):
        return None
    if issubclass(cls, BaseException):
        return standard.Error(cls)
    if issubclass(cls, containers.Values.base):
        return containers.Values(cls)
    if issubclass(cls, Mapping) and label(cls)[0] in ("builtins", "os"):
        return containers.MappingView(cls)
    is_runner = any(base.__name__ in ("Thread", "BaseProcess") for base in cls.__mro__)
    return standard.Runner(cls) if is_runner and not declares_untouched(cls) else Untouched(cls)


def _by_layout(cls: type) -> Adapter:
    base = next(base for base in cls.__mro__ if base in containers.BUILT_IN)
    slots = len(slots_of(cls))
    if _has_hidden_state(cls, base, slots):
        if _is_constant(cls):
            return _NativeTuple(cls) if base is tuple else _NativeConstant(cls)
        is_array = hasattr(cls, "__array__") and loaded_numpy() is not None
        return OpaqueArray(cls) if is_array else Opaque(cls)
    if base is not object:
        return containers.BUILT_IN[base](cls)
    return _for_plain_class(cls) if cls.__dictoffset__ or slots else Constant(cls)


class _NativeConstant(Constant):
    """A constant that is written in C. Its `==` compares it, but nothing shows what it holds."""

    def __init__(self, cls: type) -> None:
        super().__init__(cls)
        self.unseen = not any("__call__" in vars(base) for base in cls.__mro__)


class _NativeTuple(containers.Tuple):
    """A tuple that is written in C and has fields beyond its items, such as a `stat_result`."""

    has_state = False


def _for_plain_class(cls: type) -> Adapter:
    if dataclasses.is_dataclass(cls):
        return records.Dataclass(cls)
    if hasattr(cls, "__attrs_attrs__"):
        return records.Attrs(cls)
    if issubclass(cls, Mapping):
        return containers.AnyMapping(cls)
    if ("argparse", "Namespace") in map(label, cls.__mro__):
        return standard.Arguments(cls)
    return Adapter(cls)


def _has_hidden_state(cls: type, base: type, slots: int) -> bool:
    """Whether instances are larger than their base, slots, dict and weak references explain."""
    adds_dict = cls.__dictoffset__ != 0 and base.__dictoffset__ == 0 and not _is_managed(cls)
    adds_weakrefs = cls.__weakrefoffset__ > 0 and base.__weakrefoffset__ == 0
    explained = base.__basicsize__ + _POINTER * (slots + adds_dict + adds_weakrefs)
    return cls.__basicsize__ > explained or cls.__itemsize__ != base.__itemsize__


def _is_managed(cls: type) -> bool:
    return bool(cls.__flags__ & 1 << 4)  # Py_TPFLAGS_MANAGED_DICT: the dict lies outside the object


def _is_constant(cls: type) -> bool:
    """Native types that hash by value, and native callables, do not change."""
    if hasattr(cls, "__setitem__") or hasattr(cls, "__next__"):
        return False
    native: Any = next(base for base in cls.__mro__ if _is_native(base))
    is_callable = any("__call__" in vars(base) for base in native.__mro__)
    return is_callable or (native.__hash__ is not None and native.__eq__ is not object.__eq__)


def _is_native(cls: type) -> bool:
    """Whether it adds state in C to its base."""
    base = cls.__base__
    return base is None or _has_hidden_state(cls, base, len(vars(cls).get("__slots__", ())))

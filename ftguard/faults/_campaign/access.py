"""How to read and write what each type of object holds."""

from __future__ import annotations

import ctypes
import enum
import functools
import gc
import io
import sys
import types
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any, NamedTuple

from ftguard._core.objects import Untouched, lookup
from ftguard._core.objects.resources import declares_untouched, label
from ftguard.faults._campaign import bits
from ftguard.faults._campaign.model import shown
from ftguard.faults._campaign.scope import role_of_module

Items = Iterable[tuple[Any, Any]]
Seen = set[Any]
Undo = Callable[[], object]

_NOT_DATA = (
    type,
    type(None),
    type(functools.lru_cache(len)),
    enum.Enum,
    types.BuiltinFunctionType,
    types.CodeType,
    types.FrameType,
    types.MethodDescriptorType,
    types.ModuleType,
    types.TracebackType,
)
_NOT_DATA_PACKAGES = ("ctypes", "re")
_DATA_PACKAGES = ("builtins", "fractions", "ftguard", "uuid")  # though rollback leaves some alone
_HEAP_TYPE, _IMMUTABLE_TYPE = 1 << 9, 1 << 8


class Holder(NamedTuple):
    """An object, one way into it, and how it was reached."""

    obj: Any
    access: Access
    parent: Holder | None
    key: Any


class Access:
    """One family of slots that an object has, such as its elements or its attributes."""

    writable = True

    def items(self, obj: Any, seen: Seen) -> Items:
        """(key, value) for each slot, but for those that `seen` shows were reached another way."""
        raise NotImplementedError

    def put(self, obj: Any, key: Any, value: Any) -> None:
        raise NotImplementedError

    def replace(self, holder: Holder, key: Any, old: Any, new: Any) -> Undo:
        self.put(holder.obj, key, new)
        return functools.partial(self.put, holder.obj, key, old)

    def label(self, obj: Any, key: Any) -> str:
        return f".{key}"

    def storage(self, obj: Any) -> Iterable[Any]:
        """The mutable objects in which these slots live."""
        return (obj,)


class _Elements(Access):
    def __init__(self, base: Any) -> None:
        self._base = base

    def items(self, obj: Any, seen: Seen) -> Items:
        return enumerate(self._base.__iter__(obj))

    def put(self, obj: Any, key: Any, value: Any) -> None:
        self._base.__setitem__(obj, key, value)

    def label(self, obj: Any, key: Any) -> str:
        fields = getattr(type(obj), "_fields", ())
        return f".{fields[key]}" if key < len(fields) else f"[{key}]"


class _TupleElements(_Elements):
    def put(self, obj: Any, key: Any, value: Any) -> None:
        # In place, as an upset would do it: a rebuilt tuple would miss a running `for` loop.
        address = id(obj) + tuple.__basicsize__ + key * tuple.__itemsize__
        old = tuple.__getitem__(obj, key)
        ctypes.pythonapi.Py_IncRef(ctypes.py_object(value))
        ctypes.c_void_p.from_address(address).value = id(value)
        ctypes.pythonapi.Py_DecRef(ctypes.py_object(old))

    def storage(self, obj: Any) -> Iterable[Any]:
        return ()


class _ArrayElements(_Elements):
    """Those of a numpy array of objects."""

    def items(self, obj: Any, seen: Seen) -> Items:
        return enumerate(obj.flat) if obj.dtype == object and obj.base is None else ()

    def put(self, obj: Any, key: Any, value: Any) -> None:
        obj.flat[key] = value

    def storage(self, obj: Any) -> Iterable[Any]:
        return ()


class _Values(Access):
    def items(self, obj: Any, seen: Seen) -> Items:
        return () if _is_module_namespace(obj) else dict.items(obj)

    def put(self, obj: Any, key: Any, value: Any) -> None:
        dict.__setitem__(obj, key, value)

    def label(self, obj: Any, key: Any) -> str:
        return f"[{shown(key)}]"

    def storage(self, obj: Any) -> Iterable[Any]:
        return () if _is_module_namespace(obj) else (obj,)


class _Keys(Access):
    def items(self, obj: Any, seen: Seen) -> Items:
        return () if _is_module_namespace(obj) else enumerate(dict.keys(obj))

    def replace(self, holder: Holder, key: Any, old: Any, new: Any) -> Undo:
        before = contents(holder.obj)
        refill(holder.obj, [(new if k is old else k, value) for k, value in before])
        return functools.partial(refill, holder.obj, before)

    def label(self, obj: Any, key: Any) -> str:
        return f".keys()[{key}]"

    def storage(self, obj: Any) -> Iterable[Any]:
        return ()


class _Members(Access):
    def items(self, obj: Any, seen: Seen) -> Items:
        return enumerate(set.__iter__(obj))

    def replace(self, holder: Holder, key: Any, old: Any, new: Any) -> Undo:
        before = contents(holder.obj)
        set.discard(holder.obj, old)
        set.add(holder.obj, new)
        return functools.partial(refill, holder.obj, before)

    def label(self, obj: Any, key: Any) -> str:
        return f"{{{key}}}"


class _FrozenMembers(_Members):
    def items(self, obj: Any, seen: Seen) -> Items:
        return enumerate(frozenset.__iter__(obj))

    def replace(self, holder: Holder, key: Any, old: Any, new: Any) -> Undo:
        parent, frozen = holder.parent, holder.obj
        if parent is None or not parent.access.writable:
            raise ValueError("this frozenset cannot be replaced")
        rebuilt = frozenset.__new__(type(frozen), (new if m is old else m for m in frozen))
        return parent.access.replace(parent, holder.key, frozen, rebuilt)

    def storage(self, obj: Any) -> Iterable[Any]:
        return ()


class _Attributes(Access):
    def namespace(self, obj: Any) -> dict[str, Any]:
        return object.__getattribute__(obj, "__dict__")  # type: ignore[no-any-return]

    def items(self, obj: Any, seen: Seen) -> Items:
        namespace = self.namespace(obj)
        if id(namespace) in seen:
            return ()
        seen.add(id(namespace))
        return namespace.items()

    def put(self, obj: Any, key: Any, value: Any) -> None:
        self.namespace(obj)[key] = value

    def storage(self, obj: Any) -> Iterable[Any]:
        return (self.namespace(obj),)


class _ProxyAttributes(_Attributes):
    """A wrapt proxy answers `__dict__` with that of what it wraps."""

    def namespace(self, obj: Any) -> dict[str, Any]:
        return next((held for held in gc.get_referents(obj) if type(held) is dict), {})


class _Slots(Access):
    def items(self, obj: Any, seen: Seen) -> Items:
        found = []
        for slot in _slots_of(type(obj)):  # type: ignore[arg-type]
            try:  # noqa: SIM105
                found.append((slot, slot.__get__(obj)))
            except AttributeError:
                pass
        return found

    def put(self, obj: Any, key: Any, value: Any) -> None:
        key.__set__(obj, value)

    def label(self, obj: Any, key: Any) -> str:
        return f".{key.__name__}"


class _Cell(Access):
    def items(self, obj: Any, seen: Seen) -> Items:
        return [("cell_contents", value) for value in gc.get_referents(obj)]

    def put(self, obj: Any, key: Any, value: Any) -> None:
        obj.cell_contents = value


class _Closure(Access):
    def items(self, obj: Any, seen: Seen) -> Items:
        return [
            (name, value)
            for name, cell in zip(obj.__code__.co_freevars, obj.__closure__ or (), strict=True)
            for value in gc.get_referents(cell)
            if _first_sight(name, value, seen)
        ]

    def put(self, obj: Any, key: Any, value: Any) -> None:
        obj.__closure__[obj.__code__.co_freevars.index(key)].cell_contents = value

    def storage(self, obj: Any) -> Iterable[Any]:
        return obj.__closure__ or ()


class _Parts(Access):
    """Objects that can be looked into, but not replaced."""

    writable = False

    def __init__(self, *names: str) -> None:
        self._names = names

    def items(self, obj: Any, seen: Seen) -> Items:
        return [(name, getattr(obj, name)) for name in self._names]

    def storage(self, obj: Any) -> Iterable[Any]:
        return ()


class _Referents(_Parts):
    """What an object written in C, such as an iterator or a partial, tells the collector."""

    def items(self, obj: Any, seen: Seen) -> Items:
        return enumerate(gc.get_referents(obj))

    def label(self, obj: Any, key: Any) -> str:
        return f".<{key}>"


class _Locals(Access):
    def items(self, obj: Any, seen: Seen) -> Items:
        code, variables = obj.f_code, obj.f_locals
        if variables is obj.f_globals or ("frame", id(obj)) in seen:
            return ()
        seen.add(("frame", id(obj)))
        if not (cells := code.co_cellvars + code.co_freevars):
            return list(variables.items())
        return [(k, v) for k, v in variables.items() if k not in cells or _first_sight(k, v, seen)]

    def put(self, obj: Any, key: Any, value: Any) -> None:
        obj.f_locals[key] = value
        if sys.version_info < (3, 13):  # until then, f_locals is a copy
            ctypes.pythonapi.PyFrame_LocalsToFast(ctypes.py_object(obj), ctypes.c_int(0))

    def replace(self, holder: Holder, key: Any, old: Any, new: Any) -> Undo:
        undo = super().replace(holder, key, old, new)
        return undo if key in holder.obj.f_code.co_freevars else tuple  # the rest end with the call

    def storage(self, obj: Any) -> Iterable[Any]:
        return ()


class _Suspended(_Parts):
    """Leads from a generator or a coroutine to its frame."""

    def items(self, obj: Any, seen: Seen) -> Items:
        return [(name, value) for name, value in super().items(obj, seen) if value is not None]

    def label(self, obj: Any, key: Any) -> str:
        return "" if key.endswith("_frame") else f".{key}"


class _Globals(Access):
    """The globals that a frame's code names, other than functions and classes."""

    def items(self, obj: Any, seen: Seen) -> Items:
        namespace = obj.f_globals
        return [
            (name, namespace[name])
            for name in obj.f_code.co_names
            if name in namespace
            and not callable(namespace[name])
            and not name.startswith("__")
            and _first_sight(name, namespace, seen)
        ]

    def put(self, obj: Any, key: Any, value: Any) -> None:
        obj.f_globals[key] = value


LOCALS, GLOBALS, KEYS, SLOTS = _Locals(), _Globals(), _Keys(), _Slots()
SUSPENDED = {
    types.GeneratorType: _Suspended("gi_frame", "gi_yieldfrom"),
    types.CoroutineType: _Suspended("cr_frame", "cr_await"),
    types.AsyncGeneratorType: _Suspended("ag_frame", "ag_await"),
}
SCALAR: tuple[Access, ...] = (Access(),)
BUFFER: tuple[Access, ...] = (Access(),)
ELEMENTS = _Elements(list)
OBJECT_ARRAY = (_ArrayElements(None),)

_ATTRIBUTES, _REFERENTS = _Attributes(), _Referents()
_BUILT_IN: dict[type, tuple[Access, ...]] = {
    list: (ELEMENTS,),
    deque: (_Elements(deque),),
    tuple: (_TupleElements(tuple),),
    dict: (_Values(), KEYS),
    set: (_Members(),),
    frozenset: (_FrozenMembers(),),
    types.CellType: (_Cell(),),
    types.FunctionType: (_Closure(), _Parts("__defaults__", "__kwdefaults__")),
    types.MethodType: (_Parts("__self__", "__func__"),),
    BaseException: (_Parts("args"),),
    **{cls: (access,) for cls, access in SUSPENDED.items()},
}


def ways_into(obj: object) -> tuple[Access, ...]:
    """SCALAR, BUFFER, the ways into any object of this one's type, or none if it is not data."""
    cls: Any = type(obj)
    if issubclass(cls, _NOT_DATA):
        return ()
    if bits.is_scalar(cls):
        return SCALAR
    if bits.is_buffer(cls):
        return BUFFER
    if cls in _BUILT_IN:
        return _BUILT_IN[cls]
    if (wrapt := sys.modules.get("wrapt")) and issubclass(cls, wrapt.BaseObjectProxy):
        return _ProxyAttributes(), _REFERENTS
    if issubclass(cls, io.IOBase) or any(map(_is_resource, cls.__mro__)):
        return ()
    own: tuple[Access, ...] = (_ATTRIBUTES,) * bool(cls.__dictoffset__) + (SLOTS,) * bool(
        _slots_of(cls)
    )
    for base in cls.__mro__[:-1]:
        if base in _BUILT_IN:
            return _BUILT_IN[base] + own
    return own if all(map(_written_in_python, cls.__mro__[:-1])) else (*own, _REFERENTS)


def contents(container: Any) -> list[Any]:
    """What `refill` needs to put a container back as it is now."""
    if isinstance(container, dict):
        return list(_dict_type(container).items(container))
    if isinstance(container, list | deque | set):
        return list(container)
    if isinstance(container, types.CellType):
        return gc.get_referents(container)
    return list(SLOTS.items(container, set()))


def refill(container: Any, saved: list[Any]) -> None:
    if isinstance(container, dict):
        base = _dict_type(container)
        base.clear(container)
        for key, value in saved:
            base.__setitem__(container, key, value)
    elif isinstance(container, list):
        list.__setitem__(container, slice(None), saved)
    elif isinstance(container, deque):
        deque.clear(container)
        deque.extend(container, saved)
    elif isinstance(container, set):
        set.clear(container)
        set.update(container, saved)
    elif isinstance(container, types.CellType):
        with suppress(IndexError):
            container.cell_contents = saved[0]
    else:
        for slot, value in saved:
            slot.__set__(container, value)


def _dict_type(obj: object) -> Any:
    return OrderedDict if isinstance(obj, OrderedDict) else dict


def _is_module_namespace(obj: dict[Any, Any]) -> bool:
    return dict.__contains__(obj, "__builtins__") or dict.__contains__(obj, "__loader__")


def _is_resource(cls: type) -> bool:
    package, _ = label(cls)
    return (
        package in _NOT_DATA_PACKAGES
        or role_of_module(cls.__module__) == "apparatus"
        or lookup.registered.get(cls) is Untouched
        or (declares_untouched(cls) and package not in _DATA_PACKAGES)
    )


def _written_in_python(cls: type) -> bool:
    return cls.__flags__ & (_HEAP_TYPE | _IMMUTABLE_TYPE) == _HEAP_TYPE


def _first_sight(name: str, value: object, seen: Seen) -> bool:
    """Several frames and functions show one cell or global; it is known by name and value."""
    mark = name, id(value)
    if mark in seen:
        return False
    seen.add(mark)
    return True


@functools.cache
def _slots_of(cls: Any) -> tuple[Any, ...]:
    return tuple(
        slot
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for slot in vars(base).values()
        if isinstance(slot, types.MemberDescriptorType)
    )

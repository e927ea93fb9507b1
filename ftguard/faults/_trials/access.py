"""The places in which a campaign can change one value, and put it back.

Data is known through its adapter. Frames, closures and iterators, which hold a running program's
data but are no data themselves, are known here.
"""

from __future__ import annotations

import copy
import ctypes
import enum
import functools
import gc
import io
import sys
import types
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from ftguard._core.lost import advice_for
from ftguard._core.objects import ATOMS, Adapter, Untouched, adapter_of, adapter_of_type, lookup
from ftguard._core.objects.adapter import slots_of
from ftguard._core.objects.basic import Constant, RandomGenerator
from ftguard._core.objects.containers import Twister
from ftguard._core.objects.registry import Registered
from ftguard._core.objects.resources import declares_untouched, label
from ftguard.faults._trials import bits
from ftguard.faults._trials.scope import role_of_module
from ftguard.faults._trials.text import shown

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
# Their constants are hit, or are types and not data. Decimals have a note of their own.
_UNNOTED_PACKAGES = (*_DATA_PACKAGES, "decimal", "numpy", "torch")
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
        keys, values = before[: len(holder.obj)], before[len(holder.obj) :]
        refill(holder.obj, [*(new if k is old else k for k in keys), *values])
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
        for slot in _slots_of(type(obj)):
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


class _Memory(_Parts):
    """The arrays in which a tensor, a frame or the like keeps its numbers."""

    def items(self, obj: Any, seen: Seen) -> Items:
        found = []
        for name, part in (adapter_of(obj).memory(obj) or {}).items():
            place = getattr(part, "__array_interface__", None)
            mark = place and (place["data"][0], place["shape"], place["strides"])
            if mark not in seen:  # two tensors may show one storage
                found.append((name, part))
            if mark:
                seen.add(mark)
        seen.add(_Alive(found))
        return found


class _Saved(Access):
    """What `save` gives for a registered type that is written in C. `restore` makes the change."""

    def items(self, obj: Any, seen: Seen) -> Items:
        found = list(_saved_scalars(obj, (), {}))
        seen.add(_Alive(found))
        return found

    def put(self, obj: Any, key: Any, value: Any) -> None:
        adapter = adapter_of(obj)
        try:
            adapter.write(obj, [_with_scalar(adapter.read(obj)[0], key[1:], value)])
        except Exception as error:
            raise ValueError(f"a {type(obj).__name__} cannot hold this value") from error

    def label(self, obj: Any, key: Any) -> str:
        return ".<saved>" + "".join(f"[{shown(name)}]" for name in key[1:])

    def storage(self, obj: Any) -> Iterable[Any]:
        return ()


def _saved_scalars(value: Any, path: tuple[Any, ...], met: dict[int, Any]) -> Iterator[Any]:
    """A buffer counts as bytes, since it may be a copy, in which a flip would change nothing."""
    if bits.is_scalar(type(value)):
        yield path, value
    elif bits.is_buffer(type(value)) and (view := bits.byte_view(copy.copy(value))):
        yield path, bytes(view)
    elif id(value) not in met:
        met[id(value)] = value
        for name, part in (adapter_of(value).parts(value) or {}).items():
            yield from _saved_scalars(part, (*path, name), met)


def _with_scalar(value: Any, path: tuple[Any, ...], scalar: Any) -> Any:
    if path:
        adapter = adapter_of(value)
        parts = adapter.parts(value) or {}
        parts[path[0]] = _with_scalar(parts[path[0]], path[1:], scalar)
        return adapter.rebuild(value, parts)
    if not bits.is_buffer(type(value)):
        return scalar
    twin = copy.copy(value)
    view: Any = bits.byte_view(twin)
    view[:] = scalar
    return twin


class _Alive:
    """Keeps objects that were made for one walk until it ends, so that no id is reused."""

    def __init__(self, objects: object) -> None:
        self.objects = objects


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
    adapter = adapter_of(obj)
    if isinstance(adapter, Registered) and lookup.unregistered_adapter(cls).unseen:
        return (_Saved(),)
    if issubclass(cls, io.IOBase) or any(map(_is_resource, cls.__mro__)):
        return ()
    if type(adapter).memory is not Adapter.memory:
        return (_Memory(),)
    own: tuple[Access, ...] = (_ATTRIBUTES,) * bool(cls.__dictoffset__) + (SLOTS,) * bool(
        _slots_of(cls)
    )
    for base in cls.__mro__[:-1]:
        if base in _BUILT_IN:
            return _BUILT_IN[base] + own
    return own if all(map(_written_in_python, cls.__mro__[:-1])) else (*own, _REFERENTS)


def out_of_reach(arguments: object) -> list[str]:
    """A note on each type in the arguments whose data no upset would hit."""
    notes: dict[type, str] = {}
    met: dict[int, Any] = {}
    pending = [arguments]
    while pending:
        obj = pending.pop()
        if type(obj) in ATOMS or id(obj) in met:
            continue
        met[id(obj)] = obj
        adapter = adapter_of(obj)
        memory = adapter.memory(obj)
        if _is_hidden(obj, adapter) or any(part is None for part in (memory or {}).values()):
            notes[type(obj)] = (
                f"The arguments hold an object of type {type(obj).__name__} with data that is "
                f"never hit, so the results flatter it. {advice_for(obj)}"
            )
        if memory is not None:
            pending += memory.values()
        elif not adapter.is_resource:
            pending += adapter.read_attributes(obj)[1]
            pending += (adapter.parts(obj) or {}).values()
    return list(notes.values())


def _is_hidden(obj: Any, adapter: Adapter) -> bool:
    if adapter.unseen:
        return not hasattr(obj, "__next__")  # an iterator shows the collector its data
    if isinstance(adapter, Constant) and adapter.keyable:  # such as a date
        return label(type(obj))[0] not in _UNNOTED_PACKAGES and not isinstance(obj, enum.Enum)
    return isinstance(adapter, RandomGenerator | Twister)


def contents(container: Any) -> Sequence[Any]:
    """What `refill` needs to put a container back as it is now."""
    if isinstance(container, types.CellType):
        return gc.get_referents(container)
    if isinstance(container, dict | list | deque | set):
        return _built_in(container).read(container)
    return list(SLOTS.items(container, set()))


def refill(container: Any, saved: Sequence[Any]) -> None:
    if isinstance(container, types.CellType):
        with suppress(IndexError):
            container.cell_contents = saved[0]
    elif isinstance(container, dict | list | deque | set):
        _built_in(container).write(container, saved)
    else:
        for slot, value in saved:
            slot.__set__(container, value)


def _built_in(container: Any) -> Adapter:
    bases = (OrderedDict, dict, list, deque, set)
    return adapter_of_type(next(base for base in bases if isinstance(container, base)))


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


_slots_of: Callable[[Any], tuple[Any, ...]] = functools.cache(slots_of)

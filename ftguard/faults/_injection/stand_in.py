"""Hooks a callable that has no Python code, by putting a stand-in wherever it is referred to."""

from __future__ import annotations

import gc
import sys
from contextlib import suppress
from functools import partial
from importlib import import_module
from types import CellType, FunctionType, MemberDescriptorType, MethodType
from typing import Any, SupportsIndex

from ftguard._core.codec import lookup
from ftguard.faults._injection.armed import due
from ftguard.faults._injection.effects import call_with
from ftguard.faults._injection.spared import spared

_OWN = "ftguard.faults._injection"
_DEPTH = 2  # of immutable holders, one inside the other


class StandIn:
    """Equal to the original, and the same as it once the fault is over."""

    __slots__ = ("__weakref__", "__wrapped__", "_token")

    def __init__(self, original: Any, token: str) -> None:
        object.__setattr__(self, "__wrapped__", original)
        object.__setattr__(self, "_token", token)

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        original = self.__wrapped__
        hits = due(self._token, original, args, kwargs, 1)
        return call_with(hits, original, args, kwargs) if hits else original(*args, **kwargs)

    def __get__(self, instance: object, owner: type | None = None) -> Any:
        binds = instance is not None and spared(_binds, self.__wrapped__)
        return MethodType(self, instance) if binds else self

    def __getattribute__(self, name: str) -> Any:
        if name in ("__doc__", "__module__"):
            return spared(getattr, self.__wrapped__, name, None)
        return object.__getattribute__(self, name)

    def __getattr__(self, name: str) -> Any:
        return spared(getattr, self.__wrapped__, name)

    def __setattr__(self, name: str, value: Any) -> None:
        spared(setattr, self.__wrapped__, name, value)

    def __eq__(self, other: object) -> bool:
        return self is other or self.__wrapped__ is other

    def __hash__(self) -> int:
        return spared(hash, self.__wrapped__)

    def __repr__(self) -> str:
        return spared(repr, self.__wrapped__)

    def __copy__(self) -> StandIn:
        return self

    def __deepcopy__(self, memo: object) -> StandIn:
        return self

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        # The original cannot be pickled by name while that name leads here.
        module = getattr(self, "__module__", None) or ""
        for name in (getattr(self, "__qualname__", ""), getattr(self, "__name__", "")):
            if name and module != "__main__" and lookup(sys.modules.get(module), name) is self:
                return _named, (module, name)
        return StandIn, (self.__wrapped__, self._token)


def _named(module: str, name: str) -> Any:
    return lookup(import_module(module), name)


def _binds(original: Any) -> bool:
    return hasattr(type(original), "__get__") and not isinstance(original, partial | MethodType)


class Everywhere:
    """The stand-in takes the original's place in all that the garbage collector knows."""

    __slots__ = ("_stand_in",)

    def __init__(self, original: Any, token: str) -> None:
        self._stand_in = StandIn(original, token)
        if not _rebind(original, self._stand_in):
            raise TypeError(
                f"{original!r} has no Python code, and no module, object or guard holds it, so its "
                "calls cannot be reached. Aim at the Python function that calls it."
            )

    def remove(self) -> None:
        _rebind(self._stand_in, self._stand_in.__wrapped__)


class Attribute:
    """The stand-in shadows a method that a class or an object inherits."""

    __slots__ = ("_name", "_owner")

    def __init__(self, place: tuple[Any, str], token: str) -> None:
        self._owner, self._name = owner, name = place
        try:
            setattr(owner, name, StandIn(getattr(owner, name), token))
        except (AttributeError, TypeError) as error:
            kind = owner if isinstance(owner, type) else type(owner)
            raise TypeError(
                f"{kind.__qualname__}.{name} belongs to a built-in type, whose methods cannot be "
                f"changed. {_way_to_reach(kind, name)}"
            ) from error

    def remove(self) -> None:
        if type(vars(self._owner).get(self._name)) is StandIn:
            delattr(self._owner, self._name)


def _way_to_reach(built_in: type, name: str) -> str:
    subclasses: list[type] = type.__subclasses__(built_in)
    heirs = [
        f'"{heir.__module__}.{heir.__qualname__}.{name}"'
        for heir in subclasses
        if name not in vars(heir)
        and heir.__name__ == built_in.__name__
        and lookup(sys.modules.get(heir.__module__), heir.__qualname__) is heir
    ]
    if heirs:
        return f"Give the dotted name of the Python class that inherits it: {heirs[0]}."
    return (
        "Aim at the Python function that calls it, or give its dotted name in a subclass of "
        f'yours, as in "app.My{built_in.__name__.title()}.{name}".'
    )


class InPartial:
    """The stand-in is the function of this one partial, and of no other."""

    __slots__ = ("_partial",)

    def __init__(self, target: partial[Any], token: str) -> None:
        self._partial = target
        _set_function(target, StandIn(target.func, token))

    def remove(self) -> None:
        if type(self._partial.func) is StandIn:
            _set_function(self._partial, self._partial.func.__wrapped__)


def _set_function(target: Any, function: Any) -> None:
    target.__setstate__((function, target.args, target.keywords, vars(target)))


def _rebind(old: Any, new: Any) -> int:
    """Make what refers to `old` refer to `new`, and count those references."""
    changed, swaps = 0, _Swaps()
    swaps.add(old, new)
    for _ in range(_DEPTH + 1):
        rebuilt, namespaces = _Swaps(), []
        for holder in swaps.holders():
            if type(holder) is tuple:
                rebuilt.add(holder, tuple(map(swaps.new, holder)))
            elif type(holder) is staticmethod:
                rebuilt.add(holder, staticmethod(swaps.new(holder.__func__)))
            elif type(holder) is dict and "__module__" in holder:
                namespaces.append(holder)
            else:
                changed += _change(holder, swaps)
        changed += _change_classes(namespaces, swaps)
        if not rebuilt.pairs:
            break
        swaps = rebuilt
    return changed


class _Swap:
    __slots__ = ("new", "old")

    def __init__(self, old: Any, new: Any) -> None:
        self.old, self.new = old, new


class _Swaps:
    __slots__ = ("pairs",)

    def __init__(self) -> None:
        self.pairs: dict[int, _Swap] = {}

    def add(self, old: Any, new: Any) -> None:
        self.pairs[id(old)] = _Swap(old, new)

    def __contains__(self, value: object) -> bool:
        return id(value) in self.pairs

    def new(self, value: Any) -> Any:
        return self.pairs[id(value)].new if value in self else value

    def holders(self) -> list[Any]:
        olds = tuple(swap.old for swap in self.pairs.values())
        found = {id(holder): holder for holder in gc.get_referrers(*olds) if holder is not olds}
        if gc.get_freeze_count():  # which hides them from the collector
            spaces = [_attributes(module) for module in list(sys.modules.values())]
            found.update((id(space), space) for space in spaces)
        return list(found.values())


def _attributes(holder: Any) -> dict[str, Any]:
    with suppress(AttributeError):
        if type(found := object.__getattribute__(holder, "__dict__")) is dict:
            return found
    return {}


def _change_classes(namespaces: list[dict[str, Any]], swaps: _Swaps) -> int:
    """A class caches its attributes, so it must be told."""
    changed = 0
    for holder in gc.get_referrers(*namespaces) if namespaces else ():
        if issubclass(type(holder), type):
            for name, value in list(vars(holder).items()):
                if value in swaps:
                    with suppress(TypeError):
                        type.__setattr__(holder, name, swaps.new(value))
                        changed += 1
    return changed + sum(_change(namespace, swaps) for namespace in namespaces)


def _change(holder: Any, swaps: _Swaps) -> int:
    kind = type(holder)
    if str(kind.__module__).startswith(_OWN):
        return 0
    if issubclass(kind, dict | list):
        items = holder.items() if issubclass(kind, dict) else enumerate(holder)
        keys = [key for key, value in list(items) if value in swaps]
        for key in keys:
            with suppress(Exception):  # a read-only kind, or another thread has emptied it
                holder[key] = swaps.new(holder[key])
        return len(keys)
    if issubclass(kind, partial) and holder.func in swaps:
        _set_function(holder, swaps.new(holder.func))
        return 1
    changed = _change(_attributes(holder), swaps)
    for name in _fields(kind):
        access: Any = kind if kind.__name__ == "Guarded" else object
        with suppress(AttributeError):  # an empty slot
            if (value := access.__getattribute__(holder, name)) in swaps:
                access.__setattr__(holder, name, swaps.new(value))
                changed += 1
    return changed


def _fields(kind: type) -> list[str]:
    if kind is CellType:
        return ["cell_contents"]
    if kind is FunctionType:
        return ["__defaults__"]
    if kind.__name__ == "Guarded":
        return ["__wrapped__"]
    return [
        name
        for base in kind.__mro__
        if "__slots__" in vars(base)
        for name, member in vars(base).items()
        if type(member) is MemberDescriptorType
    ]

"""Teaching the guards about types that they cannot see into, or must leave alone."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from copy import deepcopy
from functools import partial
from typing import Any, TypeVar

from ftguard._core.objects import lookup
from ftguard._core.objects.adapter import ATOMS, Adapter, Items, Parts
from ftguard._core.objects.basic import Kept, Untouched

_T = TypeVar("_T")
_CONTAINERS = (list, tuple, dict)
_PLAIN = (*ATOMS, *_CONTAINERS, set, frozenset, bytearray, object)
_DEEPEST = 4  # how far into what `save` returns a copy of the object is looked for

# The ids of the objects that are now to be pickled as a `SavedState`.
saved_by_state: ContextVar[frozenset[int]] = ContextVar("saved_by_state", default=frozenset())


def register_type(
    cls: type[_T],
    save: Callable[[_T], Any],
    restore: Callable[[_T, Any], object],
    *,
    copy: Callable[[_T], _T] = deepcopy,
) -> None:
    """Teach every feature a type that it cannot see into, such as one that is written in C.

    Rollback and checkpoints call `restore(obj, save(obj))`. Votes, limits, averages, keys, input
    checks and injected corruption look at what `save` returns.

    Args:
        cls: The class. Its subclasses are covered too.
        save: Returns the object's state: plain data, other objects, or a copy of the object.
        restore: Takes an object and a saved state, and puts that state into the object.
        copy: Makes an independent object, for each version in a vote.

    Raises:
        TypeError: If `cls` is not a class, is a built-in data type, or a function is not callable.

    Example:
        ```python
        register_type(
            ctypes.c_double,
            save=lambda number: number.value,
            restore=lambda number, saved: setattr(number, "value", saved),
        )
        ```
    """
    if not (callable(save) and callable(restore) and callable(copy)):
        raise TypeError(
            "write register_type(cls, save=lambda obj: ..., restore=lambda obj, saved: ...)"
        )
    _register(cls, partial(Registered, save=save, restore=restore, copy=copy))


def register_resource(cls: type[_T]) -> type[_T]:
    """Never copy or roll back instances of a class, and never warn of them.

    Use it for connections, devices and caches. It also serves as a class decorator.

    Args:
        cls: The class. Its subclasses are covered too.

    Returns:
        The same class.

    Raises:
        TypeError: If `cls` is not a class, or is a built-in data type.
    """
    _register(cls, Untouched)
    return cls


def _register(cls: type, make: Callable[[type], Adapter]) -> None:
    if not isinstance(cls, type) or cls in _PLAIN:
        raise TypeError(f"register a class other than the built-in data types; got {cls!r}")
    lookup.registered[cls] = make
    lookup.registered[_OwnCopy] = _OwnCopyAdapter
    lookup.forget()


class SavedState:
    """Stands in a checkpoint for a registered object, into which it will be restored."""

    items: tuple[Any, ...]

    def __init__(self, class_name: str) -> None:
        self.class_name = class_name


class Registered(Adapter):
    """Its state and its one part are what the user's `save` returns."""

    whole = True
    keyable = True

    def __init__(
        self,
        cls: type,
        save: Callable[[Any], Any],
        restore: Callable[[Any, Any], object],
        copy: Callable[[Any], Any],
    ) -> None:
        super().__init__(cls)
        self._save, self._restore, self._copy = save, restore, copy

    def read(self, obj: Any) -> tuple[Any, ...]:
        saved = self._save(obj)
        alike = [each for each in _members(saved) if isinstance(each, self.cls)]
        if not alike:
            return (saved,)
        # A copy is new each time, and saving it in turn would never end. A child in a tree is not.
        again = list(_members(self._save(obj)))
        copies = {id(each) for each in alike} - {id(each) for each in again if each is not obj}
        if saved is not obj:
            copies.discard(id(obj))
        return (_mapped(saved, lambda each: _OwnCopy(each) if id(each) in copies else each),)

    def write(self, obj: Any, items: Items) -> None:
        saved = items[0]
        if any(type(each) is _OwnCopy for each in _members(saved)):
            saved = _mapped(saved, self._unwrapped)
        # `save` may have returned the object's own container, which `restore` then clears.
        self._restore(obj, saved.copy() if type(saved) in (list, dict, set, bytearray) else saved)

    def _unwrapped(self, item: Any) -> Any:
        if type(item) is not _OwnCopy:
            return item
        try:
            return self._copy(item.value)  # `restore` may keep its parts, and be called again
        except Exception:
            return item.value

    def blank(self, original: Any, items: Items = ()) -> Any:
        return self._copy(original)

    def reduce(self, obj: Any) -> Any:
        if id(obj) not in saved_by_state.get():
            return NotImplemented
        return SavedState, (self.cls.__name__,), {"items": self.read(obj)}

    def parts(self, obj: Any) -> Parts | None:
        return {"saved": self.read(obj)[0]}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        twin = self._copy(obj)
        self.write(twin, [parts["saved"]])
        return twin

    def rows(self, obj: Any) -> Sequence[Any] | None:
        (saved,) = self.read(obj)
        return lookup.adapter_of(saved).rows(saved)

    def step(self, name: Any) -> str:
        return ".<saved>"


def _members(saved: Any, depth: int = _DEEPEST) -> Iterator[Any]:
    if type(saved) not in _CONTAINERS:
        yield saved
    elif depth:
        items = saved.values() if type(saved) is dict else saved
        if not ATOMS.issuperset(map(type, items)):
            for item in items:
                yield from _members(item, depth - 1)


def _mapped(saved: Any, change: Callable[[Any], Any], depth: int = _DEEPEST) -> Any:
    if type(saved) not in _CONTAINERS or not depth:
        return change(saved)
    if type(saved) is dict:
        return {name: _mapped(item, change, depth - 1) for name, item in saved.items()}
    return type(saved)(_mapped(item, change, depth - 1) for item in saved)


class _OwnCopy(Kept):
    """A copy of a registered object, which its `save` has made."""

    __slots__ = ()


class _OwnCopyAdapter(Adapter):
    """Looks into the copy as if its type were not registered, or else at what it would pickle."""

    has_state = False
    keyable = True
    varies = True

    def for_object(self, obj: Any) -> Adapter:
        inner = lookup.unregistered_adapter(type(obj.value))
        if not inner.unseen and inner.parts(obj.value) is not None:
            return _SeenCopy(inner)
        try:
            obj.value.__reduce_ex__(4)
        except Exception:
            return _UnseenCopy(type(obj.value))
        return self

    def parts(self, obj: Any) -> Parts | None:
        recipe: Sequence[Any] = (*obj.value.__reduce_ex__(4), None, None, None)
        _, arguments, state, items, pairs = recipe[:5]
        found = {"state": state, "items": list(items or ()), "pairs": dict(pairs or ())}
        found["arguments"] = [each for each in arguments if not isinstance(each, type)]
        return {name: part for name, part in found.items() if part is not None}

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        make, arguments, *_ = obj.value.__reduce_ex__(4)
        given = iter(parts["arguments"])
        arguments = tuple(each if isinstance(each, type) else next(given) for each in arguments)
        items, pairs = iter(parts["items"]), iter(parts["pairs"].items())
        return _OwnCopy(deepcopy(_Recipe((make, arguments, parts.get("state"), items, pairs))))


class _Recipe:
    """`deepcopy` of it builds what the recipe, in the form that `__reduce__` returns, describes."""

    def __init__(self, recipe: tuple[Any, ...]) -> None:
        self._recipe = recipe

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return self._recipe


class _SeenCopy(Adapter):
    has_state = False
    keyable = True

    def __init__(self, inner: Adapter) -> None:
        super().__init__(_OwnCopy)
        self._inner = inner

    def parts(self, obj: Any) -> Parts | None:
        return self._inner.parts(obj.value)

    def labels(self, obj: Any) -> Any:
        return self._inner.labels(obj.value)

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        return _OwnCopy(self._inner.rebuild(obj.value, parts))


class _UnseenCopy(Adapter):
    has_state = False
    unseen = True
    advice = "Make the save= of its ftguard.register_type() return plain data."

    def parts(self, obj: Any) -> Parts | None:
        return None

"""The questions that features ask of an object, with the answers for a plain Python object."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from types import MemberDescriptorType
from typing import Any

ATOMS = frozenset({type(None), bool, int, float, complex, str, bytes})

Items = Sequence[Any]
Parts = dict[Any, Any]
# Puts the object, or a copy of it, back at the place where the bookmark was made.
Bookmark = Callable[[Any], None]


class Adapter:
    """Answers for the instances of one class. A subclass overrides what differs for its kind.

    An object's *state* is what rollback, copies and checkpoints save and write back: its
    attributes, and the content that `read` gives. Its *value* is what votes, limits, averages,
    keys and corruption look at: its `parts` and `labels`. Each answer goes one level deep, and
    the caller asks again of whatever it is given.
    """

    has_state = True  # False for constants and resources: never saved, and shared by copies
    is_resource = False
    opaque = False  # some state cannot be saved, so the user must be told
    unseen = False  # the value cannot be seen, so the user must be told
    whole = False  # `read` and `write` cover the attributes too
    keyable = False  # `key` is complete, and the same in every process
    unordered = False  # the names of its parts mean nothing, as in a set
    eq_asks_parts = False  # its `==` is true only if that of all its parts is
    is_model = False  # it is trained or run, and is seldom the input to a computation
    varies = False  # `for_object` must be asked
    advice = ""  # what a warning tells the user to do, in place of `register_type`
    ignored: frozenset[Any] = frozenset()  # parts that count in no comparison or key
    derived: frozenset[Any] = frozenset()  # parts that `construct` works out from the others

    def __init__(self, cls: type) -> None:
        self.cls = cls
        self.family: object = cls  # objects of one family can be compared part by part
        has_attributes = self.has_state and not self.whole
        self.has_dict = has_attributes and cls.__dictoffset__ != 0
        self.slots = slots_of(cls) if has_attributes else ()

    def for_object(self, obj: Any) -> Adapter:
        """The adapter for this very object, where the instances of a class differ in kind."""
        return self

    def prepare(self, obj: Any) -> None:
        """Make an argument fit to be read more than once. It may be called again."""

    async def prepare_async(self, obj: Any) -> None:
        """As `prepare`, where the guarded function is `async def`."""
        self.prepare(obj)

    @cached_property
    def needs_preparing(self) -> bool:
        return self._overrides("prepare", "prepare_async")

    def bookmark(self, obj: Any) -> Bookmark:
        """Mark the place in content that reading uses up, such as a request's body."""
        return lambda target: None

    @cached_property
    def has_bookmarks(self) -> bool:
        return self._overrides("bookmark")

    def watch(self, obj: Any) -> Callable[[], bool]:
        """For a resource that keeps what an attempt did to it: tells if it is still as it was."""
        return lambda: True

    @cached_property
    def is_watched(self) -> bool:
        return self._overrides("watch")

    # State. No method of a user's class is run.

    @cached_property
    def has_content(self) -> bool:
        """Whether `read` can give anything."""
        return self._overrides("read")

    @cached_property
    def only_dict(self) -> bool:
        """Whether the state is `__dict__` and nothing else, as in most dataclasses."""
        is_special = self._overrides("read", "write", "read_attributes", "blank")
        return self.has_dict and not (self.slots or self.opaque or self.varies or is_special)

    def read_attributes(self, obj: Any) -> tuple[tuple[Any, ...], tuple[Any, ...]]:
        """Names and values. A slot's name is its number, and an empty slot is left out."""
        found = dict_of(obj).copy() if self.has_dict else {}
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
            refill_dict(dict_of(obj), list(saved), list(saved.values()))

    def attribute_name(self, name: Any) -> Any:
        """A name from `read_attributes`, as the user spells it."""
        return self.slots[name].__name__ if type(name) is int and self.slots else name

    def read(self, obj: Any) -> tuple[Any, ...]:
        """The content: the state beside the attributes. The caller saves each item in turn.

        Bulk data is a contiguous `pickle.PickleBuffer`, over the object's own memory where that
        can be. Hash or copy it before any user code runs, which might free that memory.
        """
        return ()

    def write(self, obj: Any, items: Items) -> None:
        """Put content in place, from this object or another of its class.

        Any bytes-like object may stand for a `PickleBuffer`. It is copied, and not kept.
        """

    def adopt(self, obj: Any, other: Any, items: Items) -> None:
        """As `write`, where `items` are those of `other`, which is not needed again."""
        self.write(obj, items)

    def release(self, obj: Any) -> None:
        """Free the memory of an object that is about to adopt that of another."""

    def can_refill(self, obj: Any) -> bool:
        """Whether this object can be given the whole state of another."""
        return self.has_state and not self.opaque

    def blank(self, original: Any, items: Items = ()) -> Any:
        """A new object to write a state into. `items` are a tuple's or a frozenset's.

        Raises an exception if the object cannot be copied.
        """
        blank = self.allocate(self._class_of_copies, original, items)
        if self.has_dict and dict_of(original) is original:
            blank.__dict__ = blank
        hashing: Any = self.cls.__hash__
        if hashing not in (None, object.__hash__):
            # It may be hashed into a set before it is filled.
            self.write_attributes(blank, *self.read_attributes(original))
        return blank

    def allocate(self, cls: Any, original: Any, items: Items) -> Any:
        return object.__new__(cls)

    def reduce(self, obj: Any) -> Any:
        """For a pickler's `reducer_override`, where the object's own pickle leaves state out."""
        return NotImplemented

    def memory(self, obj: Any) -> Parts | None:
        """What a campaign can hit, by name: arrays over the object's own memory, and objects
        that it holds. None leaves the search to the campaign."""
        return None

    # Value.

    def parts(self, obj: Any) -> Parts | None:
        """What the value is made of, by name; None for a single thing, such as a number, a text,
        a resource or a numpy array of numbers. Arrays may be views: read them at once."""
        names, values = self.read_attributes(obj)
        return {
            self.attribute_name(name): value
            for name, value in zip(names, values, strict=True)
            if name not in self._cached
        }

    def labels(self, obj: Any) -> Any:
        """The rest of the value, such as a shape or an index. It is compared exactly, and never
        limited, averaged or corrupted."""
        return None

    def rebuild(self, obj: Any, parts: Parts) -> Any:
        """A new object like `obj`, with these in place of all its parts. Nothing is validated."""
        twin = self.blank(obj)
        attributes = {
            name: parts.get(self.attribute_name(name), value)
            for name, value in zip(*self.read_attributes(obj), strict=True)
            if name not in self._cached
        }
        self.write_attributes(twin, list(attributes), list(attributes.values()))
        self.write(twin, self.read(obj))
        return twin

    def side_by_side(self, objs: Sequence[Any]) -> dict[Any, Sequence[Any]] | None:
        """Each part of several objects of this family; None unless they have the same parts."""
        every: list[Any] = [self.parts(obj) for obj in objs]
        first = every[0]
        if any(parts is None or parts.keys() != first.keys() for parts in every):
            return None
        return {name: [parts[name] for parts in every] for name in first}

    def construct(self, objs: Sequence[Any], parts: Parts) -> Any:
        """A new object like `objs[0]`, from one value for each entry of `side_by_side(objs)`."""
        return self.rebuild(objs[0], parts)

    def equals(self, obj: Any, other: Any) -> bool | None:
        """The verdict of the object's own `==`, or None if labels and parts are to decide."""
        return None if compares_by_identity(self.cls) else plain_verdict(obj, other)

    def simplest(self, obj: Any) -> Any:
        """What it is compared as with an object of another family, as a tensor is as an array."""
        return obj

    def key(self, obj: Any) -> Any:
        """Plainer data that stands for the value in a digest. Stores keep such digests."""
        parts = {n: part for n, part in (self.parts(obj) or {}).items() if n not in self.ignored}
        labels = self.labels(obj)
        return parts if labels is None else (labels, parts)

    def quantities(self, obj: Any) -> Sequence[Any] | None:
        """What a limit applies to, or None if it applies to the object itself."""
        return list((self.parts(obj) or {}).values()) or None

    def rows(self, obj: Any) -> Sequence[Any] | None:
        """What a list of limits applies to, one limit for each."""
        return self.quantities(obj)

    def is_missing(self, obj: Any) -> bool:
        """Whether it is, or itself holds, a library's mark for a missing number."""
        return False

    def step(self, name: Any) -> str:
        """How the way to a part is written in a message."""
        return f".{name}"

    def _overrides(self, *methods: str) -> bool:
        return any(getattr(type(self), name) is not getattr(Adapter, name) for name in methods)

    @cached_property
    def _cached(self) -> frozenset[str]:
        """Whether a cached property has been read yet makes no difference to a value."""
        members = (item for base in self.cls.__mro__ for item in vars(base).items())
        return frozenset(name for name, member in members if type(member) is cached_property)

    @cached_property
    def _class_of_copies(self) -> type:
        # A copy shares the original's resources, which its finalizer would close.
        if hasattr(self.cls, "__del__"):
            body = {
                "__del__": lambda self: None,
                "__class__": property(lambda copy: self.cls),  # for `==` with the original
                "__slots__": (),
                "__module__": self.cls.__module__,
                "__ftguard_copy_of__": self.cls,
            }
            with suppress(Exception):
                return type(self.cls.__name__, (self.cls,), body)
        return self.cls


def dict_of(obj: Any) -> dict[Any, Any]:
    return object.__getattribute__(obj, "__dict__")  # type: ignore[no-any-return]


def slots_of(cls: type) -> tuple[Any, ...]:
    return tuple(
        member
        for base in cls.__mro__
        if "__slots__" in vars(base)
        for member in vars(base).values()
        if type(member) is MemberDescriptorType and member.__objclass__ is base
    )


def refill_dict(target: Any, keys: Items, values: Items, base: Any = dict) -> None:
    # With the same keys it is never empty in between, which other threads would see.
    current = list(base.keys(target))
    if len(current) != len(keys) or not all(map(_is_same_key, current, keys)):
        base.clear(target)
    for key, value in zip(keys, values, strict=True):
        base.__setitem__(target, key, value)


def _is_same_key(one: Any, other: Any) -> bool:
    return one is other or (type(one) is type(other) and plain_verdict(one, other) is True)


def compares_by_identity(cls: Any) -> bool:
    return cls.__eq__ is object.__eq__


def plain_verdict(one: Any, other: Any) -> bool | None:
    """What `==` says, unless it fails or answers with something like an array."""
    try:
        verdict = one == other
    except Exception:  # arrays inside, or cycles
        return None
    return bool(verdict) if type(verdict).__name__ in ("bool", "bool_") else None


def loaded_numpy() -> Any:
    """numpy, or None if the program has not imported it."""
    return sys.modules.get("numpy")


Reader = Callable[[Any], Any]

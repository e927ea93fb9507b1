"""Pouring a loaded state into the user's own objects, so that their other names stay true.

An inner object is refilled only if it was still in its first place when the state was saved.
Otherwise `state["best"] = rows[0]` would have the best row written over the first one.
"""

from __future__ import annotations

import sys
from array import array
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from inspect import isgenerator
from types import ModuleType
from typing import Any
from weakref import WeakKeyDictionary

from ftguard._core.call import Unguardable
from ftguard._core.lost import warn_unseen
from ftguard._core.objects import ATOMS, adapter_of, is_numeric_array
from ftguard._core.objects.registry import Registered, SavedState, saved_by_state
from ftguard._core.reporter import Reporter
from ftguard._core.shield import shielded

Step = tuple[str, Any]  # ("[", key or index), or (".", attribute's name or slot's number)
Anchors = dict[Step, tuple[Any, "Anchors"]]
Unmoved = dict[Step, "Unmoved"]

_told: WeakKeyDictionary[Reporter, set[type]] = WeakKeyDictionary()


def can_refill(obj: object) -> bool:
    if isinstance(obj, tuple):
        return all(map(can_refill, obj)) and bool(obj)
    return adapter_of(obj).can_refill(obj)


def refuse_unrestorable(obj: Any, *, is_attribute: bool = False) -> None:
    """Refuse what can be pickled, but would not come back as it was."""
    # An attribute such as `self.xp = numpy` is only a namespace, unless it holds a generator.
    if isinstance(obj, ModuleType) and (not is_attribute or "seed" in vars(obj)):
        raise Unguardable(
            f"the state holds the module {obj.__name__}, whose contents cannot be saved. For "
            "random numbers, keep a random.Random(seed) or numpy.random.default_rng(seed) in it"
        )
    numpy = sys.modules.get("numpy")
    if numpy and isinstance(obj, numpy.memmap) and obj.flags.writeable:
        raise Unguardable(
            "the state holds a numpy.memmap, whose file cannot be restored. Work on "
            "numpy.array(mapped), or leave it out of the state and only set its values, as in "
            "mapped[i] = result, which is safe to repeat"
        )


def children(obj: Any, *, atoms: bool = False) -> dict[Step, Any]:
    """What an object holds directly, in places that another process could find again."""
    adapter = adapter_of(obj)
    if not adapter.has_state or adapter.whole:
        return {}
    names, values = adapter.read_attributes(obj)
    places: list[tuple[str, Any, Any]] = [(".", names, values)]
    if isinstance(obj, dict):
        places.append(("[", dict.keys(obj), dict.values(obj)))
    elif isinstance(obj, list | tuple | deque):
        places.append(("[", range(len(obj)), obj))
    return {
        (kind, place): child
        for kind, where, held in places
        if atoms or not ATOMS.issuperset(map(type, held))
        for place, child in zip(where, held, strict=True)
        if (atoms or type(child) not in ATOMS) and _hashes_by_value(place)
    }


def _hashes_by_value(key: object) -> bool:
    return type(key).__hash__ is not object.__hash__ or key is None


def anchors_of(obj: object, seen: set[int] | None = None, guard: Reporter | None = None) -> Anchors:
    """The changeable objects inside `obj` now, by where they are.

    Given a `guard`, it warns of those that a resumed job would get a copy of in their place.
    """
    seen = {id(obj)} if seen is None else seen
    found: Anchors = {}
    for step, child in children(obj).items():
        refuse_unrestorable(child, is_attribute=step[0] == ".")
        if guard is not None and _comes_back_as_a_copy(child):
            told = _told.setdefault(guard, set())
            warn_unseen(guard.name, "a checkpoint cannot restore in place", child, told)
        if id(child) not in seen and (isinstance(child, tuple) or can_refill(child)):
            seen.add(id(child))
            inside = anchors_of(child, seen, guard)
            if inside or not isinstance(child, tuple):
                found[step] = child, inside
    return found


def _comes_back_as_a_copy(obj: object) -> bool:
    adapter = adapter_of(obj)
    return adapter.opaque and adapter.unseen and not isgenerator(obj)  # saving refuses that


def unmoved(obj: object, anchors: Anchors) -> Unmoved:
    now = children(obj) if anchors else {}
    return {
        step: unmoved(child, inside)
        for step, (child, inside) in anchors.items()
        if now.get(step) is child
    }


@contextmanager
def saving(state: object, anchors: Anchors) -> Iterator[tuple[object, Unmoved]]:
    """What a checkpoint holds, to be pickled inside this block.

    An object of a registered type that has a home to return to is saved as what its `save` gives,
    so it need not be one that pickles.
    """
    places = unmoved(state, anchors)
    token = saved_by_state.set(frozenset(_registered_ids(state, anchors, places)))
    try:
        yield state, places
    finally:
        saved_by_state.reset(token)


def _registered_ids(obj: object, anchors: Anchors, places: Unmoved) -> Iterator[int]:
    if isinstance(adapter_of(obj), Registered):
        yield id(obj)
    for step, inside in places.items():
        yield from _registered_ids(*anchors[step], inside)


def same_class(one: object, other: object) -> bool:
    # By name: a local class is saved whole, and comes back as a copy.
    if type(other) is SavedState:
        return type(one).__name__ == other.class_name and isinstance(adapter_of(one), Registered)
    return type(one).__name__ == type(other).__name__


def refill(live: Any, saved: Any, places: Unmoved, *, relink: bool = True) -> None:
    """Make `live` equal to `saved`, which is used up. Without `relink`, the caller knows that
    nothing inside `saved` refers to it."""
    homes: dict[int, tuple[Any, Any]] = {}
    _pair(live, saved, places, homes, set())
    with shielded():
        if not relink and type(live) is dict:
            live.update(saved)  # never empty in between, for readers in other threads
            if list(live) != list(saved):
                live.clear()
                live.update(saved)
        else:
            _Relinker(homes).run(saved, deep=relink)


def _pair(
    live: Any, saved: Any, places: Unmoved, homes: dict[int, tuple[Any, Any]], used: set[int]
) -> None:
    if id(saved) in homes or id(live) in used or live is saved or not same_class(live, saved):
        return
    if not isinstance(live, tuple):
        homes[id(saved)] = saved, live
        used.add(id(live))
    if places:
        ours, theirs = children(live), children(saved)
        for step, inside in places.items():
            if step in ours and step in theirs:
                _pair(ours[step], theirs[step], inside, homes, used)


def _is_raw_memory(obj: Any) -> bool:
    return type(obj) in (bytearray, array) or (
        is_numeric_array(obj) and not hasattr(obj, "__dict__")
    )


def _required(home: Any) -> Any:
    if type(home) is SavedState:
        raise Unguardable(
            f"the checkpoint holds the state of a {home.class_name}, and there is none to restore "
            "it into. Call register_type() for it, and put one in the same place in the state "
            "before the loop begins"
        )
    return home


class _Relinker:
    """Copies each saved object into its home, and points every reference at that home."""

    def __init__(self, homes: dict[int, tuple[Any, Any]]) -> None:
        self._homes = homes
        self._met: dict[int, tuple[Any, Any]] = {}
        self._queue: list[Any] = []

    def run(self, root: Any, *, deep: bool) -> None:
        self._final(root)
        attributes, contents = [], []
        for saved in self._queue:
            home = self._met[id(saved)][1]
            source, target = adapter_of(saved), adapter_of(home)
            if type(saved) is SavedState:
                contents.append((target, _required(home), None, self._finals(saved.items)))
                continue
            if not (source.has_state and target.has_state):
                continue
            if home is saved and _is_raw_memory(saved):
                continue
            names, values = source.read_attributes(saved)
            items = source.read(saved)
            new_values, new_items = map(self._finals if deep else tuple, (values, items))
            if home is not saved and any(
                "__getstate__" in vars(c) for c in target.cls.__mro__[:-1]
            ):
                # What the class keeps out of its pickles, such as a connection, stays.
                merged = dict(zip(*target.read_attributes(home), strict=True))
                merged.update(zip(names, new_values, strict=True))
                names, new_values = tuple(merged), tuple(merged.values())
            if home is not saved or new_values is not values:
                attributes.append((target, home, names, new_values))
            if home is not saved or new_items is not items:
                contents.append((target, home, saved if new_items is items else None, new_items))
        for target, home, names, values in attributes:
            target.write_attributes(home, names, values)
        # Last, since keys may hash by attributes.
        for target, home, spent, items in reversed(contents):
            if spent is None:
                target.write(home, items)
            else:
                target.adopt(home, spent, items)

    def _finals(self, values: tuple[Any, ...]) -> tuple[Any, ...]:
        """The same tuple, if nothing in it has a home elsewhere."""
        if ATOMS.issuperset(map(type, values)):
            return values
        finals = tuple(map(self._final, values))
        return values if list(map(id, finals)) == list(map(id, values)) else finals

    def _final(self, saved: Any) -> Any:
        if type(saved) in ATOMS:
            return saved
        if id(saved) not in self._met:
            final = saved
            if isinstance(saved, tuple | frozenset):
                base: Any = tuple if isinstance(saved, tuple) else frozenset
                items = tuple(base.__iter__(saved))
                if (finals := self._finals(items)) is not items:
                    final = base.__new__(type(saved), finals)
            else:
                final = self._homes.get(id(saved), (saved, saved))[1]
                self._queue.append(saved)
            self._met[id(saved)] = saved, final
        return self._met[id(saved)][1]

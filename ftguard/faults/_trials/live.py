"""Live data: the scalars and buffers that some frames can reach, and how many words they fill."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from types import FrameType
from typing import Any

from ftguard.faults._trials import bits
from ftguard.faults._trials.access import (
    BUFFER,
    LOCALS,
    OBJECT_ARRAY,
    SCALAR,
    Access,
    Holder,
    Seen,
    ways_into,
)

Place = tuple[Holder, Any, Any]  # a holder, a key, and the scalar or buffer there

_ways: dict[type, tuple[Access, ...]] = {}
_new = tuple.__new__  # a third of the cost of calling Holder


def places(
    roots: Iterable[Holder],
    exposed: Callable[[FrameType], bool] = lambda frame: False,
    holders: list[Holder] | None = None,
) -> Iterator[Place]:
    """Every reference to a scalar and every buffer, in an order that only the data decides.

    `exposed` says which suspended frames to enter; `holders` collects what was passed through.
    """
    seen: Seen = set()
    holders = [] if holders is None else holders  # keeps them alive, so that no id is reused
    for root in roots:
        queue = [root]
        for holder in queue:
            access = holder[1]
            for key, value in access.items(holder[0], seen):
                ways = _ways.get(type(value))
                if ways is None:
                    ways = _ways[type(value)] = ways_into(value)
                if ways is SCALAR:
                    if access.writable:
                        yield holder, key, value
                    continue
                if not ways:
                    if type(value) is FrameType and not access.writable and exposed(value):
                        queue.append(Holder(value, LOCALS, holder, key))
                    continue
                whole = value
                if ways is BUFFER:
                    value, whole = _owner(value)
                if id(value) in seen:
                    continue
                seen.add(id(value))
                if ways is BUFFER:
                    if getattr(value, "dtype", None) != "O":
                        yield holder, key, whole
                        continue
                    ways = OBJECT_ARRAY
                for way in ways:
                    queue.append(_new(Holder, (value, way, holder, key)))
        holders += queue


def registers(frame: FrameType) -> Iterator[Place]:
    """The scalars that are directly in the frame's variables."""
    holder = Holder(frame, LOCALS, None, None)
    for name, value in LOCALS.items(frame, set()):
        ways = _ways.get(type(value))
        if (ways_into(value) if ways is None else ways) is SCALAR:
            yield holder, name, value


def has_own_slot(value: Any) -> bool:
    """Does Python share this value among unrelated variables? Then each reference is a word."""
    cls = type(value)
    if cls is int:
        return bool(-5 <= value <= 256)
    if cls is str or cls is bytes:
        return len(value) <= 1
    return cls is bool or cls.__name__ in ("bool", "bool_")


def find_word(found: Iterator[Place], word: int, word_size: int) -> tuple[Place | None, int]:
    """The first place that has this word, and its number there; else None, and the word count."""
    counted: set[int] = set()
    total = 0
    for place in found:
        value = place[2]
        if type(value) is int and -5 <= value <= 127:
            size = 1
        elif id(value) in counted:
            continue
        else:
            size = -(-bits.width(value, word_size) // word_size)
            if not has_own_slot(value):
                counted.add(id(value))
        if total <= word < total + size:
            return place, word - total
        total += size
    return None, total


def count_words(found: Iterator[Place], word_size: int) -> int:
    return find_word(found, -1, word_size)[1]


def name_of(place: Place) -> tuple[str, str]:
    """The function whose variable leads to this place, and the path from that variable."""
    holder, key, _ = place
    path = ""
    while holder.parent is not None:
        path = holder.access.label(holder.obj, key) + path
        holder, key = holder.parent, holder.key
    return holder.obj.f_code.co_qualname, f"{key}{path}"


def _owner(buffer: Any) -> tuple[Any, Any]:
    """The object whose memory a view shows, and the nearest view of all that memory."""
    chain = [buffer]
    with suppress(ValueError):  # a released memoryview
        while bits.is_buffer(type(base := _base(chain[-1]))):
            chain.append(base)
    size = bits.width(chain[-1])
    return chain[-1], next(view for view in chain if bits.width(view) == size)


def _base(view: Any) -> Any:
    return view.obj if isinstance(view, memoryview) else getattr(view, "base", None)

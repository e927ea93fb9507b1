"""A value as separate copies of its pickle, which is called its image.

A new value gets a new list of copies, and only a repair changes a list. So a list is a lasting
snapshot, storing is one assignment, and threads need no lock.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from itertools import repeat
from pickle import dumps, loads
from typing import Any

from ftguard._core.reporter import Reporter
from ftguard.errors import CorruptState
from ftguard.monitors._codes import vote_by_bits

Copies = list[bytearray]

_PROTOCOL = 3  # later ones double the size of a number
_count: Callable[[Copies, bytes], int] = list.count  # type: ignore[assignment]


def image_of(value: Any) -> bytes:
    return dumps(value, _PROTOCOL)


def images_of(values: Iterable[Any]) -> list[bytes]:
    return list(map(dumps, values, repeat(_PROTOCOL)))


def triple(value: Any) -> Copies:
    return list(map(bytearray, [image_of(value)] * 3))


def replicate(images: list[bytes], like: list[Copies]) -> list[Copies]:
    """Copies of each image, as many as its counterpart has."""
    pairs = zip(map(bytearray, images), like, strict=True)
    return [
        [one, one.copy(), one.copy()] if len(copies) == 3 else [one.copy() for _ in copies]
        for one, copies in pairs
    ]


def all_match(held: Sequence[Copies], images: Sequence[Any]) -> bool:
    """Whether every copy of each value is the image beside it."""
    return sum(map(_count, held, images)) == sum(map(len, held))


def are_whole(held: Sequence[Copies]) -> bool:
    return all_match(held, [copies[0] for copies in held])


def voted_image(copies: Copies, reporter: Reporter) -> bytes:
    image = bytes(copies[0])
    while copies.count(image) != len(copies):  # type: ignore[arg-type]
        repair(copies, reporter)
        image = bytes(copies[0])
    return image


def read(copies: Copies, reporter: Reporter) -> Any:
    return loads(voted_image(copies, reporter))


def read_all(held: Iterable[Copies], reporter: Reporter) -> list[Any]:
    return [read(copies, reporter) for copies in held]


def majority(copies: Copies) -> bytearray | None:
    best = max(copies, key=copies.count)
    return best if 2 * copies.count(best) > len(copies) else None


def repair(copies: Copies, reporter: Reporter) -> int:
    """Replace the copies that the majority outvotes, and count them."""
    if copies.count(copies[0]) == len(copies):
        return 0
    before = list(map(bytearray, copies))
    good: bytes | bytearray | None = majority(before)
    # Nobody could set a block's or a loop's own data afresh, so there each bit has its own vote.
    if good is None and reporter.technique != "critical" and len(before) == 3:
        good = vote_by_bits(before)
    if good is None:
        reporter.emit("gave_up", copies=len(copies))
        raise CorruptState(
            f"no majority of its {len(copies)} copies agrees, so the value is lost. "
            "Set it afresh; scrub more often, or keep more copies.",
            guard=reporter.name,
        )
    copies[:] = map(bytearray, [good] * len(copies))
    outvoted = len(copies) - before.count(copies[0])
    if outvoted:
        reporter.emit("repaired", copies=outvoted)
    return outvoted

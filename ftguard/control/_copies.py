"""A value as separate copies of its pickle.

A new value gets a new list of copies, and only a repair changes a list. So a list is a lasting
snapshot, storing is one assignment, and threads need no lock.

Whatever checks data here uses it in the same statement, and loops run in C: the fewer statements
that hold a single copy, the fewer upsets can slip through.
"""

from __future__ import annotations

import pickle
from collections.abc import Iterable, Sequence
from functools import partial
from itertools import repeat, starmap
from operator import itemgetter
from typing import Any

from ftguard._core.reporter import Reporter
from ftguard.errors import CorruptState

Copies = list[bytearray]

dumps = partial(pickle.dumps, protocol=3)  # later protocols double the size of a number
loads = pickle.loads
_of_each = partial(map, bytearray)
_pairs = partial(zip, strict=True)
_images = partial(map, itemgetter(0))


def replicate(values: Iterable[Any], counts: Iterable[int]) -> list[Copies]:
    return list(map(list, map(_of_each, starmap(repeat, _pairs(map(dumps, values), counts)))))


def are_whole(held: Sequence[Copies]) -> bool:
    return list(map(list.count, held, _images(held))) == list(map(len, held))


def read(copies: Copies, voice: Reporter) -> Any:
    return loads(copies[0]) if copies.count(copies[0]) == len(copies) else _voted(copies, voice)


def read_all(held: Sequence[Copies], voices: Iterable[Reporter]) -> list[Any]:
    return list(map(loads, _images(held)) if list(map(list.count, held, _images(held))) == list(map(len, held)) else map(read, held, voices))  # noqa: E501  # fmt: skip


def majority(copies: Copies) -> bytearray | None:
    return next((each for each in copies if 2 * copies.count(each) > len(copies)), None)


def repair(copies: Copies, voice: Reporter) -> int:
    """Replace the copies that the majority outvotes, and count them."""
    good = majority(copies)
    outvoted = len(copies) - copies.count(good)  # type: ignore[arg-type]
    if 2 * outvoted >= len(copies):
        voice.emit("gave_up", copies=len(copies))
        raise CorruptState(
            f"no majority of its {len(copies)} copies agrees, so the value is lost. "
            "Set it afresh; scrub more often, or keep more copies.",
            guard=voice.name,
        )
    if outvoted:
        # `good` is one of the copies, and may itself have been hit since the vote.
        copies[:] = _of_each([good] * len(copies) if good is majority(copies) else copies)  # type: ignore[arg-type]
        voice.emit("repaired", copies=outvoted)
    return outvoted


def _voted(copies: Copies, voice: Reporter) -> Any:
    repair(copies, voice)
    return read(copies, voice)

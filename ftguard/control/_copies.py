"""A value as separate copies of its pickle.

A new value gets a new list of copies, and only a repair changes a list. So a list is a lasting
snapshot, storing is one assignment, and threads need no lock.

Whatever checks data here uses it in the same statement, and loops run in C: the fewer statements
that hold a single copy, the fewer upsets can slip through.
"""

# ruff: noqa: E501

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from itertools import repeat, starmap
from operator import itemgetter
from typing import Any

from ftguard._core.reporter import Reporter
from ftguard.errors import CorruptState
from ftguard.monitors._codes import vote_by_bits

Copies = list[bytearray]

dumps = partial(pickle.dumps, protocol=3)  # later protocols double the size of a number
loads = pickle.loads
_of_each = partial(map, bytearray)
_pairs = partial(zip, strict=True)
_images = partial(map, itemgetter(0))


def triple(value: Any) -> Copies:
    return list(_of_each([dumps(value)] * 3))


def replicate(values: Iterable[Any], like: list[Copies]) -> list[Copies]:
    """Copies of each value, as many as its counterpart has."""
    return list(map(list, map(_of_each, starmap(repeat, _pairs(map(dumps, values), map(len, like))))))  # fmt: skip


def are_whole(held: Sequence[Copies]) -> bool:
    return list(map(list.count, held, _images(held))) == list(map(len, held))


def read(copies: Copies, voice: Reporter) -> Any:
    return loads(image) if copies.count(image := bytes(copies[0])) == len(copies) else _voted(copies, voice)  # type: ignore[arg-type]  # fmt: skip


def read_all(held: Sequence[Copies], voices: Iterable[Reporter]) -> list[Any]:
    return list(map(loads, images) if list(map(list.count, held, images := list(map(bytes, _images(held))))) == list(map(len, held)) else map(read, held, voices))  # type: ignore[arg-type]  # fmt: skip


def majority(copies: Copies) -> bytearray | None:
    return best if 2 * copies.count(best := max(copies, key=copies.count)) > len(copies) else None


def repair(copies: Copies, voice: Reporter) -> int:
    """Replace the copies that the majority outvotes, and count them."""
    if are_whole([before := copies[:]]):
        return 0
    # Nobody could set a block's or a loop's own data afresh, so there each bit has its own vote.
    vote: Callable[[Copies], Any] = (
        majority if voice.technique == "critical" or len(copies) != 3 else _by_bits
    )
    copies[:] = copies if (good := vote(list(_of_each(copies)))) is None else _of_each([good] * len(copies))  # fmt: skip
    if majority(copies) is None:
        voice.emit("gave_up", copies=len(copies))
        raise CorruptState(
            f"no majority of its {len(copies)} copies agrees, so the value is lost. "
            "Set it afresh; scrub more often, or keep more copies.",
            guard=voice.name,
        )
    outvoted = len(copies) - before.count(copies[0])
    if outvoted:
        voice.emit("repaired", copies=outvoted)
    return outvoted


def _by_bits(copies: Copies) -> bytes | bytearray | None:
    return majority(copies) or vote_by_bits(copies)


def _voted(copies: Copies, voice: Reporter) -> Any:
    repair(copies, voice)
    return read(copies, voice)

"""Saved bytes that survive an upset: small ones are held twice, and large ones once."""

from __future__ import annotations

import sys
from array import array
from collections.abc import Iterable, Sequence
from pickle import PickleBuffer
from typing import Any

import xxhash

checksum = xxhash.xxh3_64_intdigest

# Small enough to search for one flipped bit in a fraction of a second, and large enough that the
# loop over the blocks costs little beside the hashing.
_BLOCK = 32 * 1024


class Damaged(Exception):
    """The bytes cannot be put right."""


class HeldTwice:
    """Two copies, and a checksum that tells which one was hit."""

    __slots__ = ("checksum", "data", "spare")

    def __init__(self, known_checksum: int, data: bytes) -> None:
        self.spare = bytearray(data)
        self.checksum = known_checksum
        self.data = data

    def mend(self) -> bool:
        """Put right any damage, and say whether there was some."""
        if self.spare == self.data and checksum(self.data) == self.checksum:
            return False
        for copy in (self.data, self.spare):
            if checksum(copy) == self.checksum:
                self.data = bytes(copy)
                self.spare = bytearray(copy)
                return True
        raise Damaged


class HeldOnce:
    """One copy of a buffer, or of its parts end to end, with a checksum for each block.

    Creation only hashes, since that is several times quicker than copying and already ends the
    time in which an upset goes unnoticed. `take_copy()` must follow.
    """

    __slots__ = ("_checksums", "_sizes", "data")

    def __init__(self, parts: Sequence[memoryview]) -> None:
        checksums = array("Q")
        for part in parts:
            for start in range(0, len(part), _BLOCK):
                checksums.append(checksum(part[start : start + _BLOCK]))
        self._checksums = checksums
        self._sizes = list(map(len, parts))
        self.data: Any = parts

    def take_copy(self) -> None:
        numpy = sys.modules.get("numpy")
        if numpy is None or sum(self._sizes) <= _BLOCK:
            self.data = bytearray().join(self.data)
        else:  # its allocator asks for huge pages, which makes a large copy several times quicker
            self.data = numpy.concatenate([numpy.frombuffer(part, "u1") for part in self.data])

    def mend(self) -> bool:
        """Put right one flipped bit in each block, and say whether there was any."""
        was_hit = False
        rest, checksums = memoryview(self.data), iter(self._checksums)
        for size in self._sizes:
            part, rest = rest[:size], rest[size:]
            for start in range(0, size, _BLOCK):
                block, expected = part[start : start + _BLOCK], next(checksums)
                if checksum(block) != expected:
                    _flip_back(block, expected)
                    was_hit = True
        return was_hit


def hash_arrays(arguments: Iterable[Any]) -> list[HeldOnce]:
    """Hash the large numpy arrays among a call's arguments, before anything else is done.

    With cold caches, finding out what an object is made of takes as long as hashing megabytes.
    """
    numpy = sys.modules.get("numpy")
    hashed: list[HeldOnce] = []
    if numpy is None:
        return hashed
    for value in arguments:
        if type(value) is numpy.ndarray and value.nbytes > _BLOCK and not value.dtype.hasobject:
            try:
                view = PickleBuffer(value).raw()
            except (ValueError, BufferError):  # it has gaps, or a type that no buffer can describe
                continue
            hashed.append(HeldOnce((view,)))
    return hashed


def hold_each(buffers: list[memoryview], hashed: Iterable[HeldOnce]) -> list[HeldOnce]:
    """Hash each buffer, unless that has been done."""
    known = {_place(each.data[0]): each for each in hashed}
    held = []
    for buffer in buffers:
        found = known.pop(_place(buffer), None) if known else None
        if found is None:
            # A small one is copied at once, which leaves another thread no time to write to it.
            found = HeldOnce((buffer if len(buffer) > _BLOCK else memoryview(bytes(buffer)),))
        held.append(found)
    return held


def _place(buffer: memoryview) -> tuple[int, int]:
    address, _ = sys.modules["numpy"].frombuffer(buffer, "u1").__array_interface__["data"]
    return address, len(buffer)


def _flip_back(block: memoryview, expected: int) -> None:
    """Try each bit in turn. A wrong one passes the checksum about once in 10**13 searches."""
    trial = bytearray(block)
    for place, byte in enumerate(block):
        for bit in range(8):
            trial[place] = byte ^ (1 << bit)
            if checksum(trial) == expected:
                block[place] = trial[place]
                return
        trial[place] = byte
    raise Damaged

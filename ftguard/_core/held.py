"""Saved bytes that survive an upset: small ones are held twice, and large ones once."""

from __future__ import annotations

import sys
from collections.abc import Iterator, Sequence
from typing import Any

from xxhash import xxh3_64_intdigest as checksum

# Small enough to search for one flipped bit in a fraction of a second, and large enough that the
# loop over the blocks costs little beside the hashing.
_BLOCK = 32 * 1024


class Damaged(Exception):
    """The bytes cannot be put right."""


class HeldTwice:
    """Two copies, and a checksum that tells which one was hit."""

    __slots__ = ("_checksum", "data", "spare")

    def __init__(self, data: bytes) -> None:
        self._checksum = checksum(data)
        self.data = data
        self.spare = bytearray(data)

    def mend(self) -> bool:
        """Put right any damage, and say whether there was some."""
        if self.spare == self.data and checksum(self.data) == self._checksum:
            return False
        for copy in (self.data, self.spare):
            if checksum(copy) == self._checksum:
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
        self._checksums = [checksum(block) for part in parts for block in _blocks(part)]
        self._sizes = [len(part) for part in parts]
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
        for block, expected in zip(self._own_blocks(), self._checksums, strict=True):
            if checksum(block) != expected:
                _flip_back(block, expected)
                was_hit = True
        return was_hit

    def _own_blocks(self) -> Iterator[memoryview]:
        rest = memoryview(self.data)
        for size in self._sizes:
            yield from _blocks(rest[:size])
            rest = rest[size:]


def _blocks(part: memoryview) -> Iterator[memoryview]:
    return (part[start : start + _BLOCK] for start in range(0, len(part), _BLOCK))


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

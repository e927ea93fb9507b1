"""Sets of bytes in the memory of a trial's processes."""

from __future__ import annotations

import random
from bisect import bisect_right
from collections.abc import Iterable, Iterator
from itertools import accumulate

_ADDRESS_BITS = 48


def place(pid: int, address: int) -> int:
    """One number for an address in a process."""
    return pid << _ADDRESS_BITS | address


def pid_and_address(where: int) -> tuple[int, int]:
    return divmod(where, 1 << _ADDRESS_BITS)


class Spans:
    """Sorted ranges (start, end) that do not touch."""

    def __init__(self, ranges: Iterable[tuple[int, int]] = ()) -> None:
        self._starts: list[int] = []
        self._ends: list[int] = []
        for start, end in sorted(ranges):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], end)
            elif start < end:
                self._starts.append(start)
                self._ends.append(end)
        self._before = [0, *accumulate(end - start for start, end in self)]
        self.size = self._before[-1]

    def __iter__(self) -> Iterator[tuple[int, int]]:
        return zip(self._starts, self._ends, strict=True)

    def __bool__(self) -> bool:
        return bool(self._starts)

    def __contains__(self, where: int) -> bool:
        index = bisect_right(self._starts, where) - 1
        return index >= 0 and where < self._ends[index]

    def __or__(self, other: Spans) -> Spans:
        return Spans([*self, *other]) if other else self

    def __and__(self, other: Spans) -> Spans:
        return self - (self - other)

    def __sub__(self, other: Spans) -> Spans:
        if not other:
            return self
        left = []
        for start, end in self:
            index = bisect_right(other._ends, start)
            while index < len(other._starts) and other._starts[index] < end:
                left.append((start, other._starts[index]))
                start = other._ends[index]
                index += 1
            left.append((start, end))
        return Spans(left)

    def offset_of(self, where: int) -> int:
        """How many bytes of the set come before this one."""
        index = bisect_right(self._starts, where) - 1
        return self._before[index] + where - self._starts[index]

    def sample(self, count: int, rng: random.Random) -> list[int]:
        """So many bytes, each drawn uniformly."""
        starts, before, draw, size = self._starts, self._before, rng.random, self.size
        offsets = [int(draw() * size) for _ in range(count)]
        indexes = [bisect_right(before, offset) - 1 for offset in offsets]
        return [starts[i] + offset - before[i] for i, offset in zip(indexes, offsets, strict=True)]


NOTHING = Spans()

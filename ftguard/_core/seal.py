"""Seals a result before it is judged, so that an upset after the verdict is still noticed."""

from __future__ import annotations

from numbers import Number
from pickle import dumps
from typing import Any

from xxhash import xxh3_64

from ftguard._core.recorder import PROTOCOL, Recorder, record_briefly

# For results of these sizes, freeing a call's copies takes longer than checking the seal. Larger
# plain data is freed in a fraction of the time that it takes to read, and so are larger buffers,
# which lie in huge pages.
_MOST_PLAIN_BYTES = 16 * 1024
_BUFFER_BYTES = range(1, 16 * 1024 * 1024)


class Seal:
    """A mark of all the data that `held` reaches, whatever its size. `held[0]` is the result.

    `is_quick` says that it is worth checking once more after the call's copies have been freed.
    """

    __slots__ = ("_mark", "held", "is_quick")

    def __init__(self, *held: Any) -> None:
        recorder = record_briefly(held)
        self.held = held
        self._mark: bytes | int
        if isinstance(recorder, bytes):
            self._mark = recorder  # the quickest to check is the pickle itself
            self.is_quick = len(recorder) <= _MOST_PLAIN_BYTES
        else:
            self._mark = _checksum(recorder)
            size = sum(each.raw().nbytes for each in recorder.buffers)
            self.is_quick = size in _BUFFER_BYTES

    def is_intact(self) -> bool:
        try:
            if type(self._mark) is bytes:
                return dumps(self.held, PROTOCOL) == self._mark
            recorder = record_briefly(self.held)
            return not isinstance(recorder, bytes) and _checksum(recorder) == self._mark
        except Exception:  # it has changed so much that it cannot be read as before
            return False

    def is_also_of(self, results: list[Any]) -> bool:
        """Whether each is the same plain data, byte for byte. False says nothing about them."""
        if type(self._mark) is not bytes:
            return False
        kind = type(self.held[0])
        try:
            for result in results:
                if type(result) is not kind or dumps((result,), PROTOCOL) != self._mark:
                    return False
        except Exception:
            return False
        return True


class NoSeal(Seal):
    """For a result with no verdict to protect, or with one that stands whatever happens."""

    __slots__ = ()

    def __init__(self, result: Any) -> None:
        self.held = (result,)
        self.is_quick = False

    def is_intact(self) -> bool:
        return True


def _checksum(recorder: Recorder) -> int:
    # Nodes are not marked by identity, since reading an object may make new ones each time.
    kinds = recorder.kinds
    numeric = {kind for kind in kinds if issubclass(kind, Number)}
    total = xxh3_64(dumps(sorted(map(id, kinds))))
    if numeric:  # Decimals and numpy's scalars, which the pickle only refers to
        numbers = [obj for obj in recorder.nodes if type(obj) in numeric]
        total.update(dumps(list(map(_hash_of_number, numbers))))
    for chunk in recorder.chunks:
        total.update(chunk)
    for buffer in recorder.buffers:
        total.update(buffer.raw())
    return total.intdigest()


def _hash_of_number(number: Any) -> int | None:
    try:
        return hash(number) if number == number else None  # a NaN hashes by identity
    except (TypeError, ValueError, ArithmeticError):
        return None

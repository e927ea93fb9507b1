"""Seals a result before it is judged, so that an upset after the verdict is still noticed."""

from __future__ import annotations

from numbers import Number
from pickle import dumps
from typing import Any

from xxhash import xxh3_64

from ftguard._core.recorder import PROTOCOL, Recorder, record

_LARGE = 256 * 1024


class Seal:
    """A mark of all the data that `held` reaches, whatever its size. `held[0]` is the result.

    `is_large` says that its buffers are so large that freeing the like of them takes a while.
    """

    __slots__ = ("_mark", "held", "is_large")

    def __init__(self, *held: Any) -> None:
        recorder = record(held)
        self.held = held
        self._mark: bytes | int
        if len(recorder.chunks) == 1 and not (recorder.nodes or recorder.buffers):
            self._mark = recorder.chunks[0]  # the quickest to check: small, plain data as it is
            self.is_large = False
        else:
            self._mark = _checksum(recorder)
            self.is_large = sum(each.raw().nbytes for each in recorder.buffers) > _LARGE

    def is_intact(self) -> bool:
        try:
            if type(self._mark) is bytes:
                return dumps(self.held, PROTOCOL) == self._mark
            return _checksum(record(self.held)) == self._mark
        except Exception:  # it has changed so much that it cannot be read as before
            return False


class NoSeal(Seal):
    """For a result that nothing judges, so that there is no verdict to protect."""

    __slots__ = ()

    def __init__(self, result: Any) -> None:
        self.held = (result,)
        self.is_large = False

    def is_intact(self) -> bool:
        return True


def _checksum(recorder: Recorder) -> int:
    # Nodes are not marked by identity, since reading an object may make new ones each time.
    kinds = recorder.kinds
    numeric = {kind for kind in kinds if issubclass(kind, Number) and kind.__hash__}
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

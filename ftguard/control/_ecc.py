"""`EccBuffer`: bulk storage in a (72, 64) code that corrects one bit a word and detects two."""

from __future__ import annotations

import operator
import re
import threading
from collections.abc import Iterator
from functools import reduce
from itertools import combinations
from typing import Any, SupportsIndex, overload

from ftguard._core import options
from ftguard._core.objects import Resource
from ftguard._core.reporter import Reporter
from ftguard.control._critical import own
from ftguard.errors import CorruptState
from ftguard.monitors._options import checked_name

# Anything with the buffer protocol. Before Python 3.12 no type says so of a numpy array.
Buffer = bytes | bytearray | memoryview | Any

_DATA, _WORD = 8, 9  # bytes of data in a word, and with its check byte
_CHUNK = 1 << 15  # words a pass, which bounds the memory used and the time the lock is held

# Hsiao's form of the Hamming code: each bit's syndrome has an odd weight, so that of two is even.
_ODD = [sum(1 << bit for bit in bits) for n in (3, 5) for bits in combinations(range(8), n)]
_SYNDROMES = [*_ODD[:64], *(1 << bit for bit in range(8))]
_BIT_OF = {syndrome: bit for bit, syndrome in enumerate(_SYNDROMES)}
_NONZERO = re.compile(rb"[^\0]")


def _table(syndromes: list[int]) -> bytes:
    """What each value of one byte adds to its word's syndrome."""
    table = [0]
    for syndrome in syndromes:
        table += [entry ^ syndrome for entry in table]
    return bytes(table)


_TABLES = [_table(_SYNDROMES[8 * lane : 8 * lane + 8]) for lane in range(_WORD)]
_LANES = [slice(lane, None, _WORD) for lane in range(_WORD)]


def _syndromes(words: bytearray) -> int:
    """One byte for each word, all computed at once as a long integer. Zero if all are whole."""
    lanes = map(bytearray.translate, map(words.__getitem__, _LANES), _TABLES)
    return reduce(operator.xor, map(int.from_bytes, lanes))


def _encoded(data: bytes) -> bytearray:
    count = len(data) // _DATA
    words = bytearray(count * _WORD)
    for lane in range(_DATA):
        words[lane::_WORD] = data[lane::_DATA]
    words[_DATA::_WORD] = _syndromes(words).to_bytes(count)
    return words


def _correct(words: bytearray) -> tuple[int, list[int]]:
    """Correct in place. Gives the number of words corrected, and those that cannot be."""
    corrected, lost = 0, []
    if syndromes := _syndromes(words):
        for match in _NONZERO.finditer(syndromes.to_bytes(len(words) // _WORD)):
            bit = _BIT_OF.get(match[0][0])
            if bit is None:
                lost.append(match.start())
            else:
                words[match.start() * _WORD + bit // 8] ^= 1 << bit % 8
                corrected += 1
    return corrected, lost


class _Lock(Resource):
    """Lets its owner be pickled, copied and rolled back."""

    def __init__(self) -> None:
        self.held = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lock, ()


class EccBuffer:
    """Bytes of a fixed length that correct one flipped bit in each 8, and detect two.

    Reading repairs what it passes over. It can be indexed, sliced and given to `bytes()`.

    Args:
        data: Bytes, or the memory of an array, to copy; or a size, for zeros.
        name: Its name in events and errors; by default "EccBuffer".

    Raises:
        TypeError: `data` is neither a size nor bytes-like.

    Example:
        >>> table = EccBuffer(b"lookup table")
        >>> table.write(0, b"L")
        >>> table.read(0, 6)
        b'Lookup'
    """

    def __init__(self, data: int | Buffer, *, name: str | None = None) -> None:
        if isinstance(data, int):
            data = bytes(options.count("the size", data, least=0))
        initial = _bytes_of(data)
        self._reporter = Reporter(checked_name(name) or "EccBuffer", "ecc")
        self._size = own(len(initial), self._reporter)
        # Each check byte lies beside its data, so a write or a snapshot never sees half a word.
        self._words = _encoded(initial + bytes(-len(initial) % _DATA))
        self._lock = _Lock()

    def read(self, offset: int = 0, size: int | None = None) -> bytes:
        """Read bytes, and repair the words that hold them.

        Args:
            offset: Where to start.
            size: How many bytes; by default all the rest.

        Returns:
            The bytes, which are ordinary memory again.

        Raises:
            CorruptState: A word took two flips. Its `offsets` lists the lost words.
            IndexError: The bytes lie outside the buffer.
        """
        self._reporter.calls += 1
        start, stop = self._span(offset, size)
        if start == stop:
            return b""
        with self._lock.held:
            data, corrected, lost = self._decoded(start // _DATA, -(-stop // _DATA))
        self._report(corrected, lost)
        return bytes(data[start % _DATA : start % _DATA + stop - start])

    def write(self, offset: int, data: Buffer) -> None:
        """Replace bytes. A lost word is whole again once all of it is written.

        Args:
            offset: Where to start.
            data: Bytes, or the memory of an array.

        Raises:
            CorruptState: It would write only a part of a lost word. Nothing is written.
            IndexError: The bytes lie outside the buffer.
        """
        self._reporter.calls += 1
        new = _bytes_of(data)
        start, stop = self._span(offset, len(new))
        if start == stop:
            return
        if stop == len(self):
            new += bytes(-stop % _DATA)
            stop = start + len(new)
        first, last = start // _DATA, -(-stop // _DATA)
        partial_words = {edge // _DATA for edge in (start, stop) if edge % _DATA}
        corrected, lost, old = 0, list[int](), {}
        with self._lock.held:
            for word in sorted(partial_words):
                old[word], count, missing = self._decoded(word, word + 1)
                corrected, lost = corrected + count, lost + missing
            if not lost:
                head = old[first][: start % _DATA] if start % _DATA else b""
                tail = old[last - 1][stop % _DATA :] if stop % _DATA else b""
                self._words[first * _WORD : last * _WORD] = _encoded(b"".join((head, new, tail)))
        self._report(corrected, lost)

    def scrub(self) -> int:
        """Correct every word that can be.

        Returns:
            The number of words corrected.

        Raises:
            CorruptState: Some word is lost. The others have been corrected.
        """
        self._size.scrub()
        corrected, lost = 0, list[int]()
        for first in range(0, len(self._words) // _WORD, _CHUNK):
            with self._lock.held:
                _, count, missing = self._checked(first, first + _CHUNK)
            corrected, lost = corrected + count, lost + missing
        self._report(corrected, lost)
        return corrected

    def __len__(self) -> int:
        return self._size.get()

    def __bytes__(self) -> bytes:
        return self.read()

    def __iter__(self) -> Iterator[int]:
        return iter(self.read())

    def __repr__(self) -> str:
        return f"<EccBuffer of {len(self)} bytes>"

    def __copy__(self) -> EccBuffer:
        return EccBuffer(self.read(), name=self._reporter.name)

    @overload
    def __getitem__(self, place: SupportsIndex) -> int: ...
    @overload
    def __getitem__(self, place: slice) -> bytes: ...
    def __getitem__(self, place: SupportsIndex | slice) -> int | bytes:
        data = self.read(*self._place(place))
        return data if isinstance(place, slice) else data[0]

    def __setitem__(self, place: SupportsIndex | slice, value: Any) -> None:
        offset, size = self._place(place)
        data = _bytes_of(value) if isinstance(place, slice) else bytes([value])
        if len(data) != size:
            raise ValueError(f"an EccBuffer keeps its length: {len(data)} bytes do not fit {size}")
        self.write(offset, data)

    def _place(self, place: SupportsIndex | slice) -> tuple[int, int]:
        if not isinstance(place, slice):
            index = operator.index(place)
            return index + len(self) if index < 0 else index, 1
        start, stop, step = place.indices(len(self))
        if step != 1:
            raise ValueError("a slice of an EccBuffer takes no step; use bytes(buffer)[::step]")
        return start, max(stop - start, 0)

    def _span(self, offset: int, size: int | None) -> tuple[int, int]:
        start, length = operator.index(offset), len(self)
        stop = length if size is None else start + operator.index(size)
        if not 0 <= start <= stop <= length:
            raise IndexError(f"bytes {start} to {stop} lie outside an EccBuffer of {length}")
        return start, stop

    def _checked(self, first: int, last: int) -> tuple[bytearray, int, list[int]]:
        span = slice(first * _WORD, last * _WORD)
        words = self._words[span]
        corrected, lost = _correct(words)
        if corrected:
            self._words[span] = words
        return words, corrected, [first + word for word in lost]

    def _decoded(self, first: int, last: int) -> tuple[bytearray, int, list[int]]:
        words, corrected, lost = self._checked(first, last)
        del words[_DATA::_WORD]
        return words, corrected, lost

    def _report(self, corrected: int, lost: list[int]) -> None:
        if corrected:
            self._reporter.emit("repaired", words=corrected)
        if lost:
            self._reporter.emit("gave_up", words=len(lost))
            offsets = tuple(word * _DATA for word in lost)
            raise CorruptState(
                f"{len(lost)} of its 8-byte words, the first at offset {offsets[0]}, took more "
                "than one flip. Write each whole word at .offsets afresh, and scrub more often.",
                guard=self._reporter.name,
                offsets=offsets,
            )


def _bytes_of(data: Any) -> bytes:
    try:
        view = memoryview(data)
    except (TypeError, ValueError):
        view = None
    if view is None or view.format == "O":
        raise TypeError(
            "an EccBuffer stores bytes, or the memory of an array; "
            f"encode this {type(data).__name__} first"
        )
    return view.tobytes()

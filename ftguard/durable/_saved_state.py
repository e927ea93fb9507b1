"""A loop's state as a record, and back, with no second copy of what is large in it.

The value is `(state, unmoved places)`. A small one is the record's payload. A large one is the
record's buffers: each array in turn, and last the pickle. The payload is then a `Contents`, which
says which of the live arrays each buffer can be read into.
"""

from __future__ import annotations

import ctypes
import random
import tempfile
import weakref
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pickle import PickleBuffer
from typing import Any, NamedTuple

from ftguard._core import codec
from ftguard._core.names import main_name
from ftguard._core.objects import adapter_of
from ftguard._core.objects.basic import RandomGenerator
from ftguard.durable import _in_place
from ftguard.durable._arguments import is_larger
from ftguard.durable._in_place import Anchors, Step, Unmoved
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._rows import Record
from ftguard.errors import StoreError

LARGE = 16 * 2**20
_WORTH_FREEING = 2**20
_PIECE = 4 * 2**20

Path = tuple[Step, ...]


class Contents(NamedTuple):
    codec: str
    header: bytes  # how the pickle begins
    definitions: list[Any]  # loading these shows that they exist, before the state is touched
    places: Unmoved
    homes: list[Path | None]  # for each buffer, the array whose memory it was


def record_of(
    address: tuple[str, str, int], detail: str, state: object, anchors: Anchors
) -> Record:
    """A large record refers to the state's own memory: write or detach it before that changes."""
    try:
        with _in_place.saving(state, anchors) as (_, places):
            encoded = codec.encode_in_pieces((state, places), LARGE)
    except codec.Unencodable as error:
        raise StoreError(str(error).replace("this tuple", "this state", 1)) from error
    if not encoded.buffers and encoded.size < LARGE:
        return Record(*address, encoded.codec, main_name(), detail, b"".join(encoded.pieces))
    paths = {_extent(memory): path for path, memory in _memories(state, places)}
    homes = [paths.pop(_extent(buffer), None) for buffer in encoded.buffers]
    header = bytes(encoded.pieces[0][:8])
    contents = Contents(encoded.codec, header, encoded.definitions, places, homes)
    buffers = [[buffer] for buffer in encoded.buffers] + [encoded.pieces]
    return Record.of(*address, contents, detail)._replace(buffers=buffers)


def detached(record: Record) -> Record:
    """The same record in a temporary file, to be written while other tasks change the state."""
    if not record.buffers:
        return record
    try:
        spool = _Spool()
        return record._replace(buffers=[spool.add(pieces) for pieces in record.buffers])
    except OSError as error:
        raise StoreError(
            f"a large checkpoint cannot be held in a temporary file: {error}"
        ) from error


class _Spool:
    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile(prefix="ftguard-")  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def add(self, pieces: Iterable[Any]) -> Iterator[bytes]:
        start = self._file.tell()
        self._file.writelines(pieces)
        self._file.flush()
        return self._read(start, self._file.tell())

    def _read(self, start: int, end: int) -> Iterator[bytes]:
        for place in range(start, end, _PIECE):
            self._file.seek(place)
            yield self._file.read(min(_PIECE, end - place))


def load(store: Store, record: Record, live: object, anchors: Anchors) -> tuple[Any, Unmoved]:
    """The saved state and its places, for `refill`, which must follow: `live` may be half
    overwritten. The anchors of what the saved state replaces are dropped."""
    contents = record.value()
    if not isinstance(contents, Contents):
        return contents  # type: ignore[no-any-return]
    try:
        if contents.codec == "dill":
            codec.check_header(contents.header)
        _free_replaced(live, contents.places, anchors)
        memories = dict(_memories(live, contents.places))
        buffers = [
            _filled(memories.get(home) if home is not None else None, store, record, index)
            for index, home in enumerate(contents.homes)
        ]
        file = codec.reader(store._chunks(record, len(buffers)))
        return codec.decode_file(contents.codec, file, record.script, buffers)  # type: ignore[no-any-return]
    except codec.Undecodable as error:
        raise StoreError(
            f"a checkpoint is intact but cannot be loaded, and is left as it is: {error}",
            position=record.seq,
        ) from error


def _filled(memory: memoryview | None, store: Store, record: Record, index: int) -> memoryview:
    size, place = record.buffer_sizes[index], 0
    if memory is None or len(memory) != size:
        memory = memoryview(bytearray(size))
    for chunk in store._chunks(record, index):
        memory[place : place + len(chunk)] = chunk
        place += len(chunk)
    return memory


def _in_their_places(obj: Any, places: Unmoved, path: Path = ()) -> Iterator[tuple[Path, Any]]:
    yield path, obj
    held = _in_place.children(obj) if places else {}
    for step, inside in places.items():
        if step in held:
            yield from _in_their_places(held[step], inside, (*path, step))


def _memories(state: object, places: Unmoved) -> Iterator[tuple[Path, memoryview]]:
    """The memory of each array and tensor that is restored in place."""
    for path, obj in _in_their_places(state, places):
        adapter = adapter_of(obj)
        # A frame's memory may be shared with other frames, which must not change.
        if adapter.whole or getattr(type(obj), "nbytes", None) is None:
            continue
        with suppress(Exception):  # a sparse tensor has no `nbytes`
            if obj.nbytes >= codec.SMALLEST_BUFFER and adapter.can_refill(obj):
                found = [item.raw() for item in adapter.read(obj) if type(item) is PickleBuffer]
                if len(found) == 1 and not found[0].readonly:
                    yield path, found[0]


def _extent(memory: memoryview) -> tuple[int, int] | None:
    if memory.readonly:
        return None
    return ctypes.addressof(ctypes.c_char.from_buffer(memory)), len(memory)


def _free_replaced(obj: Any, places: Unmoved, anchors: Anchors) -> None:
    """Let go of the large values that the checkpoint is about to replace."""
    adapter = adapter_of(obj)
    kind: Any = type(obj)
    if adapter.whole:
        adapter.release(obj)
    saves_all = kind.__getstate__ is object.__getstate__ and kind.__reduce__ is object.__reduce__
    for step, child in _in_place.children(obj, atoms=True).items():
        if step in places:
            _free_replaced(child, places[step], anchors.get(step, (None, {}))[1])
        elif is_larger(child, _WORTH_FREEING):
            if kind in (dict, list):
                obj[step[1]] = None
            elif saves_all and adapter.only_dict:
                vars(obj)[step[1]] = None
            else:
                continue
            anchors.pop(step, None)


@contextmanager
def generators_kept(state: object, anchors: Anchors) -> Iterator[None]:
    """Leave the state's random generators as they were before the block."""
    found = _in_their_places(state, _in_place.unmoved(state, anchors))
    kept = [
        (obj, adapter_of(obj).read(obj))
        for _, obj in found
        if isinstance(obj, random.Random) or isinstance(adapter_of(obj), RandomGenerator)
    ]
    yield
    for obj, items in kept:
        adapter_of(obj).write(obj, items)

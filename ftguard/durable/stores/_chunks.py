"""Values that are too big for a row: cutting them into chunks, and the list of those chunks.

The chunks are stored first. They come to count when their record is committed, whose checksum
and signature cover the manifest, and through it the SHA-256 of each chunk.
"""

from __future__ import annotations

import json
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from hashlib import sha256
from typing import NamedTuple

CHUNK_BYTES = 4 * 1024 * 1024
ID_LENGTH = 32

Piece = bytes | bytearray | memoryview


class Chunk(NamedTuple):
    number: int
    offset: int
    size: int
    digest: str


@dataclass
class Manifest:
    """Stored as its id, and then JSON. With `has_payload`, the last buffer is the payload."""

    has_payload: bool
    id: str = field(default_factory=lambda: os.urandom(ID_LENGTH // 2).hex())
    buffers: list[list[Chunk]] = field(default_factory=list)

    @classmethod
    def parse(cls, text: str) -> Manifest:
        has_payload, listed = json.loads(text[ID_LENGTH:])
        buffers = [[Chunk(*chunk) for chunk in chunks] for chunks in listed]
        return cls(has_payload, text[:ID_LENGTH], buffers)

    def __str__(self) -> str:
        return self.id + json.dumps([self.has_payload, self.buffers], separators=(",", ":"))

    @property
    def chunks(self) -> list[Chunk]:
        return [chunk for chunks in self.buffers for chunk in chunks]

    def cut(self, buffers: Iterable[Iterable[Piece]]) -> Iterator[bytes]:
        """The chunks of `buffers`, each of which is added to this manifest."""
        number = offset = 0
        for pieces in buffers:
            self.buffers.append([])
            for data in _even_chunks(pieces):
                self.buffers[-1].append(Chunk(number, offset, len(data), digest_of(data)))
                number += 1
                offset += len(data)
                yield data


def digest_of(data: bytes) -> str:
    return sha256(data).hexdigest()


def _even_chunks(pieces: Iterable[Piece]) -> Iterator[bytes]:
    """Copies, so that what is written is what was hashed even if another thread changes it."""
    parts: list[bytes] = []
    room = CHUNK_BYTES
    for piece in pieces:
        view = memoryview(piece)
        rest = view.cast("B") if view.nbytes else memoryview(b"")
        while rest:
            parts.append(bytes(rest[:room]))
            rest = rest[room:]
            room -= len(parts[-1])
            if not room:
                yield b"".join(parts)
                parts, room = [], CHUNK_BYTES
    if parts:
        yield b"".join(parts)

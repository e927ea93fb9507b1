"""The two kinds of row in a store, and the checksums and signatures that seal them."""

from __future__ import annotations

import hmac
import json
import os
from collections.abc import Iterable, Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Any, NamedTuple

from ftguard._core import clock, codec, keys
from ftguard.durable.stores._chunks import Manifest, Piece
from ftguard.errors import StoreError

RUNNING, STOPPED, DONE, IN_DOUBT = "running", "stopped", "done", "in doubt"
LOG, SNAPSHOT = "log", "snapshot"  # the parts of a journal
NO_LOCK = "0"  # in an owner's token: it is known to be dead


class Damaged(StoreError):
    """A row does not match its checksum."""


class Entry(NamedTuple):
    """One job, key or journal: who owns it and how far it got. Its data is in `Record`s."""

    id: str
    kind: str
    name: str
    label: str  # the key, for people
    status: str = STOPPED
    owner: str = ""
    detail: str = "{}"
    updated: float = 0.0
    expires: float | None = None
    checksum: str = ""

    @classmethod
    def new(cls, kind: str, name: str, key_digest: str, label: str = "") -> Entry:
        return cls(keys.digest((kind, name, key_digest))[:32], kind, name, label)

    def changed(self, **changes: Any) -> Entry:
        return self._replace(updated=float(clock.wall()), **changes)._sealed()

    def disowned(self) -> Entry:
        """With a running owner marked as dead. Damage is kept as it is."""
        if self.status != RUNNING or not self.intact:
            return self
        return self._replace(owner=f"{NO_LOCK}:{self.owner.partition(':')[2]}")._sealed()

    def _sealed(self) -> Entry:
        return Entry(*self[:-1], self._checksum())

    def _checksum(self) -> str:
        return sha256(b"%a" % (self[:-1],)).hexdigest()

    @property
    def intact(self) -> bool:
        return self.checksum == self._checksum()

    @property
    def expired(self) -> bool:
        return self.status == DONE and self.expires is not None and self.expires <= clock.wall()

    @property
    def facts(self) -> dict[str, Any]:
        return dict(json.loads(self.detail))

    @property
    def short_id(self) -> str:
        return self.id[:12]


class Record(NamedTuple):
    """One saved value: a checkpoint, a result, a journal's transaction or its snapshot."""

    entry: str
    part: str
    seq: int
    codec: str
    script: str  # what `__main__` meant to the writer
    detail: str
    payload: bytes
    checksum: str = ""
    signature: str = ""
    manifest: str = ""  # lists its chunks, if it has any
    buffers: Sequence[Iterable[Piece]] = ()  # to be written with it; each is iterated once

    @classmethod
    def of(cls, entry: str, part: str, seq: int, value: object, detail: str = "{}") -> Record:
        try:
            codec_name, payload = codec.encode(value)
        except codec.Unencodable as error:
            raise StoreError(str(error)) from error
        return cls(entry, part, seq, codec_name, keys.main_name(), detail, payload)

    def sealed(self) -> tuple[Any, ...]:
        """The row to write."""
        checksum = self._checksum()
        return (*self[:7], checksum, signature_of(checksum), self.manifest)

    def _checksum(self) -> str:
        header = (*self[:6], self.manifest) if self.manifest else self[:6]
        digest = sha256(b"%a" % (header,))
        digest.update(self.payload if isinstance(self.payload, bytes) else b"")
        return digest.hexdigest()

    @property
    def facts(self) -> dict[str, Any]:
        return dict(json.loads(self.detail))

    @property
    def chunked(self) -> Manifest:
        return _parse_manifest(self.manifest) if self.manifest else Manifest(False, "")

    @property
    def buffer_sizes(self) -> list[int]:
        """Of the buffers that a stored record was written with."""
        manifest = self.chunked
        sizes = [sum(chunk.size for chunk in chunks) for chunks in manifest.buffers]
        return sizes[:-1] if manifest.has_payload else sizes

    def damaged(self, how: str) -> Damaged:
        return Damaged(
            f"{self._title} is damaged: {how}; `ftguard store verify` lists all damage",
            position=self.seq,
        )

    def undamaged(self) -> Record:
        """This row, if it is as its writer left it."""
        if self.checksum != self._checksum():
            raise self.damaged("it does not match its checksum")
        return self

    def verified(self) -> Record:
        """This row, if it is as its writer left it and that writer is trusted."""
        secret = _secret()
        self.undamaged()
        if not secret:
            problem = self.signature and "is signed; set FTGUARD_SECRET to its writer's secret"
        elif not self.signature:
            problem = (
                "is not signed, and FTGUARD_SECRET is set; "
                "`ftguard store sign` signs a store that you trust"
            )
        elif hmac.compare_digest(ascii(self.signature), ascii(_sign(secret, self.checksum))):
            problem = ""
        else:
            problem = "was signed with another FTGUARD_SECRET, or has been tampered with"
        if problem:
            raise StoreError(f"{self._title} {problem}", position=self.seq)
        return self

    def value(self) -> Any:
        """A new copy of the value. Call `verified` first on what came from a store."""
        try:
            return codec.decode(self.codec, self.payload, self.script)
        except MemoryError:
            raise
        except Exception as error:
            raise StoreError(
                f"{self._title} is intact but cannot be loaded, and is left as it is: {error}",
                position=self.seq,
            ) from error

    @property
    def _title(self) -> str:
        return f"record {self.part!r} {self.seq} of entry {str(self.entry)[:12]}"


ENTRY_COLUMNS = ", ".join(Entry._fields)
RECORD_COLUMNS = ", ".join(Record._fields[:-1])

_parse_manifest = lru_cache(maxsize=2)(Manifest.parse)  # it is asked for once for each buffer


def signature_of(checksum: str) -> str:
    """Empty if there is no secret."""
    return _sign(secret, checksum) if (secret := _secret()) else ""


def _secret() -> str:
    return os.environ.get("FTGUARD_SECRET", "")


def _sign(secret: str, checksum: str) -> str:
    return hmac.digest(os.fsencode(secret), checksum.encode(), "sha256").hex()

"""`Store`: every statement that reads or writes entries, records and chunks."""

from __future__ import annotations

import io
import os
import shlex
from abc import abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext, suppress
from typing import ClassVar, Self

from ftguard._core import clock
from ftguard.durable.stores._chunks import ID_LENGTH, Chunk, Manifest, digest_of
from ftguard.durable.stores._database import Database
from ftguard.durable.stores._rows import (
    ENTRY_COLUMNS,
    LOG,
    RECORD_COLUMNS,
    SNAPSHOT,
    Damaged,
    Entry,
    Record,
)
from ftguard.durable.stores._waiting import Unavailable
from ftguard.errors import StoreError

Address = tuple[str, int]  # a record's part and seq

LARGEST_ROW = 64 * 1024 * 1024  # a larger payload is kept in chunks

_HAS_RECORDS = "EXISTS (SELECT 1 FROM ftguard_records WHERE entry = ?)"
_GET_ENTRY = f"SELECT {ENTRY_COLUMNS} FROM ftguard_entries WHERE id = ?"
_ADD_ENTRY = (
    f"INSERT INTO ftguard_entries ({ENTRY_COLUMNS}) SELECT ?,?,?,?,?,?,?,?,?,? "
    f"WHERE NOT {_HAS_RECORDS} ON CONFLICT DO NOTHING"
)
# Setting the id too would make SQLite write its index.
_SET_ENTRY = (
    f"UPDATE ftguard_entries SET ({', '.join(Entry._fields[1:])}) = (?,?,?,?,?,?,?,?,?) "
    "WHERE id = ? AND "
)
_SET_OWN_ENTRY = _SET_ENTRY + "owner = ?"
_OWNED = "EXISTS (SELECT 1 FROM ftguard_entries WHERE id = ? AND owner = ?)"
_HAS_POSITION = (
    "EXISTS (SELECT 1 FROM ftguard_records WHERE entry = id AND part = '{}' AND seq = ?)"
)
_REACHES = f"({_HAS_POSITION.format(LOG)} OR {_HAS_POSITION.format(SNAPSHOT)})"
_INSERT_RECORD = f"INSERT INTO ftguard_records ({RECORD_COLUMNS})"
_OR_REPLACE = "ON CONFLICT (entry, part, seq) DO UPDATE SET " + ", ".join(
    f"{column} = excluded.{column}" for column in RECORD_COLUMNS.split(", ")[3:]
)
_PUT_RECORD = f"{_INSERT_RECORD} VALUES (?,?,?,?,?,?,?,?,?,?) {_OR_REPLACE}"
# The id of a journal that may be appended to, given its id, its owner and twice its position.
APPENDABLE = f"SELECT id FROM ftguard_entries WHERE id = ? AND owner = ? AND {_REACHES}"
_DROP_RECORDS = "DELETE FROM ftguard_records WHERE entry = ? AND part = ? AND seq BETWEEN ? AND ?"
_PUT_CHUNK = f"INSERT INTO ftguard_chunks SELECT ?,?,?,?,? WHERE {_OWNED} ON CONFLICT DO NOTHING"
# Chunks that no record lists, and whose writer is the caller or has lost the entry.
_UNUSED_CHUNKS = f"""SELECT id FROM ftguard_chunks AS chunk WHERE number <= 0
    AND (owner = ? OR NOT EXISTS (
        SELECT 1 FROM ftguard_entries WHERE id = chunk.entry AND owner = chunk.owner))
    AND NOT EXISTS (SELECT 1 FROM ftguard_records
        WHERE entry = chunk.entry AND substr(manifest, 1, {ID_LENGTH}) = chunk.id)"""
_PAGE_ROWS = 256


class Store(Database):
    """A place for checkpoints, results and journals; the base of the three kinds of store.

    It connects on first use, and may be shared by threads and guards, and used on both sides of
    a `fork`. A `with` block closes it.
    """

    _APPEND: ClassVar[str] = (
        f"{_INSERT_RECORD} SELECT id, ?,?,?,?,?,?,?,?,? FROM ({APPENDABLE} FOR UPDATE) AS journal "
        + _OR_REPLACE
    )
    _grace = 0.0  # how long an owner may be out of touch before it counts as dead

    def close(self) -> None:
        """Close the connection. Using the store again opens a new one."""
        with self._mutex:
            self._disconnect()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._location}>"

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def _command(self, action: str, entry: Entry) -> str:
        return f"`ftguard store {action} {entry.short_id} --store {shlex.quote(self._location)}`"

    # What each kind of store supplies.

    def _lock_number(self) -> int:
        """The lock for a new claim."""
        return int.from_bytes(os.urandom(8)) >> 2

    @abstractmethod
    def _hold(self, number: int, owner: str) -> None:
        """Take a lock that other processes can see, and that ends with this process."""

    @abstractmethod
    def _let_go(self, number: int, owner: str, still_named_in: str | None) -> None:
        """Undo `_hold`; the entry with the given id may still show the owner as running.

        This never fails or waits, as the garbage collector may call it.
        """

    @abstractmethod
    def _is_held(self, number: int) -> bool: ...

    def _reader(self) -> AbstractContextManager[Store]:
        """This store, opened so that nothing is created, migrated or written."""
        return nullcontext(self)

    def _structural_damage(self) -> list[str]:
        return []

    def _shrink(self) -> None:
        """Give the space of deleted rows back to the system."""

    # Entries.

    @property
    def _has_old_keys(self) -> bool:
        """Whether some entries may have been written in format 1, with its encoding of keys."""
        self._read(lambda: None)
        return self._format == 1 or bool(
            self._query("SELECT 1 FROM ftguard_format WHERE oldest = 1")
        )

    def _entry(self, entry_id: str) -> Entry | None:
        rows = self._query(_GET_ENTRY, entry_id)
        if not rows:
            return None
        if not (entry := Entry(*rows[0])).intact:
            raise Damaged(
                f"entry {entry_id[:12]} in {self._location} is damaged: it does not match its "
                "checksum; restore a backup, or give it up with `ftguard store purge`. "
                "A journal's state can first be read with replay()"
            )
        return entry

    def _entries(self, prefix: str = "") -> list[Entry]:
        """Every entry whose id starts with `prefix`, damaged or not."""
        sql = (
            f"SELECT {ENTRY_COLUMNS} FROM ftguard_entries WHERE substr(id, 1, ?) = ? "
            "ORDER BY updated"
        )
        return [Entry(*row) for row in self._query(sql, len(prefix), prefix)]

    def _expired(self, limit: int) -> list[Entry]:
        sql = f"SELECT {ENTRY_COLUMNS} FROM ftguard_entries WHERE expires <= ? LIMIT ?"
        entries = [Entry(*row) for row in self._query(sql, clock.wall(), limit)]
        return [entry for entry in entries if entry.intact and entry.expired]

    def _swap(self, old: Entry | None, new: Entry) -> bool:
        """Put `new` in the place of `old`, unless someone has changed the entry since."""
        if old is not None:
            return self._run(lambda: self._replace_entry(old, new))
        if self._change(_ADD_ENTRY, (*new, new.id)):
            return True
        present = f"SELECT (SELECT checksum FROM ftguard_entries WHERE id = ?), {_HAS_RECORDS}"
        ((checksum, has_records),) = self._query(present, new.id, new.id)
        if checksum is None and has_records:
            raise Damaged(
                f"entry {new.short_id} in {self._location} is damaged: it is gone, but its "
                "records are there; `ftguard store verify` lists all damage"
            )
        return bool(checksum == new.checksum)  # ours, from before a lost connection

    def _replace_entry(self, old: Entry, new: Entry) -> bool:
        values = (*new[1:], new.id, old.checksum, new.checksum)
        return bool(self._execute(_SET_ENTRY + "checksum IN (?,?)", values).rowcount)

    def _disown(self, entry_id: str, owner: str) -> None:
        """Within a turn: show that `owner` is dead, though its lock may be held for others."""
        for entry in map(Entry._make, self._execute(_GET_ENTRY, (entry_id,)).fetchall()):
            if entry.owner == owner and (disowned := entry.disowned()) is not entry:
                self._replace_entry(entry, disowned)

    def _remove(self, entries: Sequence[Entry]) -> int:
        """Delete those that nobody has changed since, with their records, and count them."""
        sql = "DELETE FROM ftguard_entries WHERE id = ? AND checksum = ?"

        def remove(entry: Entry) -> bool:
            if found := bool(self._execute(sql, (entry.id, entry.checksum)).rowcount):
                self._execute("DELETE FROM ftguard_records WHERE entry = ?", (entry.id,))
            return found

        removed = self._transact(lambda: sum(map(remove, entries))) if entries else 0
        if removed:
            self._free_space()
        return removed

    def _free_space(self) -> None:
        with suppress(StoreError):  # the deletion is committed, and the next one tries again
            self._sweep_chunks()
            self._shrink()

    # Records. Each write is fenced: it happens only if `entry.owner` still owns the entry.

    def _append(self, entry: Entry, record: Record) -> bool:
        """Add to a journal's log, unless the store has lost what comes just before."""
        if _needs_chunks(record):
            return self._write(entry, [record], (), record.seq - 1)
        before = record.seq - 1
        fences = entry.id, entry.owner, before, before
        return self._change(self._APPEND, (*record.sealed()[1:], *fences))

    def _write(
        self,
        entry: Entry,
        put: Sequence[Record] = (),
        drop: Sequence[tuple[str, int, int]] = (),
        reaches: int | None = None,
    ) -> bool:
        """In one commit: set the entry, delete each (part, first seq, last seq), add records.

        A journal's write is refused unless the stored journal `reaches` that position.
        """
        staged: dict[str, int] = {}
        sealed = [self._stage(entry, record, staged).sealed() for record in put]
        set_entry, values = _SET_OWN_ENTRY, [*entry[1:], entry.id, entry.owner]
        if reaches is not None:
            set_entry += f" AND {_REACHES}"
            values += reaches, reaches

        def work() -> bool:
            if not self._execute(set_entry, values).rowcount:
                return False
            for value_id, rows in staged.items():
                self._require_chunks(value_id, rows)
            for span in drop:
                self._execute(_DROP_RECORDS, (entry.id, *span))
            for row in sealed:
                self._execute(_PUT_RECORD, row)
            return True

        written = self._transact(work)
        if staged or drop:
            with suppress(StoreError):
                self._sweep_chunks(entry.owner)
        return written

    def _select_records(self, condition: str, *values: object) -> list[Record]:
        """Unverified, and without what is in chunks."""

        def work() -> list[Record]:
            columns = RECORD_COLUMNS.replace("manifest", self._manifest_column)
            sql = f"SELECT {columns} FROM ftguard_records WHERE {condition}"
            return [Record(*row) for row in self._execute(sql, values).fetchall()]

        return self._read(work)

    @property
    def _manifest_column(self) -> str:
        """Known once the store has connected."""
        return "''" if self._format == 1 else "manifest"

    def _record(self, entry_id: str, part: str, seq: int) -> Record:
        """A record that must be there, verified. Its buffers are read with `_chunks`."""
        for record in self._select_records(
            "entry = ? AND part = ? AND seq = ?", entry_id, part, seq
        ):
            return self._with_payload(record.verified())
        raise missing(entry_id, part, seq)

    def _records(self, entry_id: str, part: str, after: int) -> Iterator[Record]:
        """A part's records in order, unverified, read a page at a time."""
        condition = f"entry = ? AND part = ? AND seq > ? ORDER BY seq LIMIT {_PAGE_ROWS}"
        while page := self._select_records(condition, entry_id, part, after):
            yield from page
            after = page[-1].seq

    def _addresses(self, entry_id: str, part: str | None = None) -> list[Address]:
        sql = "SELECT part, seq FROM ftguard_records WHERE entry = ? {}ORDER BY part, seq"
        if part is None:
            return self._query(sql.format(""), entry_id)
        return self._query(sql.format("AND part = ? "), entry_id, part)

    # Chunks.

    def _stage(self, entry: Entry, record: Record, staged: dict[str, int]) -> Record:
        """Store a big record's chunks, note their rows in `staged`, and give it a manifest."""
        if not _needs_chunks(record):
            return record
        manifest, buffers = Manifest(len(record.payload) > LARGEST_ROW), list(record.buffers)
        if manifest.has_payload:
            buffers.append([record.payload])
            record = record._replace(payload=b"")
        try:
            staged[manifest.id] = self._put_chunks(entry, manifest.id, manifest.cut(buffers))
        except Exception as error:
            if not isinstance(error, Unavailable):
                with suppress(StoreError):  # the disk may be full of them
                    self._sweep_chunks(entry.owner)
            raise
        return record._replace(manifest=str(manifest))

    def _put_chunks(self, entry: Entry, value_id: str, chunks: Iterable[bytes]) -> int:
        """Store them for good, and say how many rows that took."""
        rows = 0
        for data in chunks:
            self._put_chunk(entry, value_id, rows, data)
            rows += 1
        return rows

    def _put_chunk(self, entry: Entry, value_id: str, number: int, data: bytes) -> None:
        fence = entry.id, entry.owner
        self._change(_PUT_CHUNK, (value_id, number, *fence, data, *fence))

    def _require_chunks(self, value_id: str, rows: int) -> None:
        sql = "SELECT count(*) FROM ftguard_chunks WHERE id = ?"
        if self._execute(sql, (value_id,)).fetchall()[0][0] != rows:
            raise self._error("lost part of a value while it was being saved, as in a failover")

    def _get_chunk(self, value_id: str, chunk: Chunk) -> bytes:
        """Unverified, and empty if it is missing."""
        sql = "SELECT data FROM ftguard_chunks WHERE id = ? AND number = ?"
        rows = self._query(sql, value_id, chunk.number)
        return rows[0][0] if rows and isinstance(rows[0][0], bytes) else b""

    def _chunks(self, record: Record, index: int) -> Iterator[bytes]:
        """One buffer of a verified record. Each chunk is checked before it is given."""
        manifest = record.chunked
        for chunk in manifest.buffers[index]:
            data = self._get_chunk(manifest.id, chunk)
            if digest_of(data) != chunk.digest:
                problem = "does not match its checksum" if data else "is missing"
                raise record.damaged(f"chunk {chunk.number} of {manifest.id} {problem}")
            yield data

    def _check_buffers(self, record: Record) -> None:
        """Raise `Damaged` unless all that a verified record keeps in chunks can be read."""
        for index in range(len(record.chunked.buffers)):
            for _ in self._chunks(record, index):
                pass

    def _with_payload(self, record: Record) -> Record:
        if not record.manifest or not record.chunked.has_payload:
            return record
        payload = io.BytesIO()
        payload.writelines(self._chunks(record, -1))
        return record._replace(payload=payload.getvalue())

    def _sweep_chunks(self, idle_owner: str | None = None) -> None:
        """Delete the chunks of dropped records, and of writes that were cut short."""
        for (value_id,) in self._query(_UNUSED_CHUNKS, idle_owner):
            self._delete_chunks(value_id)

    def _delete_chunks(self, value_id: str) -> None:
        self._change("DELETE FROM ftguard_chunks WHERE id = ?", (value_id,))


def _needs_chunks(record: Record) -> bool:
    return bool(record.buffers) or len(record.payload) > LARGEST_ROW


def missing(entry_id: str, part: str, seq: int) -> Damaged:
    return Damaged(
        f"record {part!r} {seq} of entry {entry_id[:12]} is missing, so the store is damaged; "
        "`ftguard store verify` lists all damage",
        position=seq,
    )

"""Copying one moment of any store into a file, and such a file into any store.

A backup is a SQLite store in a single file. Rows are copied as they are, with their checksums and
signatures, and none is unpickled.
"""

from __future__ import annotations

import os
import sqlite3
import tempfile
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, suppress
from typing import Any

from ftguard.durable import _inspection
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._open import existing_store
from ftguard.durable.stores._rows import ENTRY_COLUMNS, RECORD_COLUMNS, Record
from ftguard.durable.stores._schema import migration
from ftguard.durable.stores._sqlite import SQLiteStore, Unreadable, sync_file, sync_folder
from ftguard.errors import StoreError

_BATCH_ROWS = 90  # older SQLites take 999 values in a statement
_BATCH_BYTES = 1024 * 1024
_BACKUP_ID = int.from_bytes(b"ftgb")  # SQLite's application_id

_Execute = Callable[[str, Sequence[object]], object]


def backup(store: Store, file: str) -> list[str]:
    """Write the file whole or not at all, and give the damage that was copied into it."""
    path = _file_store(file)._location
    _refuse_to_overwrite(path)
    with store._reader() as source, source._snapshot():
        folder, name = os.path.split(path)
        os.makedirs(folder, 0o700, exist_ok=True)
        descriptor, partial = tempfile.mkstemp(".partial", f"{name}.", folder)
        try:
            _write(source, partial)
            sync_file(descriptor)
        except BaseException:
            os.close(descriptor)
            os.unlink(partial)
            raise
        os.close(descriptor)
    try:
        damage = _damage_in(SQLiteStore(partial))
        if damage and os.path.exists(path):
            raise StoreError(
                f"the store is damaged ({damage[0]}), so the earlier backup {path} is kept; "
                "give another name to copy the store as it is"
            )
        os.replace(partial, path)
    except BaseException:
        with suppress(FileNotFoundError):
            os.unlink(partial)
        raise
    sync_folder(folder)
    return damage


def _file_store(file: str) -> SQLiteStore:
    store = existing_store(file)
    if not isinstance(store, SQLiteStore):
        raise ValueError("a backup is a file; name the PostgreSQL store with --store")
    return store


def _refuse_to_overwrite(path: str) -> None:
    if not os.path.exists(path) or (os.path.isfile(path) and not os.path.getsize(path)):
        return
    with suppress(StoreError), SQLiteStore(path)._reader() as earlier:
        is_backup = earlier._query("PRAGMA application_id") == [(_BACKUP_ID,)]
        if is_backup and not earlier._connection.uses_log():  # else programs have written to it
            return
    raise ValueError(f"{path} exists and is not a backup, so it is left as it is")


def _write(source: Store, path: str) -> None:
    try:
        with closing(sqlite3.connect(path, isolation_level=None)) as copy:
            copy.execute("PRAGMA auto_vacuum = INCREMENTAL")
            copy.execute("PRAGMA journal_mode = OFF")  # it gets its name only once it is whole
            copy.execute("PRAGMA synchronous = OFF")
            copy.execute(f"PRAGMA application_id = {_BACKUP_ID}")
            copy.execute("BEGIN")
            for statement in migration(0, "BLOB"):
                copy.execute(statement)
            _copy_rows(source, copy.execute)
            copy.execute("COMMIT")
    except sqlite3.Error as error:
        raise StoreError(f"the backup cannot be written: {error}") from error


def _damage_in(store: Store) -> list[str]:
    with store._reader() as reader:
        return list(_inspection.problems(reader, signatures=False))


def restore(store: Store, file: str, *, force: bool) -> str | None:
    """Make `store` a copy of the file, in one commit.

    If a SQLite store is too damaged for that, `force` moves it aside, and this says where to.
    """
    original = _file_store(file)
    if original._location == store._location:
        raise ValueError("the backup is the store itself; name the store to fill with --store")
    with original._reader() as source, source._snapshot():
        damage = next(_inspection.problems(source, signatures=False), None)
        if damage and not force:
            raise StoreError(
                f"the backup is damaged ({damage}); --force restores it with its damage"
            )
        store._may_create = True
        moved_to = _move_aside_if_unreadable(store) if force else None
        store._transact(lambda: _replace_rows(store, source, force))
    store._free_space()
    return moved_to


def _move_aside_if_unreadable(store: Store) -> str | None:
    with suppress(Unreadable):
        if not store._structural_damage():
            return None
    store.close()
    aside = f"{store._location}.damaged-{time.time_ns()}"
    for suffix in ("-wal", "-shm", ""):
        with suppress(FileNotFoundError):
            os.rename(store._location + suffix, aside + suffix)
    return aside


def _replace_rows(store: Store, source: Store, force: bool) -> None:
    def execute(sql: str, values: Sequence[object] = ()) -> Any:
        store._renew_patience()
        return store._execute(sql, values)

    store._lock_tables()
    in_use = "SELECT 1 FROM ftguard_entries UNION ALL SELECT 1 FROM ftguard_records LIMIT 1"
    if not force and execute(in_use).fetchall():
        raise ValueError(
            f"the store at {store._location} is not empty, and what it has recorded since the "
            "backup would be lost, so finished keys could run again; --force replaces it"
        )
    execute("DELETE FROM ftguard_entries")
    execute("DELETE FROM ftguard_records")
    execute("DELETE FROM ftguard_chunks WHERE number >= 0")  # the others stand for files to sweep
    _copy_rows(source, execute)


def _copy_rows(source: Store, execute: _Execute) -> None:
    if source._has_old_keys:
        execute("UPDATE ftguard_format SET oldest = 1", ())
    # Whoever is at work in the source is not at work in the copy.
    entries = (entry.disowned() for entry in _inspection.entries_by_id(source))
    _insert(execute, f"ftguard_entries ({ENTRY_COLUMNS})", entries)

    def record_rows() -> Iterator[tuple[Any, ...]]:
        for record in _all_records(source):
            yield record[:-1]
            _insert(execute, "ftguard_chunks", _chunk_rows(source, record))

    _insert(execute, f"ftguard_records ({RECORD_COLUMNS})", record_rows())


def _all_records(store: Store) -> Iterator[Record]:
    """Read in runs whose payloads are small together."""
    order = "ORDER BY entry, part, seq"
    listing = (
        f"SELECT entry, part, seq, length(payload) FROM ftguard_records {{}} {order} LIMIT 500"
    )
    run_from = f"(entry, part, seq) >= (?, ?, ?) {order} LIMIT ?"
    page = store._query(listing.format(""))
    while page:
        for run in _batches(page, lambda row: row[3] or 0):
            yield from store._select_records(run_from, *run[0][:3], len(run))
        page = store._query(listing.format("WHERE (entry, part, seq) > (?, ?, ?)"), *page[-1][:3])


def _chunk_rows(store: Store, record: Record) -> Iterator[tuple[Any, ...]]:
    if not record.manifest:
        return
    try:
        manifest = record.undamaged().chunked
    except StoreError:
        return
    for chunk in manifest.chunks:
        yield manifest.id, chunk.number, record.entry, "", store._get_chunk(manifest.id, chunk)


def _insert(execute: _Execute, table: str, rows: Iterable[tuple[Any, ...]]) -> None:
    for batch in _batches(rows, lambda row: sum(len(v) for v in row if isinstance(v, bytes))):
        marks = ",".join([f"({','.join('?' * len(batch[0]))})"] * len(batch))
        execute(f"INSERT INTO {table} VALUES {marks}", [value for row in batch for value in row])


def _batches(rows: Iterable[Any], size_of: Callable[[Any], int]) -> Iterator[list[Any]]:
    batch, size = [], 0
    for row in rows:
        batch.append(row)
        size += size_of(row)
        if len(batch) == _BATCH_ROWS or size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch

"""Reading a whole store in bounded memory, and checking it. Nothing here unpickles anything."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator
from itertools import islice
from typing import Any

from ftguard.durable._once import RESULT
from ftguard.durable.stores._base import Address, Store, missing
from ftguard.durable.stores._rows import DONE, ENTRY_COLUMNS, LOG, SNAPSHOT, Entry
from ftguard.errors import StoreError

PAGE_ROWS = 500

Size = tuple[int, int]  # how many records, and their bytes


def entries_by_id(store: Store) -> Iterator[Entry]:
    sql = f"SELECT {ENTRY_COLUMNS} FROM ftguard_entries {{}} ORDER BY id LIMIT {PAGE_ROWS}"
    page = store._query(sql.format(""))
    while page:
        yield from map(Entry._make, page)
        page = store._query(sql.format("WHERE id > ?"), page[-1][0])


def pages_by_age(store: Store) -> Iterator[list[Entry]]:
    """The order is kept in a file, so that a slow reader holds nothing in the store."""
    with tempfile.TemporaryFile("w+") as order:

        def note_order() -> None:
            order.seek(0)
            order.truncate()
            ids = iter(store._stream("SELECT id FROM ftguard_entries ORDER BY updated"))
            while page := [entry_id for (entry_id,) in islice(ids, PAGE_ROWS)]:
                print(json.dumps(page, default=repr), file=order)

        store._read(note_order)
        order.seek(0)
        for ids in map(json.loads, order):
            sql = f"SELECT {ENTRY_COLUMNS} FROM ftguard_entries WHERE id IN ({_marks(ids)})"
            yield [Entry(*row) for row in store._query(f"{sql} ORDER BY updated", *ids)]


def sizes(store: Store, entries: list[Entry]) -> dict[str, Size]:
    """By id, for those that have records."""
    if not (ids := [entry.id for entry in entries]):
        return {}
    among = f"entry IN ({_marks(ids)})"
    sql = f"SELECT entry, count(*), sum(length(payload)) FROM ftguard_records WHERE {among}"
    rows = store._query(f"{sql} GROUP BY entry", *ids)
    found = {entry: (count, int(size or 0)) for entry, count, size in rows}
    for (entry, _, _), more in _chunked_bytes(store, among, *ids).items():
        count, size = found.get(entry, (1, 0))
        found[entry] = count, size + more
    return found


def headers(store: Store, entry: Entry, limit: int) -> list[tuple[Any, ...]]:
    """(part, seq, codec, bytes, signed) of its latest records, oldest first."""
    sql = (
        "SELECT part, seq, codec, length(payload), signature <> '' FROM ftguard_records "
        "WHERE entry = ? ORDER BY seq DESC, part DESC LIMIT ?"
    )
    rows, more = store._query(sql, entry.id, limit), _chunked_bytes(store, "entry = ?", entry.id)
    return [
        (part, seq, codec, size + more.get((entry.id, part, seq), 0), signed)
        for part, seq, codec, size, signed in reversed(rows)
    ]


def _chunked_bytes(store: Store, condition: str, *values: object) -> dict[tuple[Any, ...], int]:
    found = {}
    for record in store._select_records(f"{condition} AND {store._manifest_column} <> ''", *values):
        try:
            found[record[:3]] = sum(chunk.size for chunk in record.undamaged().chunked.chunks)
        except StoreError:
            continue
    return found


def _marks(values: list[Any]) -> str:
    return ",".join("?" * len(values))


def totals(store: Store) -> tuple[int, int]:
    """How many entries and records there are."""
    sql = "SELECT (SELECT count(*) FROM ftguard_entries), (SELECT count(*) FROM ftguard_records)"
    ((entries, records),) = store._query(sql)
    return entries, records


def problems(store: Store, *, signatures: bool = True) -> Iterator[str]:
    """Everything that is damaged, missing, or not signed as FTGUARD_SECRET demands."""
    yield from (f"the database's own check: {line}" for line in store._structural_damage())
    orphans = (
        "SELECT DISTINCT entry FROM ftguard_records "
        "WHERE NOT EXISTS (SELECT 1 FROM ftguard_entries WHERE id = entry)"
    )
    for (entry_id,) in store._query(orphans):
        yield f"entry {str(entry_id)[:12]} is gone, but its records are there"
    for entry in entries_by_id(store):
        if not entry.intact:
            yield f"entry {entry.short_id} does not match its checksum"
            continue
        addresses = store._addresses(entry.id)
        for address in [*addresses, *_absent(entry, addresses)]:
            try:
                _check(store, entry, address, signatures)
            except StoreError as error:
                if store._entry(entry.id) == entry:  # or else its owner has just moved on
                    yield str(error).partition("; `ftguard store verify")[0]


def _check(store: Store, entry: Entry, address: Address, signatures: bool) -> None:
    found = store._select_records("entry = ? AND part = ? AND seq = ?", entry.id, *address)
    if not found:
        raise missing(entry.id, *address)
    store._check_buffers(found[0].verified() if signatures else found[0].undamaged())


def _absent(entry: Entry, addresses: list[Address]) -> list[Address]:
    """What should be there and is not; of a gap in a log, its first record."""
    if entry.kind == "section":
        return [RESULT] if entry.status == DONE and RESULT not in addresses else []
    if entry.kind != "journal" or not entry.facts:
        return []
    whole = [(part, seq) for part, seq in addresses if isinstance(seq, int)]
    snapshots = [seq for part, seq in whole if part == SNAPSHOT]
    if not snapshots:
        return [(SNAPSHOT, 0)]
    logged = {seq for part, seq in whole if part == LOG}
    end = max(entry.facts["position"], *snapshots, *logged)
    return [
        (LOG, n + 1) for n in sorted({snapshots[0], *logged}) if n < end and n + 1 not in logged
    ]

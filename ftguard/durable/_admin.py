"""Looking into a store and repairing it. Only `value_of` unpickles anything."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

from ftguard.durable._log import LOG, SNAPSHOT
from ftguard.durable._once import RERUN, RESULT, record_result
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._open import StoreChoice, StoreLike
from ftguard.durable.stores._owners import Claim, describe, is_alive
from ftguard.durable.stores._rows import DONE, IN_DOUBT, RUNNING, STOPPED, Entry, signature_of
from ftguard.errors import InProgress, StoreError

OUT_OF_TOUCH = "out of touch"


def resolve(id: str, result: object, *, store: StoreLike = None) -> None:
    """Settle a key that is in doubt, given the `id` of its `InDoubt` error.

    Later calls get `result`; or, if that is `RERUN`, the next one runs the body.
    """
    opened = StoreChoice(store).open()
    while True:
        entry = find(opened, id)
        status = status_of(opened, entry)
        if status == RUNNING:
            raise InProgress(f"{describe(entry.owner)} is still running it", guard=entry.name)
        if entry.kind != "section" or status not in (IN_DOUBT, OUT_OF_TOUCH):
            raise ValueError(f"{entry.short_id} is a {entry.kind} that is {status}, not in doubt")
        if result is RERUN:
            if opened._remove([entry]):
                return
            continue
        claim = Claim(opened, entry, entry.name)
        try:
            if claim.take(entry):
                return record_result(claim, result)
        finally:
            claim.leave(IN_DOUBT)


def find(store: Store, prefix: str) -> Entry:
    if not isinstance(prefix, str):
        raise TypeError(f"an id is a string, such as an InDoubt error's id; got {prefix!r}")
    found = store._entries(prefix) if prefix else []
    if len(found) != 1:
        problem = "several entries have ids that start with" if found else "no entry has the id"
        raise ValueError(f"{problem} {prefix!r} in {store._location}; see `ftguard store list`")
    return found[0]


def status_of(store: Store, entry: Entry) -> str:
    if not entry.intact:
        return "damaged"
    if entry.expired:
        return "expired"
    if entry.status != RUNNING:
        return entry.status
    alive = is_alive(store, entry)
    if alive is not False:
        return RUNNING if alive else OUT_OF_TOUCH
    return IN_DOUBT if entry.kind == "section" else STOPPED


def sizes(store: Store) -> dict[str, tuple[int, int]]:
    """For each entry's id, how many records it has and their bytes."""
    sql = "SELECT entry, count(*), sum(length(payload)) FROM ftguard_records GROUP BY entry"
    return {entry: (count, int(size or 0)) for entry, count, size in store._query(sql)}


def headers(store: Store, entry: Entry, limit: int) -> list[tuple[Any, ...]]:
    """(part, seq, codec, bytes, signed) of its latest records, oldest first."""
    sql = (
        "SELECT part, seq, codec, length(payload), signature <> '' FROM ftguard_records "
        "WHERE entry = ? ORDER BY seq DESC, part DESC LIMIT ?"
    )
    return store._query(sql, entry.id, limit)[::-1]


def value_of(store: Store, entry: Entry, part: str, seq: int) -> object:
    value = store._record(entry.id, part, seq).value()
    return value[0] if entry.kind == "checkpoint" else value


def transaction_name(store: Store, entry: Entry, part: str, seq: int) -> str:
    try:
        return str(store._record(entry.id, part, seq).facts["name"]) if part == LOG else ""
    except StoreError:
        return "?"


def sign(store: Store) -> int:
    """Sign every record with FTGUARD_SECRET, in one commit, and count those that were not."""
    if not signature_of(""):
        raise ValueError("set FTGUARD_SECRET to the secret to sign with")
    for entry in store._entries():
        if status_of(store, entry) == RUNNING:  # it could neither read nor write the new way
            raise InProgress(
                f"{describe(entry.owner)} is running it; stop the store's programs first",
                guard=entry.name,
            )
    read = "SELECT entry, part, seq, checksum, signature FROM ftguard_records"
    write = "UPDATE ftguard_records SET signature = ? WHERE entry = ? AND part = ? AND seq = ?"

    def work() -> int:
        signed = 0
        # A signature covers the checksum alone, so a damaged record stays damaged.
        for *address, checksum, old in store._execute(read).fetchall():
            if (new := signature_of(str(checksum))) != old:
                signed += store._execute(write, (new, *address)).rowcount
        return signed

    return store._transact(work)


def problems(store: Store) -> Iterator[str]:
    """Everything that is damaged, missing, or not signed as FTGUARD_SECRET demands."""
    yield from (f"the database's own check: {line}" for line in store._structural_damage())
    orphans = (
        "SELECT DISTINCT entry FROM ftguard_records "
        "WHERE entry NOT IN (SELECT id FROM ftguard_entries)"
    )
    for (entry_id,) in store._query(orphans):
        yield f"entry {str(entry_id)[:12]} is gone, but its records are there"
    for entry in store._entries():
        if not entry.intact:
            yield f"entry {entry.short_id} does not match its checksum"
            continue
        addresses = store._addresses(entry.id)
        for address in [*addresses, *_absent(entry, addresses)]:
            try:
                store._record(entry.id, *address)
            except StoreError as error:
                if store._entry(entry.id) == entry:  # or else its owner has just moved on
                    yield str(error).partition("; `ftguard store verify")[0]


def _absent(entry: Entry, addresses: list[tuple[str, int]]) -> list[tuple[str, int]]:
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


def purge(store: Store, prefix: str, *, force: bool) -> None:
    """Delete one entry with its records. `force` takes it from a live owner."""
    while True:
        orphaned = "FROM ftguard_records WHERE entry NOT IN (SELECT id FROM ftguard_entries)"
        if len(prefix) >= 12 and not store._entries(prefix):
            sql = f"DELETE {orphaned} AND substr(entry, 1, ?) = ? RETURNING 1"
            if store._query(sql, len(prefix), prefix):
                return
        entry = find(store, prefix)
        status = status_of(store, entry)
        if not force and status in (RUNNING, OUT_OF_TOUCH):
            raise InProgress(
                f"{describe(entry.owner)} is running it; --force purges it all the same",
                guard=entry.name,
            )
        if not force and entry.kind == "journal":
            raise ValueError("a journal is the only copy of its state; --force deletes it")
        if store._remove([entry]):
            return


def purge_expired(store: Store) -> int:
    purged = 0
    while removed := store._remove(store._expired(1000)):
        purged += removed
    return purged

"""Settling, signing and purging the entries of a store. Only `value_of` unpickles anything."""

from __future__ import annotations

from ftguard.durable._inspection import entries_by_id
from ftguard.durable._once import RERUN, record_result
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._open import StoreChoice, StoreLike
from ftguard.durable.stores._owners import Claim, describe, is_alive
from ftguard.durable.stores._rows import IN_DOUBT, LOG, RUNNING, STOPPED, Entry, signature_of
from ftguard.errors import InProgress, StoreError

OUT_OF_TOUCH = "out of touch"


def resolve(id: str, result: object, *, store: StoreLike = None) -> None:
    """Settle a key that is in doubt, once you know whether its call took effect.

    Args:
        id: The `id` of the `InDoubt` error, or one from `ftguard store list`. Its start will do.
        result: What later calls with that key get. With `RERUN`, the next call runs the body.
        store: The store that the section uses; by default, the default one.

    Raises:
        ValueError: If there is no such key, or it is not in doubt.
        InProgress: If a live process is still running it.
        StoreError: If the store cannot be used, or `result` cannot be saved.

    Example:
        ```python
        try:
            pay(order)
        except InDoubt as error:
            resolve(error.id, bank.receipts.get(order, RERUN))
        ```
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


def value_of(store: Store, entry: Entry, part: str, seq: int) -> object:
    record = store._record(entry.id, part, seq)
    if sizes := record.buffer_sizes:
        return f"<a state with {sum(sizes):,} bytes in buffers>"
    value = record.value()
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
    for entry in entries_by_id(store):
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
                store._renew_patience()
                signed += store._execute(write, (new, *address)).rowcount
        return signed

    return store._transact(work)


def purge(store: Store, prefix: str, *, force: bool) -> None:
    """Delete one entry with its records. `force` takes it from a live owner."""
    while True:
        orphaned = "FROM ftguard_records WHERE entry NOT IN (SELECT id FROM ftguard_entries)"
        if len(prefix) >= 12 and not store._entries(prefix):
            sql = f"DELETE {orphaned} AND substr(entry, 1, ?) = ?"
            if store._change(sql, (len(prefix), prefix)):
                store._free_space()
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
    store._free_space()
    return purged

"""A journal's log: its transactions and snapshots in a store, and replaying them."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable, Iterator
from typing import Any

from ftguard._core import keys
from ftguard._core.reporter import Reporter
from ftguard.durable._transaction import Running, Transaction, running
from ftguard.durable.stores._base import Store, missing
from ftguard.durable.stores._rows import LOG, SNAPSHOT, Damaged, Entry, Record
from ftguard.errors import ReplayDiverged, StoreError

_RESULT_WORK_LIMIT = 200
_FORMAT_2 = "2:"  # begins a digest; format 1 encoded values in another way


class Compacted(StoreError):
    """The writer deleted history that was being read."""


def state_digest(state: object, limit: float = math.inf) -> tuple[str | None, int]:
    """As it is logged, and the work that it took."""
    digest, work = keys.fingerprint(state, limit)
    return digest and _FORMAT_2 + digest, work


def result_digest(result: object) -> str | None:
    return "" if result is None else state_digest(result, _RESULT_WORK_LIMIT)[0]


def _differs(value: object, logged: str | None, limit: float = math.inf) -> bool:
    """Where either has no digest, nothing can be said."""
    if logged is None:
        return False
    if logged.startswith(_FORMAT_2):
        return state_digest(value, limit)[0] not in (None, logged)
    return keys.fingerprint_v1(value, limit)[0] not in (None, logged)


def _result_differs(result: object, logged: str | None) -> bool:
    return bool(logged) if result is None else _differs(result, logged, _RESULT_WORK_LIMIT)


class Log:
    """Each record of the log is (args, kwargs, recorded values), with these facts beside it:
    the transaction's name, a digest of its result, marks of its `record()` calls if there are
    several, and now and then a digest of the state."""

    def __init__(self, reporter: Reporter, verify: bool) -> None:
        self.reporter = reporter
        self.entry = Entry.new("journal", reporter.name, "")
        self.transactions: dict[str, Transaction] = {}
        self.verify = verify

    def snapshots(self, store: Store) -> list[int]:
        found = store._addresses(self.entry.id, SNAPSHOT)
        return [seq for _, seq in found if isinstance(seq, int)]

    def newest_snapshot(self, store: Store, seqs: list[int]) -> Record:
        """An earlier snapshot stands in for a damaged one, since the log has all between them."""
        damage = missing(self.entry.id, SNAPSHOT, 0)
        for seq in reversed(seqs):
            try:
                return store._record(self.entry.id, SNAPSHOT, seq)
            except Damaged as error:
                self._notice_compaction(store, seq)
                damage = error
                self.reporter.emit("damaged", what=SNAPSHOT, position=seq)
        raise damage

    def read(self, store: Store, after: int, reach: int, until: int | None) -> Iterator[Record]:
        """Verified records, with no gap, from `after` on. The log is known to get to `reach`."""
        position = after
        for record in store._records(self.entry.id, LOG, after):
            if position == until:
                return
            position += 1
            try:
                if record.seq != position:
                    raise missing(self.entry.id, LOG, position)
                record = store._with_payload(record.verified())
            except Damaged as error:
                self._notice_compaction(store, position - 1)
                raise self._broken(error, position) from None
            yield record
        if position != until:
            self._notice_compaction(store, position)
            if position < reach:
                raise self._broken(missing(self.entry.id, LOG, position + 1), position + 1)

    def _notice_compaction(self, store: Store, position: int) -> None:
        """What a compaction took from a reader is neither damage nor the end of the log."""
        if min(self.snapshots(store), default=0) > position:
            raise Compacted("another writer has compacted it", guard=self.reporter.name)

    def _broken(self, error: Damaged, position: int) -> Damaged:
        self.reporter.emit("damaged", what=LOG, position=position)
        return Damaged(
            f"{error}. Restore a backup, or start a new journal from replay(until={position - 1})",
            position=position,
        )

    def rebuild(
        self, store: Store, initial: Record, until: int | None, enough: int
    ) -> tuple[Any, int]:
        """A new state and its position, read without owning the journal.

        With `enough` it stops there or at a later snapshot, and does not chase a busy writer.
        """
        try:
            closed = found.facts if (found := store._entry(self.entry.id)) else None
        except Damaged:  # the records have checksums of their own, and may be the only copy
            closed = {}
            self.reporter.emit("damaged", what="entry")
        seqs = self.snapshots(store)
        if closed is None and not seqs:
            raise store._error(
                f"has no journal called {self.reporter.name!r}; `ftguard store list` shows "
                "those that it has"
            )
        closed = closed or {}
        usable = [seq for seq in seqs if until is None or seq <= until]
        if seqs and not usable:
            raise ValueError(
                f"<Journal {self.reporter.name!r}> was compacted: "
                f"replay goes back only to {seqs[0]}"
            )
        base = self.newest_snapshot(store, usable) if closed or seqs else initial
        state = base.value()
        if enough:
            until = max(enough, base.seq)
        records = self.read(store, base.seq, max([closed.get("position", 0), *seqs]), until)
        return state, self.replay(state, records, closed) or base.seq

    def replay(self, state: Any, records: Iterable[Record], closed: dict[str, Any]) -> int | None:
        """Apply `records` to `state`, and give the last one's position."""
        position = None
        for record in records:
            position, facts = record.seq, json.loads(record.detail)
            self._apply(state, record, facts)
            self.compare(state, facts.get("state"), position)
            if position == closed.get("position"):
                self.compare(state, closed.get("state"), position)
        return position

    def _apply(self, state: Any, record: Record, facts: dict[str, Any]) -> None:
        name = facts["name"]
        if (transaction := self.transactions.get(name)) is None:
            raise self.diverged(
                record.seq,
                f"no transaction is called {name!r}. Define every transaction before the "
                f"journal's first use; a renamed one needs name={name!r}",
            )
        args, kwargs, recorded = record.value()
        run = Running(self, state, recorded)
        outside = running.set(run)
        try:
            result = transaction.apply(state, args, kwargs)
        except MemoryError:
            raise
        except Exception as error:
            if len(run.calls) <= len(recorded):
                raise self.diverged(record.seq, f"{name} raised {type(error).__name__}") from error
            result = None  # it asked for a value that was never recorded
        finally:
            running.reset(outside)
        if len(run.calls) != len(recorded):
            raise self.diverged(record.seq, f"{name} called record() another number of times")
        if not self.verify:
            return
        if run.reorders(facts.get("calls", [])):
            raise self.diverged(record.seq, f"{name} called record() in another order. {_ADVICE}")
        if _result_differs(result, facts.get("result", "")):
            raise self.diverged(record.seq, f"{name} gave another result. {_ADVICE}")

    def compare(self, state: Any, digest: str | None, position: int) -> None:
        if self.verify and digest and _differs(state, digest):
            raise self.diverged(position, f"the state is not what it was there. {_ADVICE}")

    def diverged(self, position: int, what: str) -> ReplayDiverged:
        return ReplayDiverged(
            f"replay differs at position {position}: {what}",
            guard=self.reporter.name,
            position=position,
        )


_ADVICE = (
    "Change the state only in transactions, get clocks and random values through record(), rely "
    "on no set's order, and call snapshot() before editing a transaction or a class in the state. "
    "To accept the replay as it is, call snapshot() on Journal(..., verify=False)"
)

"""A journal's log: its transactions and snapshots in a store, and replaying them."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Args, Function, Kwargs, Unguardable, drive, is_unfinished, refuse
from ftguard._core.reporter import Reporter
from ftguard.durable.stores._base import Store, missing
from ftguard.durable.stores._rows import LOG, SNAPSHOT, Damaged, Entry, Record
from ftguard.errors import ReplayDiverged, StoreError

_RESULT_WORK_LIMIT = 200
_SIGNS_OF_AWAITING = ("plain function cannot await", "no running event loop")


class Compacted(StoreError):
    """The writer deleted history that was being read."""


@dataclass(frozen=True)
class Transaction:
    name: str
    body: Function
    check: Function | None
    is_async: bool

    @cached_property
    def detail(self) -> str:
        return json.dumps({"name": self.name})

    def admit(self, state: Any, args: Args, kwargs: Kwargs) -> None:
        """Raise if the check refuses the call."""
        assert self.check
        if (verdict := self.check(state, *args, **kwargs)) is None:
            return
        numpy = sys.modules.get("numpy")
        if verdict is False or (numpy and verdict is numpy.False_):
            raise ValueError(f"{self.name} was refused: its check returned False")

    def apply(self, state: Any, args: Args, kwargs: Kwargs) -> Any:
        result = self.body(state, *args, **kwargs)
        if self.is_async:
            return self._finish(result)
        if is_unfinished(type(result)):
            refuse(self.body, result)
        return result

    def _finish(self, coroutine: Any) -> Any:
        try:
            return drive(coroutine)
        except (Unguardable, RuntimeError) as error:
            if not any(sign in str(error) for sign in _SIGNS_OF_AWAITING):
                raise
            raise Unguardable(
                f"{self.name} can await only other transactions, since a replay has no event "
                "loop; await anything else before the call, and pass its result in"
            ) from error


@dataclass(slots=True)
class Running:
    """A transaction in progress, live or replayed."""

    log: Log
    state: Any
    to_replay: list[Any] | None = None
    recorded: list[Any] = field(default_factory=list)
    unrecorded: Exception | None = None  # what a call under record() raised


running: ContextVar[Running | None] = ContextVar("ftguard.transaction", default=None)


def result_digest(result: object) -> str | None:
    return "" if result is None else keys.fingerprint(result, _RESULT_WORK_LIMIT)[0]


def _is_v1(digest: str | None, value: object) -> bool:
    """Whether it is the digest that ftguard 0.1.0 made of this value."""
    return digest == keys.fingerprint_v1(value)[0]


class Log:
    """Each record of the log is (args, kwargs, recorded values), with these facts beside it:
    the transaction's name, a digest of its result, and now and then a digest of the state."""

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
            if len(run.recorded) <= len(recorded):
                raise self.diverged(record.seq, f"{name} raised {type(error).__name__}") from error
            result = None  # it asked for a value that was never recorded
        finally:
            running.reset(outside)
        if len(run.recorded) != len(recorded):
            raise self.diverged(record.seq, f"{name} called record() another number of times")
        digest = facts.get("result", "")
        if self.verify and _differ(digest, result_digest(result)) and not _is_v1(digest, result):
            raise self.diverged(record.seq, f"{name} gave another result. {_ADVICE}")

    def compare(self, state: Any, digest: str | None, position: int) -> None:
        if (
            self.verify
            and digest
            and _differ(digest, keys.fingerprint(state)[0])
            and not _is_v1(digest, state)
        ):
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


def _differ(one: str | None, other: str | None) -> bool:
    return one is not None and other is not None and one != other

"""A journal's log: its transactions and snapshots in a store, and replaying them."""

from __future__ import annotations

import json
from collections.abc import Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Args, Function, Kwargs, drive, is_unfinished, refuse
from ftguard._core.reporter import Reporter
from ftguard.durable.stores._base import Store, missing
from ftguard.durable.stores._rows import Damaged, Entry, Record
from ftguard.errors import ReplayDiverged

LOG, SNAPSHOT = "log", "snapshot"
_RESULT_WORK_LIMIT = 200


@dataclass(frozen=True)
class Transaction:
    name: str
    body: Function
    check: Function | None
    is_async: bool

    @cached_property
    def detail(self) -> str:
        return json.dumps({"name": self.name})

    def apply(self, state: Any, args: Args, kwargs: Kwargs) -> Any:
        result = self.body(state, *args, **kwargs)
        if self.is_async:
            return drive(result)
        if is_unfinished(type(result)):
            refuse(self.body, result)
        return result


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
                record.verified()
            except Damaged:
                self.reporter.emit("damaged", what=LOG, position=position)
                raise
            yield record
        if position < reach and position != until:
            self.reporter.emit("damaged", what=LOG, position=position + 1)
            raise missing(self.entry.id, LOG, position + 1)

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
        if self.verify and _differ(facts.get("result", ""), result_digest(result)):
            raise self.diverged(record.seq, f"{name} gave another result. {_ADVICE}")

    def compare(self, state: Any, digest: str | None, position: int) -> None:
        if self.verify and digest and _differ(digest, keys.fingerprint(state)[0]):
            raise self.diverged(position, f"the state is not what it was there. {_ADVICE}")

    def diverged(self, position: int, what: str) -> ReplayDiverged:
        return ReplayDiverged(
            f"replay differs at position {position}: {what}",
            guard=self.reporter.name,
            position=position,
        )


_ADVICE = (
    "Change the state only in transactions, get clocks and random values through record(), and "
    "call snapshot() before editing a transaction. Journal(..., verify=False) accepts the replay"
)


def _differ(one: str | None, other: str | None) -> bool:
    return one is not None and other is not None and one != other

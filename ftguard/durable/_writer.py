"""An open journal: its live state, and the claim that makes this process its one writer."""

from __future__ import annotations

import json
import pickle
import sys
from collections.abc import Iterator
from typing import Any

from ftguard._core import keys
from ftguard._core.call import Args, Kwargs
from ftguard._core.objects import ATOMS
from ftguard._core.shield import shielded
from ftguard.durable import _in_place
from ftguard.durable._log import Log, result_digest, state_digest
from ftguard.durable._transaction import Running, Transaction, running
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._owners import Claim
from ftguard.durable.stores._rows import LOG, SNAPSHOT, Record
from ftguard.errors import StoreError

# Work that grows with the state is paid for by the transactions since it was last done.
_LEAST_BETWEEN_SNAPSHOTS = 1000
_ROW_BYTES = 200
_DIGEST_WORK_EACH = 4
_DIGEST_WORK_AT_FIRST = 2000
_PICKLE_PROTOCOL = 5


class Writer:
    """Transactions run on the live state itself, and are logged only once they have returned.

    One that raises is undone by rebuilding from `_base`, a pickle, and `_tail`, the transactions
    since. An undo log would be cheaper then, but would need a proxy for every object in the state.
    """

    def __init__(self, log: Log, snapshot_every: int | None) -> None:
        self.state: Any = None
        self.position = 0
        self.claim: Claim | None = None
        self.busy_in: int | None = None  # the thread that is in a transaction
        self._log = log
        self._snapshot_every = snapshot_every
        self._loaded = False
        self._dirty = False  # the state may hold part of a transaction
        self._wrote = False
        self._base: Record
        self._tail: list[Record] = []
        self._snapshot_at = self._snapshot_bytes = self._logged_bytes = 0
        self._digest_credit, self._digest_work = _DIGEST_WORK_AT_FIRST, 0

    @property
    def owns(self) -> bool:
        return self.claim is not None and self.claim.held and not self.claim.inherited

    @property
    def is_current(self) -> bool:
        return self._loaded and self.owns

    def acquire(self, store: Store) -> None:
        self._loaded = False
        self.claim = Claim(store, self._log.entry, self._log.reporter.name)
        self.claim.take_alone(
            "a journal has one writer at a time, so close() that one first, or read with replay()"
        )

    def load(self, initial: Record) -> None:
        assert self.claim
        log, store, closed = self._log, self.claim.store, self.claim.entry.facts
        if self.position:
            self._refuse_to_go_back(store)
        if not closed:
            initial.value()  # a state that cannot be loaded again must not be stored
            self.claim.write([initial], detail=json.dumps({"position": 0}))
        seqs = log.snapshots(store)
        base = log.newest_snapshot(store, seqs)
        tail: list[Record] = []

        def remembered() -> Iterator[Record]:
            for record in log.read(store, base.seq, max(closed.get("position", 0), *seqs), None):
                tail.append(record)
                yield record

        self._dirty = True
        self._become(base, remembered(), closed)
        self._base, self._tail = base, tail
        self.position = base.seq + len(tail)
        self._snapshot_at, self._snapshot_bytes = base.seq, len(base.payload)
        self._logged_bytes = sum(len(record.payload) + _ROW_BYTES for record in tail)
        self._loaded, self._wrote = True, False
        if self.position:
            log.reporter.emit("resumed", position=self.position, replayed=len(tail))

    def _refuse_to_go_back(self, store: Store) -> None:
        """The live state may be the last copy of what the store has lost."""
        seqs = (seq for _, seq in store._addresses(self._log.entry.id) if isinstance(seq, int))
        if (stored := max(seqs, default=0)) < self.position:
            raise StoreError(
                f"the store at {store._location} has {stored} of the {self.position} transactions "
                "that were committed, so it was deleted, purged or put back to an earlier copy; "
                "restore it, or make a new Journal to go on from what it has",
                guard=self._log.reporter.name,
                position=stored + 1,
            )

    def _become(self, base: Record, records: Any, closed: dict[str, Any]) -> None:
        fresh, alone = base.value(), object()
        self._log.replay(fresh, records, closed)
        if self.state is None or not _in_place.same_class(self.state, fresh):
            self.state = fresh
        else:  # in place, for whoever holds `journal.state`
            refers_to_itself = sys.getrefcount(fresh) > sys.getrefcount(alone)
            _in_place.refill(self.state, fresh, {}, relink=refers_to_itself)
        self._dirty = False

    def undo(self) -> None:
        if not self._dirty:
            return
        self._become(self._base, self._tail, {})
        if self._tail:  # so that the next undo does not replay them again
            try:
                self._rebase(self._state_record())
            except StoreError as error:
                self._log.reporter.emit("gave_up", error=error, what=SNAPSHOT)

    def _rebase(self, snapshot: Record) -> None:
        with shielded():
            self._base, self._tail = snapshot, []

    def _state_record(self) -> Record:
        record = Record.of(self._log.entry.id, SNAPSHOT, self.position, self.state)
        record.value()  # nothing may come to depend on a snapshot that cannot be loaded
        return record

    def transact(self, transaction: Transaction, args: Args, kwargs: Kwargs) -> Any:
        assert self.claim
        entry_id, position = self._log.entry.id, self.position + 1
        needs_copies = bool(kwargs) or not ATOMS.issuperset(map(type, args))
        if not needs_copies:  # such arguments name no class, and are sure to load again
            payload = pickle.dumps((args, {}, []), _PICKLE_PROTOCOL)
            record = Record(entry_id, LOG, position, "pickle", "", transaction.detail, payload)
        else:
            record = Record.of(entry_id, LOG, position, (args, kwargs, []), transaction.detail)
            args, kwargs, _ = record.value()  # what a replay will get, out of the caller's reach
        if transaction.check:
            transaction.admit(self.state, args, kwargs)
            if needs_copies:
                args, kwargs, _ = record.value()
        run, appending = Running(self._log, self.state), False
        outside = running.set(run)
        try:
            self._dirty = True
            result = transaction.apply(self.state, args, kwargs)
            if run.unrecorded:  # the body caught it, but a replay could not raise it again
                raise run.unrecorded
            if run.recorded:
                logged = (*record.value()[:2], run.recorded)
                record = Record.of(entry_id, LOG, position, logged, transaction.detail)
            if (detail := self._facts(transaction, result, run)) is not record.detail:
                record = record._replace(detail=detail)
            appending = True
            self.claim.append(record)
            self._tail.append(record)
            self.position, self._dirty, self._wrote = position, False, True
        except BaseException:
            if appending:  # only the store knows whether it was committed
                self._loaded = False
                self.claim.let_go()
            self.undo()
            raise
        finally:
            running.reset(outside)
        self._logged_bytes += len(record.payload) + _ROW_BYTES
        self._snapshot_if_due()
        return result

    def _facts(self, transaction: Transaction, result: object, run: Running) -> str:
        facts: dict[str, object] = {}
        if len(run.calls) > 1:
            facts["calls"] = run.calls
        if result is not None:
            facts["result"] = result_digest(result)
        self._digest_credit += _DIGEST_WORK_EACH
        if self._digest_credit >= self._digest_work:
            facts["state"], work = state_digest(self.state, self._digest_credit)
            self._digest_credit -= min(work, self._digest_credit)
            self._digest_work = work if facts["state"] else 2 * work
        return json.dumps({"name": transaction.name, **facts}) if facts else transaction.detail

    def _snapshot_if_due(self) -> None:
        since = self.position - self._snapshot_at
        if self._snapshot_every:
            due = since >= self._snapshot_every
        else:
            due = since >= _LEAST_BETWEEN_SNAPSHOTS and self._logged_bytes >= self._snapshot_bytes
        if due:
            try:
                self.snapshot()
            except Exception as error:  # the transaction is committed, and must not seem to fail
                self._snapshot_at, self._logged_bytes = self.position, 0
                self._log.reporter.emit("gave_up", error=error, what=SNAPSHOT)

    def snapshot(self, *, compact: bool = False) -> None:
        assert self.claim
        record, drop = self._state_record(), []
        if compact:
            if keys.fingerprint(record.value())[0] != keys.fingerprint(self.state)[0]:
                raise StoreError(
                    "the state does not come back from its pickle as it was, so the log is kept",
                    guard=self._log.reporter.name,
                )
            drop = [(LOG, 0, self.position), (SNAPSHOT, 0, self.position)]
        detail = json.dumps({"position": self.position})
        self.claim.write([record], drop, reaches=self.position, detail=detail)
        self._rebase(record)
        self._snapshot_at, self._logged_bytes = self.position, 0
        self._snapshot_bytes = len(record.payload)
        if compact:
            self.claim.store._free_space()

    def close(self) -> None:
        if self.claim is None:
            return
        changes: dict[str, Any] = {}
        try:
            if self.is_current and self._wrote and not self._dirty:
                digest = state_digest(self.state)[0] if self._log.verify else None
                changes["detail"] = json.dumps({"position": self.position, "state": digest})
                changes["reaches"] = self.position
        finally:
            self.claim.leave(**changes)
            self.claim = None

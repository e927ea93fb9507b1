"""Who owns an entry, and whether that owner is still alive.

An owner's token is "lock number:pid:start time:machine+serial". The owner holds that lock in its
store for as long as it lives, so no clock decides, and a slow owner is never taken for a dead one.
"""

from __future__ import annotations

import gc
import itertools
import os
import re
import time
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from typing import Any

from ftguard._core import blocking
from ftguard._core.shield import Interrupt, shielded
from ftguard.durable.stores._base import Store
from ftguard.durable.stores._rows import NO_LOCK, RUNNING, STOPPED, Entry, Record
from ftguard.durable.stores._waiting import Unavailable
from ftguard.errors import InProgress, StoreError

_claims: weakref.WeakValueDictionary[str, Claim] = weakref.WeakValueDictionary()
_serials = itertools.count()


class Claim:
    """The right to write one entry. Writes fail once someone else has taken it."""

    def __init__(self, store: Store, entry: Entry, guard: str, key: object = None) -> None:
        number = store._lock_number()
        self.store = store
        self.entry = entry  # as last written
        self.held = False
        self.cut_off = False  # its last write got no answer, so clean-up should not wait for one
        self._shown_running = False  # the stored entry may show this owner as running
        self._guard = guard
        self._key = key
        self._number = number
        self._pid = os.getpid()
        self._token = f"{number:x}:{_identity(self._pid)}+{next(_serials)}"

    def take(self, old: Entry | None, **changes: Any) -> bool:
        """Become the owner, unless the entry is no longer `old`."""
        new = (old or self.entry).changed(status=RUNNING, owner=self._token, **changes)
        taken = False
        with shielded():
            try:
                _claims[self._token] = self
                self.store._hold(self._number, self._token)
                self._shown_running = True
                taken = self._shown_running = self.store._swap(old, new)
            finally:
                if taken:
                    self.entry, self.held = new, True
                else:
                    self.let_go()
        return taken

    def take_alone(self, advice: str) -> None:
        """Become the owner, or raise `InProgress` if a live one is there."""
        watch, pauses = Watch(self.store), blocking.slices(None)
        while True:
            old = self.store._entry(self.entry.id)
            alive = old is not None and watch.alive(old)
            if old is not None and alive and old.owner in _claims:
                gc.collect()  # a journal that was dropped without being closed
                alive = watch.alive(old)
            if old is not None and alive:
                raise InProgress(
                    f"{describe(old.owner)} is running this now; {advice}",
                    guard=self._guard,
                    key=self._key,
                )
            if alive is None:
                time.sleep(next(pauses))
            elif self.take(old):
                return

    @property
    def inherited(self) -> bool:
        return self._pid != os.getpid()

    def append(self, record: Record) -> None:
        """Add to a journal's log."""
        self._commit(self.store._append, self.entry, record)

    def write(
        self,
        put: Sequence[Record] = (),
        drop: Sequence[tuple[str, int, int]] = (),
        *,
        reaches: int | None = None,
        **changes: Any,
    ) -> None:
        """As `Store._write`, with `changes` to the entry."""
        new = self.entry.changed(**changes)
        with shielded():
            self._commit(self.store._write, new, put, drop, reaches)
            self.entry, self._shown_running = new, new.status == RUNNING

    def _commit(self, write: Callable[..., bool], *args: object) -> None:
        try:
            written = not self.inherited and write(*args)
        except (Unavailable, blocking.Abandoned, Interrupt):
            self.cut_off = True
            raise
        self.cut_off = False
        if not written:
            raise self._displaced()

    def remove(self) -> None:
        """Delete the entry and its records."""
        if self.cut_off:
            raise self.store._error("has stopped answering")
        try:
            self._remove()
        except (Unavailable, blocking.Abandoned, Interrupt):
            self.cut_off = True
            raise
        self._shown_running = False

    def _remove(self) -> None:
        while (found := self.store._entry(self.entry.id)) is not None:
            if self.inherited or found.owner != self._token:
                raise self._displaced()
            if self.store._remove([found]):
                return

    def leave(self, status: str = STOPPED, **changes: Any) -> None:
        """Give the entry up. If the store cannot be told, the free lock says as much."""
        try:
            with suppress(StoreError, InProgress):
                if self.held and not self.cut_off:
                    self.write(status=status, **changes)
        finally:
            self.let_go()

    def let_go(self) -> None:
        self.held = False
        if not self.inherited:
            still_named_in = self.entry.id if self._shown_running else None
            self._shown_running = False
            self.store._let_go(self._number, self._token, still_named_in)
            _claims.pop(self._token, None)

    def __del__(self) -> None:
        if getattr(self, "held", False):
            self.let_go()

    def _displaced(self) -> InProgress:
        how = "was taken over, purged or put back to an earlier copy"
        if self.inherited:
            how = "belongs to this process's parent"
        return InProgress(
            f"entry {self.entry.short_id} {how}, so this write was refused; "
            "`ftguard store list` shows what has become of it",
            guard=self._guard,
            key=self._key,
        )


class Watch:
    """Tells whether owners live, giving one that has lost its connection time to come back."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._missing = "", 0.0  # who, and since when

    def alive(self, entry: Entry) -> bool | None:
        """None means that it is too early to say."""
        verdict = is_alive(self._store, entry)
        if verdict is not None:
            self._missing = "", 0.0
            return verdict
        if self._missing[0] != entry.owner:
            self._missing = entry.owner, time.monotonic()
        return None if time.monotonic() - self._missing[1] < self._store._grace else False


def is_alive(store: Store, entry: Entry) -> bool | None:
    """Whether a live owner is at work on the entry; None if it is out of touch with the server."""
    if entry.status != RUNNING:
        return False
    number, process = _lock_and_process(entry.owner)
    if number == NO_LOCK:
        return False
    mine = _identity(os.getpid())
    if process == mine:
        claim = _claims.get(entry.owner)
        if claim is None or claim.store._location == store._location:  # else it may be a copy
            return claim is not None
    if not store._grace:
        return store._is_held(int(number, 16))
    pid, started, machine = process.split(":")
    if machine == mine.rpartition(":")[2] and _has_ended(int(pid), started):
        return False
    return store._is_held(int(number, 16)) or None


def _lock_and_process(owner: str) -> tuple[str, str]:
    number, _, rest = owner.partition(":")
    return number, re.sub(r"\+\d+$", "", rest)


def describe(owner: str) -> str:
    pid, _, machine = _lock_and_process(owner)[1].split(":")
    here = machine == _identity(os.getpid()).rpartition(":")[2]
    if here and int(pid) == os.getpid():
        return "this process"
    return f"process {pid}" if here else f"process {pid} on {machine.rpartition('/')[0]}"


@cache
def _identity(pid: int) -> str:
    """This process's "pid:start time:machine". Processes of one machine can look each other up."""
    import socket

    host = socket.gethostname().replace(":", "-")
    try:
        if os.readlink("/proc/self") == str(pid):
            view = [Path("/proc/sys/kernel/random/boot_id").read_text()]
            view += [os.readlink(link) for link in sorted(Path("/proc/self/ns").glob("[pt]i*"))]
            return f"{pid}:{_status(pid)[1]}:{host}/{sha256(str(view).encode()).hexdigest()[:16]}"
    except OSError:
        pass
    return f"{pid}::{host}/{os.urandom(8).hex()}"


def _status(pid: int) -> tuple[str, str]:
    fields = Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].decode().split()
    return fields[0], fields[19]


def _has_ended(pid: int, started: str) -> bool:
    try:
        os.kill(pid, 0)
        state, start_time = _status(pid)
    except OSError as error:  # another user's process may be hidden from us
        return isinstance(error, ProcessLookupError)
    return state in "ZX" or start_time != started


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_identity.cache_clear)

"""One live run of a checkpointed call: which checkpoints it has, writes and drops."""

from __future__ import annotations

import threading
from collections import defaultdict, deque
from contextlib import suppress
from typing import TYPE_CHECKING

from ftguard._core import clock
from ftguard._core.reporter import Reporter
from ftguard.durable._layout import Layout, layout_of
from ftguard.durable.stores._base import Address
from ftguard.durable.stores._owners import Claim
from ftguard.durable.stores._rows import Damaged, Record

if TYPE_CHECKING:
    from concurrent.futures import Future, ThreadPoolExecutor

    from ftguard.durable._arguments import SavedArguments

OVERHEAD_BUDGET = 0.01

_left_behind: deque[tuple[str, str, int, Layout]] = deque(maxlen=256)


class JobRun:
    """A checkpoint's part names its loop, and its seq is the number of finished items.

    A loop inside item 7 of the loop "0.0" has a part that starts with "0.0@7/".
    """

    def __init__(
        self, claim: Claim, reporter: Reporter, keep: int, key: object, told: set[type]
    ) -> None:
        self.claim = claim
        self.reporter = reporter
        self.key = key
        self.arguments: SavedArguments | None = None
        self.due = float("-inf")  # when the overhead budget next allows a save
        self.loaded: dict[str, Record] = {}  # each loop's newest usable checkpoint
        self.reached: dict[str, int] = {}  # how far each loop got in this attempt
        self.states: dict[str, object] = {}  # of each loop in this attempt
        self.restored: set[int] = set()  # the ids of those that a checkpoint has fitted
        self.told = told  # the types that the guard has said it cannot see
        self.resumed_from: Address | None = None
        self.searched: set[str] = set()  # loops' sites around which no harmful wrapper was found
        self._keep = keep
        self._stored: defaultdict[str, set[int]] = defaultdict(set)
        self._written: set[Address] = set()  # in this attempt
        self._shunned: set[Address] = set()  # damaged, or failed from twice
        self._furthest: dict[str, int] = {}  # in attempts that failed
        self._write_seconds = 0.001
        self._mutex = threading.RLock()
        self._writing = threading.RLock()
        self._to_put: dict[Address, Record] = {}
        self._to_drop: set[Address] = set()
        self._writer: ThreadPoolExecutor | None = None
        self._failure: BaseException | None = None  # of a write that nobody waited for

    def load(self) -> None:
        """Begin an attempt."""
        self._stop_writer()
        self.raise_failure()
        self.loaded, self.reached, self.resumed_from, self._written = {}, {}, None, set()
        self.states, self.restored = {}, set()
        self._stored.clear()
        for part, seq in self.claim.store._addresses(self.claim.entry.id):
            self._stored[part].add(seq)
        for part, seqs in self._stored.items():
            self._load_newest(part, sorted(seqs, key=_newest_first))

    def _load_newest(self, part: str, seqs: list[int]) -> None:
        damage = None
        for seq in seqs:
            if (part, seq) in self._shunned:
                continue
            try:
                record = self.claim.store._record(self.claim.entry.id, part, seq)
                self.claim.store._check_buffers(record)  # before any is read into the state
                self.loaded[part] = record
                return
            except Damaged as error:
                damage = error
                self._shunned.add((part, seq))
                self.reporter.emit("damaged", loop=str(part), position=seq)
        if damage:
            raise Damaged(
                f"no checkpoint of one of its loops is intact. {self.how_to_start_over}",
                guard=self.reporter.name,
            ) from damage

    @property
    def how_to_start_over(self) -> str:
        command = self.claim.store._command("purge", self.claim.entry)
        return f"To start over, change version= or run {command}"

    def remember_layouts(self) -> None:
        """After a failure: a state that outlives the call comes back as the failure left it."""
        for part, state in list(self.states.items()):
            with suppress(Exception):  # the job's own error matters more
                _left_behind.append((self.claim.entry.id, part, id(state), layout_of(state)))

    def left_like(self, part: str, state: object, layout: Layout) -> bool:
        return (self.claim.entry.id, part, id(state), layout) in _left_behind.copy()

    def step_back_if_stuck(self) -> None:
        """After an attempt that got no further than the others, distrust where it started."""
        further = {p: n for p, n in self.reached.items() if n > self._furthest.get(p, -1)}
        self._furthest.update(further)
        if not further:
            self._shunned |= self._written
            if self.resumed_from:
                self._shunned.add(self.resumed_from)

    def add(self, record: Record, started: float, *, counted: bool, last: bool) -> None:
        """Queue a checkpoint, and the deletion of those that it makes needless."""
        part, position = record.part, record.seq
        with self._mutex:
            needless = self._superseded(part, position, last) + self._inside(
                part, position, counted
            )
            for address in needless:
                self._stored[address[0]].discard(address[1])
                self._to_put.pop(address, None)
                self._to_drop.add(address)
                self._written.discard(address)
                if address[0] != part:
                    self._stored.pop(address[0], None)
                    self.loaded.pop(address[0], None)
            self._to_put[part, position] = record
            self._stored[part].add(position)
            self._written.add((part, position))
            self._shunned.discard((part, position))
        now = clock.now()
        self.due = now + (now - started + self._write_seconds) / OVERHEAD_BUDGET

    def _superseded(self, part: str, position: int, last: bool) -> list[Address]:
        others = [(part, seq) for seq in self._stored[part] if isinstance(seq, int)]
        earlier = [address for address in others if address[1] < position]
        if position <= self._furthest.get(part, -1):  # a retry may yet need the older ones
            earlier = [address for address in earlier if address in self._written]
        earlier.sort(key=lambda address: (address in self._shunned, -address[1]))
        return earlier[self._keep - 1 :] + [a for a in others if last and a[1] > position]

    def _inside(self, part: str, position: int, counted: bool) -> list[Address]:
        """The checkpoints of inner loops that will not be met again."""
        prefix = f"{part}@"
        return [
            (inner, seq)
            for inner, seqs in self._stored.items()
            if inner.startswith(prefix)
            and (not counted or int(inner[len(prefix) :].partition("/")[0]) < position)
            for seq in seqs
        ]

    def flush(self) -> None:
        with self._writing:
            with self._mutex:
                put, drop = list(self._to_put.values()), [(p, n, n) for p, n in self._to_drop]
                self._to_put, self._to_drop = {}, set()
            if self._failure:  # later deletions rely on the checkpoints that were not written
                raise self._failure
            if put:
                started = clock.now()
                try:
                    self.claim.write(put, drop)
                except Exception as error:
                    self._failure = error
                    raise
                self._write_seconds = clock.now() - started
                self.due = max(self.due, clock.now() + self._write_seconds / OVERHEAD_BUDGET)

    def flush_in_background(self) -> Future[None]:
        from concurrent.futures import ThreadPoolExecutor

        self.raise_failure()
        self._writer = self._writer or ThreadPoolExecutor(1, "ftguard-checkpoints")
        return self._writer.submit(self.flush)

    def raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def _stop_writer(self) -> None:
        writer, self._writer = self._writer, None
        if writer and not self.claim.inherited:
            writer.shutdown()
            if self._to_put and not self._failure:  # its waiter was cancelled
                self.flush()

    def succeed(self) -> None:
        self._stop_writer()
        self.raise_failure()
        self.claim.remove()
        self.claim.let_go()

    def stop(self) -> None:
        """Leave the checkpoints for the next run."""
        try:
            self._stop_writer()
            is_reachable = self.claim.held and not self.claim.cut_off
            if is_reachable and not self.claim.store._addresses(self.claim.entry.id):
                self.claim.remove()
                self.claim.let_go()
        except Exception as error:  # the job's own error matters more
            self._failure = error
        finally:
            self.claim.leave()
        if self._failure:
            self.reporter.emit("gave_up", error=self._failure, what="checkpoint")


def _newest_first(seq: object) -> float:
    return -seq if isinstance(seq, int) else float("-inf")  # SQLite lets damage change a type

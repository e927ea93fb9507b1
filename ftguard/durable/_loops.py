"""The loops of a checkpointed call: telling them apart, resuming them and saving them."""

from __future__ import annotations

import json
import weakref
from collections import Counter
from collections.abc import (
    Generator,
    Iterator,
)
from contextvars import ContextVar
from dataclasses import dataclass
from itertools import count
from math import inf
from types import FrameType
from typing import TYPE_CHECKING, Any
from urllib.parse import quote
from zlib import crc32

from ftguard._core import clock, loops, lost
from ftguard._core.call import Unguardable
from ftguard.durable import _in_place, _layout, _saved_state
from ftguard.durable._input_marks import InputMarks
from ftguard.durable._job_run import JobRun
from ftguard.durable._variables import StateVariables
from ftguard.durable.stores._rows import Record
from ftguard.errors import KeyConflict

if TYPE_CHECKING:
    from concurrent.futures import Future

# Where this thread or task is: in a call, or in one of its loops.
current: ContextVar[Place | None] = ContextVar("ftguard.checkpoints", default=None)


def site_of(frame: FrameType) -> str:
    """A line of code, as "digest of its function:line in that function"."""
    code = frame.f_code
    return f"{crc32(code.co_code + code.co_linetable):x}:{frame.f_lineno - code.co_firstlineno}"


class Place:
    """A call, or one item of a loop: somewhere that loops can start.

    Loops are numbered by their line's first use there, then by how often that line has run,
    so that the numbers outlive most edits.
    """

    def __init__(self, job: JobRun, is_async: bool, outer: Place | None = None) -> None:
        self.job = job
        self.is_async = is_async
        self.outer = outer
        self.inner: list[Loop] = []
        self._labels: dict[str, str] = {}
        self._runs: Counter[str] = Counter()

    @property
    def active(self) -> bool:
        return True

    @property
    def prefix(self) -> str:
        return ""

    def outward(self) -> Iterator[Place]:
        place: Place | None = self
        while place:
            if place.active:
                yield place
            place = place.outer

    def admit(self, loop: Loop) -> str:
        """The part under which `loop` is saved."""
        self.inner = [other for other in self.inner if other.iterating]
        if any(other.name == loop.name for other in self.inner):
            raise Unguardable(
                f"{self.job.reporter.name}: two checkpointed loops are running side by side. "
                'Give each its own name, as in checkpoints(rows, state, name="left").'
            )
        self.inner.append(loop)
        label = self._number(loop.site) if loop.name is None else f"={quote(loop.name, '')}"
        self._runs[label] += 1
        return f"{self.prefix}{label}.{self._runs[label] - 1}"

    def _number(self, site: str) -> str:
        if site not in self._labels:
            # A loop that an `if` now skips must not hand its checkpoints to the next one.
            saved: dict[str, str] = {}
            for part, record in self.job.loaded.items():
                label = part.removeprefix(self.prefix)
                if part.startswith(self.prefix) and label[0].isdigit() and "/" not in label:
                    saved[record.facts["site"]] = label.partition(".")[0]
            function = site.partition(":")[0] + ":"
            others = {n for s, n in saved.items() if s != site and s.startswith(function)}
            used = set(self._labels.values())
            free = next(n for n in map(str, count()) if n not in used | others)
            self._labels[site] = saved[site] if site in saved and saved[site] not in used else free
        return self._labels[site]

    def forget_inner(self) -> None:
        if any(loop.iterating for loop in self.inner):
            raise Unguardable(
                f"{self.job.reporter.name}: a checkpointed loop outlived the item that it began "
                "in. To walk two inputs together, write checkpoints(zip(a, b), state)."
            )
        for loop in self.inner:
            loop.end()
            self.job.reached.pop(loop.part, None)
            self.job.states.pop(loop.part, None)
        self.inner, self._labels, self._runs = [], {}, Counter()


class Loop(Place):
    """A `while` loop, whose position is the number of times that it has been saved."""

    def __init__(
        self, outer: Place, state: Any, site: str, name: str | None, variables: StateVariables
    ) -> None:
        super().__init__(outer.job, outer.is_async, outer)
        self._variables = variables
        self.state = state
        self.site = site
        self.name = name
        self.position = 0
        self._ended = False
        in_state = {id(state)}
        self._anchors = _in_place.anchors_of(state, in_state, self.job.reporter)
        if self.job.arguments:
            self.job.arguments.cover(in_state)
        self.part = outer.admit(self)
        self.record = self.job.loaded.pop(self.part, None)
        self.job.reached[self.part] = 0
        self.job.states[self.part] = state
        self._layout = _layout.layout_of(state)
        current.set(self)

    @property
    def active(self) -> bool:
        return not self._ended

    @property
    def iterating(self) -> bool:
        return False

    @property
    def prefix(self) -> str:
        return f"{self.part}@{self.position}/"

    def end(self) -> None:
        self._ended = True
        for loop in self.inner:
            loop.end()

    def check_layout(self, record: Record) -> None:
        if id(self.state) in self.job.restored:  # an earlier loop's checkpoint has fitted it
            return
        misfit = _layout.misfit(record.facts.get("layout", {}), self._layout)
        if misfit and not self.job.left_like(self.part, self.state, self._layout):
            del self.job.states[self.part]  # or the next call would take it for left behind
            raise self.conflict(misfit)
        self.job.restored.add(id(self.state))

    def restore(self, record: Record) -> None:
        saved, places = _saved_state.load(self.job.claim.store, record, self.state, self._anchors)
        if not _in_place.same_class(self.state, saved):
            raise self.conflict(f"its state was a {type(saved).__name__} when it was saved")
        _in_place.refill(self.state, saved, places)

    def resume(self, record: Record) -> None:
        self.position = self.job.reached[self.part] = record.seq
        self.job.resumed_from = self.part, record.seq
        self.record = None
        self.job.reporter.emit("resumed", loop=self.part, position=record.seq)

    def conflict(self, what: str) -> KeyConflict:
        job = self.job
        return KeyConflict(
            f"this loop cannot go on from its checkpoint, which is kept: {what}. "
            f"{job.how_to_start_over}.",
            guard=job.reporter.name,
            key=job.key,
        )

    def request_save(self) -> Saved:
        self.forget_inner()
        self.position = self.job.reached[self.part] = self.position + 1
        return self.save({}, counted=False)

    def save(self, facts: dict[str, Any], *, counted: bool, last: bool = False) -> Saved:
        self._variables.check()
        job, started = self.job, clock.now()
        layout = _layout.unchanged(self._layout, self.state)
        detail = json.dumps({"site": self.site, "layout": layout, **facts})
        address = job.claim.entry.id, self.part, self.position
        record = _saved_state.record_of(address, detail, self.state, self._anchors)
        if self.is_async:
            record = _saved_state.detached(record)
        job.add(record, started, counted=counted, last=last)
        if self.is_async:
            return Saved(job.flush_in_background())
        job.flush()
        return Saved()


class Saved:
    """In an async job, awaiting this waits until the checkpoint is durable."""

    def __init__(self, write: Future[None] | None = None) -> None:
        self._write = write

    def __await__(self) -> Generator[Any, None, None]:
        if self._write:
            yield from loops.current().wait(self._write).__await__()
            self._write.result()


@dataclass(frozen=True)
class LoopPlan:
    """What `checkpoints()` was told."""

    items: Any
    state: Any
    site: str
    name: str | None
    every_items: int | None
    every_seconds: float | None
    check_input: bool
    variables: StateVariables


class ItemLoop(Loop):
    """A `for` loop, whose position is the number of finished items."""

    def __init__(self, outer: Place, plan: LoopPlan, iterator: weakref.ref[Any]) -> None:
        self._iterator = iterator  # `break` drops the iterator, and nothing else tells of it
        super().__init__(outer, plan.state, plan.site, plan.name, plan.variables)
        self._plan = plan
        self.now = clock.clocks[-1].now
        self._marks = None
        if plan.check_input:
            self._marks = InputMarks(plan.items, self.conflict, self._cannot_see)
        self._next_mark = 0 if self._marks else -1
        self._requested = False
        self._finished_before = False
        # Before this position and this time, an item needs only to be counted.
        self.only_count_until: float = 0
        self.only_count_before = inf
        self._to_skip = 0
        self._restore_again: Record | None = None
        if self.record:
            self._to_skip, self._finished_before = self.record.seq, self.record.facts["last"]
            if self._marks:
                self.check_layout(self.record)
            self._restore_for_skipping(self.record)
            if self._marks:
                self._marks.expect(self.record.facts["marks"])
            if not self._to_skip:
                self._caught_up()
        self._plan_next_save()

    @property
    def active(self) -> bool:
        return not self._ended and self._iterator() is not None

    iterating = active

    def _plan_next_save(self) -> None:
        plan = self._plan
        self._due_position = self.position + plan.every_items if plan.every_items else None
        self._due_time = self.now() + plan.every_seconds if plan.every_seconds else None

    def _cannot_see(self, part: object) -> None:
        problem = "check_input cannot compare"
        lost.warn_unseen(self.job.reporter.name, problem, part, self.job.told)

    def _restore_for_skipping(self, record: Record) -> None:
        """The items may be drawn from the state, as from a list of work that the loop extends.
        Its random generators alone wait, so that a loader shuffles as it did the first time."""
        if type(self._plan.items) in (list, tuple, range):
            self.restore(record)
            return
        with _saved_state.generators_kept(self.state, self._anchors):
            self.restore(record)
        self._restore_again = record

    def _undo_skipping(self) -> None:
        record, self._restore_again = self._restore_again, None
        if record:
            self.restore(record)  # making the skipped items may have changed the state

    def _skip(self, item: object) -> None:
        if self._marks and (self.position == self._next_mark or self._to_skip == 1):
            self._next_mark = self._marks.compare(self.position, item)
        self.position += 1
        self._to_skip -= 1
        if not self._to_skip:
            self._caught_up()

    def _caught_up(self) -> None:
        assert self.record
        if not self._finished_before:  # or the input has yet to come to its end
            self._undo_skipping()
        self.resume(self.record)
        self._plan_next_save()

    def begin_item(self, item: object) -> bool:
        """Whether the body gets this item."""
        if self._to_skip:
            self._skip(item)
            return False
        if self._finished_before:
            if self._marks:
                raise self.conflict("its input is longer than when the loop finished")
            self._finished_before = False
            self._undo_skipping()
        if self._marks and self.position == self._next_mark:
            self._marks.note(self.position, item)
        return True

    def end_item(self, item: object) -> Saved | None:
        position = self.position
        if position == self._next_mark and self._marks:
            self._next_mark = self._marks.note(position, item)  # the body may have changed it
        if self.inner:
            self.forget_inner()
        self.position = self.job.reached[self.part] = position = position + 1
        if self._due_position:
            due = position >= self._due_position
        else:
            due = self.now() >= (self._due_time or self.job.due)
        saved = self._save(item, last=False) if due or self._requested else None
        self.only_count_until = min(
            self._next_mark if self._marks else inf, (self._due_position or inf) - 1
        )
        self.only_count_before = inf if self._due_position else self._due_time or self.job.due
        return saved

    def admit(self, loop: Loop) -> str:
        self.only_count_until = 0
        return super().admit(loop)

    def finish(self) -> Saved:
        if self._to_skip:
            raise self.conflict("its input is shorter than the items that it had finished")
        self._undo_skipping()
        self.end()
        return Saved() if self._finished_before else self._save(..., last=True)

    def request_save(self) -> Saved:
        self._requested, self.only_count_until = True, 0
        return Saved()

    def _save(self, item: object, *, last: bool) -> Saved:
        marks = self._marks.facts(self.position - 1, item) if self._marks else {}
        saved = self.save({"last": last, "marks": marks}, counted=True, last=last)
        self._requested = False
        self._plan_next_save()
        return saved


def place_of_call(function: str) -> Place:
    place = current.get()
    if place is None or place.job.claim.inherited or not place.job.claim.held:
        raise Unguardable(
            f"{function}() works only during a @checkpointed call, in that call's process and "
            "thread. Put @checkpointed() directly above the function, below any other guard."
        )
    return next(place.outward())

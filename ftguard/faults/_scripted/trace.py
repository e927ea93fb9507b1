"""The record of what was injected and what the guards did, with the data at each moment."""

from __future__ import annotations

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pickle import loads
from types import FrameType
from typing import Any, NamedTuple, TypeVar

from ftguard import events
from ftguard._core.shield import shielded
from ftguard.control._copies import Copies
from ftguard.control._execution import SECTIONS, Execution
from ftguard.control._loop_run import LoopRun
from ftguard.events import Event
from ftguard.faults._campaign.model import Upset
from ftguard.faults._campaign.repeated_call import deadlines
from ftguard.faults._trials import bits
from ftguard.faults._trials.scope import role_of_module
from ftguard.faults._trials.text import shown
from ftguard.faults._trials.tracing import Tracer

_T = TypeVar("_T")


class Entry(NamedTuple):
    what: Upset | Event
    cycle: int | None
    data: dict[str, str]


class UpsetTrace:
    """What was injected, and what the guards did. `str(trace)` adds the data at each moment."""

    def __init__(self, *, with_data: bool = True) -> None:
        self._entries: list[Entry] = []
        self._with_data = with_data
        self._thread = threading.get_ident()
        self._is_noting = False  # a user's __repr__ may be running for us

    @property
    def upsets(self) -> list[Upset]:
        """The upsets, in the order in which they came."""
        return [entry.what for entry in self._entries if isinstance(entry.what, Upset)]

    @property
    def events(self) -> list[Event]:
        """The guards' events, in the order in which they came."""
        return [entry.what for entry in self._entries if isinstance(entry.what, Event)]

    def __str__(self) -> str:
        lines = []
        for what, cycle, data in self._entries:
            when = "" if cycle is None else f"cycle {cycle}: "
            lines.append(f"{when}{'injected' if isinstance(what, Upset) else 'detected'} {what}")
            lines += [f"    {name} = {value}" for name, value in data.items()]
        return "\n".join(lines)

    def _note(self, what: Upset | Event, frame: FrameType) -> None:
        if not self._with_data:
            self._entries.append(Entry(what, None, {}))
            return
        self._is_noting = True
        try:
            self._entries.append(Entry(what, cycle_at(frame), _data_at(frame)))
        finally:
            self._is_noting = False

    def _hear(self, event: Event) -> None:
        if threading.get_ident() == self._thread:
            self._note(event, sys._getframe())


@contextmanager
def recording(trace: UpsetTrace, tracer: Tracer) -> Iterator[None]:
    """Run the tracer, and afterwards end any watchdog or shield that a jump left half way."""
    watching, depth = deadlines(), shielded().depth
    try:
        with events.subscribe(trace._hear), tracer:
            yield
    finally:
        shielded().depth = depth + 1
        for deadline in deadlines():
            if deadline not in watching:
                deadline.end(None, "a watchdog that a jump has left")
        shielded().depth = depth


def running(kind: type[_T], frame: FrameType | None) -> _T | None:
    """The innermost object of this kind that has a method on the stack."""
    while frame is not None:
        if frame.f_globals.get("__name__") == kind.__module__:
            found = frame.f_locals.get("self")
            if isinstance(found, kind):
                return found
        frame = frame.f_back
    return None


def cycle_at(frame: FrameType) -> int | None:
    loop = getattr(running(LoopRun, frame), "loop", None)
    good = None if loop is None else _majority(loop._count._copies)
    return None if good is None else loads(good)


def _majority(copies: Copies) -> bytearray | None:
    # Not the guard's own function, whose lines would be traced as part of the program.
    best = max(copies, key=copies.count)
    return best if 2 * copies.count(best) > len(copies) else None


def _voted(copies: Copies) -> str:
    """Only the majority is decoded: a damaged pickle is not safe to load."""
    good = _majority(copies)
    if good is None:
        return "no majority"
    odd = [f"copy {number} differs" for number, each in enumerate(copies) if each != good]
    return shown(loads(good)) + (f" ({', '.join(odd)})" if odd else "")


def _data_at(frame: FrameType) -> dict[str, str]:
    data = _block_data(running(Execution, frame))
    walker: FrameType | None = frame
    while walker is not None and role_of_module(walker.f_globals.get("__name__")) != "user":
        if walker.f_globals.get("__name__") == Execution.__module__:
            return data  # the user's frames further out only started the loop
        walker = walker.f_back
    if walker is not None and walker.f_locals is not walker.f_globals:
        for name, value in walker.f_locals.items():
            if bits.is_scalar(type(value)) or type(value) in (list, tuple, dict):
                data[name] = shown(value)
    return data


def _block_data(execution: Execution | None) -> dict[str, str]:
    block: Any = getattr(execution, "block", None)
    if execution is None or block is None:
        return {}
    data = {"<code>": f"{execution.code:#x} ({SECTIONS.get(execution.code, 'invalid')})"}
    for variable in dict.fromkeys((*block._reads, *block._writes)):
        group, among = (
            ("reads", block._reads) if variable in block._reads else ("writes", block._writes)
        )
        name = variable._reporter.name
        label = f"{group}[{among.index(variable)}]" + ("" if name == "Critical" else f" {name}")
        data[label] = _voted(variable._copies)
    if hasattr(execution, "agreed"):
        data["<result>"] = ", ".join(map(_voted, execution.agreed))
    return data

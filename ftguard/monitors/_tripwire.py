"""Interrupts for loops in which CPython would lose the enclosing `with` and `finally`.

The jump at the bottom of some loops is missing from the exception table, so an exception that
arrives there (Ctrl-C too) leaves the function without running any handler. In such a loop we
trace the code, and raise at an instruction that is in the table.

Without a GIL, no thread can test another's shield and interrupt it in one step. There the late
thread is summoned: at its next line it looks at its own frames, and lays a wire for itself.
"""

from __future__ import annotations

import dis
import os
import sys
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any, NamedTuple

from ftguard._core import greenlets

FREE_THREADED = "t" in getattr(sys, "abiflags", "")

_thread_id = greenlets.unpatched("_thread", "get_ident")
_monitoring: Any = getattr(sys, "monitoring", None)
_TOOL_NAME = "ftguard watchdog"
_CHECKPOINTS = ("CALL", "CALL_KW", "CALL_FUNCTION_EX", "RESUME")  # where signals are handled


class _Loops(NamedTuple):
    bare_jumps: frozenset[int]
    bodies: tuple[range, ...]
    safe: frozenset[int]


class Tripwire:
    """Calls `on_trip(frame)` in one thread, at the next safe point of a loop."""

    def __init__(self, thread: int, on_trip: Callable[[FrameType], None]) -> None:
        self._thread = thread
        self._on_trip = on_trip
        self._tracer: list[Any] = []  # the one that we displaced

    def lay_if_needed(self, frames: list[FrameType], *, always: bool) -> bool:
        """Would an interrupt sent now be at risk? If so, the wire is laid where Python allows.

        `frames` are the thread's innermost, then those of its nearest callers.
        """
        top, loops = frames[0], _loops(frames[0].f_code)
        from_outside = _thread_id() != self._thread
        if always:
            at_risk = True
        elif from_outside and sys.version_info >= (3, 13):  # it may land later, in a caller
            at_risk = any(_loops(frame.f_code).bare_jumps for frame in frames)
        elif from_outside and _monitoring:  # it may stay pending until the loop's end
            at_risk = any(top.f_lasti in body for body in loops.bodies)
        else:
            at_risk = top.f_lasti in loops.bare_jumps
        if at_risk and _monitoring and _tool() is not None:
            for frame in frames:
                _add(_wires, frame.f_code, self._thread, self._on_trip)
        elif at_risk and not (always or from_outside or self._tracer):
            self._tracer.append(sys.gettrace())
            top.f_trace = self._on_line
            sys.settrace(lambda *_: None)
        return at_risk

    def remove(self) -> None:
        if self._tracer:
            sys.settrace(self._tracer.pop())
        _drop(_wires, self._thread)
        _drop(_summons, self._thread)

    def summon(self, code: CodeType, look: Callable[[FrameType], None]) -> None:
        """From another thread: have this one call `look(frame)` at its next step in `code`."""
        if _tool() is not None:
            _add(_summons, code, self._thread, look)

    def _on_line(self, frame: FrameType, event: str, arg: object) -> None:
        if event == "line":
            self._on_trip(frame)


def about_to_await(frame: FrameType) -> bool:
    """Has it made a coroutine, such as an `__aexit__`, that an interrupt would leave unawaited?"""
    following = frame.f_code.co_code[frame.f_lasti + 2 :: 2].lstrip(bytes([dis.opmap["CACHE"]]))
    return following.startswith(bytes([dis.opmap["GET_AWAITABLE"]]))


# What a thread calls in a piece of code: at a safe instruction; and at any line, once.
_Table = dict[tuple[CodeType, int], Callable[[FrameType], None]]
_wires: _Table = {}
_summons: _Table = {}
_lock = greenlets.unpatched("_thread", "RLock")()


def _add(table: _Table, code: CodeType, thread: int, action: Callable[[FrameType], None]) -> None:
    with _lock:
        table[code, thread] = action
        _set_events(code)


def _drop(table: _Table, thread: int) -> None:
    if table:
        with _lock:
            for code in [code for code, owner in list(table) if owner == thread]:
                table.pop((code, thread), None)
                _set_events(code)


def _set_events(code: CodeType) -> None:
    tool, events, wanted = _tool(), _monitoring.events, 0
    if any(each == code for each, _ in list(_wires)):
        wanted |= events.INSTRUCTION
    if any(each == code for each, _ in list(_summons)):
        wanted |= events.LINE | events.JUMP | events.PY_RETURN
    if _monitoring.get_local_events(tool, code) != wanted:  # setting them stops all threads
        _monitoring.set_local_events(tool, code, wanted)


def _on_step(code: CodeType, *_: object) -> None:
    if look := _summons.get((code, _thread_id())):
        _drop(_summons, _thread_id())
        look(sys._getframe(1))


def _on_instruction(code: CodeType, offset: int) -> None:
    on_trip = _wires.get((code, _thread_id()))
    if on_trip is not None and offset in _loops(code).safe:
        on_trip(sys._getframe(1))


def _tool() -> int | None:
    owners = {_monitoring.get_tool(tool): tool for tool in (5, 3, 4)}
    tool = owners.get(_TOOL_NAME)
    if tool is None and (tool := owners.get(None)) is not None:
        _monitoring.use_tool_id(tool, _TOOL_NAME)
        _monitoring.register_callback(tool, _monitoring.events.INSTRUCTION, _on_instruction)
        for event in ("LINE", "JUMP", "PY_RETURN"):
            _monitoring.register_callback(tool, getattr(_monitoring.events, event), _on_step)
    return tool


@lru_cache(64)
def _loops(code: CodeType) -> _Loops:
    bytecode: Any = dis.Bytecode(code)
    covered = {
        at for entry in bytecode.exception_entries for at in range(entry.start, entry.end, 2)
    }
    instructions = list(bytecode)
    jumps, bodies, safe = set(), [], set()
    for this, following in pairwise([*instructions, instructions[-1]]):
        if "BACKWARD" in this.opname and "NO_INTERRUPT" not in this.opname:
            head = this.argval
            body = range(head, this.offset + 1, 2)
            blamed = this.offset if sys.version_info >= (3, 13) else head - 2
            if blamed not in covered and (head in covered or this.offset in covered):
                jumps.add(this.offset)
                bodies.append(body)
            safe.add(next((at for at in body if at in covered), head))
        elif this.opname in _CHECKPOINTS and (following.offset in covered or not covered):
            safe.add(following.offset)
    return _Loops(frozenset(jumps), tuple(bodies), frozenset(safe))


def _start_afresh() -> None:
    global _lock
    _lock = type(_lock)()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_start_afresh)

"""Interrupts for loops in which CPython would lose the enclosing `with` and `finally`.

The jump at the bottom of some loops is missing from the exception table, so an exception that
arrives there (Ctrl-C too) leaves the function without running any handler. In such a loop we
trace the code, and raise at an instruction that is in the table.
"""

from __future__ import annotations

import dis
import sys
import threading
from collections.abc import Callable
from functools import lru_cache
from itertools import pairwise
from types import CodeType, FrameType
from typing import Any, NamedTuple

_monitoring: Any = getattr(sys, "monitoring", None)
_TOOL_NAME = "ftguard watchdog"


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

    def lay_if_needed(self, frame: FrameType) -> bool:
        """Would an interrupt sent now be at risk? If so, the wire is laid where Python allows."""
        loops = _loops(frame.f_code)
        from_outside = threading.get_ident() != self._thread
        if from_outside and _monitoring:  # it may stay pending until the loop's end
            at_risk = any(frame.f_lasti in body for body in loops.bodies)
        else:
            at_risk = frame.f_lasti in loops.bare_jumps
        if at_risk and _monitoring and (tool := _tool()) is not None:
            _wires[frame.f_code, self._thread] = self
            _monitoring.set_local_events(tool, frame.f_code, _monitoring.events.INSTRUCTION)
        elif at_risk and not from_outside and not self._tracer:
            self._tracer.append(sys.gettrace())
            frame.f_trace = self._on_line
            sys.settrace(lambda *_: None)
        return at_risk

    def remove(self) -> None:
        if self._tracer:
            sys.settrace(self._tracer.pop())
        if _wires:
            for code, thread in list(_wires):
                if thread == self._thread:
                    _wires.pop((code, thread), None)
                    if all(other is not code for other, _ in list(_wires)):
                        _monitoring.set_local_events(_tool(), code, 0)

    def _on_line(self, frame: FrameType, event: str, arg: object) -> None:
        if event == "line":
            self._on_trip(frame)


_wires: dict[tuple[CodeType, int], Tripwire] = {}


def _on_instruction(code: CodeType, offset: int) -> None:
    wire = _wires.get((code, threading.get_ident()))
    if wire is not None and offset in _loops(code).safe:
        wire._on_trip(sys._getframe(1))


def _tool() -> int | None:
    owners = {_monitoring.get_tool(tool): tool for tool in (5, 3, 4)}
    tool = owners.get(_TOOL_NAME)
    if tool is None and (tool := owners.get(None)) is not None:
        _monitoring.use_tool_id(tool, _TOOL_NAME)
        _monitoring.register_callback(tool, _monitoring.events.INSTRUCTION, _on_instruction)
    return tool


@lru_cache(64)
def _loops(code: CodeType) -> _Loops:
    bytecode: Any = dis.Bytecode(code)
    covered = {
        at for entry in bytecode.exception_entries for at in range(entry.start, entry.end, 2)
    }
    instructions = list(bytecode) if covered else []
    jumps, bodies, safe = set(), [], set()
    for jump in instructions:
        if "BACKWARD" in jump.opname and "NO_INTERRUPT" not in jump.opname:
            head = jump.argval
            blamed = jump.offset if sys.version_info >= (3, 13) else head - 2
            if blamed not in covered and (head in covered or jump.offset in covered):
                jumps.add(jump.offset)
                bodies.append(range(head, jump.offset + 1))
                safe.add(min(at for at in covered if at >= head))
    for call, following in pairwise(instructions):
        if call.opname in ("CALL", "CALL_KW") and following.offset in covered:
            safe.add(following.offset)
    return _Loops(frozenset(jumps), tuple(bodies), frozenset(safe))

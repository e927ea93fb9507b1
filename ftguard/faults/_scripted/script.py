"""Put this upset at that line of that cycle."""

from __future__ import annotations

import dis
import linecache
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from types import CodeType, FrameType
from typing import Any

from ftguard._core import options
from ftguard._core.guard import layers_of
from ftguard.control import Block, Critical, EccBuffer
from ftguard.control._execution import Execution
from ftguard.control._loop_run import LoopRun
from ftguard.faults._campaign.model import CampaignError, Upset
from ftguard.faults._campaign.upsets import Moment, _lines_of
from ftguard.faults._scripted.trace import UpsetTrace, cycle_at, recording, running
from ftguard.faults._trials import bits
from ftguard.faults._trials.scope import Scope
from ftguard.faults._trials.tracing import NEVER, Tracer

Where = Callable[..., Any] | str
_SECTIONS = ("initialise", "compute", "act")


class _Cue:
    """When an upset happens: before a line, on the `visit`th time that all the rest matches."""

    def __init__(
        self, at: Where, line: int | str | None, cycle: int | None, block: Block | None, visit: int
    ) -> None:
        if isinstance(at, str):
            if line is not None:
                raise TypeError("line= is for a function; a section's name stands for its start")
            self.code, self.line = Execution._sections.__code__, _section_line("at", at)
        else:
            self.code = _code_of(at)
            self.line = (
                _lines_of(self.code)[:1] if line is None else _lines("line", line, self.code)
            )
            self.line = self.line or (self.code.co_firstlineno,)
        if block is not None and not isinstance(block, Block):
            raise TypeError(f"block takes a Block; got {block!r}")
        self.cycle = None if cycle is None else options.count("cycle", cycle, least=0)
        self.block, self.visit = block, options.count("visit", visit)
        self.place = f"the start of {at!r}" if isinstance(at, str) else self.code.co_qualname

    def matches(self, frame: FrameType) -> bool:
        if frame.f_code is not self.code or frame.f_lineno not in self.line:
            return False
        execution, loop_run = running(Execution, frame), running(LoopRun, frame)
        if execution is not None and execution is getattr(loop_run, "tick", None):
            return False  # the loop's own count of cycles
        in_block = self.block is None or getattr(execution, "block", None) is self.block
        return in_block and (self.cycle is None or cycle_at(frame) == self.cycle)

    def __str__(self) -> str:
        cycle = "" if self.cycle is None else f" in cycle {self.cycle}"
        return f"{self.place}{cycle}, visit {self.visit}"


class Flip:
    """An upset for `scripted_upsets`: some bits flip just before a line.

    Args:
        target: A variable, such as "x", "xs[3]" or "self.gain"; a `Critical` or an `EccBuffer`; or
            the running block's "<code>" or "<result>".
        bits: The number of the bit to flip, from 0, or several.
        at: The function in which it happens, or a section of the running block: "initialise",
            "compute" or "act".
        line: The line of that function, by its number in the file or by a piece of its text. By
            default the first.
        cycle: The control loop's cycle, from 0. By default any.
        block: The block that must be running. By default any.
        visit: It happens when all the above match for this time, from 1.
        copy: Which copy of a `Critical` or a "<result>" is hit, from 0.
        kind: "memory" finds the variable among all live data; "processor", only among the running
            function's own variables.
    """

    def __init__(
        self,
        target: str | Critical[Any] | EccBuffer,
        *,
        at: Where,
        bits: int | Iterable[int] = 0,
        line: int | str | None = None,
        cycle: int | None = None,
        block: Block | None = None,
        visit: int = 1,
        copy: int = 0,
        kind: str = "memory",
    ) -> None:
        if not isinstance(target, str | Critical | EccBuffer):
            raise TypeError(
                f"Flip takes a variable's name, a Critical or an EccBuffer; got {target!r}"
            )
        given = bits if isinstance(bits, Iterable) else [bits]
        self._bits = tuple(sorted({options.count("bits", bit, least=0) for bit in given}))
        if not self._bits:
            raise ValueError("bits names at least one bit, as in bits=3 or bits=[3, 4]")
        self._target = target
        self._copy = options.count("copy", copy, least=0)
        self._kind = options.one_of("kind", kind, ("memory", "processor"))
        self._cue = _Cue(at, line, cycle, block, visit)

    def __repr__(self) -> str:
        return f"<Flip of bits {list(self._bits)} of {self._label()} at {self._cue}>"

    def _label(self) -> str:
        return self._target if isinstance(self._target, str) else self._target._reporter.name

    def _apply(self, moment: Moment) -> Upset | None:
        target, execution = self._target, running(Execution, moment.frame)
        try:
            if isinstance(target, EccBuffer):
                return self._in_buffer(moment, target._words, self._label())
            if isinstance(target, Critical):
                return self._in_copies(moment, target._copies)
            if target == "<result>" and execution is not None:
                return self._in_copies(moment, execution.agreed[0])
            if target == "<code>" and execution is not None:
                before, execution.code = execution.code, bits.flip(execution.code, self._bits)
                return self._record(moment, target, hex(before), hex(execution.code))
        except (AttributeError, IndexError, ValueError):  # no result yet, no such copy or bit
            return None
        return moment.flip_variable(target, self._bits, self._kind)

    def _in_copies(self, moment: Moment, copies: list[bytearray]) -> Upset:
        return self._in_buffer(moment, copies[self._copy], f"{self._label()}, copy {self._copy}")

    def _in_buffer(self, moment: Moment, buffer: bytearray, name: str) -> Upset:
        byte = self._bits[0] // 8
        before = buffer[byte]
        bits.flip_buffer(buffer, self._bits)
        return self._record(moment, name, f"{before:#04x}", f"{buffer[byte]:#04x}")

    def _record(self, moment: Moment, name: str, before: str, after: str) -> Upset:
        owner = moment.frame.f_code.co_qualname
        change = {"variable": name, "bits": self._bits, "before": before, "after": after}
        return moment._record(self._kind, owner=owner, **change)


class Jump:
    """An upset for `scripted_upsets`: just before a line, the program goes on from another.

    Args:
        to: Where it goes on: a line of the same function, by number or text, or a section.
        at: The function in which it happens, or a section of the running block: "initialise",
            "compute" or "act".
        line: The line of that function, by its number in the file or by a piece of its text. By
            default the first.
        cycle: The control loop's cycle, from 0. By default any.
        block: The block that must be running. By default any.
        visit: It happens when all the above match for this time, from 1.
    """

    def __init__(
        self,
        to: int | str,
        *,
        at: Where,
        line: int | str | None = None,
        cycle: int | None = None,
        block: Block | None = None,
        visit: int = 1,
    ) -> None:
        self._cue = _Cue(at, line, cycle, block, visit)
        is_section = isinstance(at, str)
        self._to = (_section_line("to", to) if is_section else _lines("to", to, self._cue.code))[0]

    def __repr__(self) -> str:
        return f"<Jump to line {self._to} at {self._cue}>"

    def _apply(self, moment: Moment) -> Upset | None:
        return moment.jump(self._to)


@contextmanager
def scripted_upsets(*upsets: Flip | Jump) -> Iterator[UpsetTrace]:
    """Apply each upset once, in the functions that the `with` block calls in this thread.

    Args:
        *upsets: The flips and jumps.

    Yields:
        The record of the upsets and of the guards' events, with the data at each.

    Raises:
        CampaignError: At the end of the block, if an upset was not reached or could not be applied.
    """
    if not upsets or not all(isinstance(each, Flip | Jump) for each in upsets):
        raise TypeError('write scripted_upsets(Flip("x", at=function), Jump(...), ...)')
    trace, visits = UpsetTrace(), {each: each._cue.visit for each in upsets}
    refused: list[Flip | Jump] = []

    def visit(frame: FrameType, step: int) -> int:
        due = [] if trace._is_noting else [each for each in visits if each._cue.matches(frame)]
        for each in due:
            visits[each] -= 1
            if not visits[each]:
                del visits[each]
                upset = each._apply(Moment(tracer, frame, step, []))
                if upset is None:
                    refused.append(each)
                else:
                    trace._note(upset, frame)
        return step + (1 if visits else NEVER)

    tracer = Tracer(Scope("all"), visit, 0)
    with recording(trace, tracer):
        yield trace
    if refused:
        raise CampaignError(
            f"{refused[0]!r} could not be applied: at that line there is no such variable, copy or "
            "bit, or Python allows no such jump"
        )
    if visits:
        raise CampaignError(
            f"{next(iter(visits))!r} was never reached. The line must run in a function that the "
            "block calls, in this thread; cycles count from 0"
        )


def _code_of(function: Any) -> CodeType:
    *_, innermost = function, *layers_of(function)
    code = getattr(innermost, "__code__", None)
    if not isinstance(code, CodeType):
        raise TypeError(f"at takes a function written in Python, or a section; got {function!r}")
    return code


def _section_line(option: str, section: object) -> tuple[int, ...]:
    method = f"_{options.one_of(option, section, _SECTIONS)}"
    found = (i.positions for i in dis.get_instructions(Execution._sections) if i.argval == method)
    return tuple(where.lineno for where in found if where and where.lineno)


def _lines(option: str, line: object, code: CodeType) -> tuple[int, ...]:
    """The line with this number in the file, or the one line that has this text."""
    body = _lines_of(code) or (code.co_firstlineno,)
    if isinstance(line, str):
        found = tuple(n for n in body if line in linecache.getline(code.co_filename, n))
    else:
        found = tuple(n for n in body if n == line)
    if len(found) != 1:
        raise ValueError(
            f"{option}={line!r} matches {len(found)} lines of {code.co_qualname}. Give text that "
            f"one line has, or the number of a statement from {body[0]} to {body[-1]}"
        )
    return found

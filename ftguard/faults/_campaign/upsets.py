"""Applies one upset at an executed line. Campaigns draw theirs at random; they can be scripted."""

from __future__ import annotations

import dis
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import lru_cache, partial
from io import BytesIO
from types import CodeType, FrameType
from typing import Any

from ftguard.faults._campaign.model import Upset
from ftguard.faults._trials import bits, live
from ftguard.faults._trials.access import KEYS, Undo
from ftguard.faults._trials.live import Place
from ftguard.faults._trials.scope import Scope, file_of
from ftguard.faults._trials.text import shown
from ftguard.faults._trials.tracing import NEVER, Tracer


class Moment:
    """A call, held just before one of its lines. Each method that upsets it returns the record,
    or None if that upset cannot be applied, in which case nothing has changed."""

    def __init__(
        self, tracer: Tracer, frame: FrameType, step: int, undos: list[Undo], word_size: int = 32
    ) -> None:
        self.frame = frame
        self.step = step
        self._tracer = tracer
        self._undos = undos
        self._word_size = word_size

    def places(self, kind: str) -> Iterator[Place]:
        if kind == "processor":
            return live.registers(self.frame)
        return live.places(self._tracer.roots(self.frame), self._tracer.exposes)

    def words(self, kind: str) -> int:
        return live.count_words(self.places(kind), self._word_size)

    def flip_word(
        self, kind: str, word: int, choose: Callable[[int], Sequence[int]]
    ) -> Upset | None:
        """Flip the bits that `choose` picks, given how many this word has."""
        found = self.places(kind)
        place, within = live.find_word(found, word, self._word_size)
        if place is None:
            return None
        first = within * self._word_size
        size = min(self._word_size, bits.width(place[2], self._word_size) - first)
        chosen = tuple(sorted(first + bit for bit in choose(size)))
        return self._flip(kind, place, chosen, found) if chosen else None

    def flip_variable(
        self, variable: str, positions: Sequence[int], kind: str = "memory"
    ) -> Upset | None:
        """Flip bits of what a story would call `variable`, such as "xs[3]" or "self.gain"."""
        for place in self.places(kind):
            if live.name_of(place)[1] == variable:
                return self._flip(kind, place, tuple(positions), self.places(kind))
        return None

    def jump(self, line: int) -> Upset | None:
        """Go on from another line of the running function."""
        upset = self._record("sequence", to_line=line)
        if line not in jump_targets(self.frame):
            return None
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # from 3.12, a jump warns as it sets unbound locals
            try:
                self.frame.f_lineno = line  # type: ignore[misc]
            except ValueError:
                return None
        return upset

    def _flip(
        self, kind: str, place: Place, positions: tuple[int, ...], others: Iterator[Place]
    ) -> Upset | None:
        owner, variable = live.name_of(place)
        old = place[2]
        try:
            if bits.is_buffer(type(old)):
                index, before = _element(old, positions[0])
                bits.flip_buffer(old, positions)
                self._undos.append(partial(bits.flip_buffer, old, positions))
                variable, after = f"{variable}[{index}]", _element(old, positions[0])[1]
            else:
                new = bits.flip(old, positions, self._word_size)
                copies = [place]
                if kind == "memory" and not live.has_own_slot(old):
                    copies += [other for other in others if other[2] is old]
                self._replace(copies, new)
                before, after = _around(old, positions[0]), _around(new, positions[0])
        except ValueError:
            return None
        change = {"bits": positions, "before": before, "after": after}
        return self._record(kind, variable=variable, owner=owner, **change)

    def _replace(self, copies: list[Place], new: Any) -> None:
        done = 0
        # Keys go last, since the values of their dicts are found by the keys as they were.
        for holder, key, old in sorted(copies, key=lambda place: place[0].access is KEYS):
            with suppress(ValueError):
                self._undos.append(holder.access.replace(holder, key, old, new))
                done += 1
        # Before 3.13 this copy is written back after the visit, over any cell that we changed.
        _ = self.frame.f_locals
        if not done:
            raise ValueError("no reference to the value can be changed")

    def _record(self, kind: str, **change: Any) -> Upset:
        frame = self.frame
        function = frame.f_code.co_qualname
        return Upset(kind, self.step, function, file_of(frame), frame.f_lineno, **change)


def undo_all(undos: list[Undo]) -> None:
    """Take back the flips, for the sake of what outlives the call."""
    while undos:
        with suppress(Exception):  # the call may have emptied or resized what was hit
            undos.pop()()


@contextmanager
def scripted(
    script: Callable[[Moment], Upset | None],
    *,
    scope: str = "user",
    word_size: int = 32,
    undo: bool = False,
) -> Iterator[list[Upset]]:
    """In this thread, show `script` each line of the functions that the block calls, until it
    returns an upset. Gives the list that the upset goes to; `undo` takes it back on exit.

        with scripted(lambda at: at.flip_variable("x", [3]) if at.step == 5 else None) as upsets:
            function(1)
    """
    applied: list[Upset] = []
    undos: list[Undo] = []

    def visit(frame: FrameType, step: int) -> int:
        upset = script(Moment(tracer, frame, step, undos, word_size))
        if upset is None:
            return step + 1
        applied.append(upset)
        return step + NEVER

    tracer = Tracer(Scope(scope), visit, 0)
    try:
        with tracer:
            yield applied
    finally:
        if undo:
            undo_all(undos)


def jump_targets(frame: FrameType) -> list[int]:
    """The other lines of the frame's function."""
    code, here = frame.f_code, frame.f_lineno
    for start, lines in _inlined_comprehensions(code):
        if here in lines and frame.f_lasti >= start:
            return []
    return [line for line in _lines_of(code) if line != here]


@lru_cache(maxsize=4096)
def _lines_of(code: CodeType) -> tuple[int, ...]:
    """Those of its body. A jump into the prologue would make its cells or its generator anew."""
    body = next((i.offset for i in dis.get_instructions(code) if i.opname == "RESUME"), 0)
    barred = {line for start, _, line in code.co_lines() if start <= body}
    for _, lines in _inlined_comprehensions(code):
        if len(lines) > 1:
            barred.update(lines)
    return tuple(sorted({line for _, _, line in code.co_lines() if line} - barred))


@lru_cache(maxsize=4096)
def _inlined_comprehensions(code: CodeType) -> tuple[tuple[int, range], ...]:
    """Where each begins, and its lines. From 3.12, a jump out of one or into one can segfault."""
    found = []
    for each in dis.get_instructions(code):
        at = each.positions
        if each.opname == "LOAD_FAST_AND_CLEAR" and at and at.lineno and at.end_lineno:
            found.append((each.offset, range(at.lineno, at.end_lineno + 1)))
    return tuple(found)


def _element(buffer: Any, bit: int) -> tuple[int, str]:
    """The index and the value of the element that has this bit, in the order of memory."""
    index = bit // 8 // getattr(buffer, "itemsize", 1)
    if hasattr(buffer, "dtype"):
        return index, shown(buffer.ravel(order="A").item(index))
    return index, shown((buffer.getvalue() if isinstance(buffer, BytesIO) else buffer)[index])


def _around(value: Any, bit: int) -> str:
    """A long text is shown where it was hit."""
    if not isinstance(value, str | bytes) or len(value) <= 24:
        return shown(value)
    at = bit * len(value) // bits.width(value)
    return f"...{shown(value[max(at - 8, 0) : at + 9])}..."

"""Local variables that stand for a loop's state, and that the loop must not point elsewhere."""

from __future__ import annotations

import dis
from collections.abc import Iterator
from functools import lru_cache
from types import CodeType, FrameType
from typing import Any

from ftguard._core.call import Unguardable
from ftguard.durable import _in_place


class StateVariables:
    """The variables of the frame that starts a loop, which hold its state or a part of it.

    A part counts only if the loop reads it before setting it. Such a variable would be back at
    its first value on resuming, so to set it is always a mistake.
    """

    def __init__(self, frame: FrameType, state: object) -> None:
        in_header, carried = _set_later(frame.f_code, frame.f_lasti)
        values = frame.f_locals if state is not None and (in_header or carried) else {}
        self._held = {name: state for name in in_header if values.get(name, ...) is state}
        self._held |= _parts(state, {name: values[name] for name in carried if name in values})
        self._frame = frame if self._held else None
        self._state = state

    def check(self) -> None:
        for name, value in self._held.items():
            if self._frame and self._frame.f_locals.get(name, value) is not value:
                raise Unguardable(
                    f"`{name} = ...` in the loop made a new object, but the one that is saved "
                    f"and restored is the one that the loop began with. {self._advice(name)}"
                )

    def _advice(self, name: str) -> str:
        if self._held[name] is self._state:
            return f"Change that in place, as in {name}.update(...) or {name}[:] = ..."
        return f'Change that in place, or read and set it through the state, as in state["{name}"]'


def _parts(state: object, variables: dict[str, Any]) -> dict[str, Any]:
    if not variables:
        return {}
    changeable = {id(state)}
    _in_place.anchors_of(state, changeable)
    # Unrelated variables share numbers and strings, so those must also match by name.
    named = {place: value for (_, place), value in _in_place.children(state, atoms=True).items()}
    return {
        name: value
        for name, value in variables.items()
        if id(value) in changeable or named.get(name, ...) is value
    }


@lru_cache(maxsize=256)
def _set_later(code: CodeType, offset: int) -> tuple[frozenset[str], frozenset[str]]:
    """Of the variables that are set after the call at `offset`: those that the call reads, if it
    heads a `for`, and those that are next read, not set."""
    instructions = list(dis.get_instructions(code))
    before = [each for each in instructions if each.offset <= offset]
    after = instructions[len(before) :]
    uses = [use for each in after for use in _uses(each)]
    later = frozenset(name for name, verb in uses if verb == "STORE")
    first_use = dict(reversed(uses))
    carried = frozenset(name for name in later if first_use[name] == "LOAD")
    span = _span(before[-1])
    if not span or not after or after[0].opname not in ("GET_ITER", "GET_AITER"):
        return frozenset(), carried
    inside = [e for e in before if (at := _span(e)) and span[0] <= at[0] and at[1] <= span[1]]
    return later & {name for each in inside for name, _ in _uses(each)}, carried


def _span(instruction: dis.Instruction) -> Any:
    line, end_line, column, end_column = instruction.positions or (None,) * 4
    return None if column is None else ((line, column), (end_line, end_column))


def _uses(instruction: dis.Instruction) -> Iterator[tuple[str, str]]:
    """Each variable that it touches, with "LOAD" or "STORE". Python 3.13 fuses two into one."""
    words, names = instruction.opname.split("_"), instruction.argval
    # A comprehension that borrows a name puts it aside with CLEAR, which is no read.
    if words[1:2] in (["FAST"], ["DEREF"]) and "CLEAR" not in words:
        verbs = (word for word in words if word in ("LOAD", "STORE"))
        yield from zip(names if isinstance(names, tuple) else [names], verbs, strict=False)
